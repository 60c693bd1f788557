"""`posterior=mcmc` and `report.profile_likelihood`, on whole fits."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import upde
from experiments.benchmarks import calibration
from upde.assessment.text.checks import of_profile
from upde.assessment.text.headline import headline

T, X = np.meshgrid([0.0, 0.5, 1, 1.5], np.arange(16) / 16 * 2 * np.pi, indexing="ij")
SIGMA = 0.1


def solution(D, r):
    return np.exp(-r * T) * (2 + np.exp(-D * T) * np.cos(X))


def measured(D, r=0.3):
    return solution(D, r) + SIGMA * np.random.default_rng(0).normal(size=T.shape)


def objective(u):
    text = {
        "rates": {"u": "D * laplace(u) - r * u"},
        "learn": {"D": {"positive": True}, "r": {}},
        "initial": {"u": "2 + cos(x)"},
    }
    data = upde.read(
        {"t": T.ravel(), "x": X.ravel(), "u": u.ravel()}, period=2 * np.pi, sigma=SIGMA, background=0, blur=0
    )
    return upde.Objective(upde.Equation(upde.Torus(64, data.period), text), data)


def test_a_profile_is_that_of_the_closed_form():
    u = measured(0.8)
    fit = upde.fit(objective(u), starts=1, profile_likelihood="D")
    (profile,) = fit.profile_likelihoods
    losses = np.array(
        [minimize_scalar(lambda r, D=D: np.square((solution(D, r) - u) / SIGMA).sum() / 2).fun for D in profile.values]
    )
    np.testing.assert_allclose(profile.log_likelihood, losses.min() - losses, atol=0.15, rtol=0.05)
    assert max(profile.log_likelihood[[0, -1]]) < -3
    assert profile.interval == pytest.approx(fit.scalars["D"].interval, rel=0.05)
    assert "agrees" in of_profile(fit, profile)


@pytest.mark.slow
def test_a_rate_that_is_too_fast_to_see_has_only_a_lower_limit():
    fit = upde.fit(objective(measured(40)), starts=1, profile_likelihood=["D"])
    low, high = fit.profile_likelihoods[0].interval
    assert 3 < low < 40
    assert high is None
    assert "gives D only a lower limit" in str(fit)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("posterior=mcmc", "posterior=mcmc needs a likelihood"),
        ("report.profile_likelihood=[kappa]", "needs a likelihood"),
        ("objective=likelihood report.profile_likelihood=[W]", "'W' is not one. Choose among: kappa"),
        ("objective=likelihood kappa=8 report.profile_likelihood=kappa", "This fit learns none"),
        ("posterior=nuts", "laplace"),
        ("sampler.steps=500", "needs posterior=mcmc"),
        ("posterior=mcmc sampler.chains=1", "sampler.chains"),
    ],
)
def test_refusals(command, tmp_path, words, message):
    run = command("train", "+experiment=fig2_kernel", *words.split(), "out=run")
    assert run.status == 2
    assert message in run.err
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_chains_give_no_band_until_they_have_mixed_and_go_on_when_resumed(command, states, table, write_csv, tmp_path):
    write_csv(tmp_path / "u.csv", table(states[1:], 0.02))
    out = tmp_path / "run"
    words = [f"data.path={tmp_path / 'u.csv'}", "data.blur=0", "report.states=false", f"out={out}"]
    assert command("train", *words, "posterior=mcmc", "sampler.steps=150").status == 0
    early = upde.load(out)
    assert not early.sampling.mixed
    assert (early.functions["W"].lower, early.scalars["kappa"].interval, early.interaction) == (None, None, None)
    assert "not mixed" in headline(early)

    further = ("resume=true", "sampler.steps=3000", "report.profile_likelihood=[kappa]")
    assert command("train", f"out={out}", *further).status == 0
    fit, summary = upde.load(out), json.loads((out / "summary.json").read_text(encoding="utf-8"))
    assert summary["sampling"]["r_hat"] < 1.05
    assert summary["sampling"]["ess"] >= 200
    np.testing.assert_array_equal(fit.functions["W"].effective, early.functions["W"].effective)
    low, high = fit.scalars["kappa"].interval
    assert low < 8 < high
    table = pd.read_csv(out / "profile_likelihood.csv")
    assert list(table) == ["name", "value", "log_likelihood"]
    assert np.interp(8, table["value"], table["log_likelihood"]) > -1.92 > table["log_likelihood"].iloc[[0, -1]].max()
    assert (out / "figures" / "profile_likelihood_kappa.png").exists()
    assert EventAccumulator(str(out / "tensorboard")).Reload().Scalars("sampling/ess")[-1].step == fit.sampling.steps


@pytest.mark.slow
def test_the_default_bands_of_a_series_are_those_of_the_chains():
    trial = calibration.in_wells(1008)  # Unless they are screened, its rough kernels make the band twice as wide.
    fits = [upde.fit(trial.objective, posterior=posterior) for posterior in ("laplace", "mcmc")]
    by_laplace, by_chains = (calibration.score(fit, trial)["half-width of W"] for fit in fits)
    assert by_laplace == pytest.approx(by_chains, rel=0.5)
    assert fits[0].scalars["D"].interval == pytest.approx(fits[1].scalars["D"].interval, rel=0.08)
    forecasts = [upde.forecast(fit, 60)[0] for fit in fits]
    assert np.mean(forecasts[0].upper - forecasts[0].lower) == pytest.approx(
        np.mean(forecasts[1].upper - forecasts[1].lower), rel=0.4
    )


@pytest.mark.slow
def test_tracks_are_sampled_and_keep_their_potential_without_mixing(tmp_path):
    trial = calibration.short_tracks(1006)
    fit = upde.fit(trial.objective, posterior=upde.Sampler(chains=4, steps=150), profile_likelihood="D")
    assert not fit.sampling.mixed
    assert np.isnan(fit.pair.lower).all()
    low, high = fit.profile_likelihoods[0].interval
    assert low < trial.numbers["D"] < high
    assert upde.load(upde.save(fit, tmp_path / "run")).sampling == fit.sampling
