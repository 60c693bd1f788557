import numpy as np
import pytest
import torch

import upde


@pytest.mark.parametrize("method", ["rhs", "fixed_point", "linear_residual", "balance"])
@pytest.mark.parametrize("name", ["W", "V", "kappa", "D"])
def test_closed_form_and_generic_sensitivities_match_finite_differences(method, name):
    grid = upde.Torus(24)
    model = upde.AggregationDiffusion(grid, W=upde.Kernel("mm"), V=upde.Potential("sink"), kappa=3, D=2)
    u, tables = grid.softmax(torch.sin(2 * grid.x)), model.tabulate()
    change = torch.cos(4 * grid.x) if name in "WV" else grid.tensor(1.0)
    above, below = (getattr(model, method)(u, tables | {name: tables[name] + h * change}) for h in (1e-6, -1e-6))
    for owner in (upde.AggregationDiffusion, upde.Model):
        found = getattr(owner, f"{method}_sensitivity")(model, u, tables, {name: change})
        np.testing.assert_allclose(found, (above - below) / 2e-6, atol=1e-6)
