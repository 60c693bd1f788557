import numpy as np
import pytest
import torch
from scipy.stats import norm, poisson, t

import upde
from upde.measurement.channels import make_channels, refit_noise
from upde.measurement.links import LogLink
from upde.measurement.noise.gaussian import GaussianNoise
from upde.measurement.noise.poisson import Poisson
from upde.measurement.noise.student import StudentT

MEAN = torch.linspace(0.01, 3, 40, dtype=torch.float64)[None]


def gaussian(seed):
    y = (MEAN + 0.3 * torch.randn(MEAN.shape, generator=torch.Generator().manual_seed(seed))).clamp_min(0)
    return y, GaussianNoise(torch.full_like(y, 0.3**-2), y == 0, y.isinf(), y.new_zeros(1))


def counts(seed):
    return torch.poisson(MEAN, torch.Generator().manual_seed(seed)), Poisson(torch.ones_like(MEAN))


def heavy_tailed(seed):
    y = MEAN + torch.from_numpy(t.rvs(4, scale=0.3 / np.sqrt(2), size=MEAN.shape, random_state=seed))
    return y, StudentT(torch.full_like(y, 0.3**-2))


def surprise(noise, y):
    return float(noise.score(y, MEAN).loss.sum() + noise.normaliser(y))


def test_gaussian_noise_with_censored_zeros_is_scipys_density():
    y, noise = gaussian(0)
    assert noise.censored.any()
    assert surprise(noise, y) == pytest.approx(
        -np.where(y == 0, norm.logcdf(0, MEAN, 0.3), norm.logpdf(y, MEAN, 0.3)).sum()
    )


def test_heavy_tailed_noise_is_scipys_density_with_the_stated_variance():
    y, noise = heavy_tailed(0)
    distribution = t(4, MEAN, 0.3 / np.sqrt(2))
    np.testing.assert_allclose(distribution.std(), 0.3)
    assert surprise(noise, y) == pytest.approx(-distribution.logpdf(y).sum())


def test_its_curvature_averages_the_variance_of_its_slope():
    scores = [noise.score(y, MEAN) for y, noise in map(heavy_tailed, range(200))]
    weights, residuals = (torch.cat([getattr(score, name) for score in scores]) for name in ("weight", "residual"))
    assert float(weights.square().mean()) == pytest.approx(float((residuals * weights).var()), rel=0.03)


def test_counts_have_poissons_probabilities():
    y, noise = counts(0)
    assert surprise(noise, y) == pytest.approx(-poisson.logpmf(y, MEAN).sum())


@pytest.mark.parametrize("draw", [gaussian, counts, heavy_tailed])
def test_the_working_residual_gives_the_slope(draw):
    y, noise = draw(1)
    score, (above, below) = noise.score(y, MEAN), (noise.score(y, MEAN + h).loss for h in (1e-7, -1e-7))
    np.testing.assert_allclose(score.residual * score.weight, (above - below) / 2e-7, atol=1e-6)


@pytest.mark.parametrize("draw", [gaussian, counts, heavy_tailed])
def test_standardised_residuals_have_mean_zero_and_variance_one(draw):
    z = np.concatenate([noise.standardise(y, MEAN)[0] for y, noise in map(draw, range(200))])
    assert (z.mean(), z.var()) == pytest.approx((0, 1), abs=0.08)


@pytest.mark.parametrize("sigmas", [(0.02, 0.02), (0.01, 0.05)])
def test_profiles_get_their_own_noise_level_only_if_they_differ(table, sigmas):
    grid, rng = upde.Torus(400), np.random.default_rng(0)
    u = 1 + 0.5 * np.cos(2 * grid.x.numpy())
    data = upde.read(table([u + sigma * rng.standard_normal(400) for sigma in sigmas]))
    channels = make_channels(data, upde.AggregationDiffusion(grid), LogLink())
    (channel,) = refit_noise(channels, [grid.tensor([u, u])], grid.tensor([0, 0]), known=False)
    found = channel.noise.typical_level().tolist()
    assert found == pytest.approx(sigmas, rel=0.1)
    assert (found[0] == found[1]) == (sigmas[0] == sigmas[1])
