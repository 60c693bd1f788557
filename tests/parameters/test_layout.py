from dataclasses import replace

import numpy as np
import pytest
import torch

import upde
from upde.parameters.layout import Layout

GRID = upde.Torus(16)
X = GRID.x.numpy()
DATA = upde.read(
    {"x": np.tile(X, 3), "u": np.tile(2 + np.cos(2 * X), 3), "well": np.repeat([1, 2, 3], 16)}
    | {"dose": np.repeat(["low", "high", "low"], 16)},
    column="u",
    group="well",
    condition="dose",
)
TERMS = {
    "free": lambda: {"W": upde.Kernel(upde.MLP(4)), "V": upde.Potential(upde.Fourier(2)), "kappa": "per_condition"},
    "family": lambda: {"W": upde.Kernel("gaussian", w="learn"), "V": upde.Potential("sink", w=[1, 2])},
    "free per condition": lambda: {
        "W": upde.Kernel(upde.MLP(4), per_condition=True),
        "V": upde.Potential(upde.Fourier(2), per_condition=True),
    },
    "family per condition": lambda: {
        "W": upde.Kernel("morse", a="per_condition", r="learn"),
        "V": upde.Potential("sink", w=[1, 2], per_condition=True),
        "kappa": "per_condition",
    },
    "known": lambda: {"W": upde.Kernel("mm"), "kappa": "per_condition"},
}


def layout_of(kind):
    return Layout(upde.AggregationDiffusion(GRID, **TERMS[kind]()), [DATA])


@pytest.mark.parametrize("kind", TERMS)
def test_weights_and_their_coefficients_give_the_same_values(kind):
    layout = layout_of(kind)
    weights = torch.stack([layout.draw(0, start) for start in range(3)])
    torch.testing.assert_close(
        layout.by_coefficients.values(layout.coefficients(weights)), layout.by_weights.values(weights)
    )


@pytest.mark.parametrize("kind", TERMS)
def test_the_changes_of_the_tables_match_finite_differences(kind):
    layout = layout_of(kind)
    weights = layout.draw(1, 0)[None]
    steps = 1e-6 * torch.eye(weights.shape[1], dtype=torch.float64)
    above, below = (layout.tables(layout.by_weights.values(weights + sign * steps)) for sign in (1, -1))
    changes = layout.changes(*layout.by_weights.jacobian(weights), slice(None))
    for term, rows, change in zip(
        layout.terms, layout.by_weights.split(torch.arange(len(steps))), changes, strict=True
    ):
        expected = (above[term.name] - below[term.name])[rows] / 2e-6
        np.testing.assert_allclose(change[term.name][:, 0], expected, atol=1e-6)


@pytest.mark.parametrize("kind", TERMS)
def test_the_pullback_is_the_jacobian_s_transpose(kind):
    parametrisation, generator = layout_of(kind).by_weights, torch.Generator().manual_seed(0)
    weights = torch.randn(2, len(parametrisation), generator=generator, dtype=torch.float64)
    gradient = torch.randn(2, sum(parametrisation.sizes), generator=generator, dtype=torch.float64)
    pairs = zip(parametrisation.jacobian(weights)[1], gradient.split(list(parametrisation.sizes), dim=1), strict=True)
    expected = torch.cat([(jacobian @ pair[..., None])[..., 0] for jacobian, pair in pairs], dim=1)
    torch.testing.assert_close(parametrisation.pullback(weights)[1](gradient), expected)


def test_conditions_share_all_of_a_family_but_what_is_their_own():
    kernel = layout_of("family per condition").terms[0]
    assert [parameter.name for parameter in kernel.parameters] == ["factor", "a", "r", "factor", "a"]
    assert kernel.places.tolist() == [[0, 1, 2], [3, 4, 2]]


@pytest.mark.parametrize("typed", ["high", "HIGH ", "High"])
def test_the_reference_comes_first(typed):
    conditions = Layout(
        upde.AggregationDiffusion(GRID, **TERMS["known"]()), [replace(DATA, reference=typed)]
    ).conditions
    assert (conditions.names, conditions.groups.tolist()) == (("high", "low"), [1, 0, 1])


def test_profiles_of_one_condition_share_a_scalar():
    layout = layout_of("known")
    assert layout.conditions.names == ("low", "high")
    np.testing.assert_allclose(layout.tables(GRID.tensor([[2, 5]]).log())["kappa"], [[2, 5, 2]])


def test_a_learned_kernel_leaves_its_strength_only_ratios():
    layout = layout_of("free")
    values = torch.cat([torch.zeros(sum(layout.sizes[:-1])), GRID.tensor([20, 60]).log()])[None]
    np.testing.assert_allclose(layout.tables(values)["kappa"], [[0.5, 1.5, 0.5]])
