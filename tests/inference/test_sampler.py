"""The sampler and the profile likelihood, against closed forms, quadrature and SciPy."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from upde.bayes.evidence import SCALES, scale_log_prior
from upde.bayes.priors import Candidates, Choice, Prior
from upde.experiments.direct import DirectExperiment
from upde.experiments.point import Point
from upde.experiments.problem import Problem
from upde.inference.checkpoints import Checkpoints
from upde.inference.descent import descend, descend_within
from upde.inference.sampling.diagnostics import effective_size, r_hat
from upde.inference.sampling.ridge import anchors_of
from upde.inference.sampling.sampler import Sampler, sample
from upde.inference.sampling.target import Target
from upde.losses.term import DataTerm, Normal
from upde.numerics.ceilings import Ceiling
from upde.parameters.parametrisations import Affine, JointParametrisation
from upde.runs.checkpoints import Stages

SPREAD = 2.0
MATRIX = torch.tensor([[2.0, 1, 0], [0, 3, -1], [1, 1, 0.2], [0.5, 0, 0]], dtype=torch.float64)
DATA = torch.tensor([3.0, -1, 1.5, 0.4], dtype=torch.float64)


class Squares(DataTerm):
    def __init__(self, residuals):
        self.residuals = residuals

    def value(self, values):
        return self.residuals(values).square().sum(-1) / 2

    def normal(self, values, directions):
        jacobian = torch.func.jacrev(self.residuals)(values[0])
        return Normal.of(self.residuals(values), directions[0] @ jacobian.T)


def linear(x):
    return x @ MATRIX.T - DATA


def curved(x):
    """A banana in the first two, and a skewed third."""
    a, b, c = x.unbind(-1)
    return torch.stack([a - 0.5, 2 * (b - 0.6 * a**2), 1.5 * (c.exp() - 1.5 - 0.3 * b)], dim=-1)


def mode_of(residuals, candidates=None):
    zeros = torch.zeros(3, dtype=torch.float64)
    prior = Prior([candidates or Candidates.independent(zeros + SPREAD)], (Choice(0, 1.0),))
    parametrisation = JointParametrisation([Affine(zeros, torch.eye(3, dtype=torch.float64))], [3], [3])
    problem = Problem(parametrisation, prior, (DirectExperiment(Squares(residuals)),))
    return descend(Point.at(problem, zeros, problem.start(zeros)), 30)


def draws_of(point, rows=0):
    chains, sampling = sample(Target(anchors_of(point, torch.arange(rows))), Sampler(chains=32, draws=1500), seed=1)
    assert sampling.mixed
    return chains.flatten(0, 1).numpy()


def test_a_gaussian_posterior_has_its_closed_form():
    covariance = np.linalg.inv((MATRIX.T @ MATRIX).numpy() + np.eye(3) / SPREAD**2)
    white = (draws_of(mode_of(linear)) - covariance @ (MATRIX.T @ DATA).numpy()) @ np.linalg.cholesky(
        np.linalg.inv(covariance)
    )
    np.testing.assert_allclose(white.mean(0), 0, atol=0.08)
    np.testing.assert_allclose(np.cov(white.T), np.eye(3), atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [0, 3], ids=["one anchor", "a ridge"])
def test_a_curved_posterior_matches_quadrature_where_laplace_does_not(rows):
    axis = torch.linspace(-7, 7, 141, dtype=torch.float64)
    nodes = torch.cartesian_prod(axis, axis, axis)
    density = (-(curved(nodes).square().sum(-1) + (nodes / SPREAD).square().sum(-1)) / 2).softmax(0).view(141, 141, 141)
    shares = [0.025, 0.25, 0.5, 0.75, 0.975]
    marginals = [density.sum([other for other in range(3) if other != own]) for own in range(3)]
    exact = np.array([np.interp(shares, mass.cumsum(0) - mass / 2, axis) for mass in marginals]).T
    widths = exact[-1] - exact[0]

    point = mode_of(curved)
    assert (len(anchors_of(point, torch.arange(rows))) > 1) == bool(rows)
    assert np.abs((np.quantile(draws_of(point, rows), shares, axis=0) - exact) / widths).max() < 0.08
    gaussian = point.laplace.given(lambda _: (), point.coordinates).draw(20_000, torch.Generator().manual_seed(0))
    assert np.abs((np.quantile(gaussian, shares, axis=0) - exact) / widths).max() > 0.25


@pytest.mark.slow
def test_the_chains_average_over_the_priors_on_offer():
    factors = torch.diag_embed(torch.tensor([[1, 1, 1], [1, 0.1, 0.01]], dtype=torch.float64))
    log_prior = torch.tensor([0.3, 0.7], dtype=torch.float64).log()
    A, y, weights, moments = MATRIX.numpy(), DATA.numpy(), [], []
    for factor, of_shape in zip(factors.numpy(), log_prior, strict=True):
        for scale, of_scale in zip(SCALES, scale_log_prior(log_prior), strict=True):
            C = scale**2 * factor @ factor
            of_data = A @ C @ A.T + np.eye(4)
            gain = C @ A.T @ np.linalg.inv(of_data)
            weights.append(multivariate_normal(cov=of_data).pdf(y) * float((of_shape + of_scale).exp()))
            moments.append([gain @ y, (gain @ y) ** 2 + np.diag(C - gain @ A @ C)])
    mean, square = np.average(moments, axis=0, weights=weights)
    spread = np.sqrt(square - mean**2)

    drawn = draws_of(mode_of(linear, Candidates(factors, log_prior)))
    np.testing.assert_allclose((drawn.mean(0) - mean) / spread, 0, atol=0.1)
    np.testing.assert_allclose(drawn.std(0) / spread, 1, atol=0.12)


def test_stopped_chains_go_on_as_if_they_had_not_stopped(tmp_path):
    target, checkpoints = Target(anchors_of(mode_of(curved), torch.arange(3))), Checkpoints(Stages(tmp_path))
    sample(target, Sampler(draws=10**4, steps=150), 0, checkpoints)
    longer = Sampler(draws=10**4, steps=250)
    assert torch.equal(sample(target, longer, 0, checkpoints)[0], sample(target, longer, 0)[0])


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_the_effective_size_is_that_of_an_autoregression(correlation):
    draws = np.random.default_rng(0).normal(size=(8, 4000, 1))
    for step in range(1, 4000):
        draws[:, step] += correlation * draws[:, step - 1]
    assert effective_size(draws) == pytest.approx(draws.size * (1 - correlation) / (1 + correlation), rel=0.12)
    assert r_hat(draws) < 1.01


@pytest.mark.parametrize("flaw", [lambda chain: chain + 2, lambda chain: 5 * chain, np.sort])
def test_r_hat_notices_a_chain_that_lies_apart_is_wider_or_drifts(flaw):
    draws = np.random.default_rng(0).normal(size=(4, 500))
    draws[0] = flaw(draws[0])
    assert r_hat(draws[..., None]) > 1.05


def test_a_constrained_descent_ends_where_scipy_s_does():
    from scipy.optimize import minimize

    def on_sphere(points):
        return [Ceiling(points.square().sum(-1, keepdim=True) / 4, points[..., None] / 2)]

    def loss(x):
        return float(curved(torch.tensor(x)).square().sum() + (x @ x) / SPREAD**2) / 2

    found = descend_within(mode_of(curved), on_sphere, 30)
    best = minimize(loss, found.coordinates.numpy(), constraints={"type": "eq", "fun": lambda x: x @ x - 4})
    assert float(found.coordinates.norm()) == pytest.approx(2, abs=1e-5)
    assert found.loss == pytest.approx(best.fun, abs=0.03)
