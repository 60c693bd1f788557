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

from upde.bayes.priors import Candidates, Penalty, Prior
from upde.bayes.smoothness import candidates, prior_of
from upde.experiments.measured import EvolvedExperiment
from upde.experiments.point import Point
from upde.experiments.problem import Latents, Problem
from upde.inference.continuation.background import instrument_at_floor
from upde.inference.continuation.path import ContinuationPath
from upde.inference.settings import PARSIMONY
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
    """The `weights`, at which the `problem` has states near the data, its `latents`, and the final −log prior."""

    weights: Tensor
    problem: Problem
    latents: Latents
    penalty: Penalty


def warm_up(layout: Layout, problem: Problem, start: Tensor, *, symmetric: bool, at_floor: bool) -> WarmStart:
    """From the weights `start`, for a `problem` of the coefficients. An unknown background begins `at_floor`, or at 0.

    Every kernel's size is free here, also where it is known.
    Raises `ConvergenceError` or `LinAlgError` if the path is lost.
    """
    prior = _prior_around(layout, problem.prior, start)
    of_weights = Problem(layout.by_free_weights.around(start), prior, problem.experiments)
    instrument = instrument_at_floor(layout, problem) if at_floor else None
    path = ContinuationPath(layout, of_weights, symmetric=symmetric, adapts=True, instrument=instrument)
    point = path.tight_half(path.loose_half()).point
    penalty = replace(_final_penalty(layout, point.problem.prior, start), offset=_evidence_offset(point, problem))
    return WarmStart(start + point.coordinates, point.problem.exact(), point.latents, penalty)


def _evidence_offset(point: Point, original: Problem) -> float:
    """What puts a start's loss on the scale of the evidence, as far as that depends on what the start has chosen.

    Starts choose their own priors, and for series their own noise. By the loss alone, the loosest would win.
    """
    offset = 0.0
    if not all(candidates.fixed for candidates in point.problem.prior.candidates):
        offset += point.laplace.occam + PARSIMONY * point.laplace.freedom
    for (series, latent), before in zip(
        point.select(EvolvedExperiment), original.select(EvolvedExperiment), strict=True
    ):
        offset += series.normaliser(point.values, point.directions, latent) - before.noise_normaliser
    return offset


def _prior_around(layout: Layout, prior: Prior, start: Tensor) -> Prior:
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


def _final_penalty(layout: Layout, prior: Prior, start: Tensor) -> Penalty:
    """After the warm-up under `prior`, parameters have their real prior, which is the same for all starts."""
    offered = list(prior.candidates)
    centres = list(layout.by_weights.split(start))
    for place, unknown in enumerate(layout.unknowns):
        if _starts_at_random(unknown):
            offered[place] = candidates(unknown)
            centres[place] = unknown.centre
    return Prior(offered, prior.choices).penalty([NUGGET] * len(offered), torch.cat(centres))
