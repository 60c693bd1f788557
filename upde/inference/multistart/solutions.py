"""What the trained starts say together: which of them is the estimate, and the posterior around them."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import chdtri
from torch.linalg import LinAlgError

from upde.bayes.gaussian import Information, nearest_white
from upde.bayes.posterior import Mode, Posterior
from upde.data.visible_noise import MISFIT_LIMIT
from upde.errors import ConvergenceError
from upde.experiments.measured import EvolvedExperiment
from upde.experiments.noise import final_noise, weight_of, with_noise_of
from upde.experiments.point import Point
from upde.experiments.problem import Problem
from upde.inference.blurs import blurred_modes
from upde.inference.continuation.shooting import choose_initial_priors, refine_steps
from upde.inference.continuation.state import ContinuationState
from upde.inference.datasets.profiles import ProfilesByResidual
from upde.inference.gp.modes import LocalOptimum
from upde.inference.method import Solution
from upde.inference.multistart.answers import distinct_answers
from upde.losses.linear_system import LinearSystem
from upde.parameters.layout import Layout

SHARPEST = 1e-5
"""No direction counts as known beyond this share of the function, or rounding would drown the evidence for a prior."""


def likelihood_solution(
    layout: Layout, problem: Problem, loss: np.ndarray, weights: np.ndarray, levels: np.ndarray
) -> Solution:
    """The best start's residuals give the noise. The posterior has a mode at each distinct answer that fits as well."""
    grid = layout.model.grid

    @cache
    def end_of(start: int) -> Point:
        """A start keeps only its levels, so its time steps and its initial priors are chosen again."""
        latents = problem.latents_from(grid.tensor(levels[start]))
        point = Point.of_weights(problem, layout, grid.tensor(weights[start])[None], latents)
        return choose_initial_priors(point.plan_steps())

    best = int(np.nanargmin(loss))
    freedom = _mode_at(end_of(best)).gaussian.freedom
    final = refine_steps(final_noise(end_of(best), freedom)).problem
    if any(series.refinement < 1 for series in final.select(EvolvedExperiment)):  # Coarse steps passed for noise.
        final = final_noise(with_noise_of(end_of(best), final).plan_steps().solve(), freedom).problem
    tied_loss = float(loss[best] + chdtri(max(freedom, 1), 0.05) / 2 / weight_of(final))  # The 95% likelihood region.
    answers = distinct_answers(layout, weights, loss, tied_loss)
    points = [with_noise_of(end_of(start), final).plan_steps() for start in answers]
    modes = list(map(_mode_at, points))
    modes += _blurred_modes(layout, points[0], modes[0])
    return Solution(answers[0], points[0], Posterior(layout, modes), tied_loss)


def _blurred_modes(layout: Layout, point: Point, mode: Mode) -> list[Mode]:
    """Those that continue the `mode` at this point to wider blurs, with their evidence on the scale of its own."""
    if layout.blur is None:
        return []
    problem = point.problem.with_prior(mode.prior)
    on_coefficients = Point.at(problem, nearest_white(mode.prior.factor, point.coordinates), point.latents)
    try:
        start = LocalOptimum.near(ContinuationState(on_coefficients, early_misfit=0.0))
    except (ConvergenceError, LinAlgError):
        return []
    offset = mode.evidence - start.mode.evidence
    return [replace(found.mode, evidence=found.mode.evidence + offset) for found in blurred_modes(layout, start)]


def _mode_at(point: Point) -> Mode:
    return Mode.at(point.coordinates, point.information, point.problem.prior)


def residual_solution(
    profiles: ProfilesByResidual, problem: Problem, loss: np.ndarray, weights: np.ndarray, tolerance: float
) -> Solution:
    """Only exact data give a posterior. It has a mode at each distinct answer. All fit exactly, and count alike."""
    layout, diagnosis = profiles.layout, profiles.diagnosis
    # A residual with which the data themselves would pass as exact tells no start from another.
    tied_loss = profiles.term.scale * max(tolerance, MISFIT_LIMIT if diagnosis.exact else 0)
    answers = distinct_answers(layout, weights, loss, max(tied_loss, 2 * np.nanmin(loss)))
    of_answers = layout.model.grid.tensor(weights[answers])
    point = Point.of_weights(problem, layout, of_answers[:1], problem.start(of_answers))
    if not diagnosis.exact:
        return Solution(answers[0], point, None, tied_loss)
    modes = []
    for coefficients in layout.coefficients(of_answers):
        system = LinearSystem.around(diagnosis.equation, layout.by_coefficients, coefficients)
        information = _information(system, diagnosis.row_error(system.misfit, diagnosis.amplification))
        modes.append(replace(Mode.at(coefficients, information, problem.prior), evidence=0.0))
    return Solution(answers[0], point, Posterior(layout, modes), tied_loss)


def _information(system: LinearSystem, error: float) -> Information:
    """What exact data say, if each row of their system may be off by `error`."""
    sharpest = SHARPEST * max(system.size(error), 1)
    weights = (system.singular / error).clamp_max(1 / sharpest)
    rows = weights[:, None] * system.directions
    return Information(rows.T @ rows, (weights * system.target / system.singular) @ rows, 0.0)
