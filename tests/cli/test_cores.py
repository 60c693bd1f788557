"""A command gives the same files on one core and on two."""

import json
from pathlib import Path

import pytest

from upde import processes

WORDS = ("data.path=steady.csv", "W=fourier", "--config-dir=mine", "+experiment=two", "report.states=false")


def results(folder):
    """What does not hold a time or the command."""
    paths = [path for path in folder.rglob("*") if path.suffix in (".csv", ".png") and path.name != "runs.csv"]
    summaries = {path: json.loads(path.read_text(encoding="utf-8")) for path in folder.rglob("summary.json")}
    files = {path: path.read_bytes() for path in paths} | {p: s | {"fit_cpu_seconds": 0} for p, s in summaries.items()}
    return {path.relative_to(folder): content for path, content in files.items()}


@pytest.fixture(autouse=True)
def experiment(command, write_csv, table, states):
    write_csv(Path("steady.csv"), table(states[1:3, ::2], 0.01))
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/two.yaml").write_text("# @package _global_\ncases: {a: {seed: 1}, b: {objective: fp}}\n")


def give_two_cores(monkeypatch):
    """And let nothing be fitted in this process."""
    monkeypatch.setattr(processes, "MOST_CORES", 2)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    monkeypatch.setattr("upde.cli.cases.run_method", lambda *_, **__: pytest.fail("No worker took the case."))


@pytest.mark.slow
def test_cases_side_by_side_change_no_bit(command, monkeypatch):
    alone = command("train", *WORDS, "out=alone")
    give_two_cores(monkeypatch)
    shared = command("train", *WORDS, "out=shared")
    assert (alone.status, shared.status) == (0, 0), alone.err
    assert results(shared.folder) == results(alone.folder)
    assert shared.out.replace("shared", "alone") == alone.out


@pytest.mark.slow
def test_a_case_that_fails_is_named_and_the_other_is_kept(command, monkeypatch):
    command("train", *WORDS, "report.pictures=false", "out=run")
    for name in ("a/summary.json", "a/W.csv", "b/summary.json"):
        Path("run", name).unlink()
    Path("run/a/W.csv").mkdir()
    give_two_cores(monkeypatch)
    run = command("train", "out=run", "resume=true")
    assert run.status == 1
    assert "That was in the case a." in run.err
    assert Path("run/b/summary.json").exists()
    assert "== b ==" in run.out
