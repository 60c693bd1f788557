"""Spread an ensemble's chunks over processes."""

import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from functools import partial
from typing import Any

from upde.inference.objective import Problem
from upde.inference.starts import Chunk, Plan, run_chunk

Progress = Callable[[int, float], None]
"""Called with a chunk's index and the share of it that is done."""

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_worker: dict[str, Any] = {}


class WorkerError(RuntimeError):
    """A worker process or a cluster job died."""


def _set_up(parent: int, reports: Any) -> None:
    """Leave Ctrl-C to the parent, and exit when it does, however it ends."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    reports.cancel_join_thread()
    _worker["reports"] = reports


def _work(problem: Problem, plan: Plan, index: int) -> Chunk:
    return run_chunk(problem, plan, index, lambda share: _worker["reports"].put((index, share)))


def run_chunks(
    problem: Problem, plan: Plan, indices: Sequence[int], workers: int, progress: Progress
) -> Iterator[Chunk]:
    """Yield the chunks as they finish. They have the same bits with any number of workers."""
    if min(workers, len(indices)) <= 1:
        for index in indices:
            yield run_chunk(problem, plan, index, partial(progress, index))
        return
    import loky  # It starts clean interpreters, and can send them classes from a script or a notebook.

    reports = loky.backend.get_context("loky").Queue()
    pool = loky.ProcessPoolExecutor(
        min(workers, len(indices)), initializer=_set_up, initargs=(os.getpid(), reports), env=_ONE_THREAD
    )
    try:
        running = {pool.submit(_work, problem, plan, index) for index in indices}
        while running:
            finished, running = wait(running, timeout=0.2, return_when=FIRST_COMPLETED)
            while True:
                try:
                    progress(*reports.get_nowait())
                except queue.Empty:
                    break
            for future in sorted(finished, key=lambda future: future.exception() is not None):
                yield future.result()
    except loky.BrokenProcessPool as error:
        raise WorkerError("A worker process died, perhaps for lack of memory. Fewer workers need less.") from error
    finally:
        pool.shutdown(wait=True, kill_workers=True)
        reports.close()
