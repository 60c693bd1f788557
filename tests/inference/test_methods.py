import numpy as np
import pytest
import torch

import upde
from upde.inference.methods import choose_method


def network():
    return upde.Kernel(upde.MLP())


def objective_of(data, residual="auto", **terms):
    return upde.Objective(
        upde.AggregationDiffusion(upde.Torus(100), **{"W": network()} | terms), data, residual=residual
    )


def spread(fit, name="W"):
    """The RMS distance of the curves in the default ensemble plot from their mean, over the estimate's RMS."""
    (lines,) = upde.plot.ensemble(fit, name).axes[0].collections
    curves = np.array(lines.get_segments())[..., 1]
    return np.sqrt(curves.var(0).mean()) / fit.functions[name].effective.std()


@pytest.mark.parametrize(
    ("sigma", "residual", "family", "optimizer", "asked", "expected"),
    [
        (0, "auto", False, "lm", "auto", ("multistart", "fp")),
        (0, "auto", False, "lm", "gp", ("gp", "likelihood")),
        (0.01, "auto", False, "lm", "auto", ("gp", "likelihood")),
        (0.01, "auto", False, "lm", "multistart", ("multistart", "likelihood")),
        (0.01, "auto", False, "paper", "auto", ("multistart", "likelihood")),
        (0.01, "pde", False, "lm", "auto", ("multistart", "pde")),
        (0.01, "auto", True, "lm", "auto", ("multistart", "likelihood")),
    ],
)
def test_the_choice_of_method(table, states, sigma, residual, family, optimizer, asked, expected):
    terms = {"W": upde.Kernel("mm", d="learn")} if family else {}
    method = choose_method(asked, objective_of(table(states[1], sigma), residual, **terms), upde.Optimizer(optimizer))
    assert (method.name, method.objective.residual) == expected


def test_independent_starts_agree_where_the_data_determine_the_kernel(exact_fit):
    assert (exact_fit.method, len(exact_fit.best_starts())) == ("multistart", 16)
    assert 0 < spread(exact_fit) < 0.02
    assert "Independent starts: 16" in str(exact_fit)


@pytest.mark.parametrize(
    ("sigma", "method"), [(0, "auto"), (0.01, "auto"), pytest.param(0.01, "multistart", marks=pytest.mark.slow)]
)
def test_the_ensemble_plot_shows_that_the_triple_peak_does_not(table, states, sigma, method):
    fit = upde.fit(objective_of(upde.read(table(states[2], sigma), background=0)), method=method, starts=6)
    assert spread(fit) > 0.1
    assert fit.verdict == {"W": "unidentified"}


@pytest.mark.parametrize("sigma", [0, pytest.param(0.01, marks=pytest.mark.slow)])
def test_nor_does_one_profile_determine_a_kernel_and_a_potential(table, states, sigma):
    fit = upde.fit(objective_of(table(states[0], sigma), V=upde.Potential(upde.MLP())), starts=16)
    assert spread(fit, "W") > 0.1
    assert set(fit.verdict.values()) == {"unidentified"}
    assert all(
        np.mean(estimate.upper - estimate.lower) > 0.5 * estimate.effective.std() for estimate in fit.functions.values()
    )


@pytest.mark.parametrize("sigma", [0, 0.01])
def test_a_start_does_not_depend_on_the_others(table, states, sigma):
    objective = objective_of(table(states[1:3], sigma))
    alone, among = (upde.fit(objective, method="multistart", starts=n).ensemble for n in (1, 3))
    np.testing.assert_allclose(alone.curves["W"][0], among.curves["W"][0], atol=1e-6)
    assert np.abs(among.weights[0] - among.weights[1]).max() > 1


def test_multistart_recovers_the_kernel_through_the_solver(table, states, truth):
    fit = upde.fit(objective_of(table(states[1:], 0.01)), method="multistart", starts=4)
    W, true = fit.functions["W"], fit.true_functions(truth)["W"]
    assert fit.errors(truth)["W"] < 0.05
    assert np.mean((W.lower <= true) & (true <= W.upper)) > 0.9
    assert (fit.verdict, fit.test.rejected) == ({"W": "identified"}, False)


def test_the_papers_optimiser_trains_a_likelihood_too(table, states, truth):
    recipe = upde.Optimizer("paper", adam_steps=20, lbfgs_steps=10)
    fit = upde.fit(objective_of(table(states[:3], 0.01)), starts=1, optimizer=recipe)
    assert (fit.method, fit.objective, fit.ensemble.steps[0]) == ("multistart", "likelihood", 30)
    assert fit.errors(truth)["W"] < 0.08


def test_under_gp_the_members_are_the_mode_and_posterior_draws(table, states):
    objective = objective_of(table(states[1:3], 0.02))
    fit = upde.fit(objective, starts=41)
    W, curves = fit.functions["W"], fit.ensemble.curves["W"]
    assert (fit.method, fit.ensemble.best, sorted(fit.best_starts()), fit.best_starts()[0]) == (
        "gp",
        0,
        [*range(41)],
        0,
    )
    np.testing.assert_allclose(curves[0], W.effective, atol=1e-10)
    assert 0.85 < np.mean((W.lower <= curves[1:]) & (curves[1:] <= W.upper)) < 0.995
    assert fit.ensemble.steps[0] > 0 == fit.ensemble.steps[1:].max()
    assert (fit.ensemble.loss[1:] > fit.loss).all()
    at_nodes = objective.layout.split(objective.layout.by_coefficients.values(torch.tensor(fit.ensemble.weights)))["W"]
    at_distances = curves[:, curves.shape[1] // 2 :: 4]
    np.testing.assert_allclose(np.diff(at_nodes[:, :-1]), np.diff(at_distances), atol=0.01)
    with torch.no_grad():
        live = fit.modules["W"].sample(fit.fine)
    np.testing.assert_allclose(live - live.mean(), W.effective, atol=1e-10)
    titles = [
        plot(fit).axes[0].get_title("left")
        for plot in (upde.plot.losses, lambda result: upde.plot.ensemble(result, "W"))
    ]
    assert all("posterior draws" in title for title in titles)
    assert "Gaussian process" in str(fit)
