"""Bring one start's weights to where the model has states near the data.

This is penalty continuation in the start's own weights. A network would fit the noise, so it needs a prior. That is
centred on the start itself: where the data say nothing, each start stays as it began, and they are not pulled together.
The evidence chooses for each start how its function may change: smoothly, or by plain weight decay, and by how much.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeGuard

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from upde.bayes.gaussian import Gaussian
from upde.bayes.priors import Candidates, Penalty, Prior
from upde.bayes.smoothness import candidates, prior_of
from upde.inference.continuation.background import instrument_at_floor
from upde.inference.continuation.path import Path
from upde.inference.settings import PARSIMONY
from upde.inference.smoothing import Smoothed
from upde.losses.likelihood import Likelihood
from upde.parameters.instrument import InstrumentSetting
from upde.parameters.layout import Layout
from upde.parameters.unknowns import FreeFunction, Parametric, Unknown

STRIDES = 3.0
"""While it warms up, a parameter's prior is this many times as wide as the starts differ. That only tames the steps."""

RIDGE = 1e-4
"""A change of a function that needs weights this many times larger than the easiest one is left out as not linear."""

NUGGET = 1e-4
"""The least prior width of any weight, far below what the noise floor can show."""


@dataclass(frozen=True)
class WarmStart:
    """The `weights`, the likelihood whose states lie near the data there, and −log prior for what follows."""

    weights: Tensor
    likelihood: Likelihood
    penalty: Penalty


def warm_up(
    layout: Layout, smoothed: Smoothed, prior: Prior, start: Tensor, *, symmetric: bool, at_floor: bool
) -> WarmStart:
    """From the weights `start`. `prior` is that of the coefficients. An unknown background begins `at_floor`, or at 0.

    Every kernel's size is free here, also where it is known.

    Raises `ConvergenceError` or `LinAlgError` if the path is lost.
    """
    around_start = prior_around(layout, prior, start)
    parametrisation = layout.by_free_weights.around(start)
    instrument = instrument_at_floor(layout, smoothed) if at_floor else None
    path = Path(
        layout, smoothed, parametrisation, around_start, symmetric=symmetric, adapts=True, instrument=instrument
    )
    arrival = path.tight_half(path.loose_half())
    stand = arrival.stand
    penalty = penalty_from(layout, stand.prior, start, arrival.laplace)
    penalty = replace(penalty, offset=penalty.offset + stand.own_choices(parametrisation))
    return WarmStart(start + stand.point.c, stand.likelihood, penalty)


def prior_around(layout: Layout, prior: Prior, start: Tensor) -> Prior:
    """That of the weights' distance from their `start`. `prior` is that of the coefficients."""
    shares = zip(layout.unknowns, prior.candidates, layout.by_weights.split(start), strict=True)
    return prior_of([_changes(unknown, offered, share) for unknown, offered, share in shares])


def _starts_at_random(unknown: Unknown) -> TypeGuard[Parametric]:
    return isinstance(unknown, Parametric) and not isinstance(unknown, InstrumentSetting)


def _changes(unknown: Unknown, offered: Candidates, start: Tensor) -> Candidates:
    """The priors on offer for the distance of an unknown's weights from their start."""
    if _starts_at_random(unknown):
        return Candidates.independent(
            STRIDES * start.new_tensor([parameter.stride for parameter in unknown.parameters])
        )
    if not isinstance(unknown, FreeFunction):
        return offered
    # The least change of the weights that makes a given change of the coefficients, to first order.
    jacobian = unknown.by_weights.jacobian(start[None])[1][0] @ unknown.basis.T
    left, singular, right = torch.linalg.svd(jacobian, full_matrices=False)
    inverse = left * (singular / (singular**2 + (RIDGE * singular[0]) ** 2)) @ right
    smooth = [
        inverse @ factor for factor, shape in zip(offered.factors, offered.shapes, strict=True) if shape.reach == 1
    ]
    weight_decay = torch.diag(torch.ones_like(start))
    factors = pad_sequence([factor.T for factor in (weight_decay, *smooth)], batch_first=True).mT
    return Candidates(factors, start.new_tensor([0.0] + [-math.log(len(smooth))] * len(smooth)))


def penalty_from(layout: Layout, prior: Prior, start: Tensor, laplace: Gaussian) -> Penalty:
    """After the warm-up under `prior`, parameters have their real prior, which is the same for all starts."""
    offered, centres = list(prior.candidates), list(layout.by_weights.split(start))
    for place, unknown in enumerate(layout.unknowns):
        if _starts_at_random(unknown):
            offered[place], centres[place] = candidates(unknown), unknown.centre
    penalty = Prior(offered, prior.choices).penalty([NUGGET] * len(offered), torch.cat(centres))
    if all(candidates.fixed for candidates in prior.candidates):
        return penalty
    # Each start has chosen its own priors, so their losses compare only as evidence: the loosest would win.
    return replace(penalty, offset=laplace.occam + PARSIMONY * laplace.freedom)
