"""Values that the camera cut off, and uneven light."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import upde
from upde.measurement.clipping import find_limits
from upde.measurement.correlation import Correlation
from upde.measurement.imaging import compose_operator
from upde.measurement.links import LogLink
from upde.measurement.noise.correlated import Correlated
from upde.measurement.noise.gaussian import GaussianNoise
from upde.measurement.operators import Sampling

X = np.arange(100) / 100


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("digits", [0, 8])
def test_a_ceiling_is_found_where_values_pile_up(seed, digits):
    u = (100 * np.exp(np.cos(2 * np.pi * X)) + np.random.default_rng(seed).normal(0, 5, 100)).round(digits)
    assert find_limits(upde.read({"x": X, "u": u.clip(max=255)}, kind="density")).ceiling == 255
    assert find_limits(upde.read({"x": X, "u": u}, kind="density")).ceiling >= u.max()


def test_the_equal_tops_of_exact_profiles_are_no_ceiling():
    assert find_limits(upde.read({"x": X, "u": np.exp(np.cos(4 * np.pi * X)).round(9)})).ceiling == np.inf


def saturated(count):
    y = torch.ones(1, count, dtype=torch.float64)
    return y, GaussianNoise(torch.full_like(y, 0.2**-2), y < 0, y > 0, y.new_zeros(1))


def test_a_saturated_value_has_the_probability_of_the_upper_tail():
    y, noise = saturated(7)
    mean = torch.linspace(0.2, 1.4, 7, dtype=torch.float64)[None].requires_grad_()
    score = noise.score(y, mean)
    np.testing.assert_allclose(score.loss.detach(), -norm.logsf(1, mean.detach(), 0.2))
    torch.testing.assert_close(score.residual * score.weight, torch.autograd.grad(score.loss.sum(), mean)[0])


def test_under_correlated_noise_the_expectation_is_clipped():
    y, noise = saturated(30)
    correlated = Correlated.of(noise, Correlation(2.0, 1.0, 0.5), y.cumsum(1), y)
    mean = torch.linspace(0.2, 1.8, 30, dtype=torch.float64)[None]
    draws = (mean.numpy() + 0.2 * np.random.default_rng(0).standard_normal((40_000, 30))).clip(max=1)
    np.testing.assert_allclose(correlated.departure(0 * y, mean)[0], draws.mean(0), atol=4e-3)


@pytest.mark.parametrize("grid", [upde.Torus(16), upde.Rectangle(8, (2, 3))], ids=["ring", "plane"])
def test_the_derivatives_under_uneven_light_match_finite_differences(grid):
    generator = torch.Generator().manual_seed(0)

    def random(*shape):
        return 0.3 * torch.randn(shape, generator=generator, dtype=torch.float64)

    sampling = Sampling.at(grid, LogLink(), grid.nodes.reshape(1, -1, grid.dims), [0] * grid.dims, 2)
    instrument = {"light": random(4 if grid.dims == 1 else 14), "blur": grid.tensor([0.2])}
    level, operator = random(2, grid.size), compose_operator(sampling, instrument)
    for name, value in instrument.items():
        change = random(len(value), 1)
        above, below = (
            compose_operator(sampling, instrument | {name: value + step * change[:, 0]}).mean(level)
            for step in (1e-6, -1e-6)
        )
        torch.testing.assert_close(operator.sensitivity(level, name, change)[..., 0], (above - below) / 2e-6)
    direction = random(2, grid.size)
    mean, derivative = operator.linearize(level)
    difference = (operator.mean(level + 1e-6 * direction) - operator.mean(level - 1e-6 * direction)) / 2e-6
    torch.testing.assert_close(derivative(direction[..., None], torch.ones_like(mean))[..., 0], difference)
