"""Tell a job that was queued again from a command that was typed again."""

import os
from pathlib import Path
from typing import Any

from upde.cli.arguments import Arguments
from upde.errors import InputError
from upde.runs.folder import read_config


def job_marks(arguments: Arguments) -> dict[str, Any]:
    """What a run's config keeps of the job that began it."""
    return {"typed": list(arguments.typed), "sweep": arguments.multirun, "launch": arguments.launch}


def was_requeued(folder: Path, arguments: Arguments) -> bool:
    """Whether this very job began the run, and was then pre-empted or timed out."""
    try:
        stored = read_config(folder)
    except InputError:
        return False
    restarted = int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0 and stored.get("typed") == list(arguments.typed)
    return restarted or stored.get("launch") == arguments.launch
