"""Against scripts that stand in for Slurm's commands. sbatch keeps its script and its environment."""

import os
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import upde
from upde.errors import WorkerError
from upde.inference.ensemble.plan import Plan
from upde.runs import cluster
from upde.runs.checkpoints import FinishedChunks

pytest.importorskip("submitit")
pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="Slurm runs on Unix."),
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"),
]
FIT = ("data.path=u.csv", "W=zero", "V=fourier", "ensemble.starts=2", "report.states=false", "report.pictures=false")
ACCEPTING = "echo Submitted batch job 7"


@pytest.fixture
def slurm(command, monkeypatch, tmp_path, write_csv):
    x = np.arange(32) / 32
    write_csv(Path("u.csv"), {"x": x, "u": np.exp(np.cos(2 * np.pi * x))})
    monkeypatch.setitem(cluster.POLL_SECONDS, "slurm", 0.001)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))

    def install(sbatch=ACCEPTING, **others):
        scripts = {"squeue": 'echo "$@" > asked', "srun": "", "sacct": "", "scancel": 'echo "$@" >> cancelled'}
        for name, body in (scripts | others | {"sbatch": f'cp "$1" job.sh; env > environment; {sbatch}'}).items():
            Path(name).write_text(f"#!/bin/sh\n{body}\n")
            Path(name).chmod(0o755)

    return install


def requested():
    lines = [line for line in Path("job.sh").read_text().splitlines() if line.startswith("#SBATCH")]
    return dict(shlex.split(line)[1].removeprefix("--").partition("=")[::2] for line in lines)


def test_names_arrive_as_typed_and_nothing_of_the_submitting_job_does(command, slurm, monkeypatch):
    slurm()
    for name in ("SLURM_MEM_PER_CPU", "SLURM_CONF", "SBATCH_QOS"):
        monkeypatch.setenv(name, "1")
    run = command("train", *FIT, "cluster=slurm", "cluster.account=2022_200", "cluster.partition=short,long")
    assert (run.status, "failed 3 times" in run.err) == (1, True)
    assert (requested()["account"], requested()["partition"]) == ("2022_200", "short,long")
    assert not {"wckey", "gpus-per-node"} & set(requested())
    environment = Path("environment").read_text()
    assert [f"{name}=" in environment for name in ("SLURM_MEM_PER_CPU", "SLURM_CONF", "SBATCH_QOS")] == [0, 1, 1]
    assert "--all" in Path("asked").read_text()


def test_a_wckey_and_a_gpu_are_asked_for_when_wanted(slurm):
    slurm()
    plan = Plan("multistart", 2, 0, upde.Optimizer(), 1)
    wanted = cluster.Cluster("slurm", 1, 60, 2, wckey="007", device="cuda")
    with pytest.raises(WorkerError):
        list(wanted.run(FinishedChunks(Path("run"), plan), None, plan, [0], None))
    assert (requested()["wckey"], requested()["gpus-per-node"]) == ("007", "1")


def test_a_failing_squeue_ends_the_wait_and_the_jobs(command, slurm):
    slurm(squeue="echo no controller >&2; exit 1")
    run = command("train", *FIT, "cluster=slurm", "out=run")
    assert (run.status, "no controller" in run.err, "resume=true" in run.err) == (1, True, True)
    assert Path("cancelled").read_text().split() == ["7_0", "7_1"]


@pytest.mark.parametrize("out", ["5%agar", "100%just/run %t"])
def test_a_percent_sign_in_the_folder_never_reaches_slurm(command, slurm, out):
    slurm()
    run = command("train", *FIT, "cluster=slurm", f"out={out}")
    assert (run.status, f"{out}/cluster" in run.err) == (1, True)
    assert Path(requested()["output"]).parent.resolve() == Path(out, "cluster").resolve()
    assert "%" not in str(Path(requested()["output"]).parent)


def test_hydras_launcher_asks_for_a_gpu_and_its_refusal_is_told(command, slurm):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    slurm(sbatch="echo no such partition >&2; exit 1")
    run = command("train", "-m", "hydra/launcher=submitit_slurm", *FIT, "device=cuda")
    assert (run.status, "no such partition" in run.err) == (1, True)
    assert ("wckey" in requested(), requested()["gpus-per-node"]) == (False, "1")
    command("train", "-m", "hydra/launcher=submitit_slurm", "+hydra.launcher.wckey=lab", *FIT)
    assert requested()["wckey"] == "lab"


def test_the_printed_config_holds_the_text_as_typed(command):
    assert "path: run?.csv" in command("train", "data.path=run?.csv", "--cfg", "job").out
