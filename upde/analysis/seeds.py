"""Starting points for the search, as flat coordinates (batch, n). They depend on the seed and the model alone."""

import math

import torch
from torch import Tensor

from upde.analysis.solver import Balance


def _angles(system: Balance) -> Tensor:
    """Each node's position as an angle on each axis, (n, dims)."""
    grid = system.model.grid
    return 2 * math.pi * (grid.nodes.reshape(-1, grid.dims) - grid.tensor(grid.origins)) / grid.tensor(grid.lengths)


LEVELS = (1.0, 0.3, 3.0, 10.0, 0.03, 100.0)
"""The means that seeds have in turn, where no mass is conserved."""


def _around_uniform(system: Balance, exponents: Tensor) -> Tensor:
    """The coordinates of states ∝ exp(exponents). Further species get the same, the opposite and other exponents."""
    model = system.model
    fields = exponents.unflatten(-1, model.grid.shape)
    if model.species:
        places = range(len(model.species))
        together = [fields for _ in places]
        apart = [fields * (-1) ** place for place in places]
        mixed = [fields.roll(place, 0) for place in places]
        fields = torch.cat([torch.stack(group, dim=1) for group in (together, apart, mixed)])
    u = model.grid.softmax(fields)
    if not model.unit_mass:
        u = u * model.grid.volume * model.amount
        levels = model.field(u.new_tensor(LEVELS).repeat(len(u))[: len(u)])
        u = torch.cat([u, levels * u] if model.positive else [u, levels * u, -levels * u, u - model.amount])
    return system.coordinates(u)


def relax(system: Balance, z: Tensor, steps: int) -> Tensor:
    """Damped fixed-point steps. They lead towards stable states, and give a guess the model's own peak widths."""
    if not system.model.has("fixed_point"):
        return z
    u = system.state(z)
    for _ in range(steps):
        u = torch.lerp(u, system.model.fixed_point(u, system.tables), 0.7)
    return system.coordinates(u)


def uniform_seed(system: Balance) -> Tensor:
    """The uniform state, as a batch of one."""
    return _around_uniform(system, torch.zeros_like(_angles(system)[None, :, 0]))[:1]


def mode_seeds(system: Balance, highest: int) -> Tensor:
    """The uniform state, and each mode up to `highest` at several amplitudes; at several phases unless symmetric."""
    angles = _angles(system)
    x = angles[:, 0]
    y = angles[:, -1]
    lattices = [[x]] if angles.shape[1] == 1 else [[x], [y], [x, y], [x + y], [x + y, x - y]]
    phases = [0.0] if system.symmetric else [i * math.pi / 2 for i in range(0, 4, angles.shape[1])]
    waves = [
        amplitude * torch.cos(k * torch.stack(lattice) + phase).sum(0)
        for k in range(1, (highest if angles.shape[1] == 1 else min(highest, 2)) + 1)
        for lattice in lattices
        for amplitude in (0.3, 1, 2.5, 6)
        for phase in phases
    ]
    seeds = _around_uniform(system, torch.stack([torch.zeros_like(x), *waves]))
    return torch.cat([seeds, relax(system, seeds[3::4], 6)])


def random_seeds(system: Balance, count: int, highest: int, generator: torch.Generator) -> Tensor:
    """Smooth random fields, and clusters at random places. Where mirror images are states, half of each are even."""
    angles = _angles(system)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, device="cpu", dtype=angles.dtype).to(angles.device)

    half = count // 2
    dims = angles.shape[1]
    even = (torch.arange(half, device=angles.device) % 2 == 0)[:, None] & system.symmetric
    k = (uniform(half, 6, dims) * (uniform(half, 1, 1) * (highest - 1) + 2)).ceil()
    if dims > 1:
        k = (k - 1) * (uniform(half, 6, dims) - 0.5).sign()
    phases = torch.where(even, (uniform(half, 6) < 0.5) * math.pi, 2 * math.pi * uniform(half, 6))
    fields = (uniform(half, 6, 1) ** 2 * torch.cos(k @ angles.T + phases[..., None])).sum(1)
    fields = fields / fields.std(-1, keepdim=True).clamp_min(1e-9) * 0.2 * 15 ** uniform(half, 1)

    centres = 2 * math.pi * uniform(half, 6, 1, dims)
    present = torch.arange(6, device=angles.device) <= uniform(half, 1) * min(highest / 2, 6)
    sharpness = 4 * 12 ** uniform(half, 1, 1)
    bumps = sum(
        share * (sharpness * (torch.cos(sign * angles - centres) - 1).sum(-1)).exp()
        for sign, share in ((1, 1), (-1, even[..., None]))
    )
    clusters = _around_uniform(system, ((present * (0.5 + uniform(half, 6)))[..., None] * bumps).sum(1).add(1e-4).log())
    return torch.cat([_around_uniform(system, fields), relax(system, clusters, 2)])
