"""The constrained step, against SciPy's general solver."""

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, minimize

from upde.numerics.ceilings import Ceiling
from upde.numerics.lm import newton_step

UNKNOWNS, HEIGHTS = 5, 12


def problem(seed, level):
    generator = np.random.default_rng(seed)
    root = generator.standard_normal((UNKNOWNS, UNKNOWNS))
    matrix, gradient = root @ root.T + np.eye(UNKNOWNS), 0.1 * generator.standard_normal(UNKNOWNS)
    slopes = 1 + generator.standard_normal((UNKNOWNS, HEIGHTS)) / 2
    return matrix, gradient, level + generator.uniform(-0.2, 0.2, HEIGHTS), slopes


def by_scipy(matrix, gradient, heights, slopes):
    """The best of the quadratic programs in which one chosen height is 1, and no other is above."""
    best = []
    for highest in np.eye(HEIGHTS, dtype=bool):
        constraints = [
            LinearConstraint(slopes.T[highest], *[1 - heights[highest]] * 2),
            LinearConstraint(slopes.T[~highest], ub=1 - heights[~highest]),
        ]
        found = minimize(
            lambda step: gradient @ step + step @ matrix @ step / 2,
            np.zeros(UNKNOWNS),
            constraints=constraints,
            method="SLSQP",
            tol=1e-14,
        )
        best += [(found.fun, found.x)] if found.success else []
    return min(best, key=lambda pair: pair[0])[1]


@pytest.mark.parametrize("level", [0.3, 1, 2], ids=["below", "astride", "above"])
def test_each_member_of_a_batch_takes_the_best_step_that_meets_the_ceiling(level):
    problems = [problem(seed, level) for seed in range(4)]
    matrix, gradient, heights, slopes = (torch.tensor(np.array(part)) for part in zip(*problems, strict=True))
    steps = newton_step(matrix, gradient, [Ceiling(heights, slopes)])
    np.testing.assert_allclose(steps, [by_scipy(*parts) for parts in problems], atol=1e-5)


def test_two_ceilings_are_both_met():
    matrix, gradient, heights, slopes = (torch.tensor(part)[None] for part in problem(0, 2))
    ceilings = [Ceiling(heights, slopes), Ceiling(heights - 1.8, slopes.flip(1) - 1)]
    step = newton_step(matrix, gradient, ceilings)
    assert [float((heights + step @ slopes[0]).max()) for heights, slopes in ceilings] == pytest.approx([1, 1])
