"""Train one chunk of an ensemble. A chunk depends on the trainer, the plan and its own index alone."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from upde.inference.ensemble.plan import Plan
from upde.inference.ensemble.recorder import Progress, Recorder
from upde.numerics.isolation import isolated
from upde.numerics.minima import FAILED, Minima

GUIDED = "guided"
"""The method of what the first release stored: it led all starts to one answer that was computed beforehand."""


class Trained(NamedTuple):
    """Some members' results, with the loss as users see it. `levels` are those of each one's states."""

    minima: Minima
    levels: Tensor | None = None


class Trainer(Protocol):
    """A method's part that runs for each member. It is sent to workers and cluster jobs."""

    @property
    def together(self) -> bool:
        """Whether the members of a chunk can train as one batch."""

    def train(self, plan: Plan, members: range, recorder: Recorder) -> Trained:
        """Train these members. One that fails gets the loss NaN."""


@dataclass(frozen=True)
class Chunk:
    """Some members' final weights, loss, status and steps, and their best weights and loss at the snapshot steps."""

    index: int
    weights: np.ndarray
    loss: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    trace_weights: np.ndarray
    trace_loss: np.ndarray
    cpu_seconds: float
    method: str = GUIDED
    levels: np.ndarray | None = None
    held: bool = False


def joined(chunks: Sequence[Chunk], field: str) -> np.ndarray:
    """One field of all members."""
    return np.concatenate([getattr(chunk, field) for chunk in chunks])


@isolated()
@torch.no_grad()
def run_chunk(trainer: Trainer, plan: Plan, index: int, progress: Progress | None = None) -> Chunk:
    """Train the chunk's members."""
    began = time.process_time()
    members = plan.members(index)
    batches = [members] if trainer.together else [range(member, member + 1) for member in members]
    results = []
    levels = []
    traces = []
    logging = 0.0
    for batch in batches:
        recorder = Recorder(plan, index, batch, progress)
        result, batch_levels = trainer.train(plan, batch, recorder)
        result.status[~result.loss.isfinite()] = FAILED
        result.loss[result.status == FAILED] = torch.nan
        results.append(result)
        levels += [] if batch_levels is None else [batch_levels]
        traces.append(recorder.finish(result))
        logging += recorder.logging_seconds
    return Chunk(
        index=index,
        weights=_array([minima.x for minima in results]),
        loss=_array([minima.loss for minima in results]),
        status=_array([minima.status for minima in results]),
        steps=_array([minima.steps for minima in results]),
        trace_weights=np.concatenate([weights for weights, _ in traces]),
        trace_loss=np.concatenate([loss for _, loss in traces]),
        cpu_seconds=time.process_time() - began - logging,
        method=plan.method,
        held=plan.held,
        levels=_array(levels) if levels else None,
    )


def _array(batches: list[Tensor]) -> np.ndarray:
    return torch.cat(batches).cpu().numpy()
