"""The data terms of individuals, against dense sums, closed forms and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import upde
from experiments.benchmarks.swarms import Swarm, as_table
from upde.experiments.problem import Likelihood
from upde.losses.individuals.controls import settled_distance
from upde.losses.individuals.dependence import Dependence
from upde.losses.individuals.forces import Forces
from upde.losses.individuals.positions import PseudoLikelihood
from upde.losses.individuals.sightings import Sightings
from upde.losses.individuals.unseen import Unseen
from upde.numerics.neighbours import Box, Crowd

RNG = np.random.default_rng(0)


def sighted(x, kind="positions", side=10.0, boundary="periodic"):
    data = upde.read(as_table(x), kind=kind, window=[0, side] * x.shape[-1], boundary=boundary)
    return Sightings.of(data, data.profiles)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("dims", [1, 2])
def test_neighbours_are_those_of_a_dense_search(dims, periodic):
    box, frames = Box(np.full(dims, -2.0), np.array([5.0, 3.0][:dims]), periodic), RNG.integers(3, size=60)
    points = box.low + box.sides * RNG.random((60, dims))
    distances = np.linalg.norm(box.shortest(points[:, None] - points), axis=-1)
    dense = np.where((distances < 1.8) & (frames[:, None] == frames), distances, 0)
    found = np.zeros_like(dense)
    for rows, subject, other, distance in Crowd(points, frames, box).near(points, frames, 1.8):
        found[rows.start + subject, other] = distance
    assert found == pytest.approx(dense)


def test_with_many_controls_the_pseudo_likelihood_is_that_of_the_map_T():
    x, forces = 10 * RNG.random((30, 4, 1)), Forces(np.linspace(0, 3, 31), upde.Torus(200, 10, origin=0))
    pair, field = (lambda r: 1.5 * (1 - r / 3).clip(min=0)), (lambda x: np.cos(0.2 * np.pi * x))
    vector = torch.tensor([*pair(forces.distances), *field(forces.grid.x.numpy()), 0])
    term = replace(PseudoLikelihood.of(sighted(x), forces, 120, 1500), weight=1)

    def energy(places, others):
        return pair(np.abs((places[:, None] - others + 5) % 10 - 5)).sum(1) + field(places)

    exact, line = 0.0, np.linspace(0, 10, 2000, endpoint=False)
    for snapshot in x[..., 0]:
        for i in range(4):
            others = np.delete(snapshot, i)
            exact += energy(snapshot[i : i + 1], others)[0] + np.log(np.exp(-energy(line, others)).mean())
    assert float(term.value(vector[None]) - term.value(0 * vector[None])) == pytest.approx(exact, abs=1.0)
    assert abs(exact) > 20


def test_the_unseen_neighbours_of_a_line_fill_what_lies_within_the_range():
    sightings = sighted(np.linspace(0.05, 9.95, 100)[None, :, None], boundary="open")
    forces = Forces(np.linspace(0, 2, 201), upde.Interval(20, 10, origin=0))
    vector = forces.embed(forces.pair, torch.full((201,), 0.7, dtype=torch.float64))
    field = Unseen.of(None, forces, sightings).add_unseen(vector)[forces.field]
    beyond = (2 - forces.grid.x.minimum(10 - forces.grid.x)).clip(min=0)
    assert field.numpy() == pytest.approx(10 * (1 - np.exp(-0.7)) * beyond.numpy(), abs=0.04)


def test_blurring_a_gaussian_widens_it_by_twice_the_variance():
    forces = Forces(np.linspace(0, 8, 161), upde.Torus(8, dims=2))
    blurred = forces.blurring(0.4) @ np.exp(-(forces.distances**2) / 2)
    assert blurred == pytest.approx(np.exp(-(forces.distances**2) / 2.64) / 1.32, abs=2e-3)


def test_a_gap_is_bridged_for_the_neighbours_and_gives_no_step():
    table = {
        "t": np.array([0.0, 1, 3, 4, 5, 2]),
        "track": np.array([0, 0, 0, 0, 0, 1]),
        "x": np.array([8, 9, 1, 2, 3, 5.0]),
    }
    data = upde.read(table, period=10)
    sightings = Sightings.of(data, data.profiles)
    assert sightings.points[:6, 0].tolist() == [8, 9, 0, 1, 2, 3]
    assert np.flatnonzero(sightings.lasts(2, in_sight=True)).tolist() == [3]


def test_repeated_snapshots_say_no_more_than_once_and_are_compared_nearby():
    x, forces = 10 * RNG.random((60, 40, 1)), Forces(np.linspace(0, 2, 33), upde.Torus(32, 10, origin=0))
    weights, rest = [], torch.zeros(forces.size, dtype=torch.float64)
    for sightings in (sighted(x), sighted(x.repeat(10, axis=0))):
        term = PseudoLikelihood.of(sightings, forces, 24_000, 6)
        weights.append(Dependence.of(term, rest, sightings.box, in_field=False).weight)
    assert weights[0] == pytest.approx(0.5, abs=0.1)
    assert weights[1] == pytest.approx(0.05, abs=0.03)
    assert settled_distance(sighted(x)) is None
    assert settled_distance(sighted(x.repeat(10, axis=0))) < 3


@pytest.mark.parametrize("kind", ["positions", "tracks"])
def test_normal_equations_agree_with_finite_differences_and_autograd(kind, monkeypatch):
    from upde.losses.individuals import budget

    monkeypatch.setattr(budget, "MOST_CONTROLS", 4)
    table = as_table(Swarm(12, 60.0).movie(0, frames=60, substeps=2, skip=0))
    data = upde.read(table | {"dose": table["t"] // 30}, kind=kind, condition="dose", boundary="open")
    terms = {"W": upde.Kernel(upde.Fourier(3)), "V": upde.Potential(upde.Fourier(1)), "kappa": "per_condition"}
    objective = upde.Objective(upde.AggregationDiffusion(upde.Rectangle(8, data.period), **terms), data)
    parametrisation, term = objective.layout.by_weights, Likelihood(objective.experiments, (None, None))
    weights = objective.layout.draw(0, 0)[None] / 3
    normal, nudges = (
        term.normal(*parametrisation.jacobian(weights)),
        1e-6 * torch.eye(weights.shape[1], dtype=torch.float64),
    )
    slopes = (
        term.value(parametrisation.values(weights + nudges)) - term.value(parametrisation.values(weights - nudges))
    ) / 2e-6
    assert normal.gradient[0].numpy() == pytest.approx(slopes.numpy(), rel=1e-4, abs=1e-4)
    values, pullback = parametrisation.pullback(weights)
    assert torch.allclose(pullback(term.gradient(values)[1]), normal.gradient)
    if kind == "positions":  # In V alone the loss is linear in its energies, so the curvature is exact.
        bent = [term.normal(*parametrisation.jacobian(weights + sign * nudges[5])).gradient[0] for sign in (1, -1)]
        assert normal.matrix[0, 5, :8].numpy() == pytest.approx(
            ((bent[0] - bent[1]) / 2e-6)[:8].numpy(), abs=0.05, rel=0.3
        )
        assert normal.matrix[0, 5, 5].item() == pytest.approx(((bent[0] - bent[1]) / 2e-6)[5].item(), rel=1e-4)
    objective().backward()
    assert all(item.grad.abs().sum() > 0 for item in terms["W"].parameters())
