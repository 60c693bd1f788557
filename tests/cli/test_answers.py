import csv
import re
from pathlib import Path

import numpy as np
import pytest

import upde

DIFFUSION = ("data.condition=drug", "W=zero", "grid.points=32", "ensemble.starts=1", "tensorboard=false")


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@pytest.fixture
def file(dishes, write_csv, tmp_path):
    return f"data.path={write_csv(tmp_path / 'dishes.csv', dishes({'0': 20, '2.5': 8}, raw=True))}"


@pytest.fixture(scope="module")
def stored(slowed, tmp_path_factory):
    return f"run={upde.save(slowed, tmp_path_factory.mktemp('stored') / 'run', states=False)}"


@pytest.mark.slow
def test_a_run_answers_forecasts_and_checks_itself(command, file, dishes):
    wanted = ("D=per_condition", "data.reference=2.50", "forecast.until=120", "forecast.holdout=true")
    run = command("train", file, *DIFFUSION, *wanted, "report.figures=pdf", "out=run")
    (contrast,) = run.summary["contrasts"]
    assert (contrast["name"], contrast["condition"], contrast["reference"]) == ("D", "0", "2.5")
    assert contrast["interval"][0] < 2.5 < contrast["interval"][1]
    assert float(rows(run.folder / "contrasts.csv")[0]["upper"]) == contrast["interval"][1]
    assert run.summary["holdout"]["error"] < 0.1

    table = rows(run.folder / "forecast.csv")
    assert list(table[0]) == ["series", "condition", "t", "x", "u", "lower", "upper"]
    last = [float(row["u"]) for row in table if (row["condition"], float(row["t"])) == ("2.5", 120)]
    np.testing.assert_allclose(last, dishes.expected(8, 20, 1), rtol=0.1)

    headings = re.findall(r"<h[12]>(.*?)</h", (run.folder / "report.html").read_text(encoding="utf-8"))
    assert headings[:4] == [
        "Estimates of D",
        "The conditions side by side",
        "The time course, and its forecast",
        "What to measure next",
    ]
    assert "Fourier modes" not in headings
    for name in ("overview.pdf", "figures/conditions_ratios.pdf", "figures/series_2.pdf"):
        assert (run.folder / name).read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("forecast.until=24", "before the series begins"),
        ("data.reference=5", "none of the data's conditions: 0; 2.5"),
        ("report.figures=eps", "png, pdf, svg"),
        ("V.per_condition=true", "needs a potential"),
    ],
)
def test_train_refuses_before_it_fits(command, file, word, message):
    run = command("train", file, *DIFFUSION, word, "out=run")
    assert (run.status, run.folder.exists()) == (2, False)
    assert message in run.err


def test_solve_forecasts_a_stored_fit(command, stored, slowed):
    run = command("solve", stored, "forecast.until=120", "report.figures=svg", "out=later")
    table = rows(run.folder / "forecast.csv")
    assert [float(row["upper"]) for row in table[-32:]] == upde.forecast(slowed, 120)[-1].upper[-1].tolist()
    assert table[-1]["condition"] == "'=drug"
    assert "the mean D of all conditions" in run.out
    assert (run.folder / "forecast.svg").exists()


def test_solve_takes_one_condition_s_model(command, stored, slowed, dishes, write_csv, tmp_path):
    start = write_csv(tmp_path / "start.csv", {"x": dishes.x, "u": dishes.expected(0, 0, 0)})
    words = (stored, f"evolve.initial={start}", "evolve.time=10", "forecast.until=10", "condition==drug")
    run = command("solve", *words, "out=own")
    expected = dishes.expected(slowed.scalars["D"].per_condition["=drug"][0], 10, 0)
    forecast, evolution = (rows(run.folder / name)[-32:] for name in ("forecast.csv", "evolution.csv"))
    assert {row["series"] for row in forecast} == {"initial"}
    np.testing.assert_allclose([float(row["u"]) for row in forecast], expected, rtol=2e-3)
    assert np.std([float(row["u"]) for row in evolution]) == pytest.approx(expected.std() / expected.mean() / 100, 1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["evolve.time=10"], "say whose model to take, with condition=…: control; sham; =drug"),
        (["condition=placebo"], "none of the data's conditions"),
        (["forecast.until=24"], "before the series begins"),
        (["forecast.until=120", "D=3"], "D cannot be set"),
    ],
)
def test_solve_refuses(command, stored, words, message):
    run = command("solve", stored, *words, "out=run")
    assert (run.status, run.folder.exists()) == (2, False)
    assert message in run.err


def test_solve_needs_no_condition_where_it_does_not_matter(command, stored):
    assert command("solve", stored, "evolve.time=1", "D=3", "out=run").status == 0


@pytest.mark.slow
def test_a_sweep_gets_one_table_and_one_plot(command, file):
    run = command("train", "-m", file, *DIFFUSION, "D=learn,per_condition", "report.states=false", "out=sweep")
    common, apart = table = rows(folder := Path("sweep/runs.csv"))
    assert [(row["run"], row["D"], row["data_set"]) for row in table] == [
        ("0", "learn", "1"),
        ("1", "per_condition", "1"),
    ]
    assert float(apart["log_evidence"]) > float(common["log_evidence"]) + 5
    assert float(apart["D ratio, 2.5_lower"]) < 0.4 < float(apart["D ratio, 2.5_upper"])
    assert float(common["fitted_D"]) > 8
    assert re.search(r"1: D=per_condition: log evidence \S+ best.\n0: D=learn: .* clearly behind", run.out)
    assert folder.with_suffix(".png").exists()


@pytest.mark.slow
def test_cases_on_different_data_are_told_apart(command, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "levels.yaml").write_text(
        "# @package _global_\ntruth: {V: {name: sink}}\ndata: {points: 32}\n"
        "W: {name: zero}\nV: {name: sink, w: learn}\n"
        "cases: {low: {data: {noise: 0.01}}, high: {data: {noise: 0.02}}}\n"
    )
    run = command("train", "--config-dir", tmp_path, "+experiment=levels", "ensemble.starts=2", "out=run")
    table = rows(run.folder / "runs.csv")
    assert [(row["run"], row["data.noise"], row["data_set"]) for row in table] == [
        ("low", "0.01", "1"),
        ("high", "0.02", "2"),
    ]
    assert all(float(row["V.w_lower"]) < float(row["V.w"]) < float(row["V.w_upper"]) for row in table)
    assert "Which model the data favour" not in (run.folder / "report.html").read_text(encoding="utf-8")
