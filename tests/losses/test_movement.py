"""The law of persistent steps, against quadrature, dense likelihoods and simulated walkers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

import upde
from experiments.benchmarks.swarms import Swarm, as_table
from upde.assessment.findings.lag_curves import squared_displacement, velocity_correlation
from upde.losses.individuals.motion import Motion, Velocities, _choose_law
from upde.losses.individuals.sightings import Sightings
from upde.losses.individuals.step_law import HISTORY, StepLaw, StepSums
from upde.models.movement import MovementSettings

WALKERS = Swarm(60, 400.0, periodic=True, pair=np.zeros_like, reach=1.0, persistence=1.5, drift=(0.3, -0.2))


def motion_of(swarm, errors, interval=0.5, persistence="auto"):
    x = swarm.movie(0, frames=200, interval=interval, substeps=8, skip=20)
    x = x + np.multiply(errors, np.random.default_rng(1).standard_normal(x.shape))
    data = upde.read(as_table(x % swarm.side, interval), window=[0, swarm.side] * swarm.dims, boundary="periodic")
    sightings = Sightings.of(data, data.profiles)
    still = np.zeros_like(sightings.points)
    return sightings, Motion.of(sightings, MovementSettings(persistence), Velocities(still, still))


@pytest.mark.parametrize("persistence", [0.2, 3.0, 40.0])
def test_the_steps_add_up_to_the_formula_of_fuerth(persistence):
    covariances = toeplitz(StepLaw(2.0, persistence, (0.09,)).autocovariance(12)[0])
    t = np.arange(1, 13)
    expected = 2 * 2.0 * (t - persistence * (1 - np.exp(-t / persistence))) + 2 * 0.09
    assert [covariances[:lag, :lag].sum() for lag in t] == pytest.approx(expected)


@pytest.mark.parametrize("persistence", [0.3, 3.0, 40.0])
def test_the_weights_of_the_forces_are_those_of_quadrature(persistence):
    law, forces = StepLaw(1.0, persistence, (0.0,)), [0.7, -1.1, 2.3]

    def position(t):
        """From rest at the time 0, under a force that is straight between frames."""
        return quad(lambda s: np.interp(s, [0, 1, 2], forces) * -np.expm1((s - t) / persistence), 0, t, points=[1])[0]

    assert position(2) - position(1) - law.decay * position(1) == pytest.approx(law.force_weights @ forces)


def test_the_likelihood_of_a_short_track_is_the_dense_one():
    steps, rows = np.random.default_rng(0).normal(size=(HISTORY + 1, 2)), np.arange(HISTORY + 1)
    law = StepLaw(0.7, 2.0, (0.2,))
    dense = multivariate_normal(cov=toeplitz(law.autocovariance(HISTORY + 1)[0])).logpdf(steps.T).sum()
    loss = StepSums.of(steps, rows, rows, 0 * rows).losses(law)[0]
    assert loss + steps.size / 2 * np.log(2 * np.pi) == pytest.approx(-dense)


def test_persistent_walkers_give_their_movement_and_follow_its_curves():
    sightings, motion = motion_of(WALKERS, 0.3)
    found = [motion.D, motion.law.persistence * motion.interval, motion.localisation]
    assert found == pytest.approx([2, 1.5, 0.3], rel=0.08)
    assert motion.drift / motion.interval == pytest.approx(WALKERS.drift, abs=0.07)
    assert motion.drifts
    for curve in (squared_displacement(sightings, motion), velocity_correlation(sightings, motion)):
        assert len(curve.times) >= 10
        assert np.abs((curve.observed - curve.expected) / curve.error).max() < 3


def test_a_localisation_error_is_no_persistence_and_z_has_its_own():
    _, motion = motion_of(replace(WALKERS, dims=3, persistence=0.0, drift=(0.0,)), [0.5, 0.5, 1.5])
    assert (motion.law.persistence, motion.drifts) == (0, False)
    assert 0 < motion.persistence_limit < 1
    assert np.sqrt(motion.law.error_variances) == pytest.approx([0.5, 1.5], rel=0.12)


def test_a_persistence_that_is_denied_remains_as_a_correlation():
    _, motion = motion_of(WALKERS, 0.0, persistence=0)
    assert motion.persistence_is_given
    assert motion.memory == pytest.approx(0.578, abs=0.03)  # Fürth's, for τ = 3 frames.


def test_the_upper_limit_of_a_faint_persistence_holds_it_however_many_steps_there_are():
    counts = np.full((1, 1, HISTORY + 1), 1e6)
    exact = StepSums(counts[..., None, None] * StepLaw(1.0, 0.3, (0.0,)).covariances[0], counts)
    law, limit = _choose_law(exact, "auto", 0.0)
    assert law.persistence == 0
    assert 0.3 < limit < 0.5
