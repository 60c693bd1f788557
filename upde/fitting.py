"""`fit`: from an objective, through a method's ensemble and its conclusion, to an assessed result."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from upde.assessment.assess import assess
from upde.assessment.result import Fit
from upde.assessment.trust.ranking import CLEAR_LEAD
from upde.assessment.trust.sharing import in_doubt
from upde.errors import ConvergenceError, InputError
from upde.inference.checkpoints import Checkpoints, Stored
from upde.inference.ensemble.chunks import Chunk, joined
from upde.inference.ensemble.plan import Optimizer, Plan
from upde.inference.ensemble.recorder import Progress, Update
from upde.inference.ensemble.workers import Runner, local
from upde.inference.method import Method
from upde.inference.methods import choose_method
from upde.inference.objective import Objective
from upde.models.mistakes import naming_mistakes
from upde.numerics.isolation import isolated
from upde.progress import Phase, phase, shown
from upde.terms import Scalar

SECOND_FIT_STARTS = 2
"""Half of a likelihood's starts assume the symmetry that the profiles seem to have, so it takes two to try both."""


@isolated()
def fit(
    objective: Objective,
    *,
    method: str = "auto",
    starts: int | None = None,
    seed: int = 0,
    optimizer: str | Optimizer = "lm",
    workers: int = 1,
    progress: bool = False,
) -> Fit:
    """Estimate the objective's unknowns, with bands and verdicts. The objective's model is unchanged.

    - `multistart` trains `starts` modules, each from its own random weights, and reports the best.
    - `gp` puts a Gaussian process on each free function. Its `starts` members are the mode and posterior draws.
    - `auto` is `gp` for a likelihood with a free function, and otherwise `multistart`.

    One `seed` gives one result, whatever the number of `workers`. A start that reaches NaN fails alone; if all do,
    this raises `ConvergenceError`.
    """
    if not isinstance(objective, Objective):
        raise InputError("fit takes an Objective, as in upde.fit(upde.Objective(model, data)).")
    optimizer = optimizer if isinstance(optimizer, Optimizer) else Optimizer(optimizer)
    chosen = choose_method(method, objective, optimizer)
    with shown(live=True) if progress else nullcontext():
        return run_method(chosen, chosen.plan(starts, seed, optimizer), local(workers))


@isolated()
@torch.no_grad()
@naming_mistakes
def run_method(
    method: Method,
    plan: Plan,
    runner: Runner,
    *,
    done: Sequence[Chunk] = (),
    keep: Sequence[Callable[[Chunk], None]] = (),
    watch: Progress = lambda _: None,
) -> Fit:
    """Run the chunks that are not `done`, handing their news to `watch` and each to `keep`, and assess them all."""
    result = _train_and_assess(method, plan, runner, done, keep, watch)
    stopwatch = _Stopwatch()
    gains = {}
    with stopwatch:
        for number, name in enumerate(in_doubt(result), 1):
            with phase(f"Fitting {name} for each condition"):
                second_fit = partial(_fit_per_condition, method, plan, result, name)
                gains[name] = method.checkpoints.stage(f"second-fit-{number}", second_fit)["gain"]
    reason = "a second fit, which lets it differ, gains {:.1f} in log evidence"
    differing = {**result.differing, **{name: reason.format(gain) for name, gain in gains.items() if gain > CLEAR_LEAD}}
    return replace(result, differing=differing, cpu_seconds=result.cpu_seconds + stopwatch.seconds)


def _fit_per_condition(method: Method, plan: Plan, first: Fit, name: str, checkpoints: Checkpoints) -> Stored:
    """The `gain` in log evidence if the model learns this scalar for each condition."""
    model = method.objective.model
    freed = model.replace(**{name: Scalar(first.scalars[name].value, per_condition=True)})
    again = type(method)(Objective(freed, method.objective.observations, residual="likelihood"), checkpoints)
    brief = again.plan(min(plan.starts, SECOND_FIT_STARTS), plan.seed, Optimizer())
    try:
        evidence = _train_and_assess(again, brief, local(1), (), (), lambda _: None).log_evidence
    except ConvergenceError:
        evidence = None
    return {"gain": -math.inf if evidence is None or first.log_evidence is None else evidence - first.log_evidence}


def _train_and_assess(
    method: Method,
    plan: Plan,
    runner: Runner,
    done: Sequence[Chunk],
    keep: Sequence[Callable[[Chunk], None]],
    watch: Progress,
) -> Fit:
    chunks = list(done)
    stopwatch = _Stopwatch()
    todo = sorted(set(range(plan.chunks)) - {chunk.index for chunk in done})
    with stopwatch, phase("Preparing the fit"):
        trainer = method.trainer()
    with phase("Training") as training:
        tally = _ProgressTally(training, plan, done, watch)
        with closing(runner(trainer, plan, todo, tally.advance)) as finished:  # type: ignore[type-var]
            for chunk in finished:
                for keeper in keep:
                    keeper(chunk)
                chunks.append(chunk)
                tally.advance(Update(chunk.index, 1))
    chunks.sort(key=lambda chunk: chunk.index)
    if np.isnan(joined(chunks, "loss")).all():
        raise ConvergenceError(
            f"All {plan.starts} starts failed: their loss was not a number, or they found no states near the data. "
            "Check that each learned module gives finite values, or lower optimizer.rate."
        )
    with stopwatch, phase("Working out bands and verdicts"):
        result = assess(method.objective, plan, chunks, method.conclude(plan, chunks))
    trained = sum(chunk.cpu_seconds for chunk in chunks)
    return replace(result, cpu_seconds=method.objective.cpu_seconds + stopwatch.seconds + trained)


class _Stopwatch:
    """Adds up the CPU time of the blocks that it guards."""

    seconds = 0.0

    def __enter__(self) -> None:
        self.seconds -= time.process_time()

    def __exit__(self, *_: object) -> None:
        self.seconds += time.process_time()


class _ProgressTally:
    """Keeps a phase at the share of the members that is trained, and passes each update on to `watch`."""

    def __init__(self, training: Phase, plan: Plan, done: Sequence[Chunk], watch: Progress) -> None:
        self._training, self._plan, self._watch = training, plan, watch
        self._shares = {chunk.index: 1.0 for chunk in done}

    def advance(self, update: Update) -> None:
        self._watch(update)
        self._shares[update.index] = max(update.share, self._shares.get(update.index, 0))
        done = sum(share * len(self._plan.members(index)) for index, share in self._shares.items())
        self._training.share = done / self._plan.starts
