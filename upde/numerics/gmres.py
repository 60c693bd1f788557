"""Batched, restarted GMRES."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def gmres(
    operator: Operator, b: Tensor, *, rtol: float | Tensor = 1e-12, restart: int = 60, cycles: int = 4
) -> tuple[Tensor, Tensor]:
    """Solve `operator(x) = b` for every vector of `b`, of shape (*batch, n).

    Returns the solutions and their recomputed relative residuals. A member that does not reach `rtol` keeps its best
    iterate, and a member that holds NaN does not affect the others.
    """
    size = b.norm(dim=-1)
    x = torch.zeros_like(b)
    residual = b
    for _ in range(cycles):
        x = x + _cycle(operator, residual, rtol * size, min(restart, b.shape[-1]))
        residual = b - operator(x)
        if not (residual.norm(dim=-1) > 2 * rtol * size).any():
            break
    return x, residual.norm(dim=-1) / size.clamp_min(1e-300)


def _cycle(operator: Operator, b: Tensor, target: Tensor, steps: int) -> Tensor:
    flat = b.reshape(-1, b.shape[-1])
    target = target.reshape(-1)
    count = len(flat)
    size = flat.norm(dim=-1)
    basis = flat.new_empty(count, steps + 1, flat.shape[-1])
    hessenberg = flat.new_zeros(count, steps + 1, steps)
    # With w the left null vector of the Hessenberg matrix and w₀ = 1, the residual is |b| / |w|.
    null = flat.new_zeros(count, steps + 1)
    null[:, 0] = 1
    active = size > target
    basis[:, 0] = torch.where(active[:, None], flat / size[:, None], 0)
    used = 0
    while used < steps and active.any():
        known = basis[:, : used + 1]
        w = operator(basis[:, used].reshape(b.shape)).reshape(count, 1, -1)
        column = w @ known.mT
        w = w - column @ known
        correction = w @ known.mT
        w = (w - correction @ known)[:, 0]
        column = (column + correction)[:, 0]
        length = w.norm(dim=-1).clamp_min(1e-150)
        active = active & length.isfinite()
        # A finished member gets a unit column, which takes no part in its least-squares solution.
        hessenberg[:, : used + 1, used] = torch.where(active[:, None], column, 0)
        hessenberg[:, used + 1, used] = torch.where(active, length, 1)
        null[:, used + 1] = torch.where(active, -(null[:, : used + 1] * column).sum(-1) / length, 0)
        active = active & (size > target * null.norm(dim=-1))
        basis[:, used + 1] = torch.where(active[:, None], w / length[:, None], 0)
        used += 1
    if used == 0:
        return torch.zeros_like(b)
    q, r = torch.linalg.qr(hessenberg[:, : used + 1, :used])
    y = torch.linalg.solve_triangular(r, q[:, 0, :, None] * size[:, None, None], upper=True)
    return (y.mT @ basis[:, :used]).reshape(b.shape)
