"""From a table of tracks to the report, and back from the run folder."""

from dataclasses import replace

import numpy as np
import pytest

import upde
from experiments.benchmarks.swarms import Swarm, as_table


@pytest.mark.slow
def test_tracks_of_two_conditions_give_a_contrast_and_a_folder_that_opens(command, write_csv, tmp_path):
    dish = Swarm(25, 120.0)
    tables = [as_table(item.movie(1, frames=300, substeps=2, skip=20)) for item in (dish, replace(dish, D=1.0))]
    table = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    path = write_csv(tmp_path / "tracks.csv", table | {"drug": np.repeat(["none", "slow"], len(tables[0]["t"]))})
    keys = ["data.window=[0,120,0,120]", "grid.boundary=walls", "grid.points=18", "ensemble.starts=2", "W.range=50"]
    run = command("train", f"data.path={path}", "data.condition=drug", "D=per_condition", "out=run", *keys)
    assert run.status == 0
    assert run.summary["interaction"]["kind"] in ("repulsion", "mixed")
    assert [(item["name"], item["ratio"]) for item in run.summary["contrasts"]] == [("D", pytest.approx(0.5, rel=0.1))]
    pair = np.genfromtxt(run.folder / "pair.csv", delimiter=",", names=True)
    assert (pair.dtype.names, pair[-1]["r"], pair[-1]["U"]) == (("r", "U", "lower", "upper", "force"), 50, 0)
    assert "pair correlation" in (run.folder / "report.html").read_text(encoding="utf-8")

    fit = upde.load(run.folder)
    assert np.array_equal(fit.pair.U, pair["U"])
    assert (list(fit.modules), len(fit.data.profiles[1].tracks)) == (["W"], 7500)
    with pytest.raises(upde.InputError, match="needs a fit to profiles"):
        upde.compare(fit)
    written = (run.folder / "report.html").stat().st_mtime_ns
    assert command("train", "out=run", "resume=true").status == 0
    assert (run.folder / "report.html").stat().st_mtime_ns == written


@pytest.mark.slow
def test_free_walkers_on_a_plane_give_their_diffusivity_without_a_kernel(command, write_csv, tmp_path):
    walkers = Swarm(30, 200.0, pair=np.zeros_like).movie(0, frames=100, substeps=1, skip=0)
    path = write_csv(tmp_path / "tracks.csv", as_table(walkers))
    run = command("train", f"data.path={path}", "W=zero", "report.pictures=false", "out=run")
    low, high = run.summary["D_interval"]
    assert 1.7 < low < 2 < high < 2.3
