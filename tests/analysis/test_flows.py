import numpy as np
import pytest
import torch

import upde
from upde.analysis.flows import flow_of, generic_flow

GRIDS = [upde.Torus(24), upde.Torus(25), upde.Interval(20), upde.Torus([12, 16]), upde.Rectangle([10, 14], [2, 3])]
LENGTH, STEPS = 1e-3, 3


def smooth(grid, *batch, seed):
    generator = torch.Generator().manual_seed(seed)
    weights = torch.randn(*batch, 3, generator=generator, dtype=torch.float64)
    x = torch.pi * grid.scaled(grid.nodes).sum(-1)
    return torch.tensordot(weights, torch.stack([x.cos(), (2 * x).sin(), (3 * x).cos()]), dims=1)


def setting(grid, kind=upde.AggregationDiffusion):
    """Two series, each with its own κ and D."""
    model = kind(grid, W=upde.Kernel("gaussian"), kappa=3)
    tables = model.tabulate() | {"V": smooth(grid, seed=0), "kappa": grid.tensor([3, 5]), "D": grid.tensor([1, 2])}
    return model, tables, grid.softmax(smooth(grid, 2, seed=1) / 3)


@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_steps_in_modes_match_those_through_the_right_hand_side(grid):
    model, tables, u = setting(grid)
    found, expected = (item(model, tables).advance(u[None], LENGTH, STEPS) for item in (flow_of, generic_flow))
    assert (expected - u).abs().max() > 1e-3
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("grid", GRIDS, ids=repr)
@pytest.mark.parametrize("names", [[], ["W"], ["V"], ["kappa"], ["D"], ["W", "V", "kappa", "D"]], ids=str)
def test_tangents_match_finite_differences(grid, names):
    model, tables, u = setting(grid)
    offered = {
        "W": tables["W"].square()[None, None],
        "V": smooth(grid, 1, 1, seed=2),
        "kappa": grid.tensor([[1, -2]]),
        "D": grid.tensor([[0.5, 1]]),
    }
    changes, tangent = {name: offered[name] for name in names}, u * smooth(grid, 2, seed=3)
    tangent = tangent - u * grid.field(grid.integrate(tangent))

    def moved(h):
        nudged = tables | {name: tables[name] + h * change[0] for name, change in changes.items()}
        return generic_flow(model, nudged).advance((u + h * tangent)[None], LENGTH, STEPS)[0]

    found, generic = (
        item(model, tables, changes).advance(torch.stack([u, tangent]), LENGTH, STEPS)
        for item in (flow_of, generic_flow)
    )
    np.testing.assert_allclose(found, generic, atol=1e-11)
    # A change of D is stepped explicitly, and D itself exactly, so the two differ by the steps' own error.
    np.testing.assert_allclose(found[1], (moved(1e-5) - moved(-1e-5)) / 2e-5, atol=1e-4 if "D" in names else 1e-8)


def test_a_subclass_is_evolved_by_its_own_right_hand_side():
    class Diffusing(upde.AggregationDiffusion):
        def rhs(self, u, tables):
            return self.field(tables["D"]) * self.grid.laplacian(u)

    grid = upde.Torus(24)
    model, tables, _ = setting(grid, Diffusing)
    found = flow_of(model, tables).advance((1 + (2 * grid.x).cos()).expand(1, 2, -1), 0.1)[0]
    np.testing.assert_allclose(found, 1 + (-0.4 * tables["D"][:, None]).exp() * (2 * grid.x).cos(), atol=1e-12)
