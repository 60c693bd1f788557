"""How much more than independent noise the residuals of time series may vary, under a model that is right.

Real replicates differ by more than their counts' noise. That scatter is the yardstick for a lack of fit.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from upde.data import Observations
from upde.data.series import Series
from upde.inference.smoothing import Smoothed
from upde.measurement.links import link_of
from upde.parameters.layout import Layout

ENDLESS = 1e9
"""The degrees of freedom of a variance that is known."""

ALIKE = 0.35
"""Series are replicates if their smoothed courses are within this share of each other, as 20 counts a bin are."""

LEAST_REPLICATES = 3
"""Of two series that differ, nothing tells whether that is scatter."""

PLAIN = 3.0
"""Replicates scatter beyond the noise if they do so by this many standard errors."""

PERSISTENT_WAVES = 8
"""The longest waves, in which a fluctuation outlasts a series. What is shorter, smoothing takes for noise."""


class Allowances(NamedTuple):
    """The `mean_square` (profiles, windows) that is expected of residual waves, and its `freedom` by window.

    Replicates show that it is at least `measured`. Where there are none, that is what theory expects.
    """

    mean_square: np.ndarray
    freedom: np.ndarray
    measured: np.ndarray


def allowances(
    layout: Layout, data: Observations, smoothed: Smoothed, waves: Sequence[np.ndarray], sizes: np.ndarray
) -> Allowances:
    """For each profile's first `sizes` residual `waves`. A profile that was taken as given has none."""
    excess = _by_theory(layout, data, smoothed, sizes)
    pairs = list(_replicates(layout, smoothed))
    if len(pairs) < LEAST_REPLICATES:
        return Allowances(1 + excess, np.full(sizes.shape[1], ENDLESS), 1 + excess)
    timed = np.array([profile.time is not None for profile in data.profiles])
    measured = _excess(pairs, layout.model.components, waves, sizes)
    excess[timed] = np.maximum(excess[timed], measured)
    differences = len(pairs) / 2 * sizes[timed].max(0)  # A pair's snapshots repeat one difference.
    satterthwaite = differences * np.square((1 + measured) / measured.clip(min=1e-9))
    return Allowances(1 + excess, satterthwaite.clip(max=ENDLESS), 1 + timed[:, None] * measured)


def _by_theory(layout: Layout, data: Observations, smoothed: Smoothed, sizes: np.ndarray) -> np.ndarray:
    """What births add to the long waves' variance, as in a Yule process, and the inherited noise."""
    of_births = 2 * (_growth(layout, data, smoothed) - 1).clip(min=0) * (data.kind != "density")
    return of_births[:, None] * _persistent_share(sizes) + inherited_noise(layout, data, smoothed, sizes)


def inherited_noise(layout: Layout, data: Observations, smoothed: Smoothed, sizes: np.ndarray) -> np.ndarray:
    """What a first snapshot that was taken as given adds to the variance of the later ones' waves."""
    return _growth(layout, data, smoothed)[:, None] * _persistent_share(sizes) * (not data.learns_initial_states)


def _persistent_share(sizes: np.ndarray) -> np.ndarray:
    return PERSISTENT_WAVES / sizes.clip(min=PERSISTENT_WAVES)


def _growth(layout: Layout, data: Observations, smoothed: Smoothed) -> np.ndarray:
    """Each snapshot's total over that of its series' first. It is 0 for a steady profile."""
    growth = np.zeros(len(data))
    species = layout.model.components
    for series in layout.series:
        rows = slice(series.states.start * species, series.states.stop * species)
        totals = smoothed.totals[rows].reshape(-1, species)
        # A species that was absent at first has no first noise to amplify, and was not born of its own kind.
        may_grow = [not (layout.model.unit_mass or profile.is_zero) for profile in data.profiles[rows][:species]]
        growth[rows] = np.abs(np.divide(totals, totals[0], out=np.ones_like(totals), where=may_grow)).ravel()
    return growth


def _replicates(layout: Layout, smoothed: Smoothed) -> Iterator[tuple[Series, Series]]:
    """Each series that has any, with the most alike."""
    conditions = layout.conditions
    comparable = defaultdict(list)
    for series in layout.series:
        comparable[series.times, conditions.groups[series.states.start] * conditions.named].append(series)
    amounts = link_of(layout.model).amount(smoothed.level)
    for group in comparable.values():
        courses = torch.stack([amounts[series.states].flatten() for series in group])
        distances = (torch.cdist(courses, courses) / courses.norm(dim=1, keepdim=True)).fill_diagonal_(torch.inf)
        least, nearest = (column.tolist() for column in distances.min(1))
        yield from (
            (member, group[other]) for member, gap, other in zip(group, least, nearest, strict=True) if gap < ALIKE
        )


def _excess(
    pairs: Sequence[tuple[Series, Series]], species: int, waves: Sequence[np.ndarray], sizes: np.ndarray
) -> np.ndarray:
    """In each window, the variance that replicates add to the noise, where that is plain."""
    by_pair = []
    count = np.zeros(sizes.shape[1])
    for pair in pairs:
        squares, counts = np.zeros_like(count), np.zeros_like(count)
        profiles = (range(series.states.start * species, series.states.stop * species) for series in pair)
        for one, other in zip(*profiles, strict=True):
            size = np.minimum(sizes[one], sizes[other])
            running = np.cumsum(np.r_[0, waves[one][: size[-1]] - waves[other][: size[-1]]] ** 2 / 2)
            squares = squares + running[size]
            counts = counts + size
        by_pair.append(squares / counts)
        count += counts / 2  # Two series are mostly each other's nearest.
    excess = np.median(by_pair, axis=0) - 1
    return np.where(excess > PLAIN * np.sqrt(2 / count), excess, 0)
