import numpy as np
import pytest

import upde


def landscape(x, y):
    return 0.8 * x - 1.2 * np.exp(-((x - 0.7) ** 2 + (y - 1) ** 2) / 0.15) + 0.5 * np.sin(2 * y + x)


def rectangle(nx=12, ny=10):
    return upde.Rectangle((nx, ny), (2, 1.5), origin=0)


def dense_kernel(grid, kernel):
    nodes = grid.nodes.reshape(-1, 2).numpy()
    return kernel(*np.moveaxis(nodes[:, None] - nodes, -1, 0)) * grid.cell


def skewed(x, y):
    return -np.exp(-(x**2) - 3 * y**2 - x * y)


def test_convolution_and_its_least_eigenvalue_are_those_of_the_dense_sum():
    grid = rectangle()
    u, matrix = np.random.default_rng(0).random(grid.shape), dense_kernel(grid, skewed)
    table = grid.tensor(skewed(*grid.offsets.nodes.numpy().transpose(2, 0, 1)))
    np.testing.assert_allclose(grid.convolve(table, grid.tensor(u)).flatten(), matrix @ u.ravel(), atol=1e-12)
    without_mean = np.eye(grid.size) - 1 / grid.size
    least = np.linalg.eigvalsh(without_mean @ matrix @ without_mean)[0]
    assert float(grid.least_multiplier(table)) == pytest.approx(least, rel=1e-3)


def test_the_calculus_conserves_mass_and_is_of_second_order():
    errors = []
    for grid in (rectangle(24, 16), rectangle(48, 32)):
        x, y = grid.nodes.unbind(-1)
        wave = (np.pi * x).cos() * (2 * np.pi / 1.5 * y).cos()
        errors.append(float((grid.laplacian(wave) + np.pi**2 * (1 + 16 / 9) * wave).abs().max()))
        by_modes = grid.from_modes(grid.laplacian_symbol * grid.to_modes(x * y**2))
        np.testing.assert_allclose(by_modes, grid.laplacian(x * y**2), atol=1e-9)
        assert abs(grid.integrate(grid.drift(2 + wave, x**2 * y))) < 1e-12
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.03)


def test_an_evolution_ends_at_boltzmanns_density():
    grid = rectangle()
    V = upde.Potential(lambda p: grid.tensor(landscape(*p.numpy().T)))
    end = upde.evolve(upde.AggregationDiffusion(grid, V=V), np.ones(grid.shape), [10], tol=1e-5).u[0]
    np.testing.assert_allclose(end, grid.softmax(-V.tabulate(grid)), rtol=1e-4)


def test_images_are_read_as_the_centres_of_cells():
    data = upde.read(np.random.default_rng(0).random((2, 12, 10)), period=(2, 1.5), boundary="walls")
    np.testing.assert_allclose(data.profiles[0].x, rectangle().nodes.reshape(-1, 2))
    assert "walls along y [pixel], at 0 and 1.5" in str(data)


@pytest.mark.slow
def test_a_potential_from_exact_data(tmp_path):
    grid = rectangle(32, 24)
    x, y = grid.nodes.reshape(-1, 2).numpy().T
    model = upde.AggregationDiffusion(grid, V=upde.Potential(upde.MLP()))
    fit = upde.fit(upde.Objective(model, {"x": x, "y": y, "u": np.exp(-landscape(x, y))}), starts=1)
    true = landscape(x, y)
    assert np.std(fit.functions["V"].values - true) < 0.02 * true.std()
    assert isinstance(upde.load(upde.save(fit, tmp_path / "run", states=False)).grid, upde.Rectangle)
