"""The paper's optimiser, on any loss."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from torch import Tensor

from upde.inference.ensemble.plan import Optimizer
from upde.inference.ensemble.recorder import Measure, Recorder
from upde.losses.term import Loss
from upde.numerics.adam import adam
from upde.numerics.lbfgs import lbfgs
from upde.numerics.minima import FAILED, Minima, Stall

PATIENT_GAIN = 0.02
"""Under `patience`, Adam ends once the loss falls by less than this, which is 1% of the residual."""


def adam_then_lbfgs(
    loss: Loss,
    weights: Tensor,
    optimizer: Optimizer,
    stall: Stall,
    recorder: Recorder,
    measure: Measure,
    *,
    adam_stall: Stall | None = None,
    adam_mode: AbstractContextManager | None = None,
) -> Minima:
    """`stall` ends L-BFGS. Adam runs within `adam_mode` until `adam_stall`, or under `patience` is all that runs."""
    if optimizer.patience is not None:
        adam_stall = Stall(optimizer.patience, rtol=PATIENT_GAIN)
    watch = recorder.watch(measure)
    with adam_mode or nullcontext():
        found = adam(
            loss.gradient, weights, steps=optimizer.adam_steps, rate=optimizer.rate, stall=adam_stall, watch=watch
        )
    first = Minima(*(value.clone() for value in vars(found).values()))  # Usable outside that mode.
    if optimizer.patience is not None:
        return first
    second = lbfgs(loss.gradient, first.x, max_steps=optimizer.lbfgs_steps, stall=stall, watch=recorder.watch(measure))
    second.status[first.status == FAILED] = FAILED
    return replace(second, steps=first.steps + second.steps)
