"""Derivatives through `steady_state`, against a closed form and finite differences."""

import pytest
import torch

import upde
from upde.numerics.implicit import differentiable_root


def derivatives(function, at, orders):
    x = torch.tensor(at, dtype=torch.float64, requires_grad=True)
    found = [function(x)]
    for _ in range(orders):
        found += torch.autograd.grad(found[-1], x, create_graph=True)
    return [float(value.detach()) for value in found]


def test_a_root_has_the_derivatives_of_its_closed_form_to_third_order():
    def root(a):
        return differentiable_root(lambda z, a: z**3 - a, a.detach().view(1, 1) ** (1 / 3), a).sum()

    assert derivatives(root, 2.0, 3) == pytest.approx(derivatives(lambda a: a ** (1 / 3), 2.0, 3), rel=1e-9)


@pytest.mark.parametrize("grid", [upde.Torus(48), upde.Interval(48)], ids=["ring", "walls"])
def test_a_pattern_has_the_curvature_of_finite_differences(grid):
    def model(width):
        well = upde.Kernel(lambda r: -torch.exp(-((r / width) ** 2)))
        return upde.AggregationDiffusion(grid, W=well, kappa=7)

    guess = upde.evolve(model(0.45), grid.softmax(-4 * (grid.x - grid.x.mean()) ** 2), [3.0]).u

    def sharpness(width):
        return grid.integrate(upde.steady_state(model(width), guess) ** 2).sum()

    step = 1e-3
    below, middle, above = (float(sharpness(0.45 + shift)) for shift in (-step, 0, step))
    expected = [middle, (above - below) / (2 * step), (above - 2 * middle + below) / step**2]
    assert derivatives(sharpness, 0.45, 2) == pytest.approx(expected, rel=1e-3)
