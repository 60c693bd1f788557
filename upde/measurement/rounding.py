"""Find the step to which values were rounded, as by an 8-bit image or a spreadsheet's decimals."""

from collections.abc import Sequence

import numpy as np

LEAST_LEVELS = 8
"""Fewer distinct values lie on some lattice by accident, as those of a step do."""

OFF_LATTICE = 0.05
"""The share of a step by which a value may miss the lattice, since it may have been scaled and rounded again."""

FINEST = 1e-5
"""A step below this share of a profile's range does not matter."""

PLATEAU = 8
"""Noise of half a step hardly ever leaves so many equal values in a row."""

LIKE_THE_OTHERS = 2.0
"""A step of over so many times the usual one is an accident too, as on an even ramp."""


def rounding_steps(profiles: Sequence[np.ndarray]) -> np.ndarray:
    """For the values of each profile, or 0. One that has too few distinct values to tell gets the usual step."""
    steps = np.array([_step(values) for values in profiles])
    if np.isnan(steps).all():
        return np.zeros(len(steps))
    usual = np.nanmedian(steps)
    return np.where(np.isnan(steps), usual, steps.clip(max=LIKE_THE_OTHERS * usual))


def plateau_weights(values: np.ndarray) -> np.ndarray:
    """Unless noise dithers it, rounding errs alike all along a flat stretch, which then counts as one value."""
    run = np.r_[0, np.cumsum(np.diff(values) != 0)]
    lengths = np.bincount(run)[run]
    return np.where(lengths >= PLATEAU, 1 / lengths, 1)


def _step(values: np.ndarray) -> float:
    gaps = np.diff(np.unique(values))
    if len(gaps) + 1 < LEAST_LEVELS:
        return np.nan
    step = float(gaps[gaps < 1.5 * gaps.min()].mean())
    if step < FINEST * np.subtract(*np.quantile(values, [0.95, 0.05])):
        return 0.0
    missed = np.abs(gaps / step - np.round(gaps / step))
    return step if np.quantile(missed, 0.95) < OFF_LATTICE else 0.0  # An outlier need not lie on the lattice.
