"""Linear stability of steady states."""

from dataclasses import dataclass

import torch
from torch import Tensor

from upde.analysis.solver import Balance
from upde.errors import InputError
from upde.numerics.derivatives import linearize_batched
from upde.numerics.gmres import Operator
from upde.numerics.newton import along, dense

DENSE_LIMIT = 160
ZERO = 1e-8
"""Eigenvalues closer to zero than this have no sign."""


@dataclass(frozen=True)
class Spectrum:
    """Dimensionless eigenvalues in rising order, negative where a perturbation grows. Shifts are left out."""

    values: Tensor

    @property
    def unstable(self) -> int:
        """The number of unstable directions."""
        return int((self.values < -ZERO).sum())

    @property
    def margin(self) -> float:
        """How close the state is to a change of stability."""
        return float(self.values.abs().min())


def spectrum(system: Balance, z: Tensor) -> Spectrum:
    """The spectrum of the one steady state with the flat coordinates `z` (n,)."""
    model = system.model
    u = system.state(z[None])
    if not model.has("hessian"):
        return Spectrum(_decay_rates(system, u))
    hessian = model.hessian(u, system.tables)
    shifts = system.flat(u).sqrt()[:, None] * system.neutral(z[None])
    shifts = torch.linalg.qr(shifts[:, shifts[0].norm(dim=-1) > 0].mT).Q.mT

    def coupling(v: Tensor) -> Tensor:
        v = v - along(shifts, v)
        w = system.flat(hessian(system.shaped(v))) - v
        return w - along(shifts, w)

    return Spectrum(1 + _large_eigenvalues(coupling, z[None]))


def _large_eigenvalues(operator: Operator, like: Tensor) -> Tensor:
    """Every eigenvalue of size near 1 or more of a symmetric, smoothing map, by subspace iteration."""
    n = like.shape[-1]
    size = 48
    while n > DENSE_LIMIT and 2 * size < n:
        generator = torch.Generator().manual_seed(0)
        block = torch.randn(size, n, generator=generator, device="cpu", dtype=like.dtype).to(like.device)
        previous = None
        for _ in range(12):
            block = torch.linalg.qr(operator(operator(block[:, None]))[:, 0].T).Q.T
            values = torch.linalg.eigvalsh(block @ operator(block[:, None])[:, 0].T)
            if values.abs().min() > 0.3:
                break
            if previous is not None and ((values - previous).abs() < 1e-10)[values.abs() > 0.7].all():
                return values
            previous = values
        size *= 2
    return torch.linalg.eigvalsh(dense(operator, like)[0])


def _decay_rates(system: Balance, u: Tensor) -> Tensor:
    """Minus the real parts of the right-hand side's eigenvalues, in units of the median of the ten slowest."""
    model = system.model
    flat = system.flat(u)
    if flat.shape[-1] > 4096:
        raise InputError("Without a `hessian`, stability takes a dense matrix, and so at most 4,096 unknowns.")
    derivative = linearize_batched(lambda v: system.flat(model.rhs(system.shaped(v), system.tables)), flat)
    rates = -torch.linalg.eigvals(dense(derivative, flat)[0]).real
    totals = model.fixed_masses if model.conserved is None else len(model.conserved)
    neutral = totals + int((system.neutral(flat).norm(dim=-1) > 0).sum())
    rates = rates[rates.abs().argsort()[neutral:]]
    return (rates / rates[:10].abs().median()).sort().values
