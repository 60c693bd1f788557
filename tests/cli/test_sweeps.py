"""Sweeps that fail, stop or are queued again, and advice that is followed to the letter."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from upde.cli import scheduling

LIGHT = ("W=zero", "V=fourier", "V.modes=2", "ensemble.starts=2", "report.states=false", "report.pictures=false")
FIT = ("data.path=u.csv", *LIGHT, "tensorboard=false")
TRAIN = (sys.executable, "-m", "upde.train")


@pytest.fixture(autouse=True)
def data(command, write_csv):
    x = np.arange(32) / 32
    return write_csv(Path("u.csv"), {"x": x, "u": np.exp(np.cos(2 * np.pi * x))})


def advised(message):
    return shlex.split(message.rpartition("python -m upde.train")[2])


def finished(folder):
    return len(list(Path(folder).glob("*/**/summary.json")))


@pytest.mark.parametrize("mode", ["--multirun", "hydra.mode=MULTIRUN"])
def test_every_failed_job_is_reported_and_the_others_finish(command, mode):
    run = command("train", mode, "data.path=a.csv,u.csv,b.csv", *FIT[1:], "out=sweep")
    assert (run.status, finished("sweep")) == (2, 1)
    assert [line.split()[1] for line in run.err.splitlines() if line.startswith("Job")] == ["0", "2"]
    assert "no file a.csv" in run.err
    assert "no file b.csv" in run.err


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_failures_in_other_processes_are_reported(launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.partition('_')[0]}_launcher")
    words = ["hydra.mode=MULTIRUN", f"hydra/launcher={launcher}", "data.path=a.csv,b.csv"]
    done = subprocess.run([*TRAIN, *words], capture_output=True, text=True)
    assert (done.returncode, "no file a.csv" in done.stderr, "no file b.csv" in done.stderr) == (2, True, True)


@pytest.mark.slow
@pytest.mark.parametrize("out", ["out=my sweep", "hydra.sweep.subdir=${seed}"])
def test_a_stopped_sweep_goes_on_as_advised(command, monkeypatch, out):
    real = scheduling.run_case

    def stopping(folder, name, case, *others):
        if case.config.seed == 1:
            raise KeyboardInterrupt
        return real(folder, name, case, *others)

    with monkeypatch.context() as patch:
        patch.setattr(scheduling, "run_case", stopping)
        stopped = command("train", "--multirun", "seed=3,1,2", *FIT, out)
    folder = "my sweep" if out.startswith("out") else next(Path("outputs").iterdir())
    assert (stopped.status, finished(folder)) == (1, 1)
    asked = command("train", f"out={folder}", "resume=true")
    assert (asked.status, "holds a sweep" in asked.err) == (2, True)
    for advice in (stopped.err, asked.err):
        assert (command("train", *advised(advice)).status, finished(folder)) == (0, 3)
    assert len(Path(folder, "runs.csv").read_text().splitlines()) == 4


def test_a_sweep_that_is_typed_again_overwrites_nothing(command):
    runs = [command("train", "--multirun", "seed=0,1", *FIT, "out=sweep") for _ in range(2)]
    assert [(run.status, run.err.count("already holds")) for run in runs] == [(0, 0), (2, 2)]


def test_a_sweep_resumes_jobs_that_never_began_and_keeps_out_of_a_single_run(command):
    synthetic = ("truth.V=wave", "data.points=32", *LIGHT, "tensorboard=false")
    assert command("train", "-m", *synthetic, "out=sweep", "resume=true").status == 0
    refused = command("train", "-m", *synthetic, "out=sweep/0", "resume=true")
    assert (refused.status, "holds a single run" in refused.err) == (2, True)


def test_a_solve_that_slurm_restarts_begins_again(command, monkeypatch):
    command("solve", "grid.points=16", "W=zero", "out=run")
    Path("run/summary.json").unlink()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert len(command("solve", "grid.points=16", "W=zero", "out=run").summary["states"]) == 1


def test_a_job_that_slurm_restarts_resumes(command, monkeypatch):
    expected = command("train", *FIT, "out=run").summary["loss"]
    Path("run/summary.json").unlink()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert command("train", *FIT, "seed=1", "out=run").status == 2
    assert command("train", *FIT, "out=run").summary["loss"] == expected


@pytest.mark.slow
def test_a_job_that_is_preempted_and_queued_again_finishes():
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    slow = ("optimizer=paper", "optimizer.adam_steps=3000", "optimizer.lbfgs_steps=5", "workers=1")
    with psutil.Popen([*TRAIN, "-m", "hydra/launcher=submitit_local", *FIT, *slow]) as sweep:
        while not list(Path().glob("outputs/*/0/run/data.npz")) and sweep.poll() is None:
            time.sleep(0.02)
        (job,) = [item for item in sweep.children(recursive=True) if "submitit.core._submit" in item.cmdline()][-1:]
        job.send_signal(signal.SIGUSR2)
    logs = "".join(path.read_text() for path in Path().glob("outputs/*/.submitit/**/*.out"))
    assert (sweep.returncode, finished("outputs"), "equeued" in logs) == (0, 1, True)


def test_a_stopped_solve_is_not_told_to_resume(command):
    command("solve", "grid.points=16", "W=zero", "out=run")
    Path("run/summary.json").unlink()
    for name, words in (("solve", ["W=zero"]), ("train", FIT)):
        again = command(name, *words, "out=run")
        assert (again.status, "resume" in again.err, "delete that folder" in again.err) == (2, False, True)


@pytest.fixture
def read_only(monkeypatch):
    """The tests may run as root, whom permissions do not bind."""

    def lock(*names):
        monkeypatch.setattr(os, "access", lambda path, _, **__: str(path) not in names)

    return lock


def test_a_read_only_run_resumes_as_a_copy(command, read_only):
    command("train", *FIT, "out=run")
    Path("run/summary.json").unlink()
    read_only("run")
    refused = command("train", "out=run", "resume=true")
    assert (refused.status, "Copy the folder" in refused.err, "resume=true" in refused.err) == (2, True, False)
    shutil.copytree("run", "copy")
    assert command("train", "out=copy", "resume=true").status == 0


def test_a_sweep_from_a_read_only_folder_writes_only_into_out(command, read_only):
    read_only(".")
    assert command("train", "--multirun", "seed=0,1", *FIT, "out=my sweep").status == 0
    assert (finished("my sweep"), Path("outputs").exists()) == (2, False)
