"""Where an ensemble's chunks run: in this process, or in workers. They have the same bits anywhere."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from upde.errors import require_count
from upde.inference.ensemble.chunks import Chunk, Trainer, run_chunk
from upde.inference.ensemble.plan import Plan
from upde.inference.ensemble.recorder import Progress
from upde.jobs import run_jobs

Runner = Callable[[Trainer, Plan, Sequence[int], Progress], Iterator[Chunk]]
"""Runs the chunks with the given indices somewhere, and yields them as they finish."""

WORTH_WORKERS = 8.0
"""From so many CPU seconds of work on, further processes repay the time that they take to start."""


def local(workers: int) -> Runner:
    """Run in this process, or in `workers` new ones."""
    require_count("workers", workers, 1, 1024)

    def run(trainer: Trainer, plan: Plan, indices: Sequence[int], progress: Progress) -> Iterator[Chunk]:
        return run_jobs([partial(run_chunk, trainer, plan, index) for index in indices], workers, progress)

    return run


def as_needed(workers: int) -> Runner:
    """Run the first chunk in this process. Its time tells whether the others are worth `workers` new ones."""

    def run(trainer: Trainer, plan: Plan, indices: Sequence[int], progress: Progress) -> Iterator[Chunk]:
        if not indices:
            return
        first = run_chunk(trainer, plan, indices[0], progress)
        yield first
        others = indices[1:]
        worthwhile = first.cpu_seconds * len(others) > WORTH_WORKERS
        yield from local(workers if worthwhile else 1)(trainer, plan, others, progress)

    return run
