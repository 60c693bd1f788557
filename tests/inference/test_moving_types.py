"""Fits to individuals with a persistence, of several types, in space, or in a round dish."""

from dataclasses import replace

import numpy as np
import pytest

import upde
from experiments.benchmarks import individuals as bench
from experiments.benchmarks.swarms import Swarm, as_table
from upde.errors import AccuracyWarning
from upde.losses.individuals import budget

WALKERS = Swarm(20, 200.0, dims=1, periodic=True, pair=np.zeros_like, reach=1.0, persistence=3.0, drift=(0.4,))


def bump(r):
    return 1.5 * np.exp(-((r / 4) ** 2))


def fit(table, swarm, reading=None, **terms):
    data = upde.read(table, period=swarm.side, **(reading or {}))
    model = upde.AggregationDiffusion(upde.Torus(32, swarm.side), **terms)
    return upde.fit(upde.Objective(model, data), starts=1)


def walks(swarm, seed=0):
    return as_table(swarm.movie(seed, frames=250, substeps=6, skip=10))


def test_the_movement_comes_first_with_its_units():
    table = walks(WALKERS)
    found = fit({"time_s": table["t"], "track": table["track"], "x (µm)": table["x"]}, WALKERS)
    (movement,) = found.movement
    assert movement.persistence_interval[0] < 3 < movement.persistence_interval[1]
    assert movement.speed_interval[0] < (2 / 3) ** 0.5 < movement.speed_interval[1]
    assert movement.drift_interval[0][0] < 0.4 < movement.drift_interval[0][1]
    first, second = found.statements()[:2]
    assert [part in first for part in ("Movement: D = ", "µm²/s", "persistence time", "µm/s")] == [True] * 4
    assert "moving stage" in second


@pytest.mark.parametrize("key", ["persistence", "drift"])
def test_what_is_wrongly_denied_is_rejected_with_the_key_that_mends_it(key):
    found = fit(walks(replace(WALKERS, persistence=3.0 * (key != "drift"), drift=(1.5,))), WALKERS, **{key: 0})
    assert found.rejected
    assert f"set {key}=auto" in found.test.reason


def test_a_drug_that_halves_the_persistence_changes_the_speed_and_not_the_drift():
    swarms = [WALKERS] * 3 + [replace(WALKERS, persistence=1.5)] * 3
    tables = [walks(swarm, seed) for seed, swarm in enumerate(swarms)]
    table = {name: np.concatenate([one[name] for one in tables]) for name in tables[0]}
    movies = np.arange(6).repeat(len(tables[0]["t"]))
    found = fit(
        table | {"movie": movies, "condition": np.where(movies < 3, "control", "drug")}, WALKERS, {"kind": "tracks"}
    )
    contrasts = {contrast.name: (contrast.ratio, contrast.changed) for contrast in found.contrasts}
    assert contrasts == {
        "D": (pytest.approx(1, rel=0.1), False),
        "persistence": (pytest.approx(0.5, rel=0.1), True),
        "speed": (pytest.approx(2**0.5, rel=0.05), True),
        "drift": (pytest.approx(1, rel=0.2), False),
    }


@pytest.mark.parametrize(
    ("terms", "message"),
    [({"persistence": -1}, "persistence must be"), ({"drift": "left"}, "drift must be"), ({"drift": [1, 2]}, "1 axes")],
)
def test_a_movement_that_cannot_be_meant_is_refused(terms, message):
    with pytest.raises(upde.InputError, match=message):
        fit(walks(WALKERS), WALKERS, **terms)


@pytest.mark.slow
def test_types_are_told_apart_and_a_rare_one_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(budget, "MOST_CONTROLS", 8)
    swarm = Swarm(8, 40.0, dims=1, periodic=True, felt=((bump, np.zeros_like), (np.zeros_like, bump)))
    table = as_table(swarm.snapshots(0, 300))
    types = np.array(["on", "off"], dtype=object)[swarm.types[table.pop("track")]]
    types[::100] = "a/stray"
    with pytest.warns(AccuracyWarning, match="Too few pairs of 'a/stray' with each other"):
        found = fit(table | {"type": types}, swarm, {"kind": "positions", "type": "type"}, W=upde.Kernel(upde.MLP()))
    kinds = {pair.types: found.interactions[pair.kernel].kind for pair in found.pairs if "a/stray" not in pair.types}
    assert kinds == {
        (own, other): "repulsion" if own == other else "none detected"
        for own in ("on", "off")
        for other in ("on", "off")
    }
    opened = upde.load(upde.save(found, tmp_path / "run"))
    assert opened.statements() == found.statements()
    assert (list(opened.modules), list(opened.model.terms)) == (list(found.modules), list(found.model.terms))
    assert (tmp_path / "run/pair.csv").read_text().startswith("type,other,r,U,lower,upper,force")


@pytest.mark.slow
def test_a_chase_is_found_and_named():
    felt = ((np.zeros_like, lambda r: -bump(r) / 2), (bump, np.zeros_like))
    swarm = Swarm(10, 60.0, dims=1, periodic=True, felt=felt, D=0.5, reach=15.0)
    table = as_table(swarm.movie(0, frames=3000, substeps=3))
    table["type"] = np.array(["fox", "hare"])[swarm.types[table["track"]]]
    found = fit(table, swarm, {"type": "type"}, W=upde.Kernel(upde.MLP()))
    (asymmetry,) = found.asymmetries
    assert asymmetry.interval[0] < -1.5 * bump(asymmetry.distance) < asymmetry.interval[1]
    assert any("fox chases hare" in line for line in found.statements())
    assert [found.scalars[one.rate].value for one in found.movement] == pytest.approx([0.5, 0.5], rel=0.08)


@pytest.mark.slow
def test_persistent_individuals_in_space_show_their_potential():
    found = bench.ROWS["persistent, in space"](0)
    assert found["error"] < 0.2
    assert max(found["error_D"], found["error_persistence"]) < 0.05
    assert not found["rejected"]


@pytest.mark.slow
def test_the_corners_around_a_dish_are_no_attraction():
    points = 100 * np.random.default_rng(0).random((700, 2))
    x, y = points[np.linalg.norm(points - 50, axis=1) < 50].T
    data = upde.read({"x": x, "y": y}, kind="positions")
    model = upde.AggregationDiffusion(upde.Rectangle(16, data.period), W=upde.Kernel(upde.MLP()))
    found = upde.fit(upde.Objective(model, data), starts=1)
    assert (found.interaction.kind, found.rejected, found.test.rough) == ("none detected", False, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "D", "persistence", "drift"),
    [("t_cells", 0.48, 52, (-0.002, -0.005)), ("neutrophils", 0.46, 32, (0.049, -0.050))],
)
def test_real_immune_cells_move_as_an_independent_likelihood_says(command, shared, name, D, persistence, drift):
    run = command("train", f"data.path={shared}/data/tracks/{name}.csv", "grid.points=16", "out=run")
    assert not run.summary["fit_test"]["rejected"]
    assert [run.summary["D"], run.summary["persistence"]] == pytest.approx([D, persistence], rel=0.2)
    assert run.summary["drift"] == pytest.approx(drift, abs=0.01)
    assert upde.load(run.folder).statements() == run.summary["statements"]
