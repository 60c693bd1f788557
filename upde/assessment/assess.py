"""From a method's solution to a `Fit`: the estimate's functions and numbers, their bands and verdicts, and cautions."""

from collections.abc import Sequence

from upde.assessment.cautions import cautions
from upde.assessment.curves import Reporter
from upde.assessment.draws import draw
from upde.assessment.functions import estimate_functions
from upde.assessment.members import record_members
from upde.assessment.numbers import estimate_numbers
from upde.assessment.profiles import explain, limitations
from upde.assessment.result import Fit
from upde.inference.ensemble.chunks import Chunk
from upde.inference.ensemble.plan import Plan
from upde.inference.method import Solution
from upde.inference.objective import Objective


def assess(objective: Objective, plan: Plan, chunks: Sequence[Chunk], solution: Solution) -> Fit:
    """The `chunks` are all of the plan's, in their order. The result's `cpu_seconds` is for the caller to fill in."""
    reporter = Reporter(objective.layout)
    ensemble = record_members(reporter, plan, chunks, solution)
    estimate = reporter.sample(reporter.grid.tensor(ensemble.weights[solution.estimate])[None])
    draws = None if solution.posterior is None else draw(reporter, solution.posterior, solution.term, estimate)
    fitted, test = explain(solution.term, objective, estimate.values)
    limits = limitations(objective, estimate.values, fitted, test)
    model = reporter.frozen(estimate)
    scalars = estimate_numbers(reporter, estimate, draws)
    return Fit(
        data=objective.data,
        objective=objective.residual,
        objective_reason=objective.reason,
        method=plan.method,
        loss=float(ensemble.loss[solution.estimate]),
        functions=estimate_functions(reporter, model, estimate, draws, solution.posterior, limits),
        scalars=scalars,
        test=test,
        cautions=tuple(cautions(objective, solution.posterior, limits, fitted, scalars)),
        fitted=fitted,
        ensemble=ensemble,
        cpu_seconds=0.0,
        grid=reporter.grid,
        fine=reporter.fine,
        equation=model,
        modules=reporter.modules(reporter.grid.tensor(ensemble.weights[solution.estimate])),
    )
