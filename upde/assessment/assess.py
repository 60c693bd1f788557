"""From a method's solution to a `Fit`: its functions and numbers, how far to trust them, and what they mean."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import upde.assessment.trust.individuals
import upde.assessment.trust.profiles  # noqa: F401  These two register how their datasets are examined.
from upde.assessment.estimates import Pair
from upde.assessment.findings.contrasts import contrasts
from upde.assessment.findings.curves import Reporter, Sample
from upde.assessment.findings.draws import draw
from upde.assessment.findings.finding import interactions
from upde.assessment.findings.functions import estimate_functions
from upde.assessment.findings.members import add_draws, record_members
from upde.assessment.findings.numbers import estimate_numbers
from upde.assessment.findings.pair_potential import with_verdict
from upde.assessment.outlook.repeats import repeats
from upde.assessment.outlook.scenarios import scenarios
from upde.assessment.result import Fit
from upde.assessment.trust.cautions import of_estimate, of_shapes
from upde.assessment.trust.evidence import log_evidence
from upde.assessment.trust.examination import Answer, Examination, examine
from upde.assessment.trust.given_strength import strength_test
from upde.assessment.trust.local_analysis import LocalAnalysis
from upde.assessment.trust.remedies import general_advice, remedy
from upde.assessment.trust.sharing import plainly_differing, score_tests
from upde.assessment.trust.verdict import Limitations
from upde.inference.ensemble.chunks import Chunk
from upde.inference.ensemble.plan import Plan
from upde.inference.method import Solution
from upde.inference.objective import Objective


def assess(objective: Objective, plan: Plan, chunks: Sequence[Chunk], solution: Solution) -> Fit:
    """The `chunks` are all of the plan's, in their order. The result's `cpu_seconds` is for the caller to fill in."""
    layout = objective.layout
    posterior = solution.posterior
    point = solution.point.solve()
    reporter = Reporter(layout)
    ensemble = record_members(reporter, plan, chunks, solution)
    weights = layout.resize(reporter.grid.tensor(ensemble.weights[solution.estimate])[None])
    estimate = reporter.sample(weights)
    likelihood = point.problem.likelihood(point.latents)
    by_mode = [] if posterior is None else draw(reporter, posterior, likelihood, estimate, plan.draws)
    draws = Sample.joined([of_mode.sample for of_mode in by_mode]) if by_mode else None
    if solution.loss_of_draws is not None and draws is not None:
        ensemble = add_draws(ensemble, reporter, plan, solution, by_mode, draws)
    answer = Answer(weights, estimate, point, posterior, draws)
    examined = reduce(Examination.join, (examine(dataset, answer) for dataset in objective.datasets))
    wrong_strength = None
    if posterior is not None:
        wrong_strength = strength_test(reporter, posterior, already_rejected=examined.limits.rejected)
    if wrong_strength is not None:
        limits = replace(examined.limits, rejected=True, rough=False)
        examined = replace(examined, test=wrong_strength, limits=limits, is_of_residuals=False)
    limits = examined.limits
    scalars = estimate_numbers(reporter, objective.data, estimate, draws)
    functions = estimate_functions(reporter, objective.data, estimate, draws, posterior, limits)
    members = {name: functions[name].remove_level(curves) for name, curves in ensemble.curves.items()}
    of_shape = () if examined.fitted is None else of_shapes(layout, limits)
    fit = Fit(
        data=objective.data,
        further_data=tuple(objective.observations[1:]),
        objective=objective.residual,
        objective_reason=objective.reason,
        method=plan.method,
        loss=float(ensemble.loss[solution.estimate]),
        functions=functions,
        scalars=scalars,
        test=examined.test,
        cautions=(*of_shape, *examined.cautions, *of_estimate(objective, posterior, scalars)),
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
    fit = replace(fit, scenarios=scenarios(objective.datasets[0], point, by_mode, examined.fitted))
    if examined.pair is not None:
        fit = _with_pair(fit, examined.pair, limits)
    if objective.residual != "likelihood":
        return fit
    return _with_local_analysis(fit, LocalAnalysis.at(layout, point, posterior.modes[0]), examined)


def _with_pair(fit: Fit, pair: Pair, limits: Limitations) -> Fit:
    """Without profiles, W is judged by the pair potential, at the distances that were seen."""
    if fit.fitted is not None:
        return replace(fit, pair=pair)
    free = "W" in fit.modules and not fit.modules["W"].is_family
    kernel = with_verdict(fit.functions["W"], pair, limits, free=free)
    return replace(fit, pair=pair, functions={**fit.functions, "W": kernel})


def _with_local_analysis(fit: Fit, local: LocalAnalysis, examined: Examination) -> Fit:
    """With what the linearised problem tells: the tests between conditions, the evidence, the design and a remedy."""
    if not local.information.matrix.isfinite().all():  # A degenerate state may have no derivative.
        return fit
    p_values = score_tests(local, fit.data)
    fit = replace(fit, common=p_values, differing=plainly_differing(p_values))
    if all(experiment.has_evidence for experiment in local.point.problem.experiments):
        fit = replace(fit, log_evidence=log_evidence(local), experiments=repeats(local, fit.data, fit.functions))
    if fit.test is None or not (fit.test.rejected or fit.test.rough) or not examined.is_of_residuals:
        return fit
    advice = remedy(local, fit.data)
    if advice is None and fit.test.rejected:
        advice = general_advice(local.layout, fit.data, fit.differing)
    return fit if advice is None else replace(fit, test=replace(fit.test, reason=f"{fit.test.reason} {advice}"))
