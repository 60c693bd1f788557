"""Each profile beside what the fit expects for it."""

import math
from dataclasses import dataclass

import numpy as np

from upde.assessment.result import Fit
from upde.data.binning import binned


@dataclass(frozen=True)
class Prediction:
    """`observed` and `expected` at the positions `x`, the expected `curve` on the fit's grid, and the noise at x.

    All are in the data's units; raw samples are counted in bins.
    """

    name: str
    x: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    curve: np.ndarray
    noise: np.ndarray


def predictions(fit: Fit) -> list[Prediction]:
    """One for each profile."""
    data, grid = fit.data, fit.grid
    widths, profiles = data.bin_widths, data.profiles
    if data.kind == "samples":
        typical = float(np.median([len(profile.x) for profile in profiles]))
        widths, profiles = binned(data, [int(np.clip(1.5 * typical ** (1 / (1 + data.dims)), 12, 90))] * data.dims)
    shifts = ((np.arange(8) - 3.5) / 8 if data.dims == 1 and data.kind != "density" else np.zeros(1))[
        :, None, None
    ] * widths
    found, stencil, places = [], None, None
    for i, profile in enumerate(profiles):
        if stencil is None or places is None or not np.array_equal(places, profile.x):
            stencil, places = grid.stencil(grid.tensor(profile.points + shifts)), profile.x
        curve = fit.fitted.states[i] * fit.fitted.totals[i] * (math.prod(widths) or 1)
        expected = stencil(grid.tensor(curve)).mean(0).cpu().numpy()
        noise = np.full_like(expected, fit.fitted.noise[i]) if profile.sigma is None else profile.sigma
        noise = noise if data.kind == "density" else np.sqrt(noise * expected.clip(min=0.25))
        found.append(Prediction(profile.name, profile.x, profile.values, expected, curve, noise))
    return found
