"""`fit`: a multistart ensemble from an objective to a result."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

from tqdm import tqdm

from upde.assessment.assess import assess
from upde.assessment.result import Fit
from upde.errors import InputError, require_count
from upde.inference.ensemble.chunks import Chunk, Optimizer, Plan, Progress, Update, run_chunk
from upde.inference.ensemble.workers import run_chunks
from upde.inference.objective import Objective, Problem

Runner = Callable[[Problem, Plan, Sequence[int], Progress], Iterator[Chunk]]
"""Runs the chunks with the given indices somewhere, and yields them as they finish."""

WORTH_WORKERS = 8.0
"""From so many CPU seconds of work on, further processes repay the time that they take to start."""


def make_plan(objective: Objective, starts: int | None, seed: int, optimizer: Optimizer) -> Plan:
    """By default 64 starts. Where they are costly, or a likelihood's basins are searched beforehand, 16."""
    unknowns = objective.unknowns
    size = sum(w * v for w, v in zip(unknowns.weight_counts, unknowns.value_counts, strict=True))
    default = 16 if objective.residual == "likelihood" or optimizer.name == "paper" or unknowns.costly else 64
    return Plan.of(size, default if starts is None else starts, seed, optimizer)


def local(workers: int) -> Runner:
    """Run in this process, or in `workers` new ones."""
    require_count("workers", workers, 1, 1024)
    return lambda problem, plan, indices, progress: run_chunks(problem, plan, indices, workers, progress)


def as_needed(workers: int) -> Runner:
    """Run in this process, and hand over to `workers` new ones once the chunks so far show that they will pay."""

    def run(problem: Problem, plan: Plan, indices: Sequence[int], progress: Progress) -> Iterator[Chunk]:
        for place, index in enumerate(indices):
            yield (chunk := run_chunk(problem, plan, index, progress))
            if chunk.cpu_seconds * len(rest := indices[place + 1 :]) > WORTH_WORKERS:
                yield from run_chunks(problem, plan, rest, workers, progress)
                return

    return run


def run_ensemble(
    objective: Objective,
    plan: Plan,
    runner: Runner,
    *,
    done: Sequence[Chunk] = (),
    keep: Sequence[Callable[[Chunk], None]] = (),
    watch: Progress = lambda _: None,
    progress: bool = False,
) -> Fit:
    """Run the chunks that are not `done`, handing their news to `watch` and each to `keep`, and assess them all."""
    chunks = list(done)
    shares = {chunk.index: 1.0 for chunk in chunks}
    layout = "{desc}{percentage:3.0f}%|{bar}| {n:.0f}/{total} starts [{elapsed}<{remaining}]"
    with tqdm(total=plan.starts, disable=not progress, bar_format=layout, leave=False, mininterval=0.3) as bar:

        def advance(update: Update) -> None:
            watch(update)
            shares[update.index] = max(update.share, shares.get(update.index, 0))
            bar.update(int(sum(own * len(plan.members(i)) for i, own in shares.items())) - bar.n)

        bar.set_description("Preparing")
        problem = objective.problem
        bar.set_description("Fitting")
        todo = [index for index in range(plan.chunks) if index not in shares]
        with closing(runner(problem, plan, todo, advance)) as finished:  # type: ignore[type-var]
            for chunk in finished:
                for keeper in keep:
                    keeper(chunk)
                chunks.append(chunk)
                advance(Update(chunk.index, 1))
    return assess(objective, plan, chunks)


def fit(
    objective: Objective,
    *,
    starts: int | None = None,
    seed: int = 0,
    optimizer: str | Optimizer = "lm",
    workers: int = 1,
    progress: bool = False,
) -> Fit:
    """Fit from `starts` random starts, and return the best with bands and verdicts. The objective's model is unchanged.

    One `seed` gives one result, whatever the number of `workers`. A start that reaches NaN fails alone; if all do,
    this raises `ConvergenceError`.
    """
    if not isinstance(objective, Objective):
        raise InputError("fit takes an Objective, as in upde.fit(upde.Objective(model, data)).")
    plan = make_plan(objective, starts, seed, optimizer if isinstance(optimizer, Optimizer) else Optimizer(optimizer))
    return run_ensemble(objective, plan, local(workers), progress=progress)
