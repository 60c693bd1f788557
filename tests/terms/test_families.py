import numpy as np
import pytest
import torch
from torch import nn

import upde
from upde.terms.catalogue import KERNELS, POTENTIALS, parameter_names
from upde.terms.family import parameters_of
from upde.terms.modules import set_weights, weights_of

GRID = upde.Torus(48)
ENTRIES = [
    (role, name, parameter_names(function))
    for role, catalogue in ((upde.Kernel, KERNELS), (upde.Potential, POTENTIALS))
    for name, function in catalogue.items()
    if parameter_names(function) and name != "table"
]


def bound(term, grid=GRID):
    term.bind(grid)
    return term


class Well(nn.Module):
    def __init__(self, **parameters):
        super().__init__()
        self.depth, self.width = 1.0, 0.5
        for name, value in parameters.items():
            delattr(self, name)
            setattr(self, name, nn.Parameter(torch.tensor(value)))

    def forward(self, r):
        return -self.depth * torch.exp(-((r / self.width) ** 2))


@pytest.mark.parametrize(("role", "name", "keys"), ENTRIES)
def test_a_family_equals_the_known_function_at_its_parameters(role, name, keys):
    family = bound(role(name, **dict.fromkeys(keys, "learn")))
    set_weights(family, weights := family.batched(GRID).draw(torch.Generator().manual_seed(3)))
    values = {item.name: float(item.value(w)) for item, w in zip(parameters_of(family.source), weights, strict=True)}
    known = bound(role(name, **{key: values[key] for key in keys})).tabulate(GRID)
    found = family.tabulate(GRID).detach()
    np.testing.assert_allclose((found - found.mean()) / found.std(), (known - known.mean()) / known.std(), atol=5e-3)


@pytest.mark.parametrize(("role", "name", "keys"), ENTRIES)
def test_a_familys_jacobian_matches_finite_differences(role, name, keys):
    path = bound(role(name, **dict.fromkeys(keys, "learn"))).batched(GRID)
    weights = path.draw(torch.Generator().manual_seed(1))[None]
    steps = 1e-7 * torch.eye(weights.shape[1], dtype=torch.float64)
    expected = (path.values(weights + steps) - path.values(weights - steps)) / 2e-7
    assert expected.abs().amax(1).min() > 1e-3
    np.testing.assert_allclose(path.jacobian(weights)[1][0], expected, atol=1e-5)


@pytest.mark.parametrize(("given", "period", "ends"), [("learn", 800, (8, 400)), ([20, 45], 800, (20, 45))])
def test_starts_are_spread_over_the_bounds(given, period, ends):
    grid, generator = upde.Torus(48, period), torch.Generator().manual_seed(0)
    family = bound(upde.Kernel("gaussian", w=given), grid)
    path, w = family.batched(grid), parameters_of(family.source)[-1]
    shares = np.log([float(w.value(path.draw(generator)[-1])) / ends[0] for _ in range(100)]) / np.log(
        ends[1] / ends[0]
    )
    assert np.histogram(shares, 4, (0, 1))[0].min() > 15
    assert 0 < shares.min() < shares.max() < 1


@pytest.mark.parametrize("given", [[2, 1], [1, 1], [-1, 1], [1, 2, 3], [0.1, np.inf], "lern", ["a", "b"]])
def test_bad_bounds_are_refused(given):
    with pytest.raises(upde.InputError, match="parameter w of gaussian"):
        upde.Kernel("gaussian", w=given)


@pytest.mark.parametrize(
    ("given", "names"),
    [
        ({"depth": 2.0, "width": 0.5}, ["depth", "width"]),
        ({"depth": 0.0, "width": 0.5}, ["depth", "width"]),
        ({"width": 0.5}, ["factor", "width"]),
    ],
)
def test_only_a_module_that_cannot_scale_itself_gets_a_factor(given, names):
    kernel = bound(upde.Kernel(Well(**given)))
    assert [item.name for item in parameters_of(kernel.source)] == names
    assert len(weights_of(kernel)) == len(names)


def test_more_than_twelve_numbers_make_a_free_function():
    terms = [
        bound(upde.Potential(nn.Sequential(nn.Linear(1, n, bias=False), nn.Linear(n, 1, b))))
        for n, b in ((6, 0), (6, 1))
    ]
    assert [term.is_family for term in terms] == [True, False]
    assert not bound(upde.Kernel(upde.Fourier(2))).is_family
