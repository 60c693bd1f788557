"""Steady profiles with the equation as a penalty: each has a free level, which need only be nearly steady.

A fit cannot begin by solving for exact states, because a state near a bifurcation vanishes under a small change of the
kernel. A free level never vanishes. For a profile with the level z, the residual F(z) of the steady-state equation,
which is called its *imbalance*, and the slack η, the loss is

    −log p(data | z) + ½ |F(z) / η|² + ½ |asymmetry(z) / η|².

The asymmetry is the orthogonal projection of z on the modes that the data's apparent symmetry excludes. Levels move in
the m dimensions of a `LevelSpace`, and η is measured in that space's unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from upde.analysis.solver import Balance
from upde.bayes.gaussian import cholesky_plus_identity
from upde.experiments.base import Correction, Experiment, Latent, Linearization, Relaxation
from upde.losses.term import Normal, direction_count
from upde.numerics.schur import Elimination
from upde.parameters.layout import Layout

if TYPE_CHECKING:
    from upde.experiments.steady import SteadyProfiles

HELD = 1e9
"""The curvature that holds a coordinate: far above any data's, and still harmless to the rounding of a loss."""

LEVEL_DAMPING = 100.0
"""A step of the levels is damped as by a prior of this width, in their unit, around where they are.

That changes no minimum. It only keeps the step defined where neither the data nor the equation see a level.
"""


def hold_instrument(layout: Layout, normal: Normal, directions: Sequence[Tensor]) -> None:
    """Add to the normal equations, in place, a curvature that keeps the background and the blur where they are.

    Under a very negative background, the data would come from a high and nearly uniform density. That is nearly steady
    under any kernel. So while the imbalance is large, its penalty would pull the background there.
    """
    normal.matrix[0].diagonal()[layout.instrument_rows([of_unknown.shape[1] for of_unknown in directions])] += HELD


@dataclass(frozen=True, eq=False)
class _RelaxedForm(Experiment):
    """What stands for the `steady` profiles under a `relaxation`."""

    steady: "SteadyProfiles"
    relaxation: Relaxation

    @property
    def states(self) -> slice:  # type: ignore[override]
        return self.steady.states

    @property
    def exact(self) -> Experiment:
        return self.steady

    def with_exact(self, exact: Experiment) -> Experiment:
        return self if exact is self.steady else exact.relax(self.relaxation)

    def relax(self, relaxation: Relaxation) -> Experiment:
        return self if relaxation == self.relaxation else self.steady.relax(relaxation)


class LeftOut(_RelaxedForm):
    """Profiles that do not count yet. Their levels stay the smoothed data."""

    def value(self, values: Tensor, latent: Latent) -> Tensor:
        return values.new_zeros(len(values))

    def linearize(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> Linearization:
        return Linearization(Normal.zeros(values, directions), latent)


class Relaxed(_RelaxedForm):
    """Its latent levels are free variables. `solve` leaves them as they are, and only a descent moves them."""

    @property
    def _stiffness(self) -> float:
        return 1 / (self.relaxation.slack * self.steady.space.unit)

    @cached_property
    def _asymmetric_part(self) -> Tensor:
        return self.steady.space.asymmetric_part(self.steady.states, symmetric=self.relaxation.symmetric)

    def _equation(self, values: Tensor) -> Balance:
        layout = self.steady.layout
        tables = {name: table[0] for name, table in layout.tables(values, self.steady.states).items()}
        return Balance(layout.model, tables, symmetric=False)  # The data fix each shift, so no phase condition must.

    def _in_slacks(self, imbalance: Tensor) -> Tensor:
        """An imbalance in the levels' basis, and in units of the slack.

        Under unit mass its mean is dropped, as that only says that the level has the data's total and not 1.
        """
        return self.steady.space.reduce(self.steady.nuisances.without_scale(imbalance)) * self._stiffness

    def imbalance(self, values: Tensor, levels: Tensor) -> Tensor:
        """F(z) / η, of shape (states, m), for values (1, n)."""
        return self._in_slacks(self._equation(values).residual(levels))

    def _asymmetry(self, levels: Tensor) -> Tensor:
        return (self._asymmetric_part @ self.steady.space.reduce(levels)[..., None])[..., 0] * self._stiffness

    def value(self, values: Tensor, latent: Latent) -> Tensor:
        imbalances = torch.stack([self.imbalance(member, latent.levels) for member in values.split(1)])
        penalty = imbalances.square().sum((1, 2)) + self._asymmetry(latent.levels).square().sum()
        return self.steady.misfit(values, latent.levels) + penalty / 2

    def _imbalance_derivatives(
        self, values: Tensor, directions: Sequence[Tensor], levels: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The imbalance's Jacobians: by the levels (states, m, m), and along the directions (states, m, p)."""
        layout = self.steady.layout
        equation = self._equation(values)
        basis_for_each_state = self.steady.space.basis.T[:, None].expand(-1, len(levels), -1)
        by_levels = self._in_slacks(equation.derivative(levels)(basis_for_each_state)).permute(1, 2, 0)
        changes = layout.changes(values, layout.of_tables(directions), self.steady.states)
        by_tables = [
            equation.sensitivity(levels, {name: table[:, 0] for name, table in change.items()}) for change in changes
        ]
        by_unknowns = self._in_slacks(torch.cat(by_tables)).permute(1, 2, 0).contiguous()
        return by_levels, by_unknowns

    def linearize(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> Linearization:
        """Form the normal equations in the unknowns and the levels together, and eliminate each state's levels.

        The resulting loss is the least that the quadratic model predicts over the levels. In a layout, the unknowns
        that change a table come first. They enter only the imbalance, and the others only the data.
        """
        layout, space, levels = self.steady.layout, self.steady.space, latent.levels
        imbalance = self.imbalance(values, levels)
        asymmetry = self._asymmetry(levels)
        imbalance_by_levels, imbalance_by_tables = self._imbalance_derivatives(values, directions, levels)
        table_count = imbalance_by_tables.shape[-1]
        count = direction_count(directions)

        changes = {name: change[0] for name, change in layout.instrument_changes(values, directions).items()}
        data = self.steady.observed_through(values[0]).linearize(levels, space.basis, changes)
        data_by_levels, data_by_others = data.jacobian.tensor_split([space.basis.shape[1]], dim=-1)
        data_by_others = pad(data_by_others, (0, count - table_count - data_by_others.shape[-1]))

        curvature = data_by_levels.mT @ data_by_levels + imbalance_by_levels.mT @ imbalance_by_levels
        curvature += self._asymmetric_part * self._stiffness**2
        width = LEVEL_DAMPING * space.unit
        slope = (data.residual[:, None] @ data_by_levels + imbalance[:, None] @ imbalance_by_levels)[:, 0]
        mixed = torch.cat([imbalance_by_levels.mT @ imbalance_by_tables, data_by_levels.mT @ data_by_others], dim=-1)
        elimination = Elimination.of(
            cholesky_plus_identity(curvature * width**2) / width, slope + asymmetry * self._stiffness, mixed
        )

        imbalance_by_unknowns = pad(imbalance_by_tables, (0, count - table_count))
        at_fixed_levels = Normal.of(imbalance.flatten()[None], imbalance_by_unknowns.flatten(0, 1).T[None])
        of_data = Normal.of(data.residual.flatten()[None], data_by_others.flatten(0, 1).T[None])
        of_data = of_data._replace(loss=data.loss.sum() + asymmetry.square().sum() / 2)
        at_fixed_levels.accumulate(of_data, rows=torch.arange(table_count, count, device=levels.device))
        normal = Normal(
            *(whole - part for whole, part in zip(at_fixed_levels, elimination.total_reduction(), strict=True))
        )
        if self.relaxation.holds_instrument:
            hold_instrument(layout, normal, directions)
        return _Linearization(normal, latent, self, elimination, imbalance, imbalance_by_levels, imbalance_by_unknowns)


@dataclass(frozen=True)
class _Linearization(Linearization):
    """With the `elimination` of the levels, and the `imbalance` with its Jacobians."""

    relaxed: Relaxed
    elimination: Elimination
    imbalance: Tensor
    by_levels: Tensor
    by_unknowns: Tensor

    def _follow(self, latent: Latent, elimination: Elimination, step: Tensor, length: float = 1.0) -> Latent:
        change = self.relaxed.steady.space.expand(elimination.best_inner(step[:, None])[..., 0])
        return latent._replace(levels=latent.levels + length * change)

    def latent_after(self, step: Tensor, length: float) -> Latent:
        return self._follow(self.latent, self.elimination, step, length)

    def correction(self, step: Tensor, values: Tensor, latent: Latent) -> Correction:
        """A tight slack magnifies the equation's curvature. So the unpredicted imbalance is solved for too."""
        moved = self.relaxed.steady.space.reduce(latent.levels - self.latent.levels)
        predicted = self.imbalance + (self.by_levels @ moved[..., None])[..., 0] + self.by_unknowns @ step
        surplus = self.relaxed.imbalance(values, latent.levels) - predicted
        elimination = self.elimination.with_gradient((surplus[:, None] @ self.by_levels)[:, 0])
        gradient = surplus.flatten() @ self.by_unknowns.flatten(0, 1) - elimination.total_gradient_reduction()
        return Correction(gradient, partial(self._follow, latent, elimination))
