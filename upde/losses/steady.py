"""The forward map to steady states: Newton–Krylov for the states, and the implicit function theorem for derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from upde.analysis.seeds import relax, uniform_seed
from upde.analysis.solver import Balance
from upde.measurement.nuisances import Nuisances
from upde.numerics.implicit import differentiable_root, root_changes
from upde.numerics.newton import Roots, along, newton_krylov, solve_once
from upde.parameters.layout import Layout

TOLERANCE = 1e-11
"""Tight enough that the solver's error is invisible in a likelihood of data at the noise floor."""

STEPS_FROM_NEARBY, STEPS_FROM_AFAR = 15, 30
"""Newton's method needs under ten steps where it converges from nearby."""

RELAXATION_STEPS = 300
"""Fixed-point steps that take a reference to the neighbourhood of a stable state."""


@dataclass(frozen=True)
class SteadyStates:
    """The steady states that continue the levels `reference` (states, size).

    Where one no longer exists, a stable state nearby stands in for it, or else one found from the uniform state.
    """

    layout: Layout
    states: slice
    reference: Tensor

    def _system(self, values: Tensor) -> Balance:
        """The equations of every pair of a member and a state, as one batch."""
        tables = self.layout.tables(values, self.states)
        pairs = (len(values), len(self.reference))
        shared = {name: table[0, 0] for name, table in tables.items()}
        varying = {
            name: table.expand(*pairs, *table.shape[2:]).flatten(0, 1)
            for name, table in tables.items()
            if table.shape[:2] != (1, 1)
        }
        return Balance(self.layout.model, shared, self.layout.symmetric).with_tables(**varying)

    @torch.no_grad()
    def _solve(self, system: Balance, members: int) -> tuple[Tensor, Tensor]:
        """The roots (members × states, size), with the reference for a missing one, and which were found."""
        reference = self.reference.repeat(members, 1)
        residual = system.residual(reference)
        scale = residual - Nuisances(system.model, shifted=False).without_scale(residual)
        roots = _newton(system, reference - scale, STEPS_FROM_NEARBY)
        z, found = roots.z, roots.converged
        for guess in (_fixed_point_guess, _uniform_guess):
            if len(lost := (~found).nonzero()[:, 0]):
                again = _newton(system.select(lost), guess(system.select(lost), reference[lost]), STEPS_FROM_AFAR)
                z[lost], found[lost] = again.z, again.converged
        return torch.where(found[:, None], z, reference), found[:, None]

    def levels(self, values: Tensor) -> Tensor:
        system = self._system(values)
        z, found = self._solve(system, len(values))
        if values.requires_grad:
            z = _differentiable(system, z)
        return torch.where(found, z, torch.nan).unflatten(0, (len(values), -1))

    def tangents(self, values: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        system = self._system(values)
        pairs = (len(values), len(self.reference))
        z, found = self._solve(system, len(values))
        fields = system.shaped(z.unflatten(0, pairs))
        tables = self.layout.tables(values, self.states)
        changes = self.layout.changes(values, directions, self.states)
        imbalances = torch.cat([system.model.balance_sensitivity(fields, tables, change) for change in changes])
        moves = root_changes(system, z, system.flat(imbalances).flatten(1, 2))
        return torch.where(found, z, torch.nan).unflatten(0, pairs), moves.unflatten(1, pairs)


def _newton(system: Balance, guess: Tensor, steps: int) -> Roots:
    return newton_krylov(system, guess, tol=TOLERANCE, max_steps=steps, linear=solve_once)


def _fixed_point_guess(system: Balance, reference: Tensor) -> Tensor:
    return relax(system, reference, RELAXATION_STEPS)


def _uniform_guess(system: Balance, reference: Tensor) -> Tensor:
    return uniform_seed(system).expand_as(reference)


def _differentiable(system: Balance, z: Tensor) -> Tensor:
    """The roots z with a backward pass into the tables. A phase condition holds each against shifts."""
    neutral = system.neutral(z)

    def residual(point: Tensor, *tables: Tensor) -> Tensor:
        moved = replace(system, tables=dict(zip(system.tables, tables, strict=True)))
        return moved.residual(point) + along(neutral, point - z)

    return differentiable_root(residual, z, *system.tables.values())
