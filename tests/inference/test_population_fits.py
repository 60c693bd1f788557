"""Fits of the population equation to assays that SciPy, or single cells, have simulated."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import upde
from experiments.benchmarks import assays, calibration, populations
from upde.experiments.problem import Likelihood
from upde.losses.initial_states import InitialStateSystem
from upde.measurement.channels import StateJacobians
from upde.measurement.persistence import score_variances

COARSE = upde.Interval(assays.COLUMNS, assays.LENGTH)


def read(counts, **options):
    return upde.read(assays.long_table(counts), kind="counts", group="well", boundary="walls", **options)


def drawn(seed, wells=slice(None)):
    return np.random.default_rng(seed).poisson(assays.expected_counts()[wells])


def fisher(grid=COARSE):
    return upde.Population(grid, growth=upde.Growth("logistic"))


@pytest.fixture(scope="module")
def assay_fit():
    return upde.fit(upde.Objective(populations.free_laws(), read(drawn(0))), starts=2)


def test_free_laws_come_back_with_bands_over_the_covered_range(assay_fit):
    diffusion = populations.scores(assay_fit, "diffusion", assays.diffusivity)
    growth = populations.scores(assay_fit, "growth", assays.growth)
    assert diffusion["error_diffusion"] < 0.25
    assert growth["error_growth"] < 0.08
    assert min(diffusion["coverage_diffusion"], growth["coverage_growth"]) > 0.7
    assert (assay_fit.verdict["growth"], assay_fit.rejected) == ("identified", False)
    expected = np.quantile(assays.expected_counts(), 0.95) / assays.WIDTH
    diffusion, growth = assay_fit.functions["diffusion"], assay_fit.functions["growth"]
    assert (diffusion.argument, diffusion.covered) == ("u", growth.covered)
    assert growth.covered == pytest.approx((0, expected), abs=0.08)
    assert "few data" in [text.get_text() for text in upde.plot.function(assay_fit, "growth").axes[0].legend_.texts]


def test_a_stored_fit_forecasts_a_new_well(assay_fit, tmp_path):
    upde.save(assay_fit, tmp_path / "run")
    x, expected = (
        (np.arange(assays.COLUMNS) + 0.5) * assays.WIDTH,
        assays.evolved(assays.scratched(65), assays.diffusivity, assays.growth),
    )
    (forecast,) = upde.forecast(upde.load(tmp_path / "run"), 48, initial=read(expected[None].round()))
    np.testing.assert_allclose(forecast.x, x)
    assert np.linalg.norm(forecast.u[-1] - expected[-1]) < 0.04 * np.linalg.norm(expected[-1])
    assert np.mean((forecast.lower[-1] < expected[-1]) & (expected[-1] < forecast.upper[-1])) > 0.7


def test_the_answer_does_not_depend_on_the_units():
    table = assays.long_table(drawn(1, [0, 6]))

    def fitted(length, time):
        scaled = table | {"x": table["x"] * length, "time": table["time"] * time}
        data = upde.read(scaled, kind="counts", group="well", boundary="walls", initial="first")
        fit = upde.fit(upde.Objective(fisher(upde.Interval(38, data.period)), data), starts=1)
        D, rate, capacity = (fit.scalars[n].value for n in ("diffusion.value", "growth.rate", "growth.capacity"))
        return D * time / length**2, rate * time, capacity * length

    assert fitted(1e-6, 3600) == pytest.approx(fitted(1, 1), rel=1e-3)


def test_a_model_without_growth_is_rejected():
    fit = upde.fit(upde.Objective(upde.Population(COARSE), read(drawn(2, [0, 1, 2]), initial="first")), starts=1)
    assert fit.rejected


def test_series_start_from_their_first_snapshots_only_if_the_cells_stay_the_same():
    followed = assays.followed_counts(0, D=50, G=lambda u: 0 * u + 0.01, wells=9)
    assert upde.Objective(fisher(), read(followed)).data.initial == "first"
    assert upde.Objective(fisher(), read(followed, initial="learn")).data.initial == "learn"
    assert upde.Objective(fisher(), read(drawn(3))).data.initial == "learn"


@pytest.mark.parametrize("seed", range(3))
def test_the_same_cells_are_noticed_after_diffusion_has_wiped_out_their_roughness(seed):
    followed = assays.followed_counts(seed, D=900, G=lambda u: 0 * u + 0.01, wells=6)
    fresh = np.random.default_rng(seed).poisson(followed.mean(0), followed.shape)
    assert [upde.Objective(fisher(), read(counts)).data.initial for counts in (followed, fresh)] == ["first", "learn"]


@pytest.mark.slow
def test_a_learned_first_state_keeps_the_edge_of_a_scratch():
    expected = assays.evolved(assays.scratched(40), lambda u: 0 * u + 600, assays.growth)
    counts = np.floor(expected + np.linspace(0, 1, 9, endpoint=False)[:, None, None] + 1 / 18)
    fit = upde.fit(
        upde.Objective(
            upde.Population(populations.GRID, growth=upde.Growth("logistic")), read(counts, initial="learn")
        ),
        starts=1,
    )
    assert fit.scalars["diffusion.value"].value == pytest.approx(600, rel=0.02)
    assert fit.scalars["growth.rate"].value == pytest.approx(0.05, rel=0.01)


def test_growing_totals_under_conserved_mass_are_warned_of_before_any_fit():
    with pytest.warns(upde.AccuracyWarning, match="totals rise.*equation=population"):
        upde.Objective(upde.AggregationDiffusion(COARSE), read(drawn(0, [0])))


def test_data_that_cannot_show_rates_are_refused():
    table = assays.long_table(drawn(0, [0, 1]))
    cut = {name: column[: 6 * assays.COLUMNS] for name, column in table.items()}
    with pytest.raises(upde.InputError, match="series '2' has only the time 0"):
        upde.read(cut, kind="counts", group="well", boundary="walls")
    steady = upde.read({"x": table["x"][:38], "count": table["count"][:38]}, boundary="walls")
    with pytest.raises(upde.InputError, match="need time series"):
        upde.Objective(fisher(), steady)
    negative = table | {"count": table["count"] - 0.5}
    data = upde.read(negative, kind="density", group="well", boundary="walls", initial="first")
    with pytest.raises(upde.InputError, match=r"first snapshot.*cannot be negative"):
        upde.Objective(fisher(), data)


def test_values_that_blow_up_fail_alone():
    objective = upde.Objective(populations.free_laws(), read(drawn(0, [0])))
    tame = objective.layout.by_weights.values(objective.layout.draw(0, 0)[None])
    wild = torch.cat([tame[:, :64], torch.full_like(tame[:, 64:], 1e200)], dim=1)
    with torch.no_grad():
        (series,) = objective.experiments
        latent = series.start(tame)
        likelihood = Likelihood([series.plan_steps(tame, latent)], (latent,))
        losses = likelihood.value(torch.cat([tame, wild]))
        assert float(losses[0]) == pytest.approx(float(likelihood.value(tame)), rel=1e-3)
    assert not losses[1] < 2 * losses[0]


def test_first_states_are_eliminated_as_a_dense_solve_would():
    generator, (series, rows, terms, initial) = np.random.default_rng(0), (3, 20, 2, 4)
    jacobian, residual = generator.normal(size=(series, rows, terms + initial)), generator.normal(size=(series, rows))
    coefficients = generator.normal(size=(series, initial))
    factors = np.tril(generator.uniform(0.5, 2, (series, initial, initial)))
    states = StateJacobians(*(torch.tensor(v)[None] for v in ((residual**2).sum(1) / 2, residual, jacobian)))
    starts = InitialStateSystem.of(states, torch.tensor(coefficients), torch.tensor(factors))
    _, gradient, matrix = (v[0].sum(0) for v in starts.normal)
    change = -torch.linalg.solve(matrix, gradient)

    data = np.hstack([jacobian[..., :terms].reshape(-1, terms), block_diag(*jacobian[..., terms:])])
    whitening = block_diag(*np.linalg.inv(factors))
    prior = np.hstack([np.zeros((series * initial, terms)), whitening])
    dense = np.linalg.lstsq(np.vstack([data, prior]), -np.r_[residual.ravel(), whitening @ coefficients.ravel()])[0]
    np.testing.assert_allclose(np.r_[change, starts.step(change[None]).flatten()], dense, atol=1e-10)


@pytest.mark.parametrize("correlation", [0, 0.5, 1])
def test_the_design_effect_is_that_of_equally_correlated_snapshots(correlation):
    shared, independent = np.random.default_rng(0).normal(size=(2, 3000, 5, 1, 8))
    residuals = correlation**0.5 * shared[:, :1] + (1 - correlation) ** 0.5 * independent
    measured, independent = score_variances(residuals, np.ones((*residuals.shape, 1)))
    assert measured / independent == pytest.approx(1 + 4 * correlation, rel=0.05)


@pytest.mark.slow
def test_the_assay_meets_its_targets_over_ten_draws():
    found = populations.summary([populations.assay(seed) for seed in range(10)])
    assert found["error_diffusion"] < 0.15
    assert found["error_growth"] < 0.08
    assert min(found["coverage_diffusion"], found["coverage_growth"]) > 0.85
    assert found["rejected"] == 0


@pytest.mark.slow
def test_bands_and_the_fit_test_allow_for_counts_of_the_same_cells():
    found = calibration.summarise([calibration.measure("the same cells", seed) for seed in range(5)])
    assert min(found["scalars"][0], found["coverage"][0]) >= 0.8
    assert found["rejected"][0] == 0


@pytest.mark.slow
def test_a_hundred_series_are_fitted():
    counts = assays.followed_counts(0, D=500, G=lambda u: 0 * u + 0.02, wells=100)
    model = upde.Population(populations.GRID, growth=upde.Growth("logistic", capacity=1e9))
    fit = upde.fit(upde.Objective(model, read(counts, initial="first")), starts=1)
    assert fit.scalars["diffusion.value"].value == pytest.approx(500, rel=0.1)
    assert fit.scalars["growth.rate"].value == pytest.approx(0.02, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("adheres", [True, False])
def test_adhesion_is_found_beside_growth_only_where_there_is_some(adheres):
    counts = np.random.default_rng(0).poisson(3 * assays.adhering_counts(adheres=adheres)[::3])
    model = upde.Population(populations.GRID, growth=upde.Growth("logistic"), W=upde.Kernel(upde.MLP()))
    fit = upde.fit(upde.Objective(model, read(counts)), starts=1)
    assert fit.interaction.kind == ("attraction" if adheres else "none detected")
    if adheres:
        assert fit.error_of("W", fit.functions["W"].effective, assays.adhesion(fit.functions["W"].x) / 3) < 0.15


def scratch(shared, seedings, **options):
    files = [shared / "data" / "scratch" / f"CellDensity_{seeding}.csv" for seeding in seedings]
    return upde.read(files, column=[f"Num_Cells{i}" for i in (1, 2, 3)], boundary="walls", **options)


@pytest.mark.slow
@pytest.mark.parametrize(("seeding", "published"), [(10, 310), (12, 250), (20, 1030)])
def test_fisher_kpp_gives_the_published_diffusivity(shared, seeding, published):
    model = upde.Population(populations.GRID, growth=upde.Growth("logistic", capacity=0.0017))
    fit = upde.fit(upde.Objective(model, scratch(shared, [seeding], initial="first", width=1430)), starts=1)
    assert fit.scalars["diffusion.value"].value == pytest.approx(published, rel=0.2)


@pytest.mark.slow
def test_five_real_files_give_a_rough_model_that_predicts_the_sixth(shared):
    fit = upde.fit(upde.Objective(populations.free_laws(), scratch(shared, [10, 12, 14, 18, 20])), starts=1)
    assert (fit.rejected, fit.test.rough, set(fit.verdict.values())) == (False, True, {"partial"})
    assert "only roughly" in fit.statements()[0]
    profiles = scratch(shared, [16]).profiles
    first, last = (
        np.mean([profile.values for profile in profiles if profile.time == time], axis=0) for time in (0, 48)
    )
    (forecast,) = upde.forecast(fit, 48, initial={"x": profiles[0].x, "u": first / 50})
    assert np.linalg.norm(50 * forecast.u[-1] - last) < 0.15 * np.linalg.norm(last)


@pytest.mark.slow
def test_the_example_runs(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / "scratch_assay.py"))
    errors = example["main"](tmp_path / "assay").errors(example["truth"])
    assert errors["diffusion"] < 0.25
    assert errors["growth"] < 0.08
    assert (tmp_path / "assay" / "forecast.csv").exists()
