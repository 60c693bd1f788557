"""Snapshots of a batch of members while they train."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from upde.inference.ensemble.plan import Plan
from upde.numerics.minima import MAX_STEPS, Minima, Watch

UPDATES = 50
"""How often a batch tells its progress, at most, beside its snapshots."""


class Snapshot(NamedTuple):
    """The `weights` and losses of some `members` at the snapshot step of index `place`.

    Members stop at different times, so each has its own count of `steps` by then.
    """

    members: range
    place: int
    weights: np.ndarray
    loss: np.ndarray
    steps: np.ndarray


@dataclass(frozen=True)
class Update:
    """News from the running chunk `index`: the share of it that is done, and perhaps a snapshot."""

    index: int
    share: float
    snapshot: Snapshot | None = None


Progress = Callable[[Update], None]

Measure = Callable[[Minima], tuple[Tensor, Tensor]]
"""Maps an optimiser's record to the members' weights, and their losses as users see them."""


class Recorder:
    """Counts the steps of some `members` of a chunk across the stages of their training."""

    def __init__(self, plan: Plan, chunk: int, members: range, progress: Progress | None) -> None:
        self._chunk = chunk
        self._all = plan.members(chunk)
        self._members = members
        self._progress = progress
        self._due: list[int] = plan.snapshot_steps.tolist()
        self._taken: list[Snapshot] = []
        self.steps = 0
        """The steps of the stages so far."""
        self.logging_seconds = 0.0
        self._earlier_stages = np.zeros(len(members), dtype=int)
        self._latest: tuple[int, Minima] | None = None

    def watch(self, measure: Measure) -> Watch:
        """The callback for the next stage."""
        earlier = self.steps
        self._earlier_stages = self._steps_by_member()
        self._latest = None

        def callback(step: int, record: Minima) -> None:
            self.steps = earlier + step
            self._latest = (step, record)
            while len(self._taken) < len(self._due) - 1 and self.steps >= self._due[len(self._taken)]:
                self._tell(self._take(*measure(record)))
            if self.steps % max(1, self._due[-1] // UPDATES) == 0:
                self._tell(None)

        return callback

    def finish(self, result: Minima) -> tuple[np.ndarray, np.ndarray]:
        """The weights (members, snapshots, p) and losses (members, snapshots). After the end, they stay as they are."""
        while len(self._taken) < len(self._due):
            self._take(result.x, result.loss)
        self.steps = self._due[-1]
        self._tell(None)
        return np.stack([snapshot.weights for snapshot in self._taken], axis=1), np.stack(
            [snapshot.loss for snapshot in self._taken], axis=1
        )

    def _steps_by_member(self) -> np.ndarray:
        """Each member's so far. One that is tried from several weights at once has those of its longest attempt."""
        if self._latest is None:
            return self._earlier_stages
        step, record = self._latest
        in_stage = np.where(record.status.cpu().numpy() == MAX_STEPS, step, record.steps.cpu().numpy())
        return self._earlier_stages + in_stage.reshape(len(self._members), -1).max(1)

    def _take(self, weights: Tensor, loss: Tensor) -> Snapshot:
        kept_weights, kept_loss = (tensor.cpu().numpy().copy() for tensor in (weights, loss))
        self._taken.append(Snapshot(self._members, len(self._taken), kept_weights, kept_loss, self._steps_by_member()))
        return self._taken[-1]

    def _tell(self, snapshot: Snapshot | None) -> None:
        if self._progress is None:
            return
        began = time.process_time()
        done = self._members.start - self._all.start + len(self._members) * min(self.steps / self._due[-1], 0.99)
        self._progress(Update(self._chunk, done / len(self._all), snapshot))
        self.logging_seconds += time.process_time() - began
