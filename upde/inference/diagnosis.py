"""What the data are, before any fit: exact or noisy, and what each profile's total is."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from upde.data import Observations
from upde.data.gridding import as_given, on_grid
from upde.data.series import find_series
from upde.data.visible_noise import MISFIT_LIMIT, NOISE_LIMIT, SHARP_LIMIT, visible_noise
from upde.errors import InputError
from upde.inference.first_snapshots import with_chosen_initial, with_first_snapshots
from upde.inference.smoothing import Smoothed, smooth
from upde.losses.linear_system import LinearSystem
from upde.losses.residuals import LinearResidual, PdeResidual, Residual
from upde.models import Model
from upde.models.calibration import movable_functions, with_first_limits, with_sizes
from upde.models.totals import describe_trend, find_trend, relative_masses, require_equal_totals
from upde.parameters.layout import Layout
from upde.terms import Scales

MAX_POINTS = {1: 16_384, 2: 128}
MAX_NOISY_POINTS = {1: 1024, 2: 128}
"""On each axis, on a line and on a plane. Noisy data need dense matrices of the grid's size."""

HEADROOM = 1.25
"""A fitted state may pass the smoothed data's peak, so a function of the density reaches this many times as far."""

ROUNDING = 1e-10
"""The least error of an equation, relative to the data: that of a solver's output."""

OVERDETERMINED = 3
"""Real noise would not solve this many times as many equations as there are unknowns."""


@dataclass(frozen=True)
class Diagnosis:
    """Each profile is divided by its entry in `totals`. `noise` is the most that any shows, relative to its size.

    Data that show noise have been `smoothed`. Totals may change in time by the factor `growth`, as the model's cannot.
    """

    layout: Layout
    data: Observations
    totals: np.ndarray
    noise: float
    smoothed: Smoothed | None = None
    growth: float = 1.0

    @property
    def noise_free(self) -> bool:
        """Whether the data show no noise. They may still miss the equation."""
        return self.noise < NOISE_LIMIT

    @property
    def exact(self) -> bool:
        """Whether the data show no noise, and some functions make them steady states."""
        return self.noise_free and self.system.misfit < MISFIT_LIMIT * self.amplification**0.5

    @cached_property
    def states(self) -> Tensor:
        """The observed states on the grid, with unit mass if the model has it."""
        model, grid = self.layout.model, self.layout.model.grid
        return (on_grid(self.data, grid) / grid.field(grid.tensor(self.totals))).reshape(-1, *model.state_shape)

    @cached_property
    def smoothed_data(self) -> Smoothed:
        """The same as `smoothed`, but for data without noise too."""
        return self.smoothed or _smooth(self.layout.model, self.data)

    @cached_property
    def equation(self) -> Residual:
        """The steady-state equation at the observed states, in its most nearly linear form."""
        return (LinearResidual if self.layout.model.has("linear_residual") else PdeResidual)(self.layout, self.states)

    @cached_property
    def system(self) -> LinearSystem:
        """That equation as a linear system."""
        return LinearSystem.of(self.equation)

    def row_error(self, misfit: float, amplification: float) -> float:
        """How far a row of a system may be off: by its share of the `misfit`, by the data's noise, or by the scheme's
        error.
        """
        from_noise = amplification * self.noise / self.layout.model.grid.size**0.5
        return max(misfit, from_noise if math.isfinite(from_noise) else 0, self._scheme_error)

    @property
    def _scheme_error(self) -> float:
        """Finite volumes get even one whole wave wrong by (k h)² / 12. A free function can hide that error."""
        model = self.layout.model
        return ROUNDING if model.posing is None else (2 * math.pi / min(model.grid.shape)) ** 2 / 12

    @property
    def amplification(self) -> float:
        """By how much that system magnifies noise: not at all, unless it takes second derivatives."""
        model = self.layout.model
        return 1.0 if model.has("linear_residual") else (max(model.grid.shape) / 3) ** 2

    @property
    def reason(self) -> str:
        """Why the data need the objective that `auto` gives them."""
        if self.exact:
            return "the data are exact densities"
        if reason := self.data.why_not_exact:
            return reason
        if self.noise_free:
            return "the data show no noise, but no functions make them exact steady states"
        return "the data are not exact"


def diagnose(model: Model, data: Observations, *, by_residual: bool = False) -> Diagnosis:
    """Raises `InputError` if there is nothing to learn, the grid is too large, or the totals need explaining.

    A fit `by_residual` takes data that show no noise as they are, even if they are not exact.
    """
    require_fit_grid(model)
    noise = visible_noise(data)
    if model.posing is not None:  # Smoothing must know whether states are positive, and exact data are never smoothed.
        shown = (on_grid if noise < SHARP_LIMIT else as_given)(data, model.grid)
        model = _in_units(model, data, shown.reshape(-1, *model.state_shape))
    layout = Layout(model, [data])
    if noise < SHARP_LIMIT and (model.posing is not None or not model.adapts_to_data):
        diagnosis = _without_noise(layout, data, noise)
        if diagnosis.exact or (diagnosis.noise_free and by_residual):
            require_equal_totals(model, data, diagnosis.totals, np.zeros(len(data)), trend="")
            return diagnosis
        noise = diagnosis.noise
    smoothed = _smooth(model, data)
    if any(smoothed.outliers) or smoothed.channels[0].noise.fitted_correlation() is not None:
        noise = math.inf  # Both escape the look at high differences.
    if not by_residual:
        marked = (
            replace(profile, outliers=places) for profile, places in zip(data.profiles, smoothed.outliers, strict=True)
        )
        data = replace(data, profiles=tuple(marked))
    data = with_chosen_initial(model, data, smoothed)
    smoothed = with_first_snapshots(model, data, smoothed)
    if model.adapts_to_data:
        layout = Layout(_in_units(model, data, model.decode(smoothed.level.unflatten(-1, model.state_shape))), [data])
    else:
        layout = Layout(model, [data])
    if model.adapts_to_data and data.kind == "counts" and (note := _unit_of_density(data)) not in data.notes:
        data = replace(data, notes=(*data.notes, note))
    growth = find_trend(model, layout.series, smoothed.totals, smoothed.errors)
    if (trend := describe_trend(growth)) and trend not in data.warnings:
        data = replace(data, warnings=(*data.warnings, trend))
    diagnosis = _with_totals(Diagnosis(layout, data, smoothed.totals, noise, smoothed, growth))
    require_equal_totals(model, data, diagnosis.totals, smoothed.errors, trend)
    return diagnosis


def _unit_of_density(data: Observations) -> str:
    size = math.prod(data.bin_widths)
    per = "length" if len(data.bin_widths) == 1 else "area"
    return f"The density u is a count per unit of {per}: a bin that holds 100 has u = {100 / size:.3g}."


def _in_units(model: Model, data: Observations, states: Tensor) -> Model:
    """The model in the units of data that show these states."""
    durations = [series.times[-1] - series.times[0] for series in find_series(data, model.components)]
    scales = Scales(max(model.grid.lengths), float(np.mean(durations or 0)), HEADROOM * float(states.abs().max()))
    if model.posing is None:
        return model.in_units(scales)
    if not durations and model.depends_on_time:
        raise InputError("This equation depends on the time, and the data have none. Name its column with data.time.")
    times = states.new_tensor([profile.time or 0.0 for profile in data.leaders(model.components)])
    return with_first_limits(
        with_sizes(model, scales, data), states, times, movable_functions(model, states_are_seen=True)
    )


def _smooth(model: Model, data: Observations) -> Smoothed:
    """`smooth`, within the limit on the grid."""
    _require_points(model, MAX_NOISY_POINTS, "Data that are not exact steady states take")
    return smooth(data, model)


def _without_noise(layout: Layout, data: Observations, noise: float) -> Diagnosis:
    """Sharp peaks can pass for noise, so the equation gets a chance to show that there is none."""
    grid = layout.model.grid
    totals = grid.integrate(on_grid(data, grid)).cpu().numpy()
    diagnosis = _with_totals(Diagnosis(layout, data, totals, noise))
    if diagnosis.noise_free:
        return diagnosis
    overdetermined = diagnosis.states.numel() >= OVERDETERMINED * len(diagnosis.system.target)
    return replace(diagnosis, noise=min(noise, diagnosis.system.misfit)) if overdetermined else diagnosis


def _with_totals(diagnosis: Diagnosis) -> Diagnosis:
    """With the totals taken as the model and `data.mass` say."""
    model, data = diagnosis.layout.model, diagnosis.data
    if data.mass == "relative":
        return replace(diagnosis, layout=Layout(model, [data], relative_masses(model, data, diagnosis.totals)))
    return diagnosis if model.unit_mass else replace(diagnosis, totals=np.ones(len(data)))


def require_fit_grid(model: Model) -> None:
    """Refuse a grid that is too fine for any data."""
    _require_points(model, MAX_POINTS, "A fit takes")


def _require_points(model: Model, limits: dict[int, int], what: str) -> None:
    if max(model.grid.shape) > (limit := limits[model.grid.dims]):
        raise InputError(f"{what} at most grid.points={limit}.")
