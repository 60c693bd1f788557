import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import norm, poisson

import upde

GRID = upde.Torus(40)
X = GRID.x.numpy()


class Hill(torch.nn.Module):
    """Its prior is N(1, 100²)."""

    def __init__(self):
        super().__init__()
        self.height = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, x):
        return self.height * torch.cos(2 * x)


def fitted(data, V, grid=GRID):
    return upde.fit(upde.Objective(upde.AggregationDiffusion(grid, V=upde.Potential(V)), data), starts=2)


def by_quadrature(log_density, total):
    """Over the height, and over the total's logarithm, whose prior is a unit normal around the data's own."""
    heights, scales = np.meshgrid(np.linspace(0.3, 1.3, 401), np.linspace(-0.2, 0.2, 401), indexing="ij")
    shapes = np.exp(-heights[..., None] * np.cos(2 * X)) / np.i0(heights)[..., None]
    joint = log_density(total * np.exp(scales)[..., None] * shapes).sum(-1)
    return logsumexp(joint + norm.logpdf(heights, 1, 100) + norm.logpdf(scales)) + np.log(0.0025 * 0.001)


def test_the_evidence_of_densities_matches_quadrature():
    y = 30 * np.exp(-0.8 * np.cos(2 * X)) + np.random.default_rng(0).standard_normal(40)
    expected = by_quadrature(lambda mean: norm.logpdf(y, mean), y.mean())
    assert fitted(upde.read({"x": X, "u": y}, sigma=1, background=0), Hill()).log_evidence == pytest.approx(
        expected, abs=0.1
    )


def test_the_evidence_of_counts_matches_quadrature():
    y = np.random.default_rng(0).poisson(100 * np.exp(-0.8 * np.cos(2 * X)))
    expected = by_quadrature(lambda mean: poisson.logpmf(y, mean), y.mean())
    assert fitted(upde.read({"x": X, "count": y}), Hill()).log_evidence == pytest.approx(expected, abs=0.2)


def test_the_evidence_of_samples_does_not_depend_on_the_grid():
    data = upde.read({"x": np.random.default_rng(0).vonmises(np.pi, 0.8, 300) / 2}, kind="samples", period=np.pi)
    coarse, fine = (fitted(data, Hill(), upde.Torus(points)).log_evidence for points in (32, 96))
    assert coarse == pytest.approx(fine, abs=1)


@pytest.mark.slow
def test_a_wrong_form_trails_both_the_true_one_and_a_free_function():
    y = np.exp(-0.8 * np.cos(2 * X)) + 0.02 * np.random.default_rng(0).standard_normal(40)
    data = upde.read({"x": X, "u": y})
    wrong = upde.AggregationDiffusion(GRID, V=upde.Potential("sink", w="learn"))
    fits = {"wrong": upde.fit(upde.Objective(wrong, data), starts=2), "free": fitted(data, upde.MLP())}
    ranking = upde.rank(fits | {"true": fitted(data, Hill())})
    assert (ranking.names[-1], ranking.rejected) == ("wrong", ("wrong",))
    assert "clearly behind" in str(ranking)


def test_a_rejected_kernel_is_ranked_below_the_true_one_whatever_its_loss(learn, table, states):
    data = table(states[1:], 0.02)
    true, wrong = (learn(data, W=upde.Kernel("mm", d=d), starts=2) for d in (1, 1.5))
    assert upde.rank([wrong, true]).names == ("fit 2", "fit 1")


def test_a_series_too_short_for_the_data_gets_no_credit_for_a_longer_one():
    y = np.exp(-0.8 * np.cos(2 * X) - 0.4 * np.cos(6 * X)) + 0.02 * np.random.default_rng(0).standard_normal(40)
    short, long = (fitted(upde.read({"x": X, "u": y}, sigma=0.02), upde.Fourier(modes)) for modes in (2, 4))
    assert long.log_evidence - short.log_evidence > 1000


def test_fits_that_cannot_be_compared_are_refused(noisy_fit, exact_fit, slowed):
    with pytest.raises(upde.InputError, match="different data"):
        upde.rank([noisy_fit, slowed])
    with pytest.raises(upde.InputError, match="no evidence"):
        upde.rank([exact_fit, exact_fit])
