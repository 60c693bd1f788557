"""What every batched optimiser shares: its result, its statuses and its record of progress."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

STATUSES = ("converged", "max_steps", "failed")
CONVERGED, MAX_STEPS, FAILED = range(3)

Gradient = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps points (batch, p) to their losses (batch,) and gradients (batch, p)."""

Normal = Callable[..., tuple[Tensor, Tensor, Tensor]]
"""Maps points (batch, p) to their losses, gradients and Gauss–Newton matrices (batch, p, p)."""

Watch = Callable[[int, "Minima"], None]
"""Called with the step number and the record so far, which later steps change in place."""


@dataclass(frozen=True)
class Minima:
    """Each member's best point, its loss, its index in `STATUSES` and the steps that it took."""

    x: Tensor
    loss: Tensor
    status: Tensor
    steps: Tensor


@dataclass(frozen=True)
class Stall:
    """A member has converged once `window` steps lower its loss by less than `atol` + `rtol` × loss.

    It has also converged once its loss is below `floor`.
    """

    window: int
    rtol: float = 0.0
    atol: float = 0.0
    floor: float = -float("inf")

    def reached(self, before: Tensor, now: Tensor) -> Tensor:
        """Whether the losses `now`, one window after `before`, have stalled."""
        return (before - now <= self.atol + self.rtol * now.abs()) | (now <= self.floor)


def begin(x: Tensor, loss: Tensor) -> Minima:
    """The record of a run that starts at `x`. Members without a finite loss have failed already."""
    status = torch.where(loss.isfinite(), MAX_STEPS, FAILED)
    return Minima(x.clone(), loss.clone(), status, torch.zeros_like(status))
