import numpy as np
import pytest
import torch

import upde

GRID = upde.Torus(100)
SHAPES = {
    "attraction": lambda r: -3 * torch.exp(-((r / 0.4) ** 2)),
    "repulsion": lambda r: 3 * torch.exp(-((r / 0.4) ** 2)),
    "mixed": lambda r: 6 * torch.exp(-((r / 0.2) ** 2)) - 3 * torch.exp(-((r / 0.5) ** 2)),
}


def hills(x):
    return sum(torch.cos(2 * k * x + k) / k for k in range(1, 13))


def in_a_landscape(kernel, strength=1):
    """A known landscape with many modes shows any kernel in the one stable state."""
    W = upde.Kernel(kernel, normalize=False)
    model = upde.AggregationDiffusion(GRID, W=W, V=upde.Potential(hills), kappa=strength)
    return upde.steady_state(model, upde.evolve(model, torch.ones(100), [1.0], tol=1e-4).u[0]).numpy()


@pytest.mark.parametrize("kind", SHAPES)
def test_the_kind_depth_and_reach_of_a_kernel(kind, learn, table):
    found = learn(table(in_a_landscape(SHAPES[kind])), V=upde.Potential(hills)).interaction
    r = torch.linspace(0, np.pi / 2, 5000)
    departure = SHAPES[kind](r).abs()
    assert found.kind == kind
    assert found.depth == pytest.approx(float(departure.max()), rel=0.05)
    assert found.reach == pytest.approx(float(r[departure > departure.max() / 10].max()), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0, 0.003])
def test_no_interaction_gets_an_upper_limit(sigma, learn, table):
    fit = learn(table(in_a_landscape(SHAPES["attraction"], 0), sigma), V=upde.Potential(hills), starts=2)
    assert (fit.interaction.kind, fit.interaction.reach) == ("none detected", None)
    assert 0 == fit.interaction.depth_interval[0] < fit.interaction.depth_interval[1] < 1.5
    assert "upper limit" in fit.statements()[0]


def test_uniform_profiles_set_no_limit(learn, table, states):
    fit = learn(table(states[-1:]))
    assert (fit.interaction.kind, fit.interaction.depth_interval, fit.onset) == ("none detected", (0, np.inf), None)


def test_the_onset_is_where_the_uniform_branch_splits(exact_fit, noisy_fit, truth):
    (first, *_) = sorted(
        special_point.kappa for special_point in upde.branches(truth, 7).special_points if special_point.kind != "fold"
    )
    assert exact_fit.onset == pytest.approx(first, rel=2e-3)
    low, high = np.array(noisy_fit.onset_interval) / noisy_fit.kappa
    assert low < first / 8 < high < 1.1 * low
    assert "above the onset" in noisy_fit.statements()[0]


def test_a_weak_attraction_is_below_the_onset(learn, table):
    fit = learn(table(in_a_landscape(SHAPES["attraction"])), V=upde.Potential(hills))
    multiplier = 3 * 0.4 * np.pi**0.5 * np.exp(-(0.4**2))
    assert fit.interaction.instability == pytest.approx(multiplier / np.pi, rel=0.01)
    assert "below the onset" in fit.statements()[0]


def test_known_strengths_are_not_averaged(learn, table):
    u = [in_a_landscape(SHAPES["attraction"], strength) for strength in (0.4, 2.4)]
    fit = learn(upde.read(table(u), kappa=[1, 6]), V=upde.Potential(hills))
    depths = [of_condition.depth for of_condition in fit.interaction.per_condition.values()]
    assert (depths, fit.varying) == (pytest.approx([1.2, 7.2], rel=0.05), ["kappa"])
    assert ["above the onset" in line for line in fit.statements()[1:3]] == [False, True]


@pytest.mark.parametrize("cells", [60, 300])
def test_the_least_multiplier_between_walls_matches_a_dense_matrix(cells):
    grid = upde.Interval(cells, 2.0)
    x, kernel = grid.x.numpy(), lambda r: -np.exp(-((r / 0.3) ** 2)) * np.cos(5 * r)
    centring = np.eye(cells) - 1 / cells
    expected = np.linalg.eigvalsh(centring @ kernel(x[:, None] - x) @ centring * grid.cell)[0]
    assert float(grid.least_multiplier(grid.tensor(kernel(grid.offsets.x.numpy())))) == pytest.approx(
        expected, rel=1e-3
    )
