"""Spread an ensemble's chunks over processes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from upde.errands import offer
from upde.errors import require_count
from upde.inference.ensemble.chunks import Chunk, Trainer, run_chunk
from upde.inference.ensemble.plan import Plan
from upde.inference.ensemble.recorder import Progress, Update
from upde.jobs import Worker, heard_from

Runner = Callable[[Trainer, Plan, Sequence[int], Progress], Iterator[Chunk]]
"""Runs the chunks with the given indices somewhere, and yields them as they finish."""

WORTH_WORKERS = 8.0
"""From so many CPU seconds of work on, further processes repay the time that they take to start."""


def run_chunks(
    trainer: Trainer, plan: Plan, indices: Sequence[int], workers: int, progress: Progress
) -> Iterator[Chunk]:
    """Yield the chunks as they finish. They have the same bits with any number of workers."""
    if min(workers, len(indices)) <= 1:
        for index in indices:
            yield run_chunk(trainer, plan, index, progress)
        return
    jobs = (partial(run_chunk, trainer, plan, index) for index in indices)
    with ExitStack() as stack:
        busy = [stack.enter_context(closing(Worker())) for _ in range(min(workers, len(indices)))]
        for worker in busy:
            worker.begin(next(jobs))
        while busy:
            for worker in heard_from(busy):
                message = worker.receive()
                if isinstance(message, Update):
                    progress(message)
                    continue
                yield message
                if (job := next(jobs, None)) is None:
                    busy.remove(worker)
                else:
                    worker.begin(job)


def local(workers: int) -> Runner:
    """Run in this process, or in `workers` new ones."""
    require_count("workers", workers, 1, 1024)
    return lambda trainer, plan, indices, progress: run_chunks(trainer, plan, indices, workers, progress)


class _OnlyHere:
    """Progress that is told only in this process. A copy for another is None."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def __call__(self, update: Update) -> None:
        self._progress(update)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def as_needed(workers: int) -> Runner:
    """Run two chunks at a time as errands, and hand over to `workers` new processes once that will pay."""

    def run(trainer: Trainer, plan: Plan, indices: Sequence[int], progress: Progress) -> Iterator[Chunk]:
        for first in range(0, len(indices), 2):
            here, *beside = indices[first : first + 2]
            errands = offer([partial(run_chunk, trainer, plan, index, _OnlyHere(progress)) for index in beside])
            yield (chunk := run_chunk(trainer, plan, here, progress))
            yield from (errand() for errand in errands)
            if chunk.cpu_seconds * len(rest := indices[first + 2 :]) > WORTH_WORKERS:
                yield from run_chunks(trainer, plan, rest, workers, progress)
                return

    return run
