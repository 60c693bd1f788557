"""Gaussian smoothness priors on a function's coefficients.

A *shape* is a covariance of unit size, given by a factor F: coefficients = scale × F @ white noise. The evidence
chooses the shape and the scale.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from upde.grid import Grid
from upde.parameters.layout import Part
from upde.terms import Field, Function
from upde.terms.fourier import PLANE_MODES, fourier_modes

SCALES = tuple(np.geomspace(0.01, 300, 46).tolist())
"""The RMS sizes on offer. κW and V have no unit, and a size of 1 changes a density by a factor of e."""

ROUGHNESS = 0.15
"""A sharp edge is never known exactly, so its shapes add a rough process of this relative size everywhere."""

GAP_HANDICAP = 6.0
"""Nats per doubling of a field's decay above 2. Very smooth priors overshoot across the gaps where no density is."""

MAX_MODES = {1: 64, 2: PLANE_MODES}


class Shape(NamedTuple):
    """A stationary process with `spectrum(k, decay, knee)`, times exp(−(distance / reach)^edge) if `reach` < 1."""

    decay: float
    knee: float
    reach: float = 1.0
    edge: float = 2.0


def _steps(low: float, high: float, count: int) -> list[float]:
    return np.geomspace(low, high, count).tolist()


_PLAIN = [Shape(d, knee) for d in (2, 4, 8) for knee in _steps(1, 16, 12)] + [
    Shape(1.25, knee) for knee in (1, 2, 4, 8)
]
_FADING = [Shape(d, x / r, r) for r in _steps(0.12, 0.7, 8) for d, x in ((4, 0.25), (4, 0.8), (4, 2), (2, 0.3))]
_EDGED = [Shape(2, x / r, r, edge) for edge, n in ((6, 12), (24, 24)) for r in _steps(0.08, 0.8, n) for x in (0.3, 1)]
_GROUPS = ((0.0, _PLAIN), (1.5, _FADING), (3.0, _EDGED))
"""Each group of shapes with its handicap in nats: a richer group must win by a clear margin."""


@dataclass(frozen=True)
class Family:
    """A part's shapes (count, coefficients, rank), and the logarithm of each one's prior probability.

    `reach` is a shape's range as a share of the axis, or 1 where it has none. `traits` holds its (decay, knee).
    """

    factors: Tensor
    log_prior: Tensor
    reach: Tensor
    traits: Tensor
    tunable: bool = True

    def nearest(self, decay: float, knee: float, reach: float = 1.0) -> int:
        """The shape that is most like this description."""
        wanted = self.traits.new_tensor([decay, knee]).log()
        distance = (self.traits.log() - wanted).square().sum(-1) + 30 * (self.reach / reach).log().square()
        return int(distance.argmin())


def spectrum(k: Tensor, decay: float, knee: float) -> Tensor:
    """Amplitudes that are level up to mode `knee` and then fall as k^(−decay)."""
    return (1 + (k.clamp_min(1) / knee) ** (2 * decay)).rsqrt()


def evidence_by_scale(matrix: Tensor, vector: Tensor) -> Tensor:
    """log E exp(vector·ξ − ½ ξᵀ matrix ξ) for ξ ~ N(0, scale²), plus the scale's log prior, for each of `SCALES`.

    The scale's prior is flat below 1, so that a band does not collapse where the data show nothing.
    """
    values, vectors = torch.linalg.eigh(matrix)
    values, projected = values.clamp_min(0)[..., None, :], (vector[..., None, :] @ vectors).square()
    scales = matrix.new_tensor(SCALES)
    variance = scales.square()[:, None]
    evidence = (variance * projected / (1 + variance * values) - (variance * values).log1p()).sum(-1) / 2
    return evidence + (scales.clamp_max(1) / (1 + scales / 30)).log().log_softmax(0)


def family(part: Part, grid: Grid) -> Family:
    """The priors for one part. A scalar's logarithm has a single wide one."""
    basis = part.basis
    if not isinstance(part.term, Function):
        return Family(3 * basis[None], basis.new_zeros(1), basis.new_ones(1), basis.new_ones(1, 2), tunable=False)
    t, domain = part.term.scaled_nodes(grid), part.term.domain
    resolved = (len(t) - 1 if domain == "even" else len(t) // 2) if t.shape[1] == 1 else min(grid.shape) // 2 - 1
    k, modes = fourier_modes(
        t, domain, part.term.source.modes if part.initial else min(MAX_MODES[t.shape[1]], resolved)
    )
    if not part.term.centred:
        modes[0] *= 5  # The mean says little about how much the function varies.
    groups = _GROUPS[: {"even": 3, "symmetric": 2}.get(domain, 1)]
    distance, factors = (t[:, 0] + 1) / 2 if domain == "even" else t.norm(dim=1) / t.shape[1] ** 0.5, []
    rough = _unit(spectrum(k, 0.75, 3)[:, None] * modes) @ basis.T
    for shape in (shape for _, shapes in groups for shape in shapes):
        rows = spectrum(k, shape.decay, shape.knee)[:, None] * modes
        rows = _unit(rows if shape.reach == 1 else rows * (-((distance / shape.reach) ** shape.edge)).exp()) @ basis.T
        if shape.edge > 2:
            rows = torch.linalg.qr(torch.cat([rows, ROUGHNESS * rough]), mode="r").R
        factors.append(rows)
    log_prior = [-margin - math.log(len(shapes)) for margin, shapes in groups for _ in shapes]
    described = basis.new_tensor([shape for _, shapes in groups for shape in shapes])
    if isinstance(part.term, Field) and not part.initial:
        log_prior = [
            own - GAP_HANDICAP * max(math.log2(shape.decay / 2), 0)
            for own, shape in zip(log_prior, _PLAIN, strict=True)
        ]
    padded = torch.nn.utils.rnn.pad_sequence(factors, batch_first=True).mT
    return Family(padded, basis.new_tensor(log_prior), described[:, 2], described[:, :2])


def _unit(rows: Tensor) -> Tensor:
    return rows / rows.var(dim=1).sum().sqrt()
