"""A process that does one job at a time, and whose death is always noticed.

In a process pool or a queue, all write to one pipe, which the parent holds open too. If a worker is killed in the
middle of a message, the parent waits for the rest for ever. So each worker has a pipe of its own, which ends with it.
"""

import os
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import current_process
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, NamedTuple

import cloudpickle
import psutil

from upde.errors import WorkerError
from upde.processes import ONE_THREAD, serve

Tell = Callable[[Any], None]
"""Sends news from a running job to the parent."""


class Worker:
    """A clean interpreter on one core. It can be sent classes from a script or a notebook."""

    def __init__(self) -> None:
        from loky.backend.process import LokyProcess

        self._pipe, far_end = Pipe()
        with far_end:
            self._process = LokyProcess(target=_work, args=(far_end, os.getpid()), env=ONE_THREAD, daemon=True)
            self._process.start()

    def begin(self, job: Callable[[Tell], Any]) -> None:
        """Hand over a job. The result of the last one must have been received."""
        parcel = cloudpickle.dumps(job)
        with _noticing_death():
            self._pipe.send_bytes(parcel)

    def receive(self) -> Any:
        """Wait for the job's next piece of news, or at last for its result. What the job raises is raised here."""
        with _noticing_death():
            parcel = self._pipe.recv_bytes()
        message = cloudpickle.loads(parcel)
        if isinstance(message, _Failure):
            raise message.error from RuntimeError(f"In a worker:\n{message.trace}")
        return message

    def kill(self) -> None:
        """End the process, whatever it is doing. A thread that waits for it gets a `WorkerError`."""
        if self._process.is_alive():
            psutil.Process(self._process.pid).kill()  # A job may have taken over the gentler signals.
        self._process.join()

    def close(self) -> None:
        """End the process, and free its pipe."""
        self.kill()
        self._pipe.close()


def heard_from(workers: Iterable[Worker]) -> list[Worker]:
    """Wait until some of these have sent something, or have died."""
    by_pipe: dict[Any, Worker] = {worker._pipe: worker for worker in workers}
    return [by_pipe[pipe] for pipe in wait(list(by_pipe))]


@contextmanager
def _noticing_death() -> Iterator[None]:
    try:
        yield
    except (EOFError, OSError) as error:
        raise WorkerError("A worker process died, perhaps for lack of memory. Fewer workers need less.") from error


class _Failure(NamedTuple):
    """Pickling drops an error's traceback, so that goes as text."""

    error: Exception
    trace: str


def _work(pipe: Connection, parent: int) -> None:
    def tell(message: Any) -> None:
        pipe.send_bytes(cloudpickle.dumps(message))

    serve(parent)
    # The parent holds this process for a daemon, so as not to wait for it at exit. But a daemon may start no
    # processes, and a job that fits a whole case needs workers of its own. Those end with this one, by `serve`.
    current_process().daemon = False
    with suppress(EOFError, OSError):  # The parent has ended.
        while True:
            parcel = pipe.recv_bytes()
            try:
                tell(cloudpickle.loads(parcel)(tell))
            except Exception as error:
                tell(_Failure(error, traceback.format_exc()))
