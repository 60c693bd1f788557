from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import upde
from upde.experiments.problem import Likelihood
from upde.experiments.weak import WeakForm
from upde.losses.stepping import StepPlan
from upde.losses.term import Composed
from upde.numerics import implicit
from upde.terms.modules import set_weights, weights_of


def near_the_truth(truth, data, **terms):
    """A cosine series a little off the true kernel."""
    kernel, table = upde.Kernel(upde.Fourier(8)), 8.1 * truth.tabulate()["W"]
    set_weights(kernel, truth.grid.multipliers(table)[:9] * 2 / np.pi)
    return upde.Objective(upde.AggregationDiffusion(upde.Torus(100), W=kernel, **terms), data)


@pytest.mark.parametrize("kind", ["densities", "counts", "in a potential"])
def test_the_gradient_through_the_solver_matches_finite_differences(truth, table, states, kind, monkeypatch):
    shifted = np.stack([np.roll(u, 7 * i) for i, u in enumerate(states[[0, 1, 2, 4]])])
    data = table(shifted, 0.02)
    if kind == "counts":
        data = upde.read(table(np.random.default_rng(0).poisson(300 * shifted)), kind="counts")
    terms = {"V": upde.Potential(lambda x: 0.05 * torch.cos(2 * x))} if kind == "in a potential" else {}
    objective = near_the_truth(truth, table(states[0], 0.02) if terms else data, **terms)
    kernel, solves, gmres = objective.model.terms["W"], [], implicit.gmres
    monkeypatch.setattr(implicit, "gmres", lambda *args, **options: solves.append(1) or gmres(*args, **options))
    objective().backward()
    weights, differences = weights_of(kernel), []
    for step in 1e-5 * torch.eye(9, dtype=torch.float64):
        losses = []
        for sign in (1, -1):
            set_weights(kernel, weights + sign * step)
            losses.append(float(objective().detach()))
        differences.append((losses[0] - losses[1]) / 2e-5)
    everything = torch.cat([weights, objective.nuisance_values])[None]
    likelihood = objective.problem.likelihood(objective.problem.start(objective.layout.by_weights.values(everything)))
    forwards = Composed(likelihood, objective.layout.by_weights).normal(everything).gradient[0, :9]
    assert solves
    for gradient in (kernel.source.weights.grad, forwards):
        np.testing.assert_allclose(gradient, differences, atol=1e-6 * np.abs(differences).max())


def test_the_loss_is_the_least_misfit_over_a_profiles_scale(table):
    grid, rng = upde.Torus(32), np.random.default_rng(0)
    u = np.exp(-np.cos(2 * grid.x.numpy()))
    y = 5 * u + 0.1 * rng.standard_normal(32)
    potential = upde.Potential(upde.Fourier(1))
    objective = upde.Objective(upde.AggregationDiffusion(grid, V=potential), upde.read(table(y), sigma=0.1))
    set_weights(potential, grid.tensor([0, 1, 0]))
    assert float(objective().detach()) == pytest.approx(least_squares(lambda a: (a * u - y) / 0.1, 1).cost)


def series_objective(grid):
    nodes = grid.nodes.reshape(-1, grid.dims).numpy()
    decay = np.exp(-4 * np.repeat([0, 0.02, 0.05], grid.size))
    table = {"t": np.repeat([0, 0.02, 0.05], grid.size), "u": 1.5 + decay * np.tile(np.cos(2 * nodes[:, 0]), 3)}
    table |= {name: np.tile(axis, 3) for name, axis in zip("xy", nodes.T, strict=False)}
    model = upde.AggregationDiffusion(grid, W=upde.Kernel(upde.Fourier(3)), V=upde.Potential(upde.Fourier(2)))
    return upde.Objective(model, table)


@pytest.mark.parametrize("grid", [upde.Torus(24), upde.Interval(24), upde.Torus(12, dims=2)])
def test_tangents_of_the_evolution_match_finite_differences(grid):
    objective = series_objective(grid)
    layout, (series,), parametrisation = objective.layout, objective.experiments, objective.layout.by_weights
    latent = series.start(parametrisation.values(layout.draw(0, 0)[None]))
    forward = replace(series.evolution(latent), plan=StepPlan("spectral", [[0.02 / 32] * 32, [0.03 / 48] * 48]))
    mix = torch.randn(len(parametrisation), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    weights = (layout.draw(0, 0) + 0.05 * mix.flip(0))[None]
    of_start = torch.randn(forward.coefficients.shape[1], generator=torch.Generator().manual_seed(1)).double() / 10

    def moved(h):
        return replace(forward, coefficients=forward.coefficients + h * of_start).levels(
            parametrisation.values(weights + h * mix)
        )

    tangents = forward.tangents(*parametrisation.jacobian(weights))[1]
    np.testing.assert_allclose(
        torch.tensordot(torch.cat([mix, of_start]), tangents, 1), (moved(1e-6) - moved(-1e-6)) / 2e-6, atol=1e-4
    )


@pytest.mark.parametrize("weak", [False, True])
def test_the_two_gradients_of_a_series_agree(weak):
    learning = series_objective(upde.Torus(24))  # Its first state would follow the terms in `normal` alone.
    objective = upde.Objective(learning.model, replace(learning.data, initial="first"))
    layout, (series,) = objective.layout, objective.experiments
    latent = series.start(layout.by_weights.values(layout.draw(0, 0)[None]))
    term = Likelihood([WeakForm(series, error=0.01) if weak else series], (latent,))
    loss, weights = Composed(term, layout.by_weights), layout.draw(0, 0)[None]
    backwards, forwards = loss.gradient(weights)[1][0], loss.normal(weights).gradient[0]
    functions = sum(function.weight_count for function in layout.functions)  # D's tangent holds the stepper fixed.
    np.testing.assert_allclose(backwards[:functions], forwards[:functions], atol=1e-5 * float(forwards.abs().max()))
