"""Say what is being worked on. Code names its `phase` and counts each `step`; nothing appears unless it is `shown`."""

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TextIO

from tqdm import tqdm

REDRAW_SECONDS = 0.3
"""Several times a second, so that the clock skips none."""

FIRST_PAUSE, PAUSE_SHARE, LONGEST_PAUSE = 5.0, 0.2, 120.0
"""The seconds between the lines of a log are a share of the time so far, within limits. Refusals come sooner."""


@dataclass
class Phase:
    """A stretch of work. Its owner sets the `share` that is done, if that can be known."""

    title: str
    share: float | None = None
    steps: int = 0
    began: float = field(default_factory=time.monotonic)


class _Display:
    """Shows the open phases, outermost first. A thread redraws them, so the clock moves through a long step too."""

    def __init__(self, stream: TextIO, *, live: bool) -> None:
        self.phases: list[Phase] = []
        self._stream = stream
        self._live = live
        self._lock = threading.Lock()
        self._began = self._last_line = time.monotonic()
        self._bar: tqdm | None = None

    def open(self, opened: Phase) -> None:
        with self._lock:
            self.phases.append(opened)
        if len(self.phases) == 1:
            self.draw()

    def close(self) -> None:
        with self._lock:
            self.phases.pop()
            if not self.phases and self._bar is not None:  # What is printed next finds an empty line.
                self._bar.close()
                self._bar = None

    def draw(self) -> None:
        with self._lock, suppress(OSError):  # A closed pipe must not end the work.
            if not self.phases:
                return
            now = time.monotonic()
            pause = min(max(FIRST_PAUSE, PAUSE_SHARE * (now - self._began)), LONGEST_PAUSE)
            if self._live:
                if self._bar is None:
                    columns, rows = shutil.get_terminal_size()  # tqdm hides its line where the size is given as 0.
                    self._bar = tqdm(file=self._stream, bar_format="{desc}", leave=False, ncols=columns - 1, nrows=rows)
                self._bar.set_description_str(self._text(now))
            elif now - self._last_line >= pause:
                self._last_line = now
                print(self._text(now), file=self._stream, flush=True)

    def _text(self, now: float) -> str:
        outermost = self.phases[0]
        titles = [
            opened.title if opened.share is None else f"{opened.title} {opened.share:.0%}" for opened in self.phases
        ]
        steps = f", {outermost.steps:,} steps" if outermost.steps else ""
        return f"{' > '.join(titles)} [{tqdm.format_interval(now - outermost.began)}{steps}]"


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def shown(*, live: bool) -> Iterator[None]:
    """On the standard error: `live` in one line that is redrawn, and otherwise as a line now and then."""
    display = _Display(sys.stderr, live=live)
    over = threading.Event()

    def redraw() -> None:
        while not over.wait(REDRAW_SECONDS):
            display.draw()

    token = _display.set(display)
    threading.Thread(target=redraw, daemon=True).start()
    try:
        yield
    finally:
        over.set()
        _display.reset(token)


@contextmanager
def phase(title: str) -> Iterator[Phase]:
    """Nothing else should be printed within it. Also a decorator."""
    opened = Phase(title)
    display = _display.get()
    if display is None:
        yield opened
        return
    display.open(opened)
    try:
        yield opened
    finally:
        display.close()


def step() -> None:
    """Count one step of a solver."""
    if (display := _display.get()) is not None and display.phases:
        display.phases[0].steps += 1
