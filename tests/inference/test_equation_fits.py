"""Fits of equations in text, to closed forms, to an independent simulator and to public measurements."""

import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp

import upde
from experiments.benchmarks import equations, simulations
from upde.assessment.trust.predictions import predictions

X, T = np.meshgrid((np.arange(12) + 0.5) / 12, np.linspace(0.1, 1, 6))
DECAYING = {"initial": {"u": "cos(pi * x)"}}


def decaying_wave(rate=1.0, sigma=0.01, seed=0):
    """It solves u_t = 0.1 Δu − (rate − 0.1 π²) u between closed walls."""
    u = np.exp(-rate * T) * np.cos(np.pi * X) + sigma * np.random.default_rng(seed).standard_normal(X.shape)
    return {"t": T.ravel(), "x": X.ravel(), "u": u.ravel()}


def fit_text(table, read=None, **entries):
    data = upde.read(table, boundary="walls", extent=[0, 1], **(read or {}))
    return upde.fit(upde.Objective(upde.Equation(upde.Interval(24, 1.0), entries), data), starts=1)


@pytest.mark.parametrize(
    ("rate", "unknowns"),
    [
        ("-a * b * u", ["a", "b"]),
        ("-a * u - b * u", ["a", "b"]),
        pytest.param("-a * b(t) * u", ["a", "b"], marks=pytest.mark.slow),
    ],
)
def test_unknowns_that_enter_only_together_are_named(rate, unknowns):
    fit = fit_text(decaying_wave(), rates={"u": rate}, learn=unknowns, **DECAYING)
    assert fit.cautions[0].startswith("a and b enter only together")
    assert fit.ensemble.status[0] == "converged"
    assert set(fit.verdict.values()) <= {"unidentified"}
    assert not fit.rejected


def test_a_signed_number_is_found_and_its_forecast_holds_the_closed_form():
    fit = fit_text(decaying_wave(), rates={"u": "r * u"}, learn=["r"], **DECAYING)
    low, high = fit.scalars["r"].interval
    assert -1.05 < low < -1 < high < -0.95
    assert not fit.cautions
    assert fit.flaws["noise"].size == pytest.approx(0.01, rel=0.2)
    (forecast,) = upde.forecast(fit, 2)
    exact = np.exp(-2) * np.cos(np.pi * forecast.x)
    assert ((forecast.lower[-1] <= exact) & (exact <= forecast.upper[-1])).all()


def test_a_wrong_equation_is_rejected_and_a_nearly_right_one_is_rough():
    wrong = fit_text(decaying_wave(3), rates={"u": "-u + r * x"}, learn=["r"], **DECAYING)
    assert wrong.rejected
    rough = fit_text(decaying_wave(3, sigma=0.002), rates={"u": "r * u * (1 + t / 2)"}, learn=["r"], **DECAYING)
    assert rough.test.rough
    assert "widened" in rough.test.reason


def test_readings_that_scatter_more_than_their_known_noise_fail_the_test():
    fit = fit_text(decaying_wave(), {"sigma": 0.003}, rates={"u": "r * u"}, learn=["r"], **DECAYING)
    assert fit.test.p_value < 1e-6


def test_replicated_conditions_of_readings_get_a_contrast():
    rates = [("control", 1.0), ("control", 1.05), ("control", 0.95), ("drug", 2.0), ("drug", 2.1), ("drug", 1.9)]
    wells = [
        decaying_wave(rate, seed=well) | {"well": np.full(X.size, well), "treatment": np.full(X.size, name)}
        for well, (name, rate) in enumerate(rates)
    ]
    table = {key: np.concatenate([well[key] for well in wells]) for key in wells[0]}
    learn = {"r": {"positive": True, "per_condition": True}}
    fit = fit_text(table, {"group": "well", "condition": "treatment"}, rates={"u": "-r * u"}, learn=learn, **DECAYING)
    (contrast,) = fit.contrasts
    assert contrast.changed
    assert 1.5 < contrast.interval[0] < 2 < contrast.interval[1] < 2.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limit"),
    [
        *[("plate", 0.13), ("prey_and_predators", 0.04), ("chemotaxis", 0.15), ("rod", 0.1), ("cell_cycle", 0.05)],
        *[("keller_segel", 0.08), ("adhesion", 0.1), ("photobleaching", 0.12), ("cahn_hilliard", 0.03)],
    ],
)
def test_the_unknowns_of_independent_simulations_are_recovered(name, limit):
    simulation = getattr(simulations, name)(0)
    figures = equations.score(upde.fit(equations.objective_of(simulation), starts=1), simulation)
    assert max(value for key, value in figures.items() if key.startswith("error")) < limit
    assert not figures["failed"]


@pytest.mark.slow
def test_fisher_kpp_in_text_is_the_population():
    assert equations.text_against_population(0)["difference"] < 0.01


def fit_case(shared, name, grid, source, **read):
    text = yaml.safe_load((shared / "cases" / "equation" / f"{name}.yaml").read_text(encoding="utf-8"))
    return upde.fit(upde.Objective(upde.Equation(grid, text), upde.read(shared / "data" / source, **read)), starts=1)


@pytest.mark.slow
def test_the_tissue_has_its_published_rates(shared):
    fit = fit_case(shared, "tissue", upde.Disc(80, 3950), "tissue/fucci.csv", geometry="disc")
    assert not fit.rejected
    for name, published, share in (("k1", 0.62, 0.3), ("k2", 0.46, 0.3), ("K1", 4959, 0.1), ("K2", 5427, 0.1)):
        assert fit.scalars[name].value == pytest.approx(published, rel=share)


@pytest.mark.slow
def test_free_responses_to_crowding_fit_the_tissue_closely(shared):
    fit = fit_case(shared, "tissue_free", upde.Disc(80, 3950), "tissue/fucci.csv", geometry="disc")
    observed, expected = (np.array([getattr(p, key) for p in predictions(fit)]) for key in ("observed", "expected"))
    assert np.linalg.norm(expected - observed) < 0.09 * np.linalg.norm(observed)


@pytest.mark.slow
def test_one_clay_core_predicts_another(shared):
    read = {"boundary": "walls", "extent": [0, 0.026035]}
    fit = fit_case(shared, "core", upde.Interval(64, 0.026035), "cores/core2.csv", **read)
    t, outflow = np.loadtxt(shared / "data" / "cores" / "core1.csv", delimiter=",", skiprows=1).T
    other = fit.model.replace(upde.Interval(64, 0.0254), inlet=1.4, flushing=1.012e-4)
    predicted = upde.evolve(other, None, t).observed["outflow"].numpy()
    assert np.mean((predicted - outflow) ** 2) < 1.6e-3 * np.ptp(outflow) ** 2
    assert fit.verdict["R"] != "identified"


@pytest.mark.slow
def test_the_time_steps_are_refined_for_a_travelling_front():
    x = np.arange(0.125, 100, 0.25)

    def rates(_, u):
        return 3 * np.diff(np.pad(u, 1, mode="edge"), 2) / 0.25**2 + 0.4 * u * (1 - u)

    t = np.arange(5.0, 41, 5)
    u = solve_ivp(rates, (0, 40), 0.02 * np.exp(-((x / 5) ** 2)), "LSODA", t, rtol=1e-9, atol=1e-16).y.T[:, 5::10]
    noisy = u.ravel() + 0.02 * np.random.default_rng(0).standard_normal(u.size)
    table = {"t": t.repeat(40), "x": np.tile(x[5::10], 8), "u": noisy}
    text = {"rates": {"u": "D * laplace(u) + r * u * (1 - u)"}, "initial": {"u": "0.02 * exp(-(x / 5)**2)"}}
    model = upde.Equation(upde.Interval(240, 100.0, origin=0), text, learn={name: {"positive": True} for name in "Dr"})
    low, high = upde.fit(upde.Objective(model, table), starts=1).scalars["D"].interval
    assert 2.8 < low < 3 < high < 3.2
