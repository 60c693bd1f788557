"""From a method's solution to a `Fit`: its functions and numbers, how far to trust them, and what they mean."""

from collections.abc import Sequence
from dataclasses import replace

from upde.assessment.cautions import cautions
from upde.assessment.contrasts import contrasts
from upde.assessment.curves import Reporter, Sample
from upde.assessment.draws import draw
from upde.assessment.evidence import log_evidence
from upde.assessment.finding import interactions
from upde.assessment.flaws import flaws
from upde.assessment.functions import estimate_functions
from upde.assessment.goodness import as_tested
from upde.assessment.linearised import Linearised
from upde.assessment.members import record_members
from upde.assessment.numbers import estimate_numbers
from upde.assessment.profiles import explain, limitations
from upde.assessment.remedies import general_advice, remedy
from upde.assessment.repeats import repeats
from upde.assessment.result import Fit
from upde.assessment.scenarios import scenarios
from upde.assessment.sharing import plainly_differing, score_tests
from upde.inference.ensemble.chunks import Chunk
from upde.inference.ensemble.plan import Plan
from upde.inference.method import Solution
from upde.inference.objective import Objective
from upde.losses.likelihood import Likelihood


def assess(objective: Objective, plan: Plan, chunks: Sequence[Chunk], solution: Solution) -> Fit:
    """The `chunks` are all of the plan's, in their order. The result's `cpu_seconds` is for the caller to fill in."""
    reporter, term, posterior = Reporter(objective.layout), solution.term, solution.posterior
    ensemble = record_members(reporter, plan, chunks, solution)
    weights = reporter.grid.tensor(ensemble.weights[solution.estimate])[None]
    estimate = reporter.sample(weights)
    by_mode = [] if posterior is None else draw(reporter, posterior, term, estimate)
    draws = Sample.joined([own.sample for own in by_mode]) if by_mode else None
    fitted, test = explain(term, objective, estimate.values)
    limits = limitations(objective, estimate.values, fitted, test)
    scalars = estimate_numbers(reporter, objective.data, estimate, draws)
    fit = Fit(
        data=objective.data,
        objective=objective.residual,
        objective_reason=objective.reason,
        method=plan.method,
        loss=float(ensemble.loss[solution.estimate]),
        functions=estimate_functions(reporter, objective.data, estimate, draws, posterior, limits),
        scalars=scalars,
        test=test,
        cautions=tuple(cautions(objective, posterior, limits, fitted, scalars)),
        fitted=fitted,
        ensemble=ensemble,
        cpu_seconds=0.0,
        grid=reporter.grid,
        fine=reporter.fine,
        equation=reporter.frozen(estimate),
        modules=reporter.modules(weights[0]),
    )
    if draws is not None:
        findings = interactions(reporter, estimate, draws, limits)
        fit = replace(
            fit,
            interactions=findings,
            contrasts=contrasts(reporter, estimate, draws, findings),
            scenarios=scenarios(objective, term, estimate, by_mode, fitted.totals),
        )
    if posterior is not None and draws is not None and isinstance(term, Likelihood):
        fit = replace(fit, flaws=flaws(objective, fitted, estimate, draws, posterior.modes[0]))
        local = Linearised.at(term, weights, posterior.modes[0], known_noise=objective.data.known_noise)
        if local.information.matrix.isfinite().all():  # A degenerate state may have no derivative.
            fit = _with_remedy(_with_local_answers(fit, local), local, objective)
    return fit


def _with_remedy(fit: Fit, local: Linearised, objective: Objective) -> Fit:
    if fit.test is None or not (fit.test.rejected or fit.test.rough):
        return fit
    advice = remedy(local, as_tested(local.likelihood, objective.smoothed), fit.data)
    if advice is None and fit.test.rejected:
        advice = general_advice(objective.layout, fit.differing)
    return fit if advice is None else replace(fit, test=replace(fit.test, reason=f"{fit.test.reason} {advice}"))


def _with_local_answers(fit: Fit, local: Linearised) -> Fit:
    p_values = score_tests(local, fit.data)
    return replace(
        fit,
        log_evidence=log_evidence(local, fit.data),
        common=p_values,
        differing=plainly_differing(p_values),
        experiments=repeats(local, fit.data),
    )
