"""The list of steady states that a search returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from upde.analysis.solver import Balance
from upde.analysis.stability import spectrum
from upde.grid import Grid


@dataclass(frozen=True)
class States:
    """Steady states `u` (count, *state_shape) on `grid`, in order of rising free energy.

    `distance` is ∫(u − mean u)², `height` is max u, and `unstable` counts the directions that grow; a shift is neutral.
    A `degenerate` state has an almost neutral direction, and stands for the near-copies along it.
    `free_energy` is NaN if the model has none.
    """

    grid: Grid
    u: Tensor
    free_energy: Tensor
    distance: Tensor
    height: Tensor
    unstable: Tensor
    degenerate: Tensor
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.u)

    def __str__(self) -> str:
        rows = [f"{'state':>5}  {'free energy':>12}  {'distance':>10}  {'height':>10}  stability"]
        for i in range(len(self)):
            count = int(self.unstable[i])
            stability = f"unstable in {count} direction{'s' * (count > 1)}" if count else "stable"
            energy = "none" if self.free_energy[i].isnan() else f"{self.free_energy[i]:.6f}"
            rows.append(
                f"{i + 1:>5}  {energy:>12}  {self.distance[i]:>10.5g}  {self.height[i]:>10.4g}  "
                f"{stability}{', almost neutral in one' if self.degenerate[i] else ''}"
            )
        return "\n".join(rows)


def distance(system: Balance, u: Tensor) -> Tensor:
    """∫(u − mean u)² of each state."""
    grid = system.model.grid
    return system.flat((u - u.mean(grid.axes, keepdim=True)).square() * grid.volumes).sum(-1)


def describe(system: Balance, z: Tensor, degenerate: Sequence[bool], warnings: Sequence[str] = ()) -> States:
    """Measure and sort the steady states with the flat coordinates `z`."""
    model = system.model
    u = system.state(_centred(system, z) if system.symmetric else z)
    spread = distance(system, u)
    energy = model.energy(u, system.tables) if model.has("energy") else torch.full_like(spread, torch.nan)
    unstable = torch.tensor([spectrum(system, row).unstable for row in z], device=z.device)
    columns = u, energy, spread, system.flat(u).amax(-1), unstable, torch.tensor(degenerate, device=z.device)
    order = (energy if model.has("energy") else -spread).argsort(stable=True)
    u, energy, spread, height, unstable, fragile = (column[order] for column in columns)
    return States(model.grid, u, energy, spread, height, unstable, fragile, tuple(warnings))


def _centred(system: Balance, z: Tensor) -> Tensor:
    """Put each state's highest peak, or else the axis of its mirror symmetry, in the middle of the domain."""
    grid = system.torus
    half = grid.tensor(grid.lengths) / 2
    peak = grid.softmax(-(((grid.nodes - grid.tensor(grid.origins) - half) / half * 40) ** 2).sum(-1))
    z = system.aligned(z, peak, mirror=False)
    if len(system.model.state_shape) > 1:
        return z
    u = system.state(z)
    axis = grid.best_shift(grid.mirror(u), u)
    axis = (axis + half) % (2 * half) - half
    even = (grid.shift(grid.mirror(u), axis) - u).abs().amax(-1) < 1e-4 * u.amax(-1)
    in_place = (grid.mirror(u) - u).abs().amax(-1) < 1e-4 * u.amax(-1)
    return torch.where((even & ~in_place)[:, None], system.shifted(z, -axis / 2), z)
