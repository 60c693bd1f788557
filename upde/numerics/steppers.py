"""Time steps that stiffness does not shorten. All are differentiable."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from upde.numerics.lines import line_solver


def _phi(z: Tensor, order: int) -> Tensor:
    """φₙ(z) = Σ zʲ / (j + n)!, by its series near zero, where the closed form cancels."""
    near = z.abs() < 1
    small = torch.where(near, z, 0)
    large = torch.where(near, -1, z)
    series = torch.zeros_like(z)
    for j in range(17, -1, -1):
        series = series * small + 1 / math.factorial(j + order)
    closed = large.exp()
    for j in range(order):
        closed = (closed - 1 / math.factorial(j)) / large
    return torch.where(near, series, closed)


def etdrk4(linear: Tensor, nonlinear: Callable[[Tensor], Tensor], dt: float | Tensor) -> Callable[[Tensor], Tensor]:
    """Cox and Matthews' step of order 4 for v′ = `linear` × v + `nonlinear`(v), exact in the linear part."""
    z = linear * dt
    full = z.exp()
    half = (z / 2).exp()
    half_weight = dt / 2 * _phi(z / 2, 1)
    first, second, third = (_phi(z, order) for order in (1, 2, 3))
    weights = dt * (first - 3 * second + 4 * third), dt * (2 * second - 4 * third), dt * (4 * third - second)

    def step(v: Tensor) -> Tensor:
        at_start = nonlinear(v)
        decayed = half * v
        a = torch.addcmul(decayed, half_weight, at_start)
        at_a = nonlinear(a)
        at_b = nonlinear(torch.addcmul(decayed, half_weight, at_a))
        at_c = nonlinear(torch.addcmul(half * a, half_weight, at_start.lerp(at_b, 2)))
        reached = torch.addcmul(full * v, weights[0], at_start)
        return reached.addcmul_(weights[1], at_a + at_b).addcmul_(weights[2], at_c)

    return step


JumpRates = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps u to the rates at which each cell's content moves to the next cell and to the previous one."""


def patankar(rates: JumpRates, u: Tensor, dt: float, axis: int) -> Tensor:
    """A modified Patankar–Runge–Kutta step of order 2 along a cyclic axis: positive and conservative for any `dt`."""
    start = rates(u)
    stage = line_solver(start[0] * dt, start[1] * dt, axis)(u)
    end = rates(stage)
    ratio = u / stage.clamp_min(1e-150)
    return line_solver((start[0] * ratio + end[0]) * dt / 2, (start[1] * ratio + end[1]) * dt / 2, axis)(u)
