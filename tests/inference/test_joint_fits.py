"""Profiles and individuals in one fit. The data come from NumPy and SciPy alone."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import upde
from experiments.benchmarks import reference
from experiments.benchmarks.individuals import RING, RING_KERNEL
from experiments.benchmarks.swarms import as_table
from upde.data.joint import in_joint_order
from upde.experiments.point import Point

TIMES = np.array([0, 0.02, 0.05, 0.1])


def snapshots(seed, **options):
    u = reference.evolve_on_circle(RING_KERNEL, np.zeros_like, reference.first_snapshot, TIMES, points=50)
    noisy = u + 0.01 * np.random.default_rng(seed).standard_normal(u.shape)
    table = {"t": TIMES.repeat(50), "x": np.tile(np.pi * np.arange(50) / 50, len(TIMES)), "u": noisy.ravel()}
    return upde.read(table, kind="density", background=0, **options)


def positions(seed, frames=40, **options):
    table = as_table(RING.snapshots(seed, frames, sweeps=15))
    return upde.read(table, **{"kind": "positions", "window": [0, np.pi]} | options)


def objective_of(data, **options):
    return upde.Objective(upde.AggregationDiffusion(upde.Torus(64), W=upde.Kernel(upde.MLP()), D=1), data, **options)


def width(fit):
    return np.mean(fit.functions["W"].upper - fit.functions["W"].lower)


@pytest.mark.slow
def test_one_fit_of_both_has_a_narrower_band_than_either_alone_and_is_stored_whole(tmp_path):
    profiles, individuals = snapshots(0), positions(0, frames=160)
    both = upde.fit(objective_of([individuals, profiles]))
    assert width(both) < min(width(upde.fit(objective_of(data))) for data in (profiles, individuals))
    W = both.functions["W"]
    true = RING_KERNEL(W.x) - RING_KERNEL(W.x).mean()
    assert np.mean((W.lower <= true) & (true <= W.upper)) > 0.85
    assert (both.rejected, both.log_evidence, both.interaction.kind) == (False, None, "attraction")

    upde.save(both, tmp_path / "run", until=0.2)
    stored = upde.load(tmp_path / "run")
    assert [data.digest() for data in (stored.data, stored.individuals)] == [both.data.digest(), individuals.digest()]
    assert stored.statements() == both.statements()
    assert all((tmp_path / "run" / name).exists() for name in ("profiles.csv", "pair.csv", "forecast.csv"))


def test_its_loss_is_the_sum_of_both_and_its_gradient_matches_finite_differences():
    objective = objective_of([replace(snapshots(0), background="learn", initial="first"), positions(0, frames=6)])
    layout, problem = objective.layout, objective.problem
    white = 0.1 * torch.randn(problem.prior.factor.shape[1], generator=torch.Generator().manual_seed(0)).double()
    point = Point.at(problem, white, problem.start(layout.by_weights.values(layout.draw(0, 0)[None]))).plan_steps()
    assert len(point.latents) == 2

    direction = white.flip(0)
    above, below = point.problem.log_density(
        torch.stack([white + 1e-6 * direction, white - 1e-6 * direction]), point.latents
    )
    gradient = (point.information.matrix @ point.coordinates - point.information.vector) @ problem.prior.factor + white
    assert float(gradient @ direction) == pytest.approx(float(below - above) / 2e-6, rel=1e-4)


@pytest.mark.parametrize(
    ("datasets", "message"),
    [
        (lambda: [snapshots(0), snapshots(1)], "one dataset of profiles, and one of positions or tracks"),
        (lambda: [snapshots(0), {"x": [0, 1]}], "read each with upde.read"),
        (lambda: [snapshots(0, kappa=5), positions(0, 2)], "both datasets give their kappa"),
        (lambda: [snapshots(0), positions(0, 2, boundary="walls")], "needs one domain"),
        (lambda: [snapshots(0), positions(0, 2, window=[0, 4])], r"profiles is 0 to 3.14159 .* positions is 0 to 4"),
    ],
)
def test_datasets_that_do_not_belong_together_are_refused(datasets, message):
    with pytest.raises(upde.InputError, match=message):
        objective_of(datasets())


def test_on_a_ring_the_individuals_take_the_origin_of_the_profiles():
    profiles, individuals = replace(snapshots(0), origin=-0.03), positions(0, frames=2)
    (moved,) = in_joint_order([profiles, individuals])[1].profiles
    assert -0.03 <= moved.x.min() < moved.x.max() < np.pi - 0.03
    np.testing.assert_allclose(np.exp(2j * moved.x), np.exp(2j * individuals.profiles[0].x))


@pytest.mark.slow
def test_datasets_that_disagree_are_rejected_until_each_has_its_own_strength():
    weaker = replace(RING, pair=lambda r: RING_KERNEL(r) / 200)
    individuals = upde.read(as_table(weaker.snapshots(0, 160, sweeps=15)), kind="positions", window=[0, np.pi])
    datasets = [
        replace(data, profiles=tuple(replace(profile, condition=name) for profile in data.profiles))
        for name, data in (("bulk", snapshots(0)), ("sparse", individuals))
    ]
    common = upde.AggregationDiffusion(upde.Torus(64), W=upde.Kernel(upde.MLP()), kappa="learn", D=1)
    fit = upde.fit(upde.Objective(common, datasets), starts=2)
    assert fit.rejected
    assert fit.test.reason.startswith("the two datasets may disagree")

    model = upde.AggregationDiffusion(upde.Torus(64), W=upde.Kernel(upde.MLP()), kappa="per_condition", D=1)
    apart = upde.fit(upde.Objective(model, datasets), starts=2)
    (contrast,) = apart.contrasts
    assert not apart.rejected
    assert contrast.interval[0] < 1 / 4 < contrast.interval[1] < 1
    assert list(apart.pair.per_condition) == ["sparse"]
