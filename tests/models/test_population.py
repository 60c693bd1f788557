"""The population equation and its solver, against closed forms."""

import numpy as np
import pytest
import torch

import upde
from experiments.benchmarks import assays
from upde.terms import Scales


def known(grid, D=1.0, **terms):
    return upde.Population(grid, diffusion=upde.Diffusion("constant", value=D), **terms)


def barenblatt(x, t):
    """Of u_t = (u u_x)_x."""
    return (1 - x**2 / (6 * t ** (2 / 3))).clamp_min(0) / t ** (1 / 3)


def test_a_degenerate_front_follows_barenblatt_and_keeps_its_mass():
    grid = upde.Interval(200, 16.0)
    model = upde.Population(grid, diffusion=upde.Diffusion("power", value=1, m=1))
    end = upde.evolve(model, barenblatt(grid.x, 1), [7]).u[0]
    assert (end - barenblatt(grid.x, 8)).norm() < 3e-3 * end.norm()
    assert end.min() >= 0
    assert end[grid.x.abs() > 5.3].max() < 1e-8  # The front is at 4.9.
    assert float(end.sum()) == pytest.approx(float(barenblatt(grid.x, 1).sum()), rel=1e-12)


@pytest.mark.parametrize(("length", "time", "capacity"), [(1, 1, 1), (1e-6, 3600, 1e9)])
def test_a_front_has_fishers_speed_in_any_units(length, time, capacity):
    grid = upde.Interval(600, 150 * length, origin=0)
    model = known(grid, length**2 / time, growth=upde.Growth("logistic", rate=1 / time, capacity=capacity))
    states = upde.evolve(model, capacity * (grid.x < 5 * length).double(), [40 * time, 60 * time], tol=1e-5).u
    before, after = (grid.integrate(states) / capacity / length).tolist()
    assert (after - before) / 20 == pytest.approx(2 - 1.5 * np.log(60 / 40) / 20, rel=0.01)  # With Bramson's lag.


def test_the_finite_volumes_are_of_second_order():
    def end(points):
        grid = upde.Torus(points, 2 * np.pi)
        model = upde.Population(
            grid,
            diffusion=upde.Diffusion(lambda u: 0.5 + u**2),
            growth=upde.Growth("logistic", rate=1, capacity=2),
            mobility=upde.Mobility("saturating", capacity=3),
            W=upde.Kernel(lambda r: -r.cos()),
            V=upde.Potential(lambda x: x.sin()),
            kappa=1,
        )
        return upde.evolve(model, 1 + 0.5 * grid.x.cos(), [0.3], tol=1e-7).u[0, :: points // 16]

    coarse, middle, fine = end(16), end(32), end(64)
    assert float(((coarse - middle).norm() / (middle - fine).norm()).log2()) == pytest.approx(2, abs=0.2)


def test_adhesion_with_growth_agrees_with_scipy():
    grid = upde.Interval(len(assays.X), assays.LENGTH, origin=0)
    first = 0.8 + 0.6 * np.cos(assays.X / 100)
    W = upde.Kernel(lambda r: -torch.exp(-(r**2) / (2 * 80.0**2)))
    kappa = -assays.adhesion(0) * 80 * np.sqrt(2 * np.pi)
    model = known(grid, 600, growth=upde.Growth("logistic", rate=0.05, capacity=2.4), W=W, kappa=kappa)
    found = upde.evolve(model, first, [48], tol=1e-5).u[0].view(assays.COLUMNS, -1).mean(-1) * assays.WIDTH
    expected = assays.evolved(first, lambda u: 0 * u + 600, assays.growth, assays.adhesion)[-1]
    np.testing.assert_allclose(found, expected, atol=0.01 * expected.max())


@pytest.mark.parametrize("grid", [upde.Interval(24), upde.Torus(24), upde.Rectangle(12)])
@pytest.mark.parametrize("drifts", [False, True])
def test_the_derivative_matches_autograd(grid, drifts):
    generator = torch.Generator().manual_seed(0)
    forces = {"W": upde.Kernel(upde.MLP()), "V": upde.Potential(upde.MLP()), "mobility": upde.Mobility("saturating")}
    laws = {"diffusion": upde.Diffusion(upde.MLP()), "growth": upde.Growth(upde.MLP())}
    model = upde.Population(grid, **laws, **(forces if drifts else {})).in_units(Scales(np.pi, 1.0, 1.0))
    tables = {name: table.detach() for name, table in model.tabulate().items()}
    u = 1.3 * torch.rand(grid.shape, generator=generator, dtype=torch.float64)  # Some lie beyond the tables.
    direction = torch.randn(1, *grid.shape, generator=generator, dtype=torch.float64)
    changes = {
        name: torch.randn(1, *tables[name].shape, generator=generator, dtype=torch.float64)
        for name in (*laws, *(("W", "V", "kappa") if drifts else ()))
    }
    expected = upde.Model.rhs_derivative(model, u, tables, direction, changes)
    np.testing.assert_allclose(model.rhs_derivative(u, tables, direction, changes), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_any_rough_start_stays_nonnegative_and_keeps_its_mass(seed):
    generator = np.random.default_rng(seed)
    grid = [upde.Interval(40), upde.Rectangle(14)][seed % 2]
    diffusion = upde.Diffusion("power", value=10 ** generator.uniform(-2, 1), m=generator.uniform(0.5, 3))
    model = upde.Population(grid, diffusion=diffusion, V=upde.Potential(lambda x: 3 * x.sum(-1).cos()))
    first = generator.poisson(0.7, grid.shape).astype(float)
    states = upde.evolve(model, first, [0.01, 0.3], tol=1e-3).u
    assert states.min() >= 0
    np.testing.assert_allclose(states.flatten(1).sum(-1), first.sum(), rtol=1e-10)


def test_a_settled_population_strides_through_any_time():
    model = known(upde.Interval(32), growth=upde.Growth("logistic", rate=1, capacity=7))
    np.testing.assert_allclose(upde.evolve(model, np.eye(32)[3], [1e12]).u[0], 7, rtol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda grid: known(grid, -1), "diffusion must be .* at least 0|value"),
        (lambda grid: upde.Population(grid, diffusion=upde.Diffusion(lambda u: 0.5 - u)), "at least 0"),
        (lambda grid: upde.evolve(known(grid), grid.x, [1]), "cannot be negative"),
        (lambda grid: upde.Population(grid, growth=upde.Diffusion("constant")), "must be a upde.Growth"),
        (lambda grid: upde.Population(grid, mobility=upde.Mobility("saturating")), "nothing drifts"),
        (lambda grid: upde.steady_states(known(grid)), "Without growth"),
    ],
)
def test_what_means_nothing_is_refused(make, message):
    with pytest.raises(upde.InputError, match=message):
        make(upde.Interval(16))
