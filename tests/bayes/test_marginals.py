"""Elimination, marginals and the score test, against dense solves and simulation."""

import numpy as np
import pytest
import torch
from scipy.stats import kstest

from upde.bayes.gaussian import Information
from upde.bayes.marginals import marginalise
from upde.bayes.score_test import ScoreTest
from upde.numerics.schur import Elimination


def random(generator, *shape):
    return torch.from_numpy(generator.standard_normal(shape))


def information_of(design, y):
    """That of y = design @ c + unit noise."""
    return Information(design.T @ design, y @ design, float(y @ y) / 2)


@pytest.mark.parametrize("seed", range(5))
def test_eliminating_each_members_variables_solves_the_whole_least_squares_problem(seed):
    generator = np.random.default_rng(seed)
    members, rows, inner, outer = 3, 9, *generator.integers(1, 5, 2)
    by_inner, by_outer = random(generator, members, rows, inner), random(generator, members, rows, outer)
    residual = random(generator, members, rows)
    whole = torch.cat([torch.block_diag(*by_inner), by_outer.flatten(0, 1)], dim=1)
    expected = -torch.linalg.pinv(whole) @ residual.flatten()

    lower = torch.linalg.cholesky(by_inner.mT @ by_inner)
    elimination = Elimination.of(lower, (residual[:, None] @ by_inner)[:, 0], by_inner.mT @ by_outer)
    reduction = elimination.total_reduction()
    gradient = residual.flatten() @ by_outer.flatten(0, 1) - reduction.gradient
    c = -torch.linalg.solve((by_outer.mT @ by_outer).sum(0) - reduction.matrix, gradient)
    z = elimination.best_inner(c[:, None])

    np.testing.assert_allclose(torch.cat([z.flatten(), c]), expected, atol=1e-10)
    least = residual.square().sum() / 2 - reduction.loss + gradient @ c / 2
    assert float(least) == pytest.approx(float((residual.flatten() + whole @ expected).square().sum() / 2))
    for total, by_member in zip(reduction, elimination.reduction(), strict=True):
        np.testing.assert_allclose(total, by_member.sum(0), atol=1e-10)
    np.testing.assert_allclose(elimination.total_gradient_reduction(), reduction.gradient, atol=1e-10)
    np.testing.assert_allclose(z - elimination.best_inner(0 * c[:, None]), elimination.response() @ c[:, None])


def test_a_marginal_is_the_regression_whose_noise_includes_the_others():
    generator = np.random.default_rng(0)
    design, y, factor = random(generator, 12, 5), random(generator, 12), random(generator, 5, 2)
    kept = slice(1, 3)
    factor[kept] = 0
    precision = torch.linalg.inv(torch.eye(12) + design @ factor @ factor.T @ design.T)

    marginal = marginalise(information_of(design, y), factor, kept).information
    np.testing.assert_allclose(marginal.matrix, design[:, kept].T @ precision @ design[:, kept])
    np.testing.assert_allclose(marginal.vector, design[:, kept].T @ precision @ y)
    assert marginal.constant == pytest.approx(float(y @ precision @ y) / 2)


def test_the_score_test_has_uniform_p_values_and_finds_a_real_effect():
    generator = np.random.default_rng(0)
    design, factor = random(generator, 40, 6), random(generator, 4, 3)
    design[:, 4] += 2 * design[:, 0]  # The fit can imitate much of this one.

    def p_value(further):
        c = torch.cat([factor @ random(generator, 3), torch.tensor(further)])
        return ScoreTest.of(information_of(design, design @ c + random(generator, 40)), factor).p_value()

    assert kstest([p_value([0.0, 0.0]) for _ in range(400)], "uniform").pvalue > 0.01
    assert p_value([1.0, 0.0]) < 1e-3
