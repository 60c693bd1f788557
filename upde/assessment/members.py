"""The record of an ensemble's members."""

from collections.abc import Mapping, Sequence

import numpy as np

from upde.assessment.curves import REPORTED_POINTS, Reporter
from upde.assessment.estimates import Ensemble
from upde.assessment.result import thinned
from upde.inference.ensemble.chunks import Chunk, joined
from upde.inference.ensemble.plan import Plan
from upde.inference.method import Solution
from upde.numerics.minima import STATUSES

TRACED_POINTS = 128
"""Enough for an error along a trace, of which there are two dozen for each member."""

Arrays = dict[str, np.ndarray]


def glimpse(reporter: Reporter, weights: np.ndarray, points: int = REPORTED_POINTS) -> tuple[Arrays, Arrays]:
    """The reference condition's curves, at up to so many points, and the numbers for weights (batch, p)."""
    sample = reporter.sample(reporter.grid.tensor(weights))
    curves = {name: thinned(curve[:, 0], points).cpu().numpy().copy() for name, curve in sample.curves.items()}
    return curves, {name: number.cpu().numpy() for name, number in sample.numbers.items()}


def record_members(reporter: Reporter, plan: Plan, chunks: Sequence[Chunk], solution: Solution) -> Ensemble:
    """Chunk by chunk, which bounds the memory."""
    coarse = Reporter(reporter.layout, finer=1)
    curves, scalars = zip(*(glimpse(reporter, chunk.weights) for chunk in chunks), strict=True)
    trace_curves, trace_scalars = zip(*(_traced(coarse, chunk.trace_weights) for chunk in chunks), strict=True)
    return Ensemble(
        status=np.array(STATUSES)[joined(chunks, "status")],
        loss=joined(chunks, "loss"),
        steps=joined(chunks, "steps"),
        weights=joined(chunks, "weights"),
        curves=_stacked(curves),
        scalars=_stacked(scalars),
        trace_steps=plan.snapshot_steps,
        trace_loss=joined(chunks, "trace_loss"),
        trace_curves=_stacked(trace_curves),
        trace_scalars=_stacked(trace_scalars),
        estimate=solution.estimate,
        tied_loss=solution.tied_loss,
    )


def _traced(reporter: Reporter, trace: np.ndarray) -> tuple[Arrays, Arrays]:
    """Snapshots after a member has finished repeat the one before, and are evaluated once."""
    new = np.pad((trace[:, 1:] != trace[:, :-1]).any(-1), ((0, 0), (1, 0)), constant_values=True)
    source = new.cumsum().reshape(new.shape) - 1
    curves, numbers = glimpse(reporter, trace[new], TRACED_POINTS)
    return (
        {name: curve.astype(np.float32)[source] for name, curve in curves.items()},
        {name: number[source] for name, number in numbers.items()},
    )


def _stacked(pieces: Sequence[Mapping[str, np.ndarray]]) -> Arrays:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
