"""The recipe for an experiment in docs/architecture.md, followed to the letter."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

import upde
from upde.experiments.base import Experiment, Linearization
from upde.inference.gp.search import find_modes
from upde.losses.term import Normal, direction_count
from upde.parameters.layout import Layout

SIGMA = 0.01


@dataclass(frozen=True, eq=False)
class PotentialReadings(Experiment):
    """V itself was measured at the grid's nodes, with Gaussian noise."""

    layout: Layout
    readings: torch.Tensor

    def _residuals(self, values):
        return (self.layout.tables(values)["V"][:, 0] - self.readings) / SIGMA

    def value(self, values, latent):
        return self._residuals(values).square().sum(-1) / 2

    def linearize(self, values, directions, latent):
        changes = self.layout.changes(values, directions, slice(None))
        jacobian = changes[0]["V"][:, :, 0].transpose(0, 1) / SIGMA
        jacobian = pad(jacobian, (0, 0, 0, direction_count(directions) - jacobian.shape[1]))
        return Linearization(Normal.of(self._residuals(values), jacobian), latent)


@pytest.fixture(scope="module")
def parts():
    generator, grid = np.random.default_rng(0), upde.Torus(32, 2 * np.pi, origin=0)
    x = grid.x.numpy()
    data = upde.read({"x": x, "u": np.exp(np.cos(x)) + 0.2 * generator.standard_normal(32)}, background=0)
    objective = upde.Objective(upde.AggregationDiffusion(grid, V=upde.Potential(upde.Fourier(3))), data)
    readings = grid.tensor(-np.cos(x) + SIGMA * generator.standard_normal(32))
    return objective, PotentialReadings(objective.layout, readings)


def test_its_gradient_matches_finite_differences(parts):
    objective, experiment = parts
    parametrisation = objective.layout.by_coefficients
    nudges = 1e-6 * torch.eye(len(parametrisation), dtype=torch.float64)
    above, below = (experiment.value(parametrisation.values(sign * nudges), None) for sign in (1, -1))
    linearization = experiment.linearize(*parametrisation.jacobian(0 * nudges[:1]), None)
    np.testing.assert_allclose(linearization.normal.gradient[0], (above - below) / 2e-6, atol=1e-3)


def test_the_search_takes_it_beside_the_profiles(parts):
    objective, experiment = parts
    problem, layout = objective.problem, objective.layout
    errors = []
    for experiments in (problem.experiments, (*problem.experiments, experiment)):
        best = find_modes(layout, replace(problem, experiments=experiments))[0]
        V = layout.tables(best.state.point.values)["V"][0, 0]
        errors.append(float((V + layout.model.grid.x.cos()).std()))
    assert errors[1] < SIGMA < errors[0]
