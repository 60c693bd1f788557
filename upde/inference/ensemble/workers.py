"""Spread an ensemble's chunks over processes."""

import os
import queue
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import suppress
from typing import Any

import psutil

from upde.errors import WorkerError
from upde.inference.ensemble.chunks import Chunk, Plan, Progress, run_chunk
from upde.inference.objective import Problem

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_worker: dict[str, Any] = {}


def exit_with(parent: int) -> None:
    """Make this process exit once the process `parent` has ended, however it ends."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _set_up(parent: int, reports: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    exit_with(parent)
    reports.cancel_join_thread()
    _worker["reports"] = reports


def _work(problem: Problem, plan: Plan, index: int) -> Chunk:
    return run_chunk(problem, plan, index, _worker["reports"].put)


def run_chunks(
    problem: Problem, plan: Plan, indices: Sequence[int], workers: int, progress: Progress
) -> Iterator[Chunk]:
    """Yield the chunks as they finish. They have the same bits with any number of workers."""
    if min(workers, len(indices)) <= 1:
        for index in indices:
            yield run_chunk(problem, plan, index, progress)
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
