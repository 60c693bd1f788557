"""What upde's processes need, whichever work they do."""

import gc
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from importlib import import_module
from types import ModuleType

import psutil

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
"""The environment of a process that has one core."""

MOST_CORES = 8
"""Each process takes a third of a gigabyte, and a command should not fill a shared server unasked."""


def default_workers() -> int:
    """The processes that a command may use, unless it is told."""
    import loky

    return min(loky.cpu_count(), MOST_CORES)


def exit_with(parent: int) -> None:
    """Make this process exit once the process `parent` has ended, however it ends."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def become_worker_of(parent: int) -> None:
    """Make this process end with `parent`, and leave Ctrl-C for that one to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    exit_with(parent)


def load(module: str) -> ModuleType:
    """Import a module that imports torch. What that makes lives for ever, so the collector need never look at it."""
    if "torch" in sys.modules or not gc.isenabled():
        return import_module(module)
    gc.disable()
    try:
        return import_module(module)
    finally:
        gc.freeze()
        gc.enable()
