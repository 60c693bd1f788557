from dataclasses import replace

import numpy as np
import pytest
import torch

import upde
from upde.grid.base import ORDER
from upde.measurement.channels import make_channels
from upde.measurement.links import IdentityLink, LogLink
from upde.measurement.nuisances import Nuisances
from upde.measurement.operators import Sampling

GRID = upde.Torus(48, 2 * np.pi)
PLACES = GRID.tensor(np.random.default_rng(0).uniform(-3, 3, (2, 7, 1)))


@pytest.mark.parametrize("link", [IdentityLink(), LogLink()])
def test_points_and_bins_match_closed_forms(link):
    level, x = link.level(2 + GRID.x.cos()).expand(2, -1), PLACES[..., 0]
    np.testing.assert_allclose(Sampling.at(GRID, link, PLACES, (0,), ORDER).mean(level), 2 + x.cos(), atol=1e-6)
    expected = 2 * 0.5 + (x + 0.25).sin() - (x - 0.25).sin()
    np.testing.assert_allclose(Sampling.at(GRID, link, PLACES, (0.5,), ORDER).mean(level), expected, atol=1e-6)


@pytest.mark.parametrize("link", [IdentityLink(), LogLink()])
@pytest.mark.parametrize("width", [0, 0.5])
def test_the_derivative_matches_finite_differences(link, width):
    operator, level, change = (
        Sampling.at(GRID, link, PLACES, (width,), ORDER),
        GRID.x.sin().expand(2, -1),
        (2 * GRID.x).cos(),
    )
    mean, derivative = operator.linearize(level)
    expected = (operator.mean(level + 1e-6 * change) - operator.mean(level - 1e-6 * change)) / 2e-6
    np.testing.assert_allclose(derivative(change[None, :, None], torch.ones_like(mean))[..., 0], expected, atol=1e-8)


@pytest.mark.parametrize("shift", [0.0, 0.31, -2.5])
def test_a_profiles_scale_and_shift_are_recovered(shift):
    model, x = upde.AggregationDiffusion(GRID), GRID.x.numpy()
    (channel,) = make_channels(upde.read({"x": x, "u": 7 * np.exp(np.cos(x - shift))}), model, LogLink())
    roughly = 2 + (GRID.x - shift - 0.1).cos()[None]
    placement = Nuisances(model, shifted=True).fit(channel, GRID.x.cos()[None], roughly)
    assert float(placement.log_scale) == pytest.approx(np.log(7), abs=1e-6)
    assert np.exp(1j * float(placement.shift)) == pytest.approx(np.exp(1j * shift), abs=1e-6)


def test_a_channel_sees_only_the_species_that_it_names():
    grid, generator = upde.Torus(16), torch.Generator().manual_seed(0)
    data = upde.read({"x": grid.x.numpy(), "v": 2 + grid.x.cos().numpy()})
    (of_one,) = make_channels(data, upde.AggregationDiffusion(grid), IdentityLink())
    of_v = replace(of_one, species=("v",), all_species=("u", "v", "w"))
    levels, directions = (torch.rand(shape, generator=generator, dtype=torch.float64) for shape in ((1, 48), (48, 2)))
    backgrounds, changes = grid.tensor([10, 20, 30]), torch.eye(3, dtype=torch.float64)

    found = of_v.with_instrument({"background": backgrounds}).linearize(levels, directions, {"background": changes})
    np.testing.assert_allclose(found.residual[0], levels[0, 16:32] + 20 - of_v.y[0])
    np.testing.assert_allclose(found.jacobian[0], torch.cat([directions[16:32], changes[1].expand(16, -1)], dim=1))
