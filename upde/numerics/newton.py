"""Batched, matrix-free Newton–Krylov iteration, with an optional neutral direction and deflation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from upde import progress
from upde.numerics.gmres import Operator, gmres

DENSE_LIMIT = 300
"""Up to this many unknowns, one factorisation beats Krylov iterations for a small batch or many right-hand sides."""

KRYLOV_NUMBERS, DENSE_NUMBERS = 1 << 15, 1 << 18

MAX_DRIFT = 1e-5
"""The largest residual along a neutral direction that still counts as a root. A grid breaks a symmetry slightly."""


class System(Protocol):
    """A batch of equations F(z) = 0, with z of shape (batch, n)."""

    def residual(self, z: Tensor) -> Tensor:
        """F(z)."""

    def derivative(self, z: Tensor) -> Operator:
        """The Jacobian of F at z, as a linear map that broadcasts over leading dimensions."""

    def neutral(self, z: Tensor) -> Tensor:
        """Orthonormal or zero rows (batch, k, n), along which a symmetry moves a root to other roots."""

    def select(self, members: Tensor) -> "System":
        """The equations of some members of the batch."""


@dataclass(frozen=True)
class Roots:
    """Last iterates, whether each is a root, and the RMS of its recomputed residual."""

    z: Tensor
    converged: Tensor
    residual: Tensor
    steps: int


def along(rows: Tensor, v: Tensor) -> Tensor:
    """The part of `v` (..., batch, n) that lies in the span of orthonormal `rows` (batch, k, n)."""
    return ((rows * v[..., None, :]).sum(-1, keepdim=True) * rows).sum(-2)


def regular_derivative(system: System, z: Tensor, neutral: Tensor) -> Operator:
    """J + t tᵀ. It is regular where J is singular along t, and its solutions obey the phase condition t·δ = 0."""
    derivative = system.derivative(z)
    return derivative if neutral.shape[-2] == 0 else lambda v: derivative(v) + along(neutral, v)


def dense(operator: Operator, like: Tensor) -> Tensor:
    """The matrices (batch, n, n) of a linear map on vectors shaped like `like` (batch, n)."""
    count, n = like.shape
    identity = torch.eye(n, dtype=like.dtype, device=like.device)
    return operator(identity[:, None].expand(n, count, n)).permute(1, 2, 0)


def solve_linear(operator: Operator, b: Tensor, rtol: float | Tensor = 1e-9) -> Tensor:
    """Solve for right-hand sides (..., batch, n): by factorisation if n is small, else by GMRES."""
    if b.shape[-1] > DENSE_LIMIT:
        # Groups of right-hand sides keep the Krylov bases small.
        groups = b.split(max(1, KRYLOV_NUMBERS // b[0].numel())) if b.ndim > 2 else [b]
        return torch.cat([gmres(operator, group, rtol=rtol, restart=40, cycles=4)[0] for group in groups])
    columns = b.reshape(-1, *b.shape[-2:])
    solution = torch.linalg.solve_ex(dense(operator, columns[0]), columns.permute(1, 2, 0)).result
    return solution.permute(2, 0, 1).reshape(b.shape)


def _krylov(operator: Operator, b: Tensor, rtol: float | Tensor) -> Tensor:
    return gmres(operator, b, rtol=rtol, restart=50, cycles=1)[0]


def solve_once(operator: Operator, b: Tensor, rtol: float | Tensor) -> Tensor:
    """Solve for one right-hand side per member: by factorisation if the whole batch is small, else by GMRES."""
    small = b.shape[-1] <= DENSE_LIMIT and b.numel() * b.shape[-1] <= DENSE_NUMBERS
    return solve_linear(operator, b) if small else _krylov(operator, b, rtol)


def rms(v: Tensor) -> Tensor:
    """Root mean square over the last dimension."""
    return v.norm(dim=-1) / v.shape[-1] ** 0.5


@torch.no_grad()
def newton_krylov(
    system: System,
    guess: Tensor,
    *,
    tol: float = 1e-11,
    max_steps: int = 60,
    stretch: Callable[[Tensor, Tensor], Tensor] | None = None,
    linear: Callable[[Operator, Tensor, Tensor], Tensor] = _krylov,
) -> Roots:
    """Find a root of each member from `guess` (batch, n). Members finish, stall and fail independently.

    A member has converged when the RMS of its residual is below `tol` × (1 + RMS of z). `stretch(z, step)` gives a
    factor for each Newton step, which is how deflation acts; such steps need not lower the residual.
    `linear(operator, b, rtol)` solves for the steps, by default with GMRES.
    """
    z = guess.clone()
    members = torch.arange(len(z), device=z.device)
    setbacks = torch.zeros_like(members)
    part = system
    residual = system.residual(z)
    steps = 0
    while steps < max_steps:
        progress.step()
        here = z[members]
        neutral = part.neutral(here)
        size = rms(residual - along(neutral, residual))
        keep = (size > tol * (1 + rms(here))) & (setbacks[members] < 4)
        if not keep.any():
            break
        if not keep.all():
            members, here, neutral, residual, size = (v[keep] for v in (members, here, neutral, residual, size))
            part = system.select(members)
        operator = regular_derivative(part, here, neutral)
        step = linear(operator, -residual, size.clamp(1e-7, 1e-3))
        step = step - along(neutral, step)
        if stretch is None:
            z[members], residual, lowered = _backtrack(part, here, step, residual)
            setbacks[members] += ~lowered
        else:
            step = step * stretch(here, step)[:, None]
            z[members] = here + step * (0.5 * (1 + rms(here)) / rms(step)).clamp_max(1)[:, None]
            residual = part.residual(z[members])
        steps += 1
    residual = system.residual(z)
    drift = along(system.neutral(z), residual)
    converged = (rms(residual - drift) <= tol * (1 + rms(z))) & (rms(drift) <= MAX_DRIFT * (1 + rms(z)))
    return Roots(z, converged, rms(residual), steps)


def _backtrack(system: System, z: Tensor, step: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Halve each step until the residual falls. A member that never gets there takes the shortest step anyway."""
    before = rms(residual)
    length = (2 * (1 + rms(z)) / rms(step)).clamp_max(1)
    for _ in range(6):
        trial = z + length[:, None] * step
        after = system.residual(trial)
        lowered = rms(after) < before
        if lowered.all():
            break
        length = torch.where(lowered, length, length / 2)
    return trial, after, lowered
