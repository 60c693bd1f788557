from pathlib import Path

import numpy as np
import pytest

import upde


@pytest.mark.parametrize(
    ("name", "words", "typed"),
    [
        ("solve", ["evolve.time=1e30"], "1e30"),
        ("solve", ["branches.max=1e6"], "1e6"),
        ("solve", ["branches.max=1e13", "branches.parameter=D"], "1e13"),
        ("solve", ["grid.points=300000"], "300000"),
        ("solve", ["grid.dims=2", "grid.points=[300,400]"], "300 × 400"),
        ("solve", ["grid.dims=2", "evolve.time=1", "evolve.snapshots=1000"], "1000"),
        ("train", ["+experiment=fig2_kernel", "data.points=1000000"], "1000000"),
        ("train", ["data.use=" + "[" * 3000 + "]" * 3000], "3,000"),
        ("train", ["+experiment=fig2_kernel", "data.points=60000", "grid.points=1e6"], "1e6"),
        ("train", ["data.path=" + "[" * 400 + "a" + "]" * 400], "400"),
        ("solve", ["-m", "kappa=shuffle(range(1,30000000))"], "30000000"),
        ("train", ["W.w=" + "${" * 500 + "}" * 500], "500"),
        ("train", ["-m", "+experiment=fig2_kernel", "seed=range(0,1000000000)"], "1000000000"),
    ],
)
def test_what_is_too_large_is_refused_by_its_number_and_leaves_no_folder(command, name, words, typed):
    run = command(name, *words, "out=run")
    assert (run.status, typed in run.err, list(Path().iterdir())) == (2, True, [])


@pytest.mark.slow
def test_an_evolution_needs_no_search_on_a_grid_too_fine_for_one(command):
    run = command("solve", "W=zero", "grid.points=70000", "evolve.time=1e-9", "evolve.snapshots=2", "out=run")
    assert "No steady states are listed" in run.out
    assert [len(profile.y) for profile in upde.read("run/evolution.csv").profiles] == [70000, 70000]


def test_an_overflow_is_a_failure_with_advice(command):
    run = command("solve", "kappa=1e300", "out=run")
    assert (run.status, "size of the terms" in run.err) == (1, True)


def test_snapshots_that_would_not_fit_in_memory_are_refused():
    model = upde.AggregationDiffusion(upde.Torus(1 << 16))
    with pytest.raises(upde.InputError, match="655,360,000 values"):
        upde.evolve(model, np.ones(1 << 16), np.arange(10_000))


def test_a_settled_state_stays_through_the_longest_time(truth, states):
    end = upde.evolve(truth, states[0], np.linspace(0, 1e17, 4), method="positive").u[-1]
    assert end.numpy() == pytest.approx(states[0], abs=1e-3)
