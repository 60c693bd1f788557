"""From a method's solution to a `Fit`: its functions and numbers, how far to trust them, and what they mean."""

from collections.abc import Sequence
from dataclasses import replace

import upde.assessment.trust.individuals
import upde.assessment.trust.profiles  # noqa: F401  These two register how their data terms are examined.
from upde.assessment.estimates import Pair
from upde.assessment.findings.contrasts import contrasts
from upde.assessment.findings.curves import Reporter, Sample
from upde.assessment.findings.draws import draw
from upde.assessment.findings.finding import interactions
from upde.assessment.findings.functions import estimate_functions
from upde.assessment.findings.members import add_draws, record_members
from upde.assessment.findings.numbers import estimate_numbers
from upde.assessment.findings.pair_potential import pair_potential, with_verdict
from upde.assessment.outlook.repeats import repeats
from upde.assessment.outlook.scenarios import scenarios
from upde.assessment.result import Fit
from upde.assessment.trust.cautions import of_estimate
from upde.assessment.trust.evidence import log_evidence
from upde.assessment.trust.examination import Answer, examine
from upde.assessment.trust.given_strength import strength_test
from upde.assessment.trust.goodness import as_tested
from upde.assessment.trust.linearised import Linearised, Local
from upde.assessment.trust.remedies import general_advice, remedy
from upde.assessment.trust.sharing import plainly_differing, score_tests
from upde.assessment.trust.verdict import Limitations
from upde.inference.ensemble.chunks import Chunk
from upde.inference.ensemble.plan import Plan
from upde.inference.method import Solution
from upde.inference.objective import Objective
from upde.losses.individuals.cohorts import Individuals
from upde.losses.likelihood import Likelihood


def assess(objective: Objective, plan: Plan, chunks: Sequence[Chunk], solution: Solution) -> Fit:
    """The `chunks` are all of the plan's, in their order. The result's `cpu_seconds` is for the caller to fill in."""
    reporter, term, posterior = Reporter(objective.layout), solution.term, solution.posterior
    ensemble = record_members(reporter, plan, chunks, solution)
    weights = objective.layout.resized(reporter.grid.tensor(ensemble.weights[solution.estimate])[None])
    estimate = reporter.sample(weights)
    by_mode = [] if posterior is None else draw(reporter, posterior, term, estimate, plan.draws)
    draws = Sample.joined([of_mode.sample for of_mode in by_mode]) if by_mode else None
    if solution.loss_of_draws is not None and draws is not None:
        ensemble = add_draws(ensemble, reporter, plan, solution, by_mode, draws)
    answer = Answer(weights, estimate, posterior, draws)
    examined = examine(term, objective, answer)
    wrong_strength = None
    if posterior is not None:
        wrong_strength = strength_test(reporter, posterior, already_rejected=examined.limits.rejected)
    if wrong_strength is not None:
        examined = replace(examined, test=wrong_strength, limits=replace(examined.limits, rejected=True, rough=False))
    limits = examined.limits
    scalars = estimate_numbers(reporter, objective.data, estimate, draws)
    functions = estimate_functions(reporter, objective.data, estimate, draws, posterior, limits)
    members = {name: functions[name].levelled(curves) for name, curves in ensemble.curves.items()}
    fit = Fit(
        data=objective.data,
        objective=objective.residual,
        objective_reason=objective.reason,
        method=plan.method,
        loss=float(ensemble.loss[solution.estimate]),
        functions=functions,
        scalars=scalars,
        test=examined.test,
        cautions=(*examined.cautions, *of_estimate(objective, posterior, scalars)),
        fitted=examined.fitted,
        correlation=examined.correlation,
        flaws=examined.flaws,
        ensemble=replace(ensemble, curves=members),
        cpu_seconds=0.0,
        grid=reporter.grid,
        fine=reporter.fine,
        equation=reporter.frozen(estimate),
        modules=reporter.modules(weights[0]),
    )
    if posterior is None or draws is None:
        return fit
    findings = interactions(reporter, estimate, draws, limits)
    fit = replace(fit, interactions=findings, contrasts=contrasts(reporter, estimate, draws, findings))
    fit = replace(fit, scenarios=scenarios(objective, term, estimate, by_mode, examined.fitted))
    if isinstance(term, Individuals):
        fit = _with_pair(fit, pair_potential(reporter, objective.individuals, estimate, draws), limits)
        fit = _with_differences(fit, Local.of_cohorts(term, weights, posterior.modes[0]))
    if isinstance(term, Likelihood):
        local = Linearised.at(term, weights, posterior.modes[0], known_noise=objective.data.known_noise)
        if local.information.matrix.isfinite().all():  # A degenerate state may have no derivative.
            experiments = repeats(local, fit.data, functions)
            fit = replace(fit, log_evidence=log_evidence(local, fit.data), experiments=experiments)
            fit = _with_differences(fit, local)
            fit = fit if wrong_strength else _with_remedy(fit, local, objective)
    return fit


def _with_pair(fit: Fit, pair: Pair, limits: Limitations) -> Fit:
    free = "W" in fit.modules and not fit.modules["W"].is_family
    kernel = with_verdict(fit.functions["W"], pair, limits, free=free)
    return replace(fit, pair=pair, functions={**fit.functions, "W": kernel})


def _with_remedy(fit: Fit, local: Linearised, objective: Objective) -> Fit:
    if fit.test is None or not (fit.test.rejected or fit.test.rough):
        return fit
    advice = remedy(local, as_tested(local.likelihood, objective.smoothed), fit.data)
    if advice is None and fit.test.rejected:
        advice = general_advice(objective.layout, fit.differing)
    return fit if advice is None else replace(fit, test=replace(fit.test, reason=f"{fit.test.reason} {advice}"))


def _with_differences(fit: Fit, local: Local) -> Fit:
    p_values = score_tests(local, fit.data)
    return replace(fit, common=p_values, differing=plainly_differing(p_values))
