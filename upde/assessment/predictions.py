"""Each profile beside what the fit expects for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from upde.assessment.result import Fit
from upde.data import Observations, Profile
from upde.data.binning import binned
from upde.measurement.blocks import noise_model_of
from upde.measurement.links import IdentityLink
from upde.measurement.operators import Sampling
from upde.models import Model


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


def as_shown(data: Observations) -> tuple[Sequence[float], Sequence[Profile]]:
    """The widths of the bins, or zeros, and the profiles. Raw samples are counted in bins."""
    return (data.bin_widths, data.profiles) if data.kind != "samples" else binned(data, _shown_bins(data))


def measuring(fit: Fit, profile: Profile, widths: Sequence[float]) -> Sampling:
    """The operator that takes amounts on the grid to what is expected at the profile's positions."""
    order = (fit.equation or Model).stencil_nodes
    return Sampling.at(fit.grid, IdentityLink(), fit.grid.tensor(profile.points)[None], widths, order)


def noise_at(data: Observations, profile: Profile, level: float, expected: np.ndarray) -> np.ndarray:
    """The standard deviation of each of a profile's values: as given, or else by the fitted `level` of its noise."""
    return noise_model_of(data).deviation(level, expected) if profile.sigma is None else profile.sigma


def predictions(fit: Fit) -> list[Prediction]:
    """One for each profile."""
    data, grid = fit.data, fit.grid
    widths, profiles = as_shown(data)
    found, operator, places = [], None, None
    for profile, state, total, level in zip(
        profiles, fit.fitted.states, fit.fitted.totals, fit.fitted.noise, strict=True
    ):
        if operator is None or places is None or not np.array_equal(places, profile.x):
            operator, places = measuring(fit, profile, widths), profile.x
        expected = operator.mean(grid.tensor(state * total)[None])[0].cpu().numpy()
        noise = noise_at(data, profile, level, expected)
        curve = state * total * (math.prod(widths) or 1)
        found.append(Prediction(profile.name, profile.x, profile.values, expected, curve, noise))
    return found


def _shown_bins(data: Observations) -> list[int]:
    """The square-root rule for a histogram, within what a small plot can show."""
    typical = float(np.median([len(profile.x) for profile in data.profiles]))
    return [int(np.clip(1.5 * typical ** (1 / (1 + data.dims)), 12, 90))] * data.dims
