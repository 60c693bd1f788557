"""Profiles of steady states. Their latent levels tell which of the model's states each one is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from upde.experiments.background import subtract_background
from upde.experiments.base import Experiment, Latent, Linearization, Relaxation
from upde.experiments.level_space import LevelSpace
from upde.experiments.profiles import ProfileExperiment
from upde.experiments.relaxed import LeftOut, Relaxed
from upde.losses.steady import SteadyStates
from upde.losses.term import Normal
from upde.measurement.channels import StateJacobians
from upde.measurement.nuisances import Nuisances

DENSE_SOLVE_POINTS = 256
"""The dense solve for a steady state costs as much as so many points of data."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyProfiles(ProfileExperiment):
    """Each state is the root of the equation that continues its latent levels. Relaxed levels move in the `space`."""

    space: LevelSpace

    def forward(self, latent: Latent) -> SteadyStates:
        return SteadyStates(self.layout, self.states, latent.levels)

    @cached_property
    def nuisances(self) -> Nuisances:
        return Nuisances(self.layout.model, shifted=self.layout.symmetric)

    @property
    def _cost_per_profile(self) -> int:
        return max(super()._cost_per_profile, DENSE_SOLVE_POINTS)

    def start(self, values: Tensor) -> Latent:
        return Latent(subtract_background(self.layout, self.smoothed, values[0]), values.new_zeros(0))

    def latent_from(self, levels: Tensor) -> Latent:
        return Latent(levels[self.states], levels.new_zeros(0))

    def linearize(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> Linearization:
        normal = _normal_of(self.linearize_states(values, directions, latent))
        return Linearization(normal, latent, negligible=self.futile_gain(float(normal.loss)))

    def normals_by_group(
        self, values: Tensor, directions: Sequence[Tensor], latent: Latent, groups: np.ndarray
    ) -> dict[int, Normal]:
        states = self.linearize_states(values, directions, latent)
        groups = groups[self.states]
        members = {int(group): np.flatnonzero(groups == group) for group in np.unique(groups)}
        return {
            group: _normal_of(StateJacobians(*(part[:, rows] for part in states))) for group, rows in members.items()
        }

    def baseline(self, values: Tensor, latent: Latent) -> Tensor:
        """Uniform profiles."""
        expected = self.expected(values, latent)
        present = self.channel.present
        return (expected * present).sum(-1, keepdim=True) / present.sum(-1, keepdim=True)

    def marginalise_latent(self, columns: Tensor, by_initial: Tensor) -> Tensor:
        return columns.flatten(0, 1)

    def relax(self, relaxation: Relaxation) -> Experiment:
        return (LeftOut if self.states.start in relaxation.left_out else Relaxed)(self, relaxation)

    def least_error(self, latent: Latent) -> float:
        """The least standard deviation, in the unit of a level, with which the data give the level at one node."""
        levels = latent.levels
        jacobian = self.channel.linearize(levels, levels.new_ones(levels.shape[-1], 1)).jacobian
        points_per_node = self.channel.y.numel() / levels.numel()
        return 1 / (float(jacobian.abs().max()) * math.sqrt(max(1, points_per_node)) * self.space.unit)


def _normal_of(states: StateJacobians) -> Normal:
    """The normal equations of some states together."""
    normal = Normal.of(states.residual.flatten(1), states.jacobian.flatten(1, 2).mT)
    return normal._replace(loss=states.loss.sum(-1))
