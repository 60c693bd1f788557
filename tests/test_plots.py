from dataclasses import replace

import pytest
import torch

import upde


@pytest.mark.parametrize("points", [16, (8, 8)])
def test_rounding_error_of_a_uniform_state_is_not_magnified(points):
    found = upde.steady_states(upde.AggregationDiffusion(upde.Torus(points)))
    noise = torch.randn(found.u.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    ax = upde.plot.states(replace(found, u=found.u + 1e-11 * noise)).axes[0]
    low, high = ax.collections[0].get_clim() if ax.collections else ax.get_ylim()
    assert high - low > 0.9 * float(found.u.max())
