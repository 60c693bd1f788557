"""Fits of data with one flaw each. `make bench-noise` measures the rates, of which each test is one draw."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import upde
from experiments.benchmarks import beyond, noise, rings
from experiments.benchmarks.rings import Rings

SEED = 105


def judged(fit, true):
    """The error of κW, and the share of it that the band holds."""
    W = fit.functions["W"]
    true = true(W.x) - true(W.x).mean()
    return np.linalg.norm(W.effective - true) / np.linalg.norm(true), np.mean((W.lower <= true) & (true <= W.upper))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "flaw", "size"),
    [
        (Rings(background=0.08, replicates=1), "background", 0.08),
        (Rings(scatter=0.05), "replicates", 0.05),
        (Rings(background=3.0), "background", 3.0),
        (Rings(background=-0.02), "background", -0.02),
        (Rings(blur=0.05), "blur", 0.05),
        (Rings(correlation=0.05), "correlation", 0.1),
        (Rings(outliers=0.02), "outliers", 18),
        (Rings(sigma=0.0, levels=256), "rounding", 1.0),
    ],
)
def test_a_flaw_is_measured_and_costs_little(row, flaw, size):
    fit = noise.fit_rings(row, SEED, starts=1)
    error, coverage = judged(fit, lambda x: np.mean(row.doses) * rings.random_kernel(SEED)(x))
    assert not fit.rejected
    assert error < (0.15 if row.correlation else 0.08)
    assert coverage > 0.85
    assert fit.flaws[flaw].size == pytest.approx(size, rel=0.5 if row.scatter else 0.35)
    assert not upde.compare(fit).missing


@pytest.mark.slow
def test_known_potentials_determine_the_kernel_below_the_onset(command, write_csv, tmp_path):
    table = rings.measure_rings(Rings(sigma=0.01, potentials=4), 105)
    table["u"][130] = -999
    path = write_csv(tmp_path / "traps.csv", {name: table[name] for name in ("x", "u", "well", "V")})
    run = command("train", f"data.path={path}", "data.potential=V", "data.group=well", "ensemble.starts=1", "out=run")
    fit = upde.load(run.folder)
    assert judged(fit, lambda x: rings.BELOW_ONSET * rings.random_kernel(105)(x))[0] < 0.03
    assert not upde.compare(fit).missing
    assert "row 132 of '1'" in run.summary["flaws"]["outliers"]["description"]
    assert (run.folder / "outliers.csv").read_text(encoding="utf-8-sig").splitlines()[1].startswith("1,132,")
    assert "Flaws of the measurement" in (run.folder / "report.html").read_text(encoding="utf-8")


def test_a_potential_of_exact_data_gives_the_exact_kernel():
    fit = noise.fit_rings(Rings(sigma=0, potentials=3), 105, starts=2)
    assert fit.objective == "fp"
    assert judged(fit, lambda x: rings.BELOW_ONSET * rings.random_kernel(105)(x))[0] < 0.01


def spreading(dishes, blur=0.0, background=0.0):
    """Densities that diffuse with D = 20, with noise of 4."""
    times = np.array([0, 3, 6, 12])
    u = gaussian_filter1d([dishes.expected(20, t, 0) for t in times], blur * 0.32 or 1e-3, mode="wrap") + background
    return beyond.long_table(times, dishes.x, u + 4 * np.random.default_rng(0).standard_normal(u.shape))


def test_a_forecast_is_seen_through_the_same_instrument(dishes, diffusion):
    table = spreading(dishes, blur=5, background=100)
    table["u"][40] = 5000
    objective = diffusion(upde.read(table, kind="density", blur=5, background=100), D="learn")
    fit = upde.fit(objective, starts=1)
    assert fit.scalars["D"].value == pytest.approx(20, rel=0.03)
    assert fit.data.profiles[1].outliers == (8,)
    (forecast,) = upde.forecast(fit, 20)
    expected = gaussian_filter1d(dishes.expected(20, 20, 0), 1.6, mode="wrap") + 100
    np.testing.assert_allclose(forecast.u[-1], expected, atol=3)
    check = upde.hold_out(objective, starts=1)
    assert check.error < 1.3 * check.noise


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["background", "blur", "correlation"])
def test_a_series_has_the_same_flaws_allowed_for(flaw):
    u, errors = beyond.snapshots()[:-1], np.random.default_rng(0).standard_normal((10, 100))
    if flaw == "correlation":
        errors = gaussian_filter1d(errors, 1.5, mode="wrap") * (2 * 1.5 * np.pi**0.5) ** 0.5
    u = {"background": u + 0.1, "blur": gaussian_filter1d(u, 2, mode="wrap")}.get(flaw, u) + 0.005 * errors
    data = upde.read(beyond.long_table(beyond.TIMES, beyond.X, u), blur="learn" if flaw == "blur" else 0)
    fit = upde.fit(upde.Objective(beyond.learned(upde.Torus(100)), data), starts=1)
    error, coverage = judged(fit, beyond.KERNEL)
    assert not fit.rejected
    assert error < 0.05
    assert coverage > 0.85
    assert fit.flaws[flaw].size == pytest.approx(
        {"background": 0.1, "blur": 0.063, "correlation": 0.094}[flaw], rel=0.2
    )


def test_a_sigma_column_weighs_each_point(learn, table, states, truth):
    sigma = np.where(np.arange(100) % 3, 0.3, 0.005)
    columns = table(states[1:4]) | {"sigma": sigma}
    for name, errors in zip(("u0", "u1", "u2"), np.random.default_rng(0).standard_normal((3, 100)), strict=True):
        columns[name] = columns[name] + sigma * errors
    fit = learn(columns, starts=1)
    assert not fit.rejected
    assert fit.errors(truth)["W"] < 0.05
    assert "outliers" not in fit.flaws


@pytest.mark.slow
def test_the_band_holds_the_truth_under_a_faint_offset(shared):
    data = upde.read(shared / "faults/files/rings_with_offset.csv", condition="Dose", mass="same")
    model = upde.AggregationDiffusion(upde.Torus(120, 600), W=upde.Kernel(upde.MLP()), kappa="per_condition")
    fit = upde.fit(upde.Objective(model, data), starts=1)
    assert judged(fit, lambda x: -np.mean([6, 5.4, 4.9]) * np.exp(-((x / 70) ** 2) / 2))[1] > 0.9


def test_exact_data_on_a_finer_grid_do_not_look_smoothed(learn, table, truth):
    found = upde.steady_states(truth.replace(upde.Torus(256)))
    fit = learn(table(found.u[:4, :: found.u.shape[1] // 64].numpy()), upde.Torus(128), starts=2)
    assert fit.verdict == {"W": "identified"}


@pytest.mark.slow
def test_students_t_fits_profiles_of_which_every_seventh_point_is_wild(learn, table, states, truth):
    generator = np.random.default_rng(11)
    sigma = np.where(generator.random(states[1:].shape) < 1 / 7, 0.1, 0.01)
    wild = table(states[1:] + 1 + sigma * generator.standard_normal(sigma.shape))  # The offset avoids clipping.
    fit = learn(upde.read(wild, background=1, noise_model="student"))
    kernel, true = fit.functions["W"], fit.true_functions(truth)["W"]
    assert not fit.rejected
    assert fit.errors(truth)["W"] < 0.03
    assert np.mean((kernel.lower <= true) & (true <= kernel.upper)) > 0.85
