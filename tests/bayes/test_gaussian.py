import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from upde.bayes.evidence import SCALES, marginal, scale_log_prior, weigh_priors
from upde.bayes.gaussian import Gaussian, Information
from upde.bayes.priors import Candidates, Choice, Prior
from upde.numerics.ceilings import no_ceilings

RNG = np.random.default_rng(0)
DESIGN, FACTORS, Y = RNG.standard_normal((9, 4)), RNG.standard_normal((3, 4, 4)), 3 * RNG.standard_normal(9)
INFORMATION = Information(
    torch.tensor(DESIGN.T @ DESIGN), torch.tensor(DESIGN.T @ Y), Y @ Y / 2 + 4.5 * np.log(2 * np.pi)
)


def covariance(factor):
    return DESIGN @ factor @ factor.T @ DESIGN.T + np.eye(9)


def test_the_posterior_and_its_evidence_match_dense_formulas():
    posterior, prior = Gaussian.of(INFORMATION, torch.tensor(FACTORS[0])), FACTORS[0] @ FACTORS[0].T
    gain = prior @ DESIGN.T @ np.linalg.inv(covariance(FACTORS[0]))
    np.testing.assert_allclose(posterior.mean, gain @ Y)
    assert posterior.evidence == pytest.approx(multivariate_normal(cov=covariance(FACTORS[0])).logpdf(Y))
    assert posterior.freedom == pytest.approx(np.trace(DESIGN @ gain))
    draws = posterior.given(no_ceilings, posterior.mean).draw(40_000, torch.Generator().manual_seed(0))
    np.testing.assert_allclose(np.cov(draws.T), prior - gain @ DESIGN @ prior, atol=0.01)


def test_the_evidence_chooses_the_best_prior_and_sums_over_all():
    log_prior = np.log([0.5, 0.3, 0.2])
    prior = Prior([Candidates(torch.tensor(FACTORS), torch.tensor(log_prior))], (Choice(0, 1.0),))
    scores = np.array([[multivariate_normal(cov=covariance(s * f)).logpdf(Y) for s in SCALES] for f in FACTORS])
    scores += log_prior[:, None] + scale_log_prior(INFORMATION.vector).numpy()
    weighed, (candidate, scale) = weigh_priors(INFORMATION, prior), np.unravel_index(scores.argmax(), scores.shape)
    assert weighed.prior.choices == ((candidate, SCALES[scale]),)
    assert weighed.evidence == pytest.approx(np.logaddexp.reduce(scores, axis=None))


def test_integrating_out_an_unknown_adds_its_prior_to_the_noise():
    offered = [Candidates.independent(torch.full((2,), spread, dtype=torch.float64)) for spread in (1.0, 0.7)]
    matrix, vector = marginal(INFORMATION, Prior(offered, (Choice(0, 1.0),) * 2), 0)
    precision = np.linalg.inv(np.eye(9) + 0.49 * DESIGN[:, 2:] @ DESIGN[:, 2:].T)
    np.testing.assert_allclose(matrix, DESIGN[:, :2].T @ precision @ DESIGN[:, :2])
    np.testing.assert_allclose(vector, DESIGN[:, :2].T @ precision @ Y)
