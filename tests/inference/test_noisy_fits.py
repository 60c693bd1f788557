import numpy as np
import pytest
import torch

import upde
from experiments.benchmarks import beyond, noise


def coverage(fit, truth, name="W"):
    estimate, true = fit.functions[name], fit.true_functions(truth)[name]
    return np.mean((estimate.lower <= true) & (true <= estimate.upper))


def test_the_likelihood_recovers_the_kernel_and_flags_unstable_profiles(noisy_fit, truth):
    low, high = noisy_fit.scalars["kappa"].interval
    assert (noisy_fit.objective, noisy_fit.verdict, noisy_fit.test.rejected) == (
        "likelihood",
        {"W": "identified"},
        False,
    )
    assert noisy_fit.errors(truth)["W"] < 0.025
    assert coverage(noisy_fit, truth) > 0.9
    assert low < 8 < high
    assert noisy_fit.fitted.unstable.tolist() == [1, 2, 2, 4]
    np.testing.assert_allclose(noisy_fit.fitted.noise, 0.01, rtol=0.1)


def test_the_papers_loss_is_biased_and_says_so(learn, table, states, truth):
    fit = learn(table(states[1:], 0.025), residual="fp")
    assert fit.errors(truth)["W"] > 0.25
    assert fit.verdict == {"W": None}
    assert "noise biases" in fit.statements()[0]


@pytest.mark.slow
def test_uneven_and_missing_points_with_a_fourier_series(learn, truth, states):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(-np.pi / 2, np.pi / 2, 70))
    y = truth.grid.stencil(truth.grid.tensor(x[:, None]))(
        torch.tensor(states[:3])
    ).numpy() + 0.01 * rng.standard_normal((3, 70))
    y[rng.random(y.shape) < 0.1] = np.nan
    fit = learn({"x": x} | {f"u{i}": row for i, row in enumerate(y)}, W=upde.Kernel(upde.Fourier()))
    assert fit.errors(truth)["W"] < 0.05


@pytest.mark.parametrize("dispersion", [1, 6])
@pytest.mark.slow
def test_counts_with_and_without_overdispersion(learn, states, truth, dispersion):
    rng, mean = np.random.default_rng(1), states[:3].reshape(3, 50, 2).mean(-1) * np.pi / 50 * 1e5
    counts = rng.poisson(mean if dispersion == 1 else rng.gamma(mean / (dispersion - 1), dispersion - 1))
    fit = learn({"x": np.arange(50) * np.pi / 50} | {f"count {i}": row for i, row in enumerate(counts)})
    assert not fit.test.rejected
    assert fit.errors(truth)["W"] < 0.06
    assert np.median(fit.fitted.noise) == pytest.approx(dispersion, rel=0.35)


def test_a_potential_from_raw_samples(learn):
    samples = np.degrees(np.random.default_rng(0).vonmises(1, 1.5, 5000)) % 360
    fit = learn({"angle": samples}, upde.Torus(64, 360), W=None, V=upde.Potential(upde.MLP()))
    V = fit.functions["V"]
    true = -1.5 * np.cos(np.radians(V.x) - 1)
    assert np.std(V.values - true) / true.std() < 0.08
    assert V.verdict == "identified"


@pytest.mark.slow
def test_conditions_with_shifted_replicates(learn, table, truth, states):
    stable = [upde.steady_state(truth.replace(kappa=kappa), states[0]).detach().numpy() for kappa in (6, 8, 12)]
    wide = table([np.roll(u, shift) for u in stable for shift in (0, 23, 71)], 0.025)
    long = {"x": np.tile(wide.pop("x"), 9), "u": np.concatenate(list(wide.values())), "profile": np.arange(900) // 100}
    data = upde.read(long | {"condition": long["profile"] // 3}, column="u", group="profile", condition="condition")
    fit = learn(data, kappa="per_condition", starts=2)
    found = np.array([value for value, _, _ in fit.scalars["kappa"].per_condition.values()])
    np.testing.assert_allclose(found / found[1], [0.75, 1, 1.5], rtol=0.03)
    assert fit.errors(truth.replace(kappa=26 / 3))["W"] < 0.15


@pytest.mark.slow
def test_what_a_user_knows_about_the_kernel_is_kept(learn):
    data, truth = noise.observe(noise.ROWS["S13, σ = 0.025"], 0), noise.true_model("S13", 30)
    fit = learn(data, W=upde.Kernel(upde.MLP(), monotone=True, range=1.3))
    W = fit.functions["W"]
    assert (np.diff(W.effective[W.x >= 0]) >= -1e-12).all()
    assert np.ptp(W.effective[W.x > 1.31]) < 1e-12
    assert fit.errors(truth)["W"] < 0.07


@pytest.mark.slow
def test_profiles_of_two_models_are_rejected(learn, table, truth, states):
    other = upde.steady_state(truth.replace(W=upde.Kernel("mm", n=3, d=2)), states[0]).detach().numpy()
    fit = learn(table(np.stack([*states[:3], other])[:, ::2], 0.01), upde.Torus(50), starts=1)
    assert fit.test.rejected
    assert fit.verdict == {"W": "unidentified"}


@pytest.mark.slow
def test_a_lone_state_beside_its_bifurcation_is_explained(learn, table, states):
    noisy = table(states[[4, 1, 2, 3]], 0.01)
    fit = learn({"x": noisy["x"], "bump": noisy["u3"]})
    assert not fit.test.rejected
    assert fit.grid.multipliers(fit.kappa * fit.model.tabulate()["W"])[1] == pytest.approx(-np.pi * 8 / 7.907, rel=0.01)


@pytest.mark.slow
def test_noise_alone_identifies_nothing(learn, table, states):
    assert learn(table(states[4], 0.025)).verdict == {"W": "unidentified"}
    assert learn(table(states[2], 0.01)).verdict["W"] != "identified"


@pytest.mark.slow
def test_one_noisy_profile_separates_neither_kernel_nor_potential(learn):
    data = {"x": beyond.X, "u": beyond.noisy(beyond.snapshots(with_potential=True)[-1], 0.01, seed=2)}
    assert set(learn(data, V=upde.Potential(upde.MLP()), starts=2).verdict.values()) == {"unidentified"}


@pytest.mark.slow
def test_the_next_measurement_sees_what_the_data_do_not(learn, table, states):
    fit = learn(table(states[[2, 3]], 0.01))
    ranked = upde.next_measurements(fit)
    repeats = [
        np.allclose(c.u, np.interp(np.arange(100) + 100 / 3, np.arange(100), c.u, period=100), atol=0.03)
        for c in ranked
    ]
    assert any(repeats)
    assert not repeats[0]
    assert ranked[0].narrowing > max(0.3, 1.5 * ranked[repeats.index(True)].narrowing)


@pytest.mark.slow
def test_the_reference_file(shared, learn, truth):
    assert learn(shared / "reference" / "profiles_noisy.csv").errors(truth)["W"] < 0.08


@pytest.mark.parametrize(
    ("name", "options", "wells"),
    [
        ("cys_chi1", {"column": "chi1_deg", "kind": "samples", "period": 360}, [(285, 310), (170, 195), (50, 75)]),
        ("mallard_binned", {"kind": "counts"}, [(300, 340)]),
        ("turtles", {"period": 360}, [(45, 75)]),
        ("icu_arrivals", {}, [(14, 20)]),
        ("bees_binned", {"kind": "counts"}, []),
    ],
)
@pytest.mark.slow
def test_public_measurements(shared, learn, name, options, wells):
    data = upde.read(shared / "data" / f"{name}.csv", **options)
    grid = upde.Torus(96, data.period)
    V = learn(data, grid, W=None, V=upde.Potential(upde.MLP())).functions["V"]
    minima = np.flatnonzero((V.values < np.roll(V.values, 1)) & (V.values < np.roll(V.values, -1)))
    for (low, high), place in zip(wells, V.x[minima[np.argsort(V.values[minima])]] % data.period, strict=False):
        assert low < place < high
    assert len(minima) >= len(wells)
    assert (V.verdict == "unidentified") == (not wells)
    if name in ("turtles", "bees_binned"):
        assert set(learn(data, grid, V=upde.Potential(upde.MLP()), starts=2).verdict.values()) == {"unidentified"}
