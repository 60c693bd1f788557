"""Count raw samples in bins."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from upde.data.observations import Observations, Profile


def with_values(data: Observations, counts: Sequence[int]) -> tuple[tuple[float, ...], tuple[Profile, ...]]:
    """The widths of the bins, or zeros, and the profiles. Raw samples are counted in about `counts` bins per axis."""
    return binned(data, counts) if data.kind == "samples" else (data.bin_widths, data.profiles)


def log_jacobian_of_binning(data: Observations, profiles: Sequence[Profile]) -> float:
    """For some profiles `with_values`: the log density of their raw samples, less the log probability of the counts."""
    if data.kind != "samples":
        return 0.0
    counts = np.stack([profile.values for profile in profiles])
    bin_size = math.prod(data.lengths) / counts.shape[1]
    return float((gammaln(counts + 1) - counts * math.log(bin_size)).sum())


def binned(data: Observations, counts: Sequence[int]) -> tuple[tuple[float, ...], tuple[Profile, ...]]:
    """The bins' widths, and the profiles as counts in about `counts` bins along each axis."""
    bins = [_bins(data, axis, count) for axis, count in enumerate(counts)]
    shape = [count for count, _ in bins]
    starts = np.array([start for _, start in bins])
    widths = np.array(data.lengths) / shape
    centres = starts + widths * (np.indices(shape).reshape(len(shape), -1).T + 0.5)
    profiles = []
    for profile in data.profiles:
        index = np.floor((profile.points - starts) / widths).astype(int)
        flat = np.ravel_multi_index(tuple(index.T), shape, mode="wrap" if data.boundary == "periodic" else "clip")
        x = centres if data.dims > 1 else centres[:, 0]
        profiles.append(replace(profile, x=x, y=np.bincount(flat, minlength=len(centres)) * 1.0))
    return (*widths.tolist(), *data.across), tuple(profiles)


def _bins(data: Observations, axis: int, count: int) -> tuple[int, float]:
    """The number of bins and their first edge. Rounded samples get bins that each hold equally many possible values."""
    values = np.unique(np.concatenate([np.unique(p.points[:, axis]) for p in data.profiles]))
    period = data.lengths[axis]
    step = float(np.diff(values).min()) if len(values) > 1 else 0.0
    possible = round(period / step) if step > period * 1e-5 else 0
    if possible >= 8:
        index = (values - values[0]) * possible / period
        divisors = [bins for bins in range(8, min(possible, 2 * count) + 1) if possible % bins == 0]
        if divisors and np.abs(index - index.round()).max() < 1e-3 and divisors[-1] >= min(possible, count // 2):
            start = values[0] - period / possible / 2 if data.boundary == "periodic" else data.origins[axis]
            return min(divisors, key=lambda bins: abs(math.log(bins / count))), start
    return count, data.origins[axis]
