import numpy as np
import pytest
import torch
from scipy.special import j0, jn_zeros

import upde

WAVES = {
    upde.Disc: lambda r: (j0(jn_zeros(1, 1)[0] * r), jn_zeros(1, 1)[0]),
    upde.Sphere: lambda r: (np.sinc(4.493409457909064 * r / np.pi), 4.493409457909064),  # tan k = k
}


@pytest.mark.parametrize("kind", WAVES)
def test_diffusion_on_a_disc_and_a_sphere_has_the_closed_form_to_second_order(kind):
    errors = []
    for points in (16, 32):
        model = upde.AggregationDiffusion(kind(points, 1.0), D=1)
        wave, k = WAVES[kind](model.grid.x.numpy())
        u = upde.evolve(model, 1 + wave, [0.05], method="spectral").u[0] * model.grid.volume
        errors.append(np.abs(u.numpy() - 1 - wave * np.exp(-0.05 * k**2)).max())
    assert errors[1] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize(("kind", "dims"), [(upde.Disc, 2), (upde.Sphere, 3)])
def test_two_gaussians_convolve_to_a_gaussian(kind, dims):
    grid = kind(64, 6.0)
    found = grid.convolve((-(grid.offsets.x**2)).exp(), (-(grid.x**2)).exp())
    torch.testing.assert_close(found, (np.pi / 2) ** (dims / 2) * (-(grid.x**2) / 2).exp(), rtol=0, atol=8e-3)


@pytest.mark.parametrize("method", ["positive", "rosenbrock"])
def test_an_aggregate_on_a_disc_keeps_its_mass_and_ends_at_a_stable_steady_state(method):
    model = upde.AggregationDiffusion(upde.Disc(48, 2.0), W=upde.Kernel("gaussian", w=1), kappa=40, D=1)
    end = upde.evolve(model, (-(model.grid.x**2)).exp(), [30.0], method=method, tol=1e-5).u[0]
    assert model.grid.integrate(end) == pytest.approx(1, abs=1e-9)
    assert end[0] > 5 * end[-1]
    torch.testing.assert_close(end, upde.steady_state(model, end), rtol=0, atol=0.02 * float(end.max()))


def test_a_population_on_a_sphere_conserves_its_total_under_steps_along_lines():
    grid = upde.Sphere(200, 1.0)
    model = upde.Population(grid, diffusion=upde.Diffusion("constant", value=1.0))
    wave, k = WAVES[upde.Sphere](grid.x.numpy())
    u = upde.evolve(model, 1 + wave, [0.05], tol=1e-7).u[0]
    np.testing.assert_allclose(u, 1 + wave * np.exp(-0.05 * k**2), atol=1e-4)
    assert grid.integrate(u) == pytest.approx(float(grid.integrate(grid.tensor(1 + wave))), rel=1e-12)
