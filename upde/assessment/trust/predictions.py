"""Each profile beside what the fit expects for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from upde.assessment.result import Fit
from upde.data import Observations, Profile
from upde.data.binning import with_values
from upde.measurement.imaging import compose_operator, image_on_grid
from upde.measurement.links import IdentityLink
from upde.measurement.noise import noise_model_of
from upde.measurement.operators import Operator, Sampling
from upde.models import Model
from upde.parameters.instrument import Instrument


@dataclass(frozen=True)
class Prediction:
    """`observed` and `expected` at the positions `x`, the expected `curve` on the fit's grid, and the noise at x.

    All are in the data's units; raw samples are counted in bins. The fit gave no weight to the `outliers`.
    Readings have `times`, and their `curve` is empty.
    """

    name: str
    x: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    curve: np.ndarray
    noise: np.ndarray
    outliers: np.ndarray
    times: np.ndarray | None = None

    @property
    def kept(self) -> np.ndarray:
        """`observed`, with NaN for the outliers, so that they do not set the scale of a plot."""
        return np.where(self.outliers, np.nan, self.observed)


def as_shown(data: Observations) -> tuple[Sequence[float], Sequence[Profile]]:
    """The widths of the bins, or zeros, and the profiles. Raw samples are counted in bins."""
    return with_values(data, _shown_bins(data))


def instrument_of(fit: Fit, species: int) -> Instrument:
    """The fitted instrument through which one species was seen. Only the background differs between species."""
    instrument = {name: fit.grid.tensor(sizes) for name, sizes in fit.profiles.instrument.items()}
    if (background := instrument.get("background")) is not None:
        instrument["background"] = background[species % len(background), None]
    return instrument


def observation_operator(fit: Fit, profile: Profile, widths: Sequence[float], instrument: Instrument) -> Operator:
    """The operator that takes amounts on the grid to what is expected at the profile's positions."""
    order = (fit.equation or Model).stencil_nodes
    return compose_operator(
        Sampling.at(fit.grid, IdentityLink(), fit.grid.tensor(profile.points)[None], widths, order), instrument
    )


def noise_at(data: Observations, profile: Profile, level: float, expected: np.ndarray) -> np.ndarray:
    """The standard deviation of each of a profile's values: as given, or else by the fitted `level` of its noise."""
    return noise_model_of(data).deviation(level, expected) if profile.sigma is None else profile.sigma


def predictions(fit: Fit) -> list[Prediction]:
    """One for each profile."""
    if fit.readings is not None:
        parts = zip(fit.data.profiles, fit.readings.expected, fit.readings.noise, strict=True)
        return [_of_readings(fit.data, *of_profile) for of_profile in parts]
    data, grid, fitted = fit.data, fit.grid, fit.profiles
    widths, profiles = as_shown(data)
    found = []
    operator = None
    known = None
    for place, profile in enumerate(profiles):
        instrument = instrument_of(fit, place)
        amounts = grid.tensor(fitted.states[place] * fitted.totals[place])[None]
        key = profile.x.tobytes(), [size.tolist() for size in instrument.values()]
        if operator is None or key != known:
            operator = observation_operator(fit, profile, widths, instrument)
            known = key
        expected = operator.mean(amounts)[0].cpu().numpy()
        noise = noise_at(data, profile, fitted.noise[place], expected)
        seen = image_on_grid(grid, amounts, instrument)
        curve = (seen[0] * (math.prod(widths) or 1) + instrument.get("background", 0)).cpu().numpy()
        outliers = np.isin(np.arange(len(profile.x)), profile.outliers)
        found.append(Prediction(profile.name, profile.x, profile.values, expected, curve, noise, outliers))
    return found


def _of_readings(data: Observations, profile: Profile, expected: np.ndarray, level: float) -> Prediction:
    noise = noise_at(data, profile, level, expected)
    no_outliers = np.zeros(len(expected), dtype=bool)
    return Prediction(profile.name, profile.x, profile.values, expected, np.zeros(0), noise, no_outliers, profile.times)


def _shown_bins(data: Observations) -> list[int]:
    """The square-root rule for a histogram, within what a small plot can show."""
    typical = float(np.median([len(profile.x) for profile in data.profiles]))
    return [int(np.clip(1.5 * typical ** (1 / (1 + data.dims)), 12, 90))] * data.dims
