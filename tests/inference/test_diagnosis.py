import numpy as np
import pytest

import upde
from upde.experiments.level_space import FLAT
from upde.inference.diagnosis import diagnose
from upde.inference.smoothing import smooth

MODEL = upde.AggregationDiffusion(upde.Torus(100), W=upde.Kernel(upde.MLP()))


def test_exact_noisy_and_unsteady_data_are_told_apart(table, states):
    x = MODEL.grid.x.numpy()
    unsteady = [np.exp(a * np.cos(2 * x)) / np.i0(a) for a in (1, 2)]
    found = [diagnose(MODEL, upde.read(item)) for item in (table(states), table(states, 1e-3), table(unsteady))]
    assert [(item.noise_free, item.exact) for item in found] == [(True, True), (False, False), (True, False)]


def test_smoothing_finds_totals_noise_and_symmetry(table, states):
    smoothed = smooth(upde.read(table(3 * states[[0, 2, 4]], 0.03)), MODEL)
    assert smoothed.repeats == [1, 3, FLAT]
    assert (np.abs(smoothed.totals / 3 - 1) < 3 * smoothed.errors).all()
    assert smoothed.errors.max() < 0.01
    assert smoothed.channels[0].noise.typical_level().tolist() == pytest.approx([0.03] * 3, rel=0.1)


@pytest.mark.parametrize("periods", [2, 3])
def test_heavy_tails_do_not_write_off_the_edges_of_a_profile(periods):
    grid = upde.Torus(24, 2 * np.pi)
    x = grid.x.numpy()
    u = 1 + 0.6 * np.sign(np.sin(periods * x + 0.1)) + 0.02 * np.random.default_rng(1).standard_normal(len(x))
    data = upde.read({"x": x, "u": u}, noise_model="student")
    smoothed = smooth(data, upde.AggregationDiffusion(grid))
    assert smoothed.totals == pytest.approx([2 * np.pi], rel=0.02)
