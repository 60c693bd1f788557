import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import upde
from upde.runs.folder import locked

LIGHT = ("report.states=false", "report.pictures=false", "tensorboard=false")
FIT = ("data.path=data.csv", "W=fourier", "W.modes=8", "ensemble.starts=4")
LONG = ("data.path=data.csv", "W=fourier", "optimizer=paper", "optimizer.adam_steps=700", "optimizer.lbfgs_steps=0")
LONG += ("ensemble.starts=300", *LIGHT)


@pytest.fixture(autouse=True)
def data(command, write_csv, table, states):
    return write_csv(Path("data.csv"), table(states[1:3]))


@pytest.fixture(scope="module")
def unbroken(learn, table, states):
    recipe = upde.Optimizer("paper", adam_steps=700, lbfgs_steps=0)
    return learn(table(states[1:3]), W=upde.Kernel(upde.Fourier()), starts=300, optimizer=recipe).ensemble.weights


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return value


@pytest.fixture
def heeding_ctrl_c():
    """What a shell starts in the background ignores it, and so would its children, unless it is handled here."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_a_full_disk_at_any_write_leaves_a_folder_that_resumes_to_the_same_result(command, monkeypatch):
    expected = command("train", *FIT, *LIGHT, "out=whole").folder
    for point in itertools.count(1):
        writes = itertools.count()

        def fsync(_, point=point, writes=writes):
            if next(writes) == point:
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            broken = command("train", *FIT, *LIGHT, f"out=run{point}")
        if broken.status == 0:
            break
        assert (broken.status, "No space" in broken.err, "resume=true" in broken.err) == (1, True, True)
        assert command("train", f"out=run{point}", "resume=true").status == 0
        for name in ("W.csv", "ensemble.csv"):
            assert (broken.folder / name).read_bytes() == (expected / name).read_bytes()
    assert point > 10


@pytest.mark.parametrize(
    ("number", "workers", "chunks", "victim"),
    [
        (signal.SIGKILL, 1, 0, "parent"),
        (signal.SIGKILL, 2, 2, "parent"),
        (signal.SIGTERM, 1, 3, "parent"),
        (signal.SIGINT, 2, 1, "group"),
        (signal.SIGKILL, 2, 1, "worker"),
    ],
)
@pytest.mark.slow
@pytest.mark.usefixtures("heeding_ctrl_c")
def test_a_killed_run_resumes_and_no_worker_outlives_it(command, unbroken, number, workers, chunks, victim):
    words = [sys.executable, "-m", "upde.train", *LONG, f"workers={workers}", "out=run"]
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen(words, **streams, start_new_session=True) as process:
        wait_for(lambda: Path("run").exists() and len(list(Path("run").glob("checkpoints/*.npz"))) >= chunks)
        children = process.children(recursive=True)
        youngest = max(children, key=lambda child: child.create_time(), default=None)  # Workers start last.
        target = youngest.pid if victim == "worker" else process.pid
        (os.killpg if victim == "group" else os.kill)(target, number)
        message = process.communicate()[1]
    wait_for(lambda: not any(map(alive, children)))
    if number != signal.SIGKILL or victim == "worker":
        assert (process.returncode, "resume=true" in message, "Traceback" in message) == (1, True, False)
    kept = {path: path.stat().st_mtime_ns for path in Path("run").glob("checkpoints/*.npz")}
    assert command("train", "out=run", "resume=true", "workers=1").status == 0
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert np.array_equal(upde.load("run").ensemble.weights, unbroken)


@pytest.mark.slow
def test_a_lost_cluster_job_is_submitted_again(unbroken):
    pytest.importorskip("submitit")
    words = [sys.executable, "-m", "upde.train", *LONG, "cluster=local", "cluster.jobs=2", "out=run"]
    with psutil.Popen(words, stdout=subprocess.DEVNULL) as process:
        wait_for(lambda: list(Path("run").glob("checkpoints/*.npz")))
        max(process.children(recursive=True), key=lambda child: child.memory_info().rss).kill()
    assert process.returncode == 0
    assert len(list(Path("run/cluster").glob("*_submitted.pkl"))) > 2
    assert np.array_equal(upde.load("run").ensemble.weights, unbroken)


def test_tensorboard_shows_no_duplicates_and_the_data_file_may_be_gone(command, data):
    first = command("train", *FIT, *LIGHT[:2], "out=run").summary
    for path in (Path("run/summary.json"), data):
        path.unlink()
    sorted(Path("run/checkpoints").iterdir())[0].write_bytes(b"damaged")
    shutil.move("run", "moved")
    assert command("train", "out=moved", "resume=true").summary["loss"] == first["loss"]
    events = [
        event
        for path in Path("moved/tensorboard").rglob("events.*")
        for event in LegacyEventFileLoader(str(path)).Load()
    ]
    logged = [(value.tag, event.step) for event in events for value in event.summary.value]
    assert len(logged) == len(set(logged)) > 100


def test_another_run_is_never_overwritten(command, data):
    command("train", *FIT, *LIGHT, "out=run")
    before = {path: path.read_bytes() for path in Path("run").rglob("*.*") if path.name != ".lock"}
    refusals = [command("train", *FIT, "out=run"), command("solve", "out=run"), command("train", *FIT, "out=data.csv")]
    refusals.append(command("train", "out=run", "resume=true", "seed=1"))
    with locked(Path("run")):
        refusals.append(command("train", "out=run", "resume=true"))
    data.write_text(data.read_text().replace("u0", "v0"))
    refusals.append(command("train", "out=run", "resume=true"))
    messages = [
        "already holds",
        "already holds",
        "not an empty folder",
        "seed=0, not 1",
        "Another process",
        "have changed",
    ]
    assert [(run.status, message in run.err) for run, message in zip(refusals, messages, strict=True)] == [
        (2, True)
    ] * 6
    assert before == {path: path.read_bytes() for path in before}


def test_a_resumed_run_goes_on_from_its_folder_whatever_the_reader_now_does(command, monkeypatch, data):
    first = command("train", *FIT, *LIGHT, "out=run").summary
    for name in ("summary.json", "fit.npz"):
        Path("run", name).unlink()
    monkeypatch.setattr("upde.cli.problems.read", lambda *_, **__: pytest.fail("The file was read again."))
    data.rename("moved.csv")
    assert "no file" in command("train", "out=run", "resume=true", "data.path=mistyped.csv").err
    assert command("train", "out=run", "resume=true", "data.path=moved.csv").summary["loss"] == first["loss"]


def test_a_damaged_copy_of_the_data_is_made_again_from_the_file(command):
    first = command("train", *FIT, *LIGHT, "out=run").summary
    Path("run/data.npz").write_bytes(b"damaged")
    assert command("train", "out=run", "resume=true").summary["loss"] == first["loss"]
    assert len(upde.load("run").data) == 2


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_still_takes_a_run(command, monkeypatch, code):
    def refusing(*_):
        raise OSError(code, "No locks available")

    monkeypatch.setattr("fcntl.flock", refusing)
    run = command("train", *FIT, *LIGHT, "out=run")
    assert (run.status, "has no locks" in run.out) == (0, True)
