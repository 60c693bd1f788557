"""Fits to the positions and tracks of individuals from an independent simulator, and to public patterns."""

from dataclasses import replace

import numpy as np
import pytest

import upde
from experiments.benchmarks import individuals as bench
from experiments.benchmarks.swarms import Swarm, as_table
from upde.losses.individuals import budget

FILE = Swarm(8, 40.0, dims=1, periodic=True, pair=lambda r: -1.2 * np.exp(-((r / 4) ** 2)), D=0.5)
WELL = np.linspace(1, 12, 23)


@pytest.fixture(autouse=True)
def _few_controls(monkeypatch, request):
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(budget, "MOST_CONTROLS", 8)


@pytest.fixture(scope="module")
def movie():
    return replace(FILE, pair=lambda r: FILE.pair(r) / 2).movie(0, frames=6000, substeps=2)


@pytest.fixture(scope="module")
def snapshots():
    return as_table(replace(FILE, pair=lambda r: FILE.pair(r) / 2).snapshots(0, 300))


def fit(table, kind, starts=1, **terms):
    data = upde.read(table, kind=kind, period=40)
    model = upde.AggregationDiffusion(upde.Torus(64, 40), **{"W": upde.Kernel(upde.MLP())} | terms)
    return upde.fit(upde.Objective(model, data), starts=starts)


def error(found):
    true = FILE.pair(WELL) / 2
    return np.linalg.norm(np.interp(WELL, found.pair.r, found.pair.U) - true) / np.linalg.norm(true)


def test_positions_show_the_kernel_and_W_is_the_count_times_U(snapshots):
    found = fit(snapshots, "positions")
    assert (found.method, found.interaction.kind, found.rejected) == ("gp", "clustering", False)
    assert error(found) < 0.25
    kernel, pair = found.functions["W"], found.pair
    total = 8 * np.interp(np.abs(kernel.x), pair.r, pair.U)
    assert kernel.effective == pytest.approx(total - total.mean(), abs=1e-9)
    assert pair.force[1:-1] == pytest.approx((pair.U[:-2] - pair.U[2:]) / (2 * pair.r[1]))
    assert (pair.U[-1], found.scalars["D"].learned) == (0, False)
    assert found.correlation.observed[0] > 1.3


@pytest.mark.slow
def test_a_family_has_its_parameters_and_the_wrong_kernel_is_rejected(snapshots):
    found = fit(snapshots, "positions", starts=2, W=upde.Kernel("gaussian", w="learn"))
    assert found.method == "multistart"
    assert found.scalars["W.w"].interval[0] < 4 < found.scalars["W.w"].interval[1]
    assert found.scalars["kappa"].interval[0] < 8 * 0.6 * 4 * np.pi**0.5 < found.scalars["kappa"].interval[1]
    known = fit(snapshots, "positions", W=upde.Kernel("gaussian", w=4))
    assert known.kappa == pytest.approx(found.kappa, rel=0.2)
    wrong = fit(snapshots, "positions", W=upde.Kernel("gaussian", w=0.7))
    assert wrong.rejected
    assert "W=mlp" in wrong.test.reason


def test_tracks_with_errors_gaps_and_ends_show_U_and_D(movie):
    rng = np.random.default_rng(0)
    table = as_table(movie + 0.7 * rng.standard_normal(movie.shape))
    table["track"] = table["track"] + 8 * ((table["t"] + 9 * table["track"]) // 70)
    seen = rng.random(len(table["t"])) > 0.05
    found = fit({name: item[seen] for name, item in table.items()}, "tracks", W=upde.Kernel(upde.MLP(), range=10))
    assert not found.rejected
    assert error(found) < 0.3
    assert bench.of_pair(found, replace(FILE, pair=lambda r: FILE.pair(r) / 2), WELL[WELL < 9])["coverage"] > 0.8
    assert found.scalars["D"].value == pytest.approx(0.5, rel=0.07)
    assert found.flaws["localisation"].size == pytest.approx(0.7, rel=0.1)


def test_rounded_positions_show_no_attraction_and_a_monotone_kernel_no_repulsion():
    x = replace(FILE, pair=lambda r: -FILE.pair(r)).snapshots(0, 150)
    assert fit(as_table(x.round() % 40), "positions").interaction.kind == "repulsion"
    assert fit(as_table(x), "positions", W=upde.Kernel(upde.MLP(), monotone=True)).rejected


def test_a_lone_individual_shows_its_landscape():
    alone = replace(FILE, count=1, landscape=lambda x: np.cos(np.pi * x[..., 0] / 20))
    found = fit(as_table(alone.snapshots(0, 600)), "positions", W=None, V=upde.Potential(upde.MLP()))
    assert np.std(found.functions["V"].values - np.cos(np.pi * found.functions["V"].x / 20)) < 0.2
    assert not found.rejected


@pytest.mark.slow
def test_a_landscape_is_no_interaction_and_is_found_unasked():
    swarm = replace(FILE, pair=np.zeros_like, landscape=lambda x: np.cos(np.pi * x[..., 0] / 20))
    table = as_table(swarm.snapshots(0, 400, sweeps=12))
    found = fit(table, "positions", V=upde.Potential(upde.MLP()))
    assert (found.interaction.kind, found.rejected) == ("none detected", False)
    assert np.std(found.functions["V"].values - np.cos(np.pi * found.functions["V"].x / 20)) < 0.15
    unasked = fit(table, "positions")
    assert (unasked.interaction.kind, unasked.rivals[0].name, unasked.rivals[0].outcome) == (
        "none detected",
        "landscape",
        "preferred",
    )


@pytest.mark.parametrize(
    ("x", "kind", "terms", "message"),
    [
        (np.arange(6.0).reshape(2, 3, 1), "positions", {}, "Too few pairs: only 6"),
        (np.arange(39.0).reshape(1, -1, 1), "positions", {"W": upde.Kernel(upde.MLP(), range=0.01)}, "Too few pairs"),
        (np.arange(38.0).reshape(2, -1, 1), "tracks", {}, "3 frames in a row"),
        (np.random.default_rng(0).normal(20, 1, (30, 9, 1)), "tracks", {}, "do not move by more"),
    ],
)
def test_data_that_cannot_show_an_interaction_are_refused(x, kind, terms, message):
    with pytest.raises(upde.InputError, match=message):
        fit(as_table(x), kind, **terms)


@pytest.mark.slow
@pytest.mark.parametrize(("row", "most"), [("tracks, localisation error 1", 0.25), ("ring", 0.25)])
def test_the_dish_and_the_ring(row, most):
    found = bench.ROWS[row](0)
    assert found["error"] < most
    assert found["coverage"] > 0.8
    assert not found["rejected"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "window", "distance", "by_spatstat", "kind"),
    [
        ("swedishpines", [0, 96, 0, 100], 5, 1.6, "repulsion"),
        ("waterstriders?", [0, 48.8, 0, 48.8], 2, 1.85, "repulsion"),
        ("japanesepines", [0, 1, 0, 1], 0.05, 0, "none detected"),
    ],
)
def test_public_patterns_agree_with_spatstat(shared, name, window, distance, by_spatstat, kind):
    data = upde.read(f"{shared}/data/points/{name}.csv", kind="positions", window=window, boundary="open")
    model = upde.AggregationDiffusion(upde.Rectangle(16, data.period), W=upde.Kernel(upde.MLP()))
    found = upde.fit(upde.Objective(model, data), starts=1)
    lower, upper = (np.interp(distance, found.pair.r, item) for item in (found.pair.lower, found.pair.upper))
    assert (found.interaction.kind, found.rejected) == (kind, False)
    assert lower < by_spatstat < upper
