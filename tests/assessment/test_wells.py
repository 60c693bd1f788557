"""Whole drug experiments. `make bench-answers` measures the rates, of which each test is one draw."""

import numpy as np
import pytest

import upde
from experiments.benchmarks import answers
from experiments.benchmarks.wells import Treatment

pytestmark = pytest.mark.slow


def test_slowed_cells_that_barely_change_are_not_taken_for_frozen_ones():
    found = answers.drug(Treatment(), Treatment(diffusivity=80), seed=107)
    assert [found[key] for key in ("D_changed", "kappa_changed", "kappa_held")] == [True, False, True]
    assert found["median_D_factor"] < 5  # The interval of a frozen D spans decades.
    assert found["attraction"]
    assert found["reach_held_within_3"]
    assert found["median_forecast_error"] < 0.4 * found["median_unchanged_error"]
    assert found["forecast_coverage"] > 0.8


def test_a_drug_that_abolishes_the_attraction_hides_neither_it_nor_the_change():
    found = answers.drug(Treatment(), Treatment(attraction=0), seed=100)
    assert [found[key] for key in ("attraction", "kappa_changed", "D_changed")] == [True, True, False]


def fitted(path, boundary="periodic", **terms):
    data = upde.read(path, condition="Treatment", boundary=boundary)
    grid = (upde.Torus if boundary == "periodic" else upde.Interval)(80, data.period)
    return upde.fit(upde.Objective(upde.AggregationDiffusion(grid, W=upde.Kernel(upde.MLP()), **terms), data), starts=1)


def test_a_halved_attraction_between_walls(shared):
    fit = fitted(shared / "faults/files/weaker_attraction.csv", "walls", kappa="per_condition")
    ((low, high),) = (contrast.interval for contrast in fit.contrasts)
    assert low < 0.5 < high < 0.7
    assert fit.interaction.reach == pytest.approx(60 * np.sqrt(2 * np.log(10)), rel=0.1)
    assert upde.forecast(fit, 72)[1].u.max(1)[[0, -1]] == pytest.approx([270, 300], rel=0.07)


def test_a_change_of_d_is_not_passed_off_as_one_of_kappa(shared):
    fit = fitted(shared / "faults/files/slower_cells.csv", kappa="per_condition")
    assert (fit.rivals[0].name, fit.rivals[0].outcome) == ("D per condition", "preferred")
    assert {contrast.name: contrast.changed for contrast in fit.contrasts} == {"kappa": False, "D": True}


def test_cells_that_only_wander(shared):
    found = fitted(shared / "faults/files/no_interaction.csv").interaction
    assert (found.kind, np.isfinite(found.depth_interval[1])) == ("none detected", True)
