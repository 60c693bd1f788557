"""Boundary conditions, first states and steady states, for text, for a subclass and for the built-in population."""

import warnings

import numpy as np
import pytest
import torch

import upde

RESERVOIR = {"initial": {"u": 0}, "boundary": {"left": {"u": {"value": 1}}, "right": {"u": {"value": 0}}}}
TIMES = np.array([0.05, 0.2])


def filling(x, t, D=1.0):
    n = np.arange(1, 200)[:, None] * np.pi
    return 1 - x - (2 / n * np.sin(n * x) * np.exp(-D * n**2 * t)).sum(0)


class Rod(upde.Model):
    def __init__(self, grid, D):
        super().__init__(grid, D=D)
        self.pose(**RESERVOIR, observe={"middle": "at(u, 0.5)"})

    def rhs(self, u, tables):
        return self.field(tables["D"]) * self.laplacian(u, tables)


def population(grid):
    model = upde.Population(grid, diffusion=upde.Diffusion("constant", value=1))
    model.pose(**RESERVOIR)
    return model


@pytest.mark.parametrize("build", [population, lambda grid: Rod(grid, 1.0)])
def test_a_reservoir_fills_a_rod(build):
    grid = upde.Interval(64, 1.0, origin=0)
    reached = upde.evolve(build(grid), None, TIMES).u.numpy()
    np.testing.assert_allclose(reached, [filling(grid.x.numpy(), t) for t in TIMES], atol=5e-4)


def test_a_drifting_population_has_the_exponential_profile_between_two_reservoirs():
    grid = upde.Interval(64, 1.0, origin=0)
    model = upde.Population(grid, diffusion=upde.Diffusion("constant", value=1), V=upde.Potential(lambda x: -2 * x))
    model.pose(**RESERVOIR)
    exact = (np.exp(2) - np.exp(2 * grid.x.numpy())) / (np.exp(2) - 1)
    np.testing.assert_allclose(upde.evolve(model, None, [5.0]).u[0], exact, atol=1e-3)


@pytest.mark.slow
def test_a_subclass_is_fitted_to_readings_at_one_place():
    t = np.linspace(0.01, 0.5, 50)
    middle = np.array([filling(0.5, time, D=0.7)[0] for time in t]) + 0.005 * np.random.default_rng(0).normal(size=50)
    model = Rod(upde.Interval(32, 1.0, origin=0), upde.Coefficient(positive=True))
    fit = upde.fit(upde.Objective(model, {"t": t, "middle": middle}), starts=1)
    low, high = fit.scalars["D"].interval
    assert 0.65 < low < 0.7 < high < 0.75


def test_a_model_of_unit_mass_cannot_be_posed():
    with pytest.raises(upde.InputError, match="equation=population"):
        upde.AggregationDiffusion(upde.Interval(16, 1.0, origin=0)).pose(**RESERVOIR)


def test_a_front_that_the_grid_does_not_resolve_is_noticed():
    text = {"rates": {"u": "1e-4 * laplace(u) + u * (1 - u)"}, "initial": {"u": "exp(-(10 * x)**2)"}}
    with pytest.warns(upde.AccuracyWarning, match="hardly resolves u"):
        upde.evolve(upde.Equation(upde.Interval(16, 1.0, origin=0), text), None, [10.0, 12.0], tol=1e-6)
    with warnings.catch_warnings(action="error"):
        upde.evolve(upde.Equation(upde.Interval(128, 1.0, origin=0), text), None, [10.0, 12.0], tol=1e-6)


def test_the_gradient_through_a_steady_state_equals_finite_differences():
    torch.manual_seed(0)
    text = {
        "rates": {"u": "div(k(u) * grad(u)) - r * u"},
        "learn": {"k": {"positive": True}, "r": {"positive": True}, "h": {"positive": True}},
        "boundary": {"left": {"u": {"value": 0.9}}, "right": {"u": {"derivative": "-h * u"}}},
    }
    model = upde.Equation(upde.Interval(24, 1.0), text)

    def total():
        return upde.steady_state(model, torch.full((24,), 0.5), tol=1e-12).square().sum()

    weights = [weight for weight in model.parameters() if weight.requires_grad]
    for weight, gradient in zip(weights, torch.autograd.grad(total(), weights), strict=True):
        direction = torch.randn_like(weight)
        with torch.no_grad():
            weight += 1e-5 * direction
            above = total()
            weight -= 2e-5 * direction
            below = total()
            weight += 1e-5 * direction
        assert float((gradient * direction).sum()) == pytest.approx(float(above - below) / 2e-5, rel=1e-5, abs=1e-8)


def test_a_steady_state_keeps_the_total_that_its_equation_conserves():
    grid = upde.Torus(64, 2 * np.pi)
    model = upde.Equation(grid, rates={"u": "div(grad(u) + u * grad(cos(x)))"})
    state = upde.steady_state(model, torch.full((64,), 3.0))
    exact = (-grid.x.cos()).exp()
    torch.testing.assert_close(state, 3 * exact / exact.mean(), rtol=3e-3, atol=0)
