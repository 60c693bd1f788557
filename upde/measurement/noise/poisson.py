"""The noise of counts. Poisson's law stands unless the residuals plainly show more variance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor

from upde.measurement.noise.base import NoiseModel, Readings, Residuals, Score

LEAST_COUNT = 1e-300
"""Keeps the logarithm of an expected count finite."""

STRAY_COUNT = 0.01
"""Where an expected count can reach zero, one stray individual would rule a model out. So this many are expected."""

COUNTS_PER_GROUP = 5
"""The usual rule for a χ² test: bins are joined until each expects this many counts."""

ADDED_VARIANCES = (2.0, 5.0, 12.0, 30.0, 80.0)
"""Where a model can expect next to nobody, a few who stray there add one of these to a count's variance."""

EXCESS_DECADES = (-1, 0, 1, 2, 3, 4, 5)
"""A typical count's variance may exceed Poisson's by about 10 to these powers: from hardly to as pixel sums do."""

DISPERSION_MARGIN = 3.0
"""The nats by which overdispersion must win."""

DISPERSION_COUNTS = 50_000
"""More counts than this tell no more about one dispersion, and only cost memory."""


@dataclass(frozen=True)
class Poisson(NoiseModel):
    """Counts with the variance mean / precision: y × precision is taken as a Poisson count (quasi-likelihood).

    So many `stray` individuals are added to every expected count. A `floor` adds the variance of so many more.
    """

    stray: float = LEAST_COUNT
    floor: float = 0.0

    kinds = ("counts", "samples")
    additive = False

    @classmethod
    def of_readings(cls, readings: Readings) -> Self:
        return cls(readings.given_precision, STRAY_COUNT if readings.may_vanish else LEAST_COUNT)

    @property
    def estimated(self) -> dict[str, Tensor | float]:
        return super().estimated | {"floor": self.floor}

    def score(self, y: Tensor, mean: Tensor) -> Score:
        y = y + self.floor
        mean = mean.clamp_min(0) + (self.stray + self.floor)
        deviance = mean - y + torch.xlogy(y, y) - y * mean.log()
        weight = (self.precision / mean).sqrt()
        return Score(deviance * self.precision, (mean - y) * weight, weight)

    def normaliser(self, y: Tensor) -> Tensor:
        precision = self.precision[self.precision > 0]
        count = (y[self.precision > 0] + self.floor) * precision
        return ((count + 1).lgamma() + count - torch.xlogy(count, count) - precision.log()).sum()

    def standardise(self, y: Tensor, mean: Tensor) -> list[np.ndarray]:
        profiles = zip(
            *(
                array.cpu().numpy()
                for array in (y + self.floor, mean.clamp_min(0) + self.stray + self.floor, self.precision)
            ),
            strict=True,
        )
        return [_grouped(seen[kept > 0], expected[kept > 0], kept[kept > 0]) for seen, expected, kept in profiles]

    def guess_level(self, y: Tensor) -> Self:
        return self

    @classmethod
    def refit(cls, fits: Sequence[Residuals], *, known: bool) -> list[NoiseModel]:
        return _with_dispersion(fits)

    def at_least(self, y: Tensor, share: float) -> Self:
        return self

    def outlier_limit(self, probability: float) -> float:
        """Counts have no outliers, but may be overdispersed."""
        return math.inf

    def typical_level(self) -> Tensor:
        """The variance over the mean."""
        return self._mean_variance()

    @staticmethod
    def deviation(level: float, mean: np.ndarray) -> np.ndarray:
        return np.sqrt(level * mean.clip(min=0.25))  # So one stray count in an empty bin is two deviations.


def _grouped(y: np.ndarray, mean: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Join neighbouring bins until each expects enough independent counts, and take Anscombe's residuals."""
    worth = mean * precision
    groups = max(1, int(worth.sum() / COUNTS_PER_GROUP))
    middle = (np.cumsum(worth) - worth / 2) / worth.sum()
    group = np.unique((middle * groups).astype(int), return_inverse=True)[1]
    observed, expected, variance = (np.bincount(group, by_bin) for by_bin in (y, mean, mean / precision))
    dispersion = variance / expected.clip(min=1e-300)
    return 2 * (np.sqrt(observed / dispersion + 3 / 8) - np.sqrt(expected / dispersion + 1 / 8))


class _Dispersion(NamedTuple):
    """Variance = mean × (1 + `excess` × mean^`power`) + `added`, which gains so many nats over Poisson's law."""

    gain: float
    excess: float
    power: int
    added: float


def _with_dispersion(fits: Sequence[Residuals]) -> list[NoiseModel]:
    """The variance that the negative binomial's likelihood chooses."""
    noises = [cast(Poisson, fit.noise) for fit in fits]
    fitted = [fit.present & fit.used[:, None].isfinite() for fit in fits]
    y = torch.cat([fit.y[kept] for fit, kept in zip(fits, fitted, strict=True)])
    mean = torch.cat([fit.mean[kept] for fit, kept in zip(fits, fitted, strict=True)]).clamp_min(1e-12)

    stray = noises[0].stray
    forms = [(0, 0.0), (1, 0.0), *((0, added) for added in ADDED_VARIANCES if stray > LEAST_COUNT)]
    typical = float(mean.square().sum() / mean.sum())
    some = slice(None, None, 1 + len(y) // DISPERSION_COUNTS)
    best = max(_best_excess(y[some], mean[some] + stray, typical, power, added) for power, added in forms)

    used = torch.cat([fit.used for fit in fits])
    correction = len(y) / max(len(y) - float(used[used.isfinite()].sum()), len(y) / 4)  # Residuals understate noise.
    if best.gain <= DISPERSION_MARGIN:
        best = _Dispersion(0, 0, 0, 0)
        correction = 1
    dispersions = [correction * (1 + best.excess * fit.mean.clamp_min(0) ** best.power) for fit in fits]
    return [
        replace(noise, precision=fit.given_precision / dispersion, floor=best.added / (1 + best.excess))
        for fit, noise, dispersion in zip(fits, noises, dispersions, strict=True)
    ]


def _best_excess(y: Tensor, mean: Tensor, typical: float, power: int, added: float) -> _Dispersion:
    """Among whole decades, and then among the tenths around the best."""

    def gains(decades: Tensor) -> Tensor:
        factor = 10 ** decades[:, None] * (mean / typical) ** power + added / (1 + mean)
        size = mean / factor
        scores = (y + size).lgamma() - size.lgamma() + y * factor.log() - (y + size) * factor.log1p()
        return scores.sum(-1) - (torch.xlogy(y, mean) - mean).sum()

    coarse = y.new_tensor(EXCESS_DECADES)
    fine = coarse[gains(coarse).argmax()] + torch.arange(-6, 7, dtype=y.dtype, device=y.device) / 10
    gain, best = gains(fine).max(0)
    return _Dispersion(float(gain), float(10 ** fine[best] / typical**power), power, added)
