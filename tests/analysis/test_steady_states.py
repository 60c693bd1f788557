import json
import warnings

import numpy as np
import pytest
import torch

import upde
from experiments.benchmarks import reference
from upde.analysis.search import Pool, search
from upde.analysis.solver import Balance

MODELS = {
    "mm(3,1), V=0, kappa=8": (upde.Kernel("mm", n=3, d=1), None, 8, 1e-4),
    "mm(1,3), V=0, kappa=30": (upde.Kernel("mm", n=1, d=3), None, 30, 1e-4),
    "mm(3,2), V=0, kappa=8": (upde.Kernel("mm", n=3, d=2), None, 8, 1e-4),
    "tophat(0.4), V=0, kappa=12": (upde.Kernel("tophat", w=0.4), None, 12, 1e-2),
    "mm(2,1.5), plateau(2,1.5), kappa=5": (upde.Kernel("mm", n=2, d=1.5), upde.Potential("plateau"), 5, 1e-2),
    "tri(0.8), sink(1.5), kappa=6": (upde.Kernel("tri", w=0.8), upde.Potential("sink", w=1.5), 6, 1e-4),
}


def quietly(model):
    with warnings.catch_warnings(action="ignore", category=upde.AccuracyWarning):
        return upde.steady_states(model)


def kuramoto(kappa, points=64):
    kernel = upde.Kernel("cosine", normalize=False)
    return upde.AggregationDiffusion(upde.Torus(points, 2 * np.pi), W=kernel, kappa=kappa)


@pytest.mark.parametrize(("kappa", "order", "points"), [(3, 0.7241587176, 64), (4, 0.8314620248, 63)])
def test_the_order_parameter_solves_the_bessel_equation(kappa, order, points):
    model = kuramoto(kappa, points)
    u = upde.steady_state(model, (3 * model.grid.x.cos()).exp())
    assert float(model.grid.integrate(u * model.grid.x.cos())) == pytest.approx(order, abs=1e-9)


def test_without_interaction_the_state_is_boltzmanns():
    grid = upde.Torus(45, 360, origin=10)
    model = upde.AggregationDiffusion(grid, V=upde.Potential(lambda x: 3 * (x * np.pi / 180).sin()))
    weights = (-3 * (grid.x * np.pi / 180).sin()).exp()
    np.testing.assert_allclose(upde.steady_state(model, np.ones(45)), weights / grid.integrate(weights), rtol=1e-10)


@pytest.mark.parametrize("with_potential", [False, True])
@pytest.mark.parametrize("state", [0, 1])
def test_gradients_through_the_solver_match_finite_differences(states, truth, with_potential, state):
    grid, kernel = truth.grid, upde.Kernel(upde.Fourier(12))
    potential = upde.Potential(upde.Fourier(3)) if with_potential else None
    model = upde.AggregationDiffusion(grid, W=kernel, V=potential, kappa=upde.Scalar(8, learn=True))
    with torch.no_grad():
        kernel.source.weights.copy_(grid.multipliers(truth.tabulate()["W"])[:13] * 2 / np.pi)
        if with_potential:
            potential.source.weights.copy_(grid.tensor([0, 0.03, 0.02, 0.01, 0, 0, 0]))
    weights = list(model.parameters())
    guess = upde.steady_state(model, states[state]).detach()

    def loss():
        return (upde.steady_state(model, guess, tol=1e-14) ** 2 * (2 + (2 * grid.x + 1).sin())).mean()

    generator = torch.Generator().manual_seed(0)
    for p, gradient in zip(weights, torch.autograd.grad(loss(), weights), strict=True):
        direction, values = 1e-6 * torch.randn(p.shape, generator=generator, dtype=p.dtype), []
        with torch.no_grad():
            for move in (1, -2):
                p += move * direction
                values.append(float(loss()))
            p += direction
        assert float((gradient * direction).sum()) == pytest.approx((values[0] - values[1]) / 2, rel=1e-6)


def test_a_failed_solve_raises_with_advice(truth):
    with pytest.raises(upde.ConvergenceError, match="Start closer"):
        upde.steady_state(truth, (3 * truth.grid.x.sin()).exp(), max_steps=1)


@pytest.mark.parametrize("name", MODELS)
def test_the_search_finds_exactly_the_states_of_an_independent_solver(shared, name):
    expected = json.loads((shared / "reference" / "steady_states.json").read_text())[name]["states"]
    W, V, kappa, tolerance = MODELS[name]
    found = quietly(upde.AggregationDiffusion(upde.Torus(128), W=W, V=V, kappa=kappa))
    assert found.unstable.tolist() == [state["unstable"] for state in expected]
    np.testing.assert_allclose(found.free_energy, [state["free_energy"] for state in expected], atol=tolerance, rtol=0)


def test_the_five_states_of_the_papers_model(states):
    np.testing.assert_allclose(states.max(1), [4.66, 1.56, 0.89, 0.47, 0.32], atol=0.02)


def test_the_index_sum_shows_a_missing_state():
    W, V, kappa, _ = MODELS["tri(0.8), sink(1.5), kappa=6"]
    pool, doubts = search(Balance.of(upde.AggregationDiffusion(upde.Torus(64), W=W, V=V, kappa=kappa)))
    assert not doubts
    assert Pool(pool.system, pool.z[1:], pool.spectra[1:]).index_is_wrong


@pytest.mark.parametrize(
    "model",
    [
        kuramoto(0),
        kuramoto(2),
        upde.AggregationDiffusion(upde.Torus(64), W=upde.Kernel(lambda x: (-(x**2)).exp()), kappa=50),
    ],
    ids=["no interaction", "on the bifurcation", "repulsive"],
)
def test_only_the_uniform_state(model):
    found = quietly(model)
    assert found.unstable.tolist() == [0]
    assert found.distance[0] < 1e-6


def test_a_coarse_grid_is_refined_for_a_strong_interaction():
    found = quietly(upde.AggregationDiffusion(upde.Torus(32), W=upde.Kernel("cosine"), kappa=200))
    assert found.grid.size > 32
    assert found.unstable.tolist() == [0, 2]
    assert float(found.height[0]) == pytest.approx(
        (4 * 200 / np.pi / (2 * np.pi)) ** 0.5, rel=0.02
    )  # Laplace's method.


def test_states_between_walls_match_gauss_quadrature():
    found = quietly(upde.AggregationDiffusion(upde.Interval(128), W=upde.Kernel("mm"), kappa=8))
    kernel = reference.multimodal(3, 1, 8, reach=np.pi)
    expected = reference.steady_between_walls(kernel, lambda x: np.exp(-30 * x**2) + 1e-3, found.grid.x.numpy())
    assert found.unstable.tolist() == [0, 1, 2]
    np.testing.assert_allclose(found.u[0], expected, atol=2e-4)


def test_a_state_that_is_constant_in_y_agrees_with_the_line():
    line, plane = kuramoto(3, 32), upde.Torus((32, 12), (2 * np.pi, 1.5))
    kernel = upde.Kernel(lambda x: -x[:, 0].cos(), radial=False, normalize=False)
    guess = line.grid.x.cos().exp()
    u = upde.steady_state(upde.AggregationDiffusion(plane, W=kernel, kappa=3), guess[:, None].expand(32, 12))
    np.testing.assert_allclose(1.5 * u, upde.steady_state(line, guess)[:, None].expand(32, 12), atol=1e-9)


def test_the_search_on_a_plane_counts_a_turned_stripe_once():
    kernel = upde.Kernel(lambda x: -x.cos().sum(1), radial=False, normalize=False)
    found = quietly(upde.AggregationDiffusion(upde.Torus(20, 2 * np.pi, dims=2), W=kernel, kappa=3))
    assert found.unstable.tolist() == [0, 2, 4]
    assert float(found.height[0]) == pytest.approx(float(found.height[1] * 2 * np.pi) ** 2, rel=1e-6)  # It factorises.


def test_special_points_of_the_papers_model(truth):
    points = upde.branches(truth, 12).special_points
    for kind, kappa, tolerance in (("branch", 6.24939, 1e-4), ("branch", 7.90722, 1e-4), ("fold", 5.754, 2e-3)):
        assert any(point.kind == kind and abs(point.kappa - kappa) < tolerance for point in points)


def test_a_branch_that_touches_no_other_is_found_with_its_fold():
    W, V, kappa, _ = MODELS["mm(2,1.5), plateau(2,1.5), kappa=5"]
    diagram = upde.branches(upde.AggregationDiffusion(upde.Torus(64), W=W, V=V, kappa=kappa), 5)
    assert [point.kind for point in diagram.special_points] == ["fold"]
    assert sorted(int(b.unstable[i]) for b in diagram.branches for i in (0, -1) if b.kappa[i] > 4.99) == [0, 0, 1]
