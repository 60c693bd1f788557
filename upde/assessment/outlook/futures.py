"""Evolve a fit's scenarios: its estimate and its joint posterior draws, all at once."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from upde.analysis.evolution import evolve_under
from upde.assessment.answers import Scenarios
from upde.assessment.result import Fit
from upde.data.series import Series, all_series
from upde.errors import AccuracyWarning
from upde.parameters.landscapes import known_potentials
from upde.terms.tables import at_time

TOLERANCE, TAIL = 1e-5, 1e-3
"""The time steps' local error, and the share of a spectrum that the grid may cut off. Both are far below any band."""


@dataclass(frozen=True)
class ScenarioEvolution:
    """The first scenario is the estimate. A fit that has no bands, or was stored without its draws, has no other."""

    fit: Fit

    @cached_property
    def series(self) -> list[Series]:
        """The fitted time series, of snapshots or of readings."""
        return all_series(self.fit.data, self.fit.model.components)

    @cached_property
    def _scenarios(self) -> Scenarios:
        if self.fit.scenarios is not None:
            return self.fit.scenarios
        fit, model = self.fit, self.fit.model
        states = fit.profiles.states.reshape(-1, *model.state_shape)
        totals = fit.profiles.totals.reshape(len(states), -1)
        return Scenarios(
            tables={name: number.per_profile[None] for name, number in fit.scalars.items() if name in model.terms},
            first=states[None, [series.states.start for series in self.series]],
            last=states[None, [series.states.stop - 1 for series in self.series]],
            totals=np.array([[totals[series.states.stop - 1] for series in self.series]]),
        )

    @cached_property
    def _potentials(self) -> dict[str, Tensor]:
        return known_potentials(self.fit.model, self.fit.data)

    def tables(self, states: Sequence[int]) -> dict[str, Tensor]:
        """The model's tables, with one for each scenario where it is learned, for some states of one condition."""
        fit = self.fit
        place = int(self.fit.conditions.groups[states[0]])
        tables = fit.model_under(fit.conditions.names[place]).tabulate()
        for name, drawn in self._scenarios.tables.items():
            of_series = drawn[:, states].mean(1) if name in fit.scalars else drawn[:, min(place, drawn.shape[1] - 1)]
            tables[name] = fit.grid.tensor(of_series)
        return tables

    def of_series(self, index: int, times: np.ndarray) -> Tensor:
        """One series' amounts (scenarios, times, species, nodes), from its last state or, before that, its first."""
        series = self.series[index]
        scenarios = self._scenarios
        grid = self.fit.grid
        onward = times[0] >= series.times[-1]
        start, states = (series.times[-1], scenarios.last) if onward else (series.times[0], scenarios.first)
        u = self.evolved(self._tables_of_well(series.states.start), grid.tensor(states[:, index]), start, times)
        return u * grid.tensor(scenarios.totals[:, index])[:, None, :, None]

    def of_readings(self, index: int, columns: Sequence[str], times: np.ndarray) -> dict[str, Tensor]:
        """What these columns would measure (scenarios, times, points) in one series of readings, evolved likewise."""
        model, readings = self.fit.model, self.fit.readings
        assert model.posing is not None
        assert readings is not None
        tables = self._tables_of_well(index)
        begin, end = readings.times[index, [0, -1]].tolist()
        start, ends = (end, self._scenarios.last) if times[0] >= end else (begin, self._scenarios.first)
        u = self.evolved(tables, model.grid.tensor(ends[:, index]), start, times)
        states = u.transpose(0, 1).reshape(len(times), len(u), *model.state_shape)
        fields = model.posing.observe(columns, states, at_time(tables, model.grid.tensor(times)[:, None]))
        return {column: field.reshape(len(times), len(u), -1).transpose(0, 1) for column, field in fields.items()}

    def _tables_of_well(self, state: int) -> dict[str, Tensor]:
        tables = self.tables([state])
        for name, factors in self._scenarios.factors.items():
            of_well = self.fit.grid.tensor(factors[:, state])
            tables[name] = tables[name] * of_well.view(-1, *[1] * (tables[name].ndim - 1))
        return tables | {name: tables[name] + potential[state] for name, potential in self._potentials.items()}

    def evolved(self, tables: dict[str, Tensor], u: Tensor, start: float, times: np.ndarray) -> Tensor:
        """The states (scenarios, times, species, nodes) that follow u, which is one state or one for each."""
        model = self.fit.model
        u = u.expand(len(self._scenarios.first), *model.state_shape)
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # One wild draw would raise it.
            durations = model.grid.tensor(times - start)
            states = evolve_under(model, tables, u, durations, tol=TOLERANCE, tail=TAIL, start=start).u
        return states.transpose(0, 1).reshape(len(u), len(times), model.components, -1)


def central_and_band(scenarios: Tensor) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The estimate's values, and the ends of a pointwise 95% band that holds them, if there are draws."""
    central = scenarios[0].cpu().numpy()
    draws = scenarios[1:].cpu().numpy()
    if not len(draws):
        return central, None, None
    low, high = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    return central, np.minimum(low, central), np.maximum(high, central)
