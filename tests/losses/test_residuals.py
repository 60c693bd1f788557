import numpy as np
import pytest
import torch

import upde
from upde.losses.gibbs import GibbsResidual
from upde.losses.linear_system import LinearSystem
from upde.losses.residuals import FixedPointResidual, LinearResidual, LogPdeResidual, PdeResidual
from upde.losses.term import Composed


@pytest.fixture(scope="module")
def objective(table, states):
    model = upde.AggregationDiffusion(upde.Torus(100), W=upde.Kernel(upde.MLP(6)), V=upde.Potential(upde.MLP(5)))
    return upde.Objective(model, table(states[:3]), residual="fp")


def loss_and_weights(objective, term):
    layout = objective.layout
    return Composed(term, layout.by_weights), torch.stack([layout.draw(0, start) for start in range(3)])


@pytest.mark.parametrize("kind", [FixedPointResidual, GibbsResidual, LinearResidual, PdeResidual, LogPdeResidual])
def test_both_gradients_match_finite_differences(objective, kind):
    loss, weights = loss_and_weights(objective, kind(objective.layout, objective.datasets[0].term.u))
    direction = torch.cos(torch.arange(weights.shape[1], dtype=torch.float64))
    expected = (loss.value(weights + 1e-6 * direction) - loss.value(weights - 1e-6 * direction)) / 2e-6
    for value, gradient, *_ in (loss.gradient(weights), loss.normal(weights)):
        np.testing.assert_allclose(value, loss.value(weights), rtol=1e-10)
        np.testing.assert_allclose(gradient @ direction, expected, rtol=1e-6)


def test_the_compressed_system_is_the_linear_residual(objective):
    residual = LinearResidual(objective.layout, objective.datasets[0].term.u)
    (slow, weights), system = loss_and_weights(objective, residual), LinearSystem.of(residual)
    assert system.affine
    fast = loss_and_weights(objective, system.as_quadratic())[0]
    for found, expected in zip(fast.normal(weights), slow.normal(weights), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_no_reweighting_sees_a_mode_that_the_profile_lacks(table):
    grid = upde.Torus(48)
    triple = np.exp(np.cos(6 * grid.x.numpy()))
    system = (
        upde.Objective(upde.AggregationDiffusion(grid, W=upde.Kernel(upde.MLP())), table(triple))
        .datasets[0]
        .diagnosis.system
    )
    whitened, distance = system.reweight(1 / system.singular), grid.arange(25) * np.pi / 48
    seen = [float((torch.cos(2 * k * distance) @ whitened.matrix).norm()) for k in range(1, 7)]
    assert [size > 1 for size in seen] == [False, False, True, False, False, True]
    assert max(seen[0], seen[1], seen[3], seen[4]) < 1e-6
