"""Pseudo-arclength continuation of F(z, p) = 0.

A point is y = (z, p), flat. The caller scales z and p so that the Euclidean length of a step in y is meaningful.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from upde.numerics.gmres import Operator
from upde.numerics.newton import Roots, System, newton_krylov, regular_derivative, solve_linear

MAX_TURN = 0.35
"""The largest angle between successive tangents, in radians."""

FIRST_STEP, SHORTEST_STEP = 0.04, 1e-5


class ParametrisedEquations(Protocol):
    """Equations with one parameter, on points y (batch, n + 1)."""

    def residual(self, y: Tensor) -> Tensor:
        """F, (batch, n)."""

    def derivative(self, y: Tensor) -> Operator:
        """The linear map from changes of y to changes of F."""

    def neutral(self, y: Tensor) -> Tensor:
        """The symmetry's directions in z, (batch, k, n)."""


@dataclass(frozen=True)
class Plane:
    """F = 0 on the hyperplanes through `predictor` with the unit normals `normal`."""

    family: ParametrisedEquations
    predictor: Tensor
    normal: Tensor

    def residual(self, y: Tensor) -> Tensor:
        return torch.cat([self.family.residual(y), ((y - self.predictor) * self.normal).sum(-1, keepdim=True)], dim=-1)

    def derivative(self, y: Tensor) -> Operator:
        apply = self.family.derivative(y)
        return lambda v: torch.cat([apply(v), (v * self.normal).sum(-1, keepdim=True)], dim=-1)

    def neutral(self, y: Tensor) -> Tensor:
        return pad(self.family.neutral(y), (0, 1))

    def select(self, members: Tensor) -> System:
        return replace(self, predictor=self.predictor[members], normal=self.normal[members])


def correct(family: ParametrisedEquations, predictor: Tensor, normal: Tensor, max_steps: int = 8) -> Roots:
    """Move each of `predictor` (batch, n + 1) onto a branch, at right angles to its `normal`."""
    return newton_krylov(
        Plane(family, predictor, normal), predictor, tol=1e-11, max_steps=max_steps, linear=solve_linear
    )


def tangent(family: ParametrisedEquations, y: Tensor, heading: Tensor) -> Tensor:
    """The branch's unit tangent at the one point `y`, on the side of `heading`."""
    plane = Plane(family, y[None], heading[None])
    unit = pad(y.new_ones(1, 1), (len(y) - 1, 0))
    direction = solve_linear(regular_derivative(plane, y[None], plane.neutral(y[None])), unit)[0]
    return direction / direction.norm()


def follow(family: ParametrisedEquations, y: Tensor, heading: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield points and tangents along the branch through `y`, through folds. Ends if the step length collapses."""
    direction = tangent(family, y, heading)
    length = FIRST_STEP
    while length > SHORTEST_STEP:
        guess = y + length * direction
        found = correct(family, guess[None], direction[None], max_steps=6)
        turn = float("inf")
        if found.converged[0] and (found.z[0] - guess).norm() < MAX_TURN * length:
            onward = tangent(family, found.z[0], direction)
            turn = float((onward @ direction).clamp(-1, 1).acos())
        if not turn <= MAX_TURN:
            length /= 2
            continue
        y = found.z[0]
        direction = onward
        yield y, direction
        length = min(length * min(2, 0.6 * MAX_TURN / (turn + 1e-9)), 0.15 + 0.08 * float(y.norm()))
