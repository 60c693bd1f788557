"""A rival that explains the data better is reported, and one that explains them as well takes the finding back."""

import numpy as np
import pytest

import upde
from experiments.benchmarks import findings, flawed, rings


def outcomes(fit):
    return {rival.name: rival.outcome for rival in fit.rivals}


@pytest.mark.parametrize(("rate", "outcome"), [(20, "ruled out"), (8, "preferred")])
def test_a_rate_that_differs_unasked_is_learned_for_each_condition(rate, outcome, dishes, diffusion):
    fit = upde.fit(diffusion(dishes({"control": 20, "drug": rate}), D="auto"), starts=1)
    assert outcomes(fit)["D per condition"] == outcome
    assert [contrast.ratio for contrast in fit.contrasts] == pytest.approx([0.4] * (rate == 8), rel=0.2)


def lit(dishes):
    table = dishes({"a": 20, "b": 20}, raw=True)
    brightness = 1 - 0.3 * (table["x (µm)"] / 50 - 1) ** 2
    return table | {"count": np.random.default_rng(0).binomial(table["count"], brightness)}


def test_uneven_light_is_measured_and_a_resumed_run_keeps_it(dishes, command, write_csv, tmp_path):
    path = write_csv(tmp_path / "lit.csv", lit(dishes))
    keys = (
        "data.condition=drug W=zero V=zero grid.points=32 ensemble.starts=1 report.states=false report.pictures=false"
    )
    run = command("train", f"data.path={path}", *keys.split(), "out=run")
    assert {"name": "uneven light", "outcome": "preferred"}.items() < run.summary["rivals"][0].items()
    assert "landscape" not in [rival["name"] for rival in run.summary["rivals"]]
    assert run.summary["flaws"]["light"]["size"] == pytest.approx(0.3, abs=0.05)
    assert run.summary["D"] == pytest.approx(20, rel=0.15)
    (run.folder / "summary.json").unlink()
    assert command("train", "out=run", "resume=true").summary["statements"] == run.summary["statements"]


def test_light_that_was_stated_to_be_even_stays_so(dishes):
    model = upde.AggregationDiffusion(upde.Torus(32, 100), V=upde.Potential("zero"))
    fit = upde.fit(upde.Objective(model, upde.read(lit(dishes), condition="drug", light="even")), starts=1)
    assert "preferred" not in outcomes(fit).values()
    assert fit.test.reason.endswith("try data.light=learn.")


@pytest.mark.parametrize(("V", "kind"), [(None, "undecided"), (upde.Potential("zero"), "attraction")])
def test_one_profile_cannot_tell_an_interaction_from_a_landscape(V, kind):
    table = flawed.ring(np.random.default_rng(0), rings.random_kernel(0), 1.6)
    model = upde.AggregationDiffusion(upde.Torus(50), W=upde.Kernel("gaussian", w="learn"), V=V)
    found = upde.fit(upde.Objective(model, upde.read(table, blur=0, background=0)), starts=1).interaction
    assert found.kind == kind
    assert ("would decide" in found.caveat) == (V is None)


@pytest.mark.slow
def test_a_landscape_that_is_found_unasked_is_stored_and_drawn(dishes, tmp_path):
    V = upde.Potential(lambda x: 0.5 * (8 * np.pi * x / 100).cos())
    truth = upde.AggregationDiffusion(upde.Torus(32, 100), V=V, D=20)
    first = np.array([dishes.expected(0, 0, phase) for phase in range(2)])
    times = np.array([0.0, 1, 2, 4])
    u = upde.evolve(truth, first / first.mean() / 100, times).u.numpy()
    time, well, place = np.indices(u.shape).reshape(3, -1)
    counts = np.random.default_rng(0).poisson(4e4 * u.ravel())
    table = {"well": well, "t": times[time], "x": truth.grid.x.numpy()[place], "count": counts}
    fit = upde.fit(
        upde.Objective(upde.AggregationDiffusion(truth.grid), upde.read(table, group="well", kind="counts")), starts=1
    )
    assert (outcomes(fit)["landscape"], fit.rejected) == ("preferred", False)
    assert fit.errors(truth)["V"] < 0.15
    assert str(upde.load(upde.save(fit, tmp_path / "run", states=False))) == str(fit)


@pytest.mark.slow
@pytest.mark.parametrize("title", ["no force: clones", "no force: tracks on patches", "no force: a lamp"])
def test_no_force_is_claimed_where_there_is_none(title):
    assert not findings.measure(title, 100)["force"]


@pytest.mark.slow
@pytest.mark.parametrize("title", ["Fisher-KPP on a delay", "Fisher-KPP on D(u)"])
def test_an_imperfect_model_is_usable_and_its_band_holds(title):
    found = findings.measure(title, 100)
    assert (found["rough"], found["rival"]) == (True, False)
    assert found["coverage"] > 0.85
    assert found["median_width_over_error"] < 3


@pytest.mark.slow
@pytest.mark.parametrize("flaw", [{"widest_blur": 0.04}, {"ceiling": 0.8}])
def test_intervals_hold_under_a_flaw_that_nobody_spoke_of(flaw):
    found = findings.doses(100, **flaw)
    assert all(found[key] for key in ("ratio_held", "ratio_within_2", "depth_held", "attraction"))


def test_totals_that_grow_under_the_default_equation_are_a_question(dishes, command, write_csv, tmp_path):
    table = dishes({"a": 20}, raw=True)
    table["count"] = table["count"] * (table["Time (h)"] - 96) // 4
    del table["drug"]
    run = command("train", f"data.path={write_csv(tmp_path / 'grown.csv', table)}")
    assert (run.status, "equation=population" in run.err, "data.mass=same" in run.err) == (2, True, True)
