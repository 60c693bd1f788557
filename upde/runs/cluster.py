"""Split an ensemble's chunks over cluster jobs. They meet again as checkpoints in the run folder."""

import hashlib
import math
import os
import shutil
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from upde.errors import InputError, WorkerError, require_choice, require_count, require_positive
from upde.inference.ensemble.chunks import Chunk, Trainer, run_chunk
from upde.inference.ensemble.plan import Plan
from upde.inference.ensemble.recorder import Progress
from upde.processes import exit_with
from upde.runs.checkpoints import FinishedChunks

ATTEMPTS = 3
POLL_SECONDS = {"local": 0.3, "slurm": 5.0}
FAILED_POLLS = 24
"""In a row. Two minutes let a controller restart."""

_SITE_SETTINGS = ("SLURM_CONF", "SLURM_CLUSTERS", "SBATCH_")
"""Variables that say how to submit, and not which job this process is part of."""


@dataclass(frozen=True)
class _Task:
    """Runs those of its chunks that have no checkpoint, so it can be pre-empted and queued again at any time."""

    trainer: Trainer
    chunk_store: FinishedChunks
    indices: Sequence[int]
    parent: int | None

    def __call__(self) -> None:
        if self.parent is not None:
            exit_with(self.parent)
        for index in self.indices:
            if self.chunk_store.read(index) is None:
                self.chunk_store.keep(run_chunk(self.trainer, self.chunk_store.plan, index))

    def checkpoint(self) -> Any:
        """What submitit queues again after a pre-emption or a timeout."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


@dataclass(frozen=True)
class Cluster:
    """Up to `jobs` jobs of one core each, on `slurm` or, to try things out, as `local` processes."""

    name: str
    jobs: int
    minutes: int
    memory_gb: float
    partition: str | None = None
    account: str | None = None
    wckey: str | None = None
    device: str = "cpu"

    def __post_init__(self) -> None:
        require_choice("cluster", self.name, ("none", "local", "slurm"))
        require_count("cluster.jobs", self.jobs, 1, 1000)
        require_count("cluster.minutes", self.minutes, 1, 10**6)
        require_positive("cluster.memory_gb", self.memory_gb)
        try:
            import submitit  # noqa: F401
        except ImportError:
            raise InputError('cluster needs submitit. In the clone, run: pip install ".[cluster]"') from None
        if self.name == "slurm" and not all(map(shutil.which, ("sbatch", "srun", "squeue"))):
            raise InputError("cluster=slurm needs Slurm's sbatch, srun and squeue, which are not on the PATH.")

    def _executor(self, chunk_store: FinishedChunks) -> Any:
        import submitit

        folder = _without_percent(chunk_store.folder.with_name("cluster"))
        if self.name == "local":
            local = submitit.LocalExecutor(folder)
            local.update_parameters(timeout_min=self.minutes, gpus_per_node=int(self.device.startswith("cuda")))
            return local
        executor = submitit.SlurmExecutor(folder)  # AutoExecutor would put a wckey for None, which some sites refuse.
        executor.update_parameters(
            job_name="upde",
            time=self.minutes,
            cpus_per_task=1,
            mem=f"{math.ceil(1024 * self.memory_gb)}M",
            gpus_per_node=1 if self.device.startswith("cuda") else None,
            partition=self.partition,
            account=self.account,
            wckey=self.wckey,
        )
        return executor

    def _running(self, jobs: list[Any]) -> list[Any]:
        """The jobs that may still be at work. submitit would ask sacct, which not every Slurm has."""
        if self.name == "local":
            return [job for job in jobs if not job.done(force_check=True)]
        command = ["squeue", f"--user={os.getuid()}", "--all", "--noheader", "--array", "--format=%i"]
        for _ in range(FAILED_POLLS):
            queue = subprocess.run(command, capture_output=True, text=True, errors="replace")
            if queue.returncode == 0:
                return [job for job in jobs if job.job_id in queue.stdout.split()]
            time.sleep(POLL_SECONDS[self.name])
        raise WorkerError(f"squeue failed {FAILED_POLLS} times, so the jobs were cancelled: {queue.stderr.strip()}")

    def run(
        self, chunk_store: FinishedChunks, trainer: Trainer, plan: Plan, indices: Sequence[int], progress: Progress
    ) -> Iterator[Chunk]:
        """Yield the chunks as they appear. What a lost job leaves undone is submitted again."""
        from submitit.core.utils import FailedJobError

        executor = self._executor(chunk_store)
        missing = list(indices)
        parent = os.getpid() if self.name == "local" else None
        for _ in range(ATTEMPTS):
            if not missing:
                return
            count = min(self.jobs, len(missing))
            try:
                with _outside_any_job(), executor.batch():
                    jobs = [
                        executor.submit(_Task(trainer, chunk_store, missing[i::count], parent)) for i in range(count)
                    ]
            except FailedJobError as error:
                raise WorkerError(f"The cluster refused the jobs: {str(error).strip()}") from None
            try:
                while missing:
                    over = not (jobs := self._running(jobs))
                    for index in [index for index in missing if chunk_store.path(index).exists()]:
                        if (chunk := chunk_store.read(index)) is not None:
                            missing.remove(index)
                            yield chunk
                    if over:
                        break
                    time.sleep(POLL_SECONDS[self.name])
            finally:
                for job in jobs:
                    job.cancel(check=False)
        if missing:
            raise WorkerError(f"Cluster jobs failed {ATTEMPTS} times. Their logs are in {executor.folder.resolve()}.")


@contextmanager
def _outside_any_job() -> Iterator[None]:
    """srun refuses a job that inherits the memory of the one that submitted it."""
    from submitit.helpers import clean_env

    kept = {name: value for name, value in os.environ.items() if name.startswith(_SITE_SETTINGS)}
    with clean_env():
        os.environ.update(kept)
        yield


def _without_percent(folder: Path) -> Path:
    """Slurm and submitit expand a % in a path. Such a folder is reached by a link from the home folder."""
    folder = folder.absolute()
    if "%" not in str(folder):
        return folder
    link = Path.home() / ".cache" / "upde" / hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]
    for directory in (folder, link.parent):
        directory.mkdir(parents=True, exist_ok=True)
    if not link.is_symlink():
        link.symlink_to(folder)
    return link
