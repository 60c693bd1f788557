"""Share independent jobs with a second process, if there is one. Who does a job changes none of its bits.

Whatever the second process does not deliver, the first does itself. So a job that cannot be sent still gets done, and
one that fails raises its error here.
"""

import io
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, redirect_stdout, suppress
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, TypeVar

import cloudpickle

from upde.errors import AccuracyWarning
from upde.jobs import Tell, Worker
from upde.processes import load
from upde.progress import phase

T = TypeVar("T")


def offer(jobs: Sequence[Callable[[], T]]) -> list[Callable[[], T]]:
    """A function for each job's result, to be called once. It does the job, unless the second process has begun it.

    That one takes the jobs from the last to the first, as they are now. What they print appears with their results.
    """
    second = _second.get()
    return list(jobs) if second is None or not jobs else second.offer(jobs)


def in_parallel(jobs: Sequence[Callable[[], T]]) -> Iterator[T]:
    """The jobs' results in their order. The first is always done here."""
    return (result() for result in [*jobs[:1], *offer(jobs[1:])])


def cpu_time() -> float:
    """The CPU seconds of this process, and of the jobs that it has collected from the second."""
    second = _second.get()
    return time.process_time() + (0.0 if second is None else second.cpu_seconds)


@contextmanager
def second_process(module: str) -> Iterator[None]:
    """Start one, which imports this module and then takes what is offered. It is killed at the end."""
    with ExitStack() as stack:
        with suppress(OSError):  # A container may allow no further process.
            second = stack.enter_context(closing(_Second(module)))
            stack.callback(_second.reset, _second.set(second))
        yield


class _Second:
    """Jobs wait in a thread's queue until the worker is free, so they can be taken back."""

    def __init__(self, module: str) -> None:
        self._worker = Worker()
        self.cpu_seconds = 0.0
        self._queue = ThreadPoolExecutor(1)
        self._queue.submit(self._send, partial(_load, module))

    def offer(self, jobs: Sequence[Callable[[], T]]) -> list[Callable[[], T]]:
        try:
            parcel = cloudpickle.dumps(jobs)
        except Exception:  # A user's module may hold anything.
            return list(jobs)
        places = reversed(range(len(jobs)))
        futures = {place: self._queue.submit(self._send, partial(_do, parcel, place)) for place in places}
        return [partial(self._collect, job, futures[place]) for place, job in enumerate(jobs)]

    def _send(self, job: Callable[[Tell], T]) -> T:
        self._worker.begin(job)
        return self._worker.receive()

    def _collect(self, job: Callable[[], T], future: Future[bytes]) -> T:
        if future.cancel():
            return job()
        with phase("Waiting for the second process"):
            failed = future.exception() is not None
        if failed:
            return job()
        result, printed, seconds = cloudpickle.loads(future.result())
        self.cpu_seconds += seconds
        print(printed, end="")
        return result

    def close(self) -> None:
        self._queue.shutdown(wait=False, cancel_futures=True)
        self._worker.kill()
        self._queue.shutdown()  # Its thread must have let go of the pipe.
        self._worker.close()


_second: ContextVar[_Second | None] = ContextVar("second", default=None)


def _load(module: str, _: Tell) -> None:
    warnings.simplefilter("ignore", AccuracyWarning)  # Results list theirs.
    load(module)


@lru_cache(1)
def _opened(parcel: bytes) -> Sequence[Callable[[], Any]]:
    return cloudpickle.loads(parcel)


def _do(parcel: bytes, place: int, _: Tell) -> bytes:
    began = time.process_time()
    with redirect_stdout(io.StringIO()) as printed:
        result = _opened(parcel)[place]()
    return cloudpickle.dumps((result, printed.getvalue(), time.process_time() - began))
