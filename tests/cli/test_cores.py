"""A command gives the same files on one core and on two."""

import json
from pathlib import Path

import pytest

from upde import errands, processes

KINDS = {
    "steady": ("data.path=steady.csv",),
    "series": ("data.path=series.csv", "W=fourier", "W.modes=3", "forecast.until=112", "ensemble.starts=4"),
    "cases": ("data.path=steady.csv", "W=fourier", "--config-dir=mine", "+experiment=two", "report.states=false"),
}


def results(folder):
    """What does not hold a time or the command."""
    paths = [path for path in folder.rglob("*") if path.suffix in (".csv", ".png") and path.name != "runs.csv"]
    summaries = {path: json.loads(path.read_text(encoding="utf-8")) for path in folder.rglob("summary.json")}
    files = {path: path.read_bytes() for path in paths} | {p: s | {"fit_cpu_seconds": 0} for p, s in summaries.items()}
    return {path.relative_to(folder): content for path, content in files.items()}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_second_process_changes_no_bit(command, monkeypatch, write_csv, table, states, dishes, kind):
    write_csv(Path("steady.csv"), table(states[1:3, ::2], 0.01))
    write_csv(Path("series.csv"), {k: v for k, v in dishes({"one": 20}, raw=True).items() if k != "drug"})
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/two.yaml").write_text("# @package _global_\ncases: {a: {seed: 1}, b: {seed: 2}}\n")
    alone = command("train", *KINDS[kind], "out=alone")
    collect, delivered = errands._Second._collect, []

    def patiently(self, job, future):
        """The second process gets every job, and must not fail."""
        delivered.append(future.result())
        return collect(self, job, future)

    monkeypatch.setattr(errands._Second, "_collect", patiently)
    monkeypatch.setattr(processes, "MOST_CORES", 2)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    shared = command("train", *KINDS[kind], "out=shared")
    assert (alone.status, shared.status) == (0, 0), alone.err
    assert len(delivered) > 5
    assert results(shared.folder) == results(alone.folder)
    assert shared.out.replace("shared", "alone") == alone.out
