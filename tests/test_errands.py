"""Jobs that a second process may take."""

import os
import threading
import time
from functools import partial

import psutil
import pytest

from upde.errands import cpu_time, in_parallel, offer, second_process


def until(path):
    """Wait for the second process to make a file."""
    deadline = time.monotonic() + 60
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return os.getpid()


def test_without_a_second_process_jobs_are_done_here_and_only_when_asked_for():
    done = []
    results = in_parallel([partial(done.append, place) for place in range(3)])
    next(results)
    assert done == [0]
    list(results)
    assert done == [0, 1, 2]


def test_results_and_printed_text_come_in_order_from_both_processes(tmp_path, capsys):
    def first():
        print("first")
        return until(tmp_path / "begun")

    def last():
        print("last")
        (tmp_path / "begun").touch()
        return os.getpid()

    with second_process("os"):
        here, there = in_parallel([first, last])
    assert here == os.getpid() != there
    assert capsys.readouterr().out == "first\nlast\n"
    assert not psutil.pid_exists(there)


def test_the_cpu_time_counts_what_the_second_process_did(tmp_path):
    def busy():
        (tmp_path / "begun").touch()
        end = time.process_time() + 0.2
        while time.process_time() < end:
            pass

    with second_process("os"):
        list(in_parallel([partial(until, tmp_path / "begun"), busy]))
        assert cpu_time() - time.process_time() > 0.19


@pytest.mark.parametrize("mishap", ["raises", "dies", "returns a lock"])
def test_what_the_second_process_does_not_deliver_is_done_here(tmp_path, mishap):
    parent = os.getpid()

    def job():
        (tmp_path / "begun").touch()
        if os.getpid() == parent:
            return "here"
        if mishap == "raises":
            raise MemoryError
        return os._exit(1) if mishap == "dies" else threading.Lock()

    with second_process("os"):
        (errand,) = offer([job])
        until(tmp_path / "begun")
        assert errand() == "here"
        assert list(in_parallel([int, float])) == [0, 0.0]


def test_a_job_that_cannot_be_sent_is_done_here_and_one_that_fails_raises_here():
    lock = threading.Lock()
    with second_process("os"):
        assert list(in_parallel([os.getpid, lambda: lock and os.getpid()])) == [os.getpid()] * 2
        with pytest.raises(ZeroDivisionError):
            list(in_parallel([int, lambda: 1 / 0]))


def test_where_no_process_can_start_the_jobs_are_done_here(monkeypatch):
    def refusing(*_, **__):
        raise PermissionError

    monkeypatch.setattr("loky.backend.process.LokyProcess.start", refusing)
    with second_process("os"):
        assert list(in_parallel([os.getpid, os.getpid])) == [os.getpid()] * 2


def test_the_end_does_not_wait_for_a_job_that_is_under_way(tmp_path):
    def endless():
        (tmp_path / "pid").write_text(str(os.getpid()))
        (tmp_path / "begun").touch()
        threading.Event().wait()

    with second_process("os"):
        offer([endless])
        until(tmp_path / "begun")
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))
