"""A worker's answers, errors and death all reach its parent."""

import os
import subprocess
import sys
import threading
from contextlib import closing

import psutil
import pytest

from upde.errors import InputError, WorkerError
from upde.jobs import Worker, heard_from

MORE_THAN_A_PIPE_HOLDS = 10_000_000


@pytest.fixture
def worker():
    with closing(Worker()) as own:
        yield own


def process_of(worker):
    worker.begin(lambda _: os.getpid())
    return psutil.Process(worker.receive())


def test_news_come_in_order_and_before_the_result(worker):
    def job(tell):
        tell("first")
        tell(bytes(MORE_THAN_A_PIPE_HOLDS))
        return "done"

    worker.begin(job)
    assert [worker.receive() for _ in range(3)] == ["first", bytes(MORE_THAN_A_PIPE_HOLDS), "done"]


def test_an_error_is_raised_here_with_its_traceback_and_the_worker_goes_on(worker):
    def refusing_job(_):
        raise InputError("Not so.")

    worker.begin(refusing_job)
    with pytest.raises(InputError, match="Not so") as caught:
        worker.receive()
    assert "in refusing_job" in str(caught.value.__cause__)
    assert process_of(worker).pid != os.getpid()


@pytest.mark.parametrize(
    "job",
    [lambda _: bytes(MORE_THAN_A_PIPE_HOLDS), lambda tell: tell(bytes(MORE_THAN_A_PIPE_HOLDS))],
    ids=["result", "news"],
)
def test_death_in_the_middle_of_a_message_is_noticed(worker, job):
    process = process_of(worker)
    worker.begin(job)
    assert heard_from([worker]) == [worker]
    process.kill()
    with pytest.raises(WorkerError):
        worker.receive()


def test_death_before_a_long_job_is_taken_is_noticed(worker):
    process_of(worker).kill()
    load = bytes(MORE_THAN_A_PIPE_HOLDS)
    with pytest.raises(WorkerError):
        worker.begin(lambda _: len(load))


def test_a_later_worker_does_not_hide_the_death_of_an_earlier_one(worker):
    with closing(Worker()) as later:
        process_of(later)
        process_of(worker).kill()
        assert heard_from([worker, later]) == [worker]
        with pytest.raises(WorkerError):
            worker.receive()


def test_closing_ends_a_job_that_would_never_end(worker):
    process = process_of(worker)
    worker.begin(lambda _: threading.Event().wait())
    worker.close()
    assert not process.is_running()


def test_a_job_may_start_workers_of_its_own(worker):
    def job(_):
        with closing(Worker()) as inner:
            inner.begin(lambda _: os.getppid())
            return inner.receive()

    outer = process_of(worker)
    worker.begin(job)
    assert worker.receive() == outer.pid


def test_a_worker_left_open_does_not_keep_its_program_from_ending():
    program = "from upde.jobs import Worker; worker = Worker(); worker.begin(lambda _: 1); worker.receive()"
    assert subprocess.run([sys.executable, "-c", program], check=False, timeout=60).returncode == 0
