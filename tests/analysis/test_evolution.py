import numpy as np
import pytest
import torch

import upde
from experiments.benchmarks import reference


def test_a_mode_decays_exactly_without_interaction():
    grid = upde.Torus(33)
    u = upde.evolve(upde.AggregationDiffusion(grid, D=2), 1 + 0.5 * (4 * grid.x).cos(), [0.05]).u[0]
    np.testing.assert_allclose(np.pi * u, 1 + 0.5 * np.exp(-1.6) * (4 * grid.x).cos(), atol=1e-13)


@pytest.mark.parametrize("method", ["spectral", "positive", "dopri5"])
def test_each_method_agrees_with_scipy(truth, method):
    times = np.array([0, 0.02, 0.04])
    expected = reference.evolve_on_circle(reference.multimodal(3, 1, 8), np.zeros_like, reference.first_snapshot, times)
    found = upde.evolve(truth, expected[0, ::2], times, method=method).u
    np.testing.assert_allclose(found, expected[:, ::2], atol=3e-3 if method == "positive" else 1e-6)


def test_evolution_between_walls_agrees_with_scipy():
    times, kernel = np.array([0, 0.1]), reference.multimodal(3, 1, 8, reach=np.pi)
    expected = reference.evolve_between_walls(kernel, reference.first_snapshot, times)[:, 1::3]
    model = upde.AggregationDiffusion(upde.Interval(100), W=upde.Kernel("mm"), kappa=8)
    np.testing.assert_allclose(upde.evolve(model, expected[0], times).u, expected, atol=3e-3)


def test_the_spectral_method_is_of_fourth_order(truth):
    start = reference.first_snapshot(truth.grid.x.numpy())
    coarse, middle, fine = (upde.evolve(truth, start, [0.1], dt=0.1 / steps).u for steps in (160, 320, 640))
    assert np.log2(float((coarse - middle).norm() / (middle - fine).norm())) == pytest.approx(4, abs=0.35)


@pytest.mark.parametrize(("potential", "box"), [(None, False), (None, True), ("plateau", False)])
def test_mass_is_conserved_and_the_energy_never_rises(potential, box):
    grid, V = upde.Torus(96), potential and upde.Potential(potential)
    model = upde.AggregationDiffusion(grid, W=upde.Kernel("mm"), V=V, kappa=8)
    start = (grid.x.abs() < 0.5).double() if box else reference.first_snapshot(grid.x.numpy())
    trajectory = upde.evolve(model, start, np.linspace(0, 1, 21), tol=1e-6)
    assert (grid.integrate(trajectory.u) - 1).abs().max() < 1e-12
    assert trajectory.free_energy.diff().max() < 1e-10


@pytest.mark.parametrize(("state", "grows"), [(0, False), (1, True), (2, True), (3, True), (4, True)])
def test_a_small_push_grows_or_dies_as_the_stability_says(truth, states, state, grows):
    grid, u = truth.grid, torch.from_numpy(states[state])
    pushed = u * (1 + 1e-5 * sum((2 * k * grid.x + k).cos() for k in (1, 2, 3)))
    ends = upde.evolve(truth, pushed, [[0, 2], [0, 2], [1, 4], [0, 0.5], [0, 2]][state], tol=1e-7).u
    before, after = (grid.shift(ends, grid.best_shift(ends, u)) - u).norm(dim=-1)
    assert after > 3 * before if grows else after < 0.1 * before


def test_evolution_is_differentiable(truth):
    start, kappa = reference.first_snapshot(truth.grid.x.numpy()), upde.Scalar(8, learn=True)

    def height(strength):
        return upde.evolve(truth.replace(kappa=strength), start, [0.05], dt=0.005).u.square().sum()

    height(kappa).backward()
    assert float(kappa.log_value.grad) / 8 == pytest.approx(
        float((height(8.0001) - height(7.9999)).detach()) / 2e-4, rel=1e-6
    )


@pytest.mark.parametrize("method", ["spectral", "positive"])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_any_output_times_in_any_unit(method, unit):
    grid, times = upde.Torus(32), np.array([0.3, np.nextafter(0.3, 1) + 2e-16, 1, 1e12 if method == "spectral" else 20])
    model = upde.AggregationDiffusion(grid, D=1 / unit)
    u = upde.evolve(model, 1 + 0.3 * (2 * grid.x).cos(), times * unit, method=method).u
    expected = 1 + 0.3 * np.exp(-4 * times)[:, None] * np.cos(2 * grid.x.numpy())
    np.testing.assert_allclose(np.pi * u, expected, atol=1e-12 if method == "spectral" else 1e-3)


class Logistic(upde.Model):
    calls = 0

    def rhs(self, u, tables):
        self.calls += 1
        return 0.5 * self.grid.laplacian(u) + (1 - u) * u


@pytest.mark.parametrize("method", ["spectral", "dopri5"])
def test_an_empty_domain_stays_empty(method):
    assert not upde.evolve(Logistic(upde.Torus(16)), np.zeros(16), [1.0], method=method).u.any()


def test_dopri5_keeps_its_steps_within_dt():
    model = Logistic(upde.Torus(8, 100.0))
    u = upde.evolve(model, np.full(8, 0.5), [0.1], method="dopri5", dt=1e-3).u
    assert model.calls >= 600  # Six for each step.
    np.testing.assert_allclose(u, 1 / (1 + np.exp(-0.1)), rtol=1e-10)
