"""Jobs side by side: their results, news, errors and deaths all reach the caller."""

import os
import pickle
import subprocess
import sys
import threading
import time
from functools import partial

import psutil
import pytest

from upde.errors import InputError, WorkerError
from upde.jobs import run_jobs

MORE_THAN_A_PIPE_HOLDS = 10_000_000


def on_two_workers(*jobs):
    return run_jobs(jobs, 2, print)


def wait_for(path):
    deadline = time.monotonic() + 60
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_one_worker_or_one_job_stays_in_this_process():
    def job(tell):
        tell("news")
        return os.getpid()

    news = []
    assert list(run_jobs([job, job], 1, news.append)) == [os.getpid()] * 2
    assert list(run_jobs([job], 8, news.append)) == [os.getpid()]
    assert news == ["news"] * 3


def test_every_job_is_done_once_by_so_many_workers():
    jobs = [partial(lambda number, _: (number, os.getpid()), number) for number in range(7)]
    numbers, processes = zip(*on_two_workers(*jobs), strict=True)
    assert sorted(numbers) == list(range(7))
    assert len(set(processes) - {os.getpid()}) == 2
    assert not any(map(psutil.pid_exists, processes))


def test_news_come_in_order_and_in_this_thread_whatever_a_job_prints():
    def job(tell):
        tell("first")
        print("A plug-in may print.", flush=True)
        os.write(1, b"So may a library.")
        tell(bytes(MORE_THAN_A_PIPE_HOLDS))
        return "done"

    news = []
    results = run_jobs([job, lambda _: "done"], 2, lambda item: news.append((item, threading.current_thread())))
    assert list(results) == ["done", "done"]
    assert news == [(item, threading.current_thread()) for item in ("first", bytes(MORE_THAN_A_PIPE_HOLDS))]


def test_after_an_error_the_running_job_is_kept_and_no_other_begins(tmp_path):
    def refusing_job(_):
        (tmp_path / "pid").write_text(str(os.getpid()))
        (tmp_path / "refusing").touch()
        raise InputError("Not so.")

    def outlasting_job(_):
        wait_for(tmp_path / "refusing")
        while psutil.pid_exists(int((tmp_path / "pid").read_text())):
            time.sleep(0.01)
        return "kept"

    results = on_two_workers(refusing_job, outlasting_job, lambda _: (tmp_path / "third").touch())
    assert next(results) == "kept"
    with pytest.raises(InputError, match="Not so") as caught:
        next(results)
    assert "in refusing_job" in str(caught.value.__cause__)
    assert not (tmp_path / "third").exists()


def test_a_death_in_the_middle_of_a_message_is_noticed():
    def job(_):
        def dying(pipe, message):
            pipe.write(pickle.dumps(bytes(MORE_THAN_A_PIPE_HOLDS))[: MORE_THAN_A_PIPE_HOLDS // 2])
            pipe.flush()
            os._exit(1)

        sys.modules["__main__"]._write = dying  # That is the worker's own module.

    with pytest.raises(WorkerError):
        list(on_two_workers(job, lambda _: None))


def test_a_death_before_a_job_is_taken_is_noticed(monkeypatch):
    load = bytes(MORE_THAN_A_PIPE_HOLDS)
    monkeypatch.setenv("PYTHONHASHSEED", "No interpreter starts with this.")
    with pytest.raises(WorkerError):
        list(on_two_workers(lambda _: len(load), lambda _: None))


def test_a_job_that_cannot_be_sent_gets_advice_and_costs_no_other_result():
    lock = threading.Lock()
    results = on_two_workers(lambda _: "kept", lambda _: "kept", lambda _: lock)
    assert [next(results), next(results)] == ["kept", "kept"]
    with pytest.raises(TypeError) as caught:
        next(results)
    assert "workers=1" in caught.value.__notes__[0]


def test_closing_ends_a_job_that_would_never_end(tmp_path):
    def endless(_):
        (tmp_path / "pid").write_text(str(os.getpid()))
        (tmp_path / "begun").touch()
        threading.Event().wait()

    results = on_two_workers(endless, lambda _: wait_for(tmp_path / "begun"))
    next(results)
    results.close()
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


def test_a_job_may_run_jobs_of_its_own():
    def job(_):
        return list(run_jobs([lambda _: os.getppid()] * 2, 2, print)) == [os.getpid()] * 2

    assert list(on_two_workers(job, job)) == [True, True]


def test_a_script_needs_no_main_guard_and_ends_with_its_jobs_unfinished(tmp_path):
    (tmp_path / "beside.py").write_text("def job(_): return 42")
    (tmp_path / "script.py").write_text(
        "import time, beside\n"
        "from upde.jobs import run_jobs\n"
        "results = run_jobs([beside.job, lambda _: time.sleep(1000)], 2, print)\n"
        "print(next(results))\n"
    )
    run = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=60)
    assert (run.returncode, run.stdout, run.stderr) == (0, "42\n", "")
