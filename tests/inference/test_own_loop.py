import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import upde


def fresh(data, **terms):
    return upde.Objective(upde.AggregationDiffusion(upde.Torus(100), **{"W": upde.Kernel(upde.MLP())} | terms), data)


@pytest.mark.slow
def test_the_example_trains_a_fresh_network_through_the_solver():
    example = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / "own_loop.py"))
    x, before, after, losses = example["train"]()
    true = example["true_kernel"](x)
    assert losses[-1] < 0.995 * losses[0]
    assert np.std(after - before) > 0
    assert np.std(after - true) / true.std() < 0.06


def test_a_collapse_to_the_uniform_state_is_announced(table, states):
    objective = fresh(table(states[1:], 0.01))
    with pytest.warns(upde.AccuracyWarning, match="3 of 4 states collapsed.*warm_start"):
        objective()
    with pytest.warns(upde.AccuracyWarning, match="1 of 2 states collapsed"):
        upde.steady_state(objective.model, states[[1, 4]])


@pytest.mark.parametrize("sigma", [0, 0.01])
def test_a_warm_start_leaves_the_live_model_with_states_near_the_data(table, states, sigma):
    objective = fresh(table(states[1:], sigma))
    found = upde.steady_state(objective.model, upde.warm_start(objective)).detach()
    assert np.abs(found.numpy() - states[1:]).max() < 0.02
    assert objective() < (250 if sigma else 1e-5)  # Half a nat for each of 400 points.


def test_a_warm_start_sets_scalars_too(table, states, truth):
    objective = fresh(table(states[:2], 0.01), W=truth.terms["W"])
    upde.warm_start(objective)
    with torch.no_grad():
        assert float(objective.model.tabulate()["kappa"]) == pytest.approx(8, rel=0.01)
