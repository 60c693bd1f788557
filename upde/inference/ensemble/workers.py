"""Spread an ensemble's chunks over processes."""

import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from functools import partial
from typing import Any

from upde.errands import offer
from upde.errors import WorkerError, require_count
from upde.inference.ensemble.chunks import Chunk, Trainer, run_chunk
from upde.inference.ensemble.plan import Plan
from upde.inference.ensemble.recorder import Progress, Update
from upde.processes import ONE_THREAD, serve

Runner = Callable[[Trainer, Plan, Sequence[int], Progress], Iterator[Chunk]]
"""Runs the chunks with the given indices somewhere, and yields them as they finish."""

WORTH_WORKERS = 8.0
"""From so many CPU seconds of work on, further processes repay the time that they take to start."""

_worker: dict[str, Any] = {}


def _set_up(parent: int, reports: Any) -> None:
    serve(parent)
    reports.cancel_join_thread()
    _worker["reports"] = reports


def _work(trainer: Trainer, plan: Plan, index: int) -> Chunk:
    return run_chunk(trainer, plan, index, _worker["reports"].put)


def run_chunks(
    trainer: Trainer, plan: Plan, indices: Sequence[int], workers: int, progress: Progress
) -> Iterator[Chunk]:
    """Yield the chunks as they finish. They have the same bits with any number of workers."""
    if min(workers, len(indices)) <= 1:
        for index in indices:
            yield run_chunk(trainer, plan, index, progress)
        return
    import loky  # It starts clean interpreters, and can send them classes from a script or a notebook.

    reports = loky.backend.get_context("loky").Queue()
    pool = loky.ProcessPoolExecutor(
        min(workers, len(indices)), initializer=_set_up, initargs=(os.getpid(), reports), env=ONE_THREAD
    )
    try:
        running = {pool.submit(_work, trainer, plan, index) for index in indices}
        while running:
            finished, running = wait(running, timeout=0.2, return_when=FIRST_COMPLETED)
            while True:
                try:
                    progress(reports.get_nowait())
                except queue.Empty:
                    break
            for future in sorted(finished, key=lambda future: future.exception() is not None):
                yield future.result()
    except loky.BrokenProcessPool as error:
        raise WorkerError("A worker process died, perhaps for lack of memory. Fewer workers need less.") from error
    finally:
        pool.shutdown(wait=True, kill_workers=True)
        reports.close()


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
