"""A problem's log-density, and the search and the posterior by themselves."""

import pickle
from itertools import permutations

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import upde
from experiments.benchmarks.swarms import Swarm, as_table
from upde.experiments.point import Point
from upde.inference.descent import descend
from upde.inference.gp.search import find_modes
from upde.numerics.ceilings import no_ceilings

GRID = upde.Torus(32, 2 * np.pi, origin=0)
X = GRID.x.numpy()


def landscape_objective(data):
    return upde.Objective(upde.AggregationDiffusion(GRID, V=upde.Potential(upde.Fourier(3))), data)


@pytest.fixture(scope="module", params=["steady", "series", "positions", "tracks"])
def point(request, dishes):
    """Near the centre of the prior, with planned time steps."""
    if request.param == "steady":
        u = np.exp(np.cos(X)) + 0.05 * np.random.default_rng(0).standard_normal(32)
        objective = landscape_objective({"x": X, "u": u})
    elif request.param == "series":
        objective = upde.Objective(upde.AggregationDiffusion(upde.Torus(32, 100)), dishes({"one": 20}))
    else:
        data = upde.read(
            as_table(Swarm(12, 60.0).movie(0, frames=40, substeps=2, skip=0)), kind=request.param, boundary="walls"
        )
        model = upde.AggregationDiffusion(upde.Rectangle(8, data.period), W=upde.Kernel(upde.Fourier(3)))
        objective = upde.Objective(model, data)
    problem = objective.problem
    white = 0.1 * torch.randn(problem.prior.factor.shape[1], generator=torch.Generator().manual_seed(0)).double()
    values = problem.parametrisation.values((problem.prior.factor @ white)[None])
    return Point.at(problem, white, problem.start(values)).plan_steps()


def test_the_log_density_is_the_same_to_the_last_bit_in_any_order_of_calls(point):
    problem = point.problem
    nudged = tuple(latent._replace(initial=latent.initial * (1 + 1e-13)) for latent in point.latents)
    arguments = [
        (point.white[None], point.latents),
        (2 * point.white[None], point.latents),
        (point.white[None], nudged),
    ]
    expected = [float(pickle.loads(pickle.dumps(problem)).log_density(*pair)) for pair in arguments]
    assert expected[0] != expected[1]
    for order in permutations(range(3)):
        for index in order:
            assert float(problem.log_density(*arguments[index])) == expected[index]
            descend(Point.at(problem, point.white, point.latents), steps=1)  # This fills every cache.


def test_a_points_loss_is_minus_the_log_density(point):
    assert point.solve().loss == pytest.approx(-float(point.problem.log_density(point.white[None], point.latents)))


def test_a_descent_ends_where_no_small_step_raises_the_log_density(point):
    mode = descend(point, steps=40)
    steps = 0.3 * torch.linalg.inv(mode.laplace.lower)  # A third of a standard deviation along each axis.
    around = mode.problem.log_density(mode.white + torch.cat([steps, -steps]), mode.latents)
    assert mode.loss < point.solve().loss
    assert float(around.max()) < -mode.loss + 0.1


def test_the_mode_the_spread_and_the_evidence_of_one_unknown_match_quadrature():
    """Counts in the known landscape −a cos x, whose total is free."""

    class Cosine(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.a = torch.nn.Parameter(torch.ones(()))

        def forward(self, x):
            return -self.a * x[:, 0].cos()

    y = np.exp(0.7 * np.cos(X)) + 0.05 * np.random.default_rng(1).standard_normal(32)
    data = upde.read({"x": X, "u": y}, sigma=0.05, background=0, blur=0)
    objective = upde.Objective(upde.AggregationDiffusion(GRID, V=upde.Potential(Cosine())), data)
    (optimum,) = find_modes(objective.layout, objective.problem)
    draws = 1 + optimum.mode.draw(4000, torch.Generator().manual_seed(0), no_ceilings)[:, 0]

    a, log_scale = np.meshgrid(np.linspace(0.6, 0.8, 201), np.linspace(-0.1, 0.1, 201), indexing="ij")
    expected = np.exp(log_scale[..., None] + a[..., None] * np.cos(X))
    spread = objective.layout.families[0].parameters[0].spread
    density = norm.logpdf(y, expected, 0.05).sum(-1) + norm.logpdf(a, 1, spread) + norm.logpdf(0)
    weights = softmax(density)
    mean = (weights * a).sum()
    assert 1 + float(optimum.mode.coefficients) == pytest.approx(mean, abs=1e-3)
    assert float(draws.std()) == pytest.approx(np.sqrt((weights * (a - mean) ** 2).sum()), rel=0.05)
    assert optimum.mode.evidence == pytest.approx(logsumexp(density) + 2 * np.log(1e-3), abs=0.05)


def test_the_search_finds_a_kernel_without_any_network(truth, table, states):
    model = upde.AggregationDiffusion(upde.Torus(100), W=upde.Kernel(upde.MLP()))
    objective = upde.Objective(model, upde.read(table(states[1:], 0.01), background=0))
    found = find_modes(objective.layout, objective.problem)
    kernel, true = objective.layout.tables(found[0].state.point.values)["W"][0, 0], 8 * truth.tabulate()["W"]
    assert found[0].sound
    assert [optimum.score for optimum in found] == sorted((optimum.score for optimum in found), reverse=True)
    assert float((kernel - true).std() / true.std()) < 0.05
