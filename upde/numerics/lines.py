"""Implicit steps of a random walk along the lines of a grid."""

from collections.abc import Callable

from torch import Tensor

NOTHING_MOVES = 1e-18
"""A share of a cell's content that rounding would lose."""


def line_solver(forward: Tensor, backward: Tensor, axis: int) -> Callable[[Tensor], Tensor]:
    """Factorise (1 + fᵢ + bᵢ) vᵢ − fᵢ₋₁ vᵢ₋₁ − bᵢ₊₁ vᵢ₊₁ = uᵢ along a cyclic axis, and return the map from u to v.

    This is cyclic reduction without a subtraction, so v is positive if u is, and has its sum. In w = (1 + f + b) v the
    system is a random walk that each cell absorbs with some chance. Each round doubles the length of its jumps, until
    nothing is left that moves.
    """
    total = 1 + forward + backward
    right = forward / total
    left = backward / total
    absorbed = 1 / total
    rounds = []
    stride = 1
    while stride < 1 << 60 and (right + left > NOTHING_MOVES).any():
        onward = right * right.roll(-stride, axis)
        back = left * left.roll(stride, axis)
        absorbed = absorbed + right * absorbed.roll(-stride, axis) + left * absorbed.roll(stride, axis)
        total_now = absorbed + onward + back
        rounds.append((right, left, total_now, stride))
        right, left, absorbed = onward / total_now, back / total_now, absorbed / total_now
        stride *= 2

    def solve(u: Tensor) -> Tensor:
        for right, left, total_now, stride in reversed(rounds):
            u = u / total_now
            u = u + (right * u).roll(stride, axis) + (left * u).roll(-stride, axis)
        return u / total

    return solve
