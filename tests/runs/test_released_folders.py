"""Folders that the first release wrote. Each was fitted to a closed form, which the tests compare with."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import upde

HOURS, KINDS = Path(__file__).parent / "format1", Path(__file__).parent / "format1_kinds"
PLUGIN = f"plugin={KINDS / 'logistic.py'}:Logistic"


def error(fit, name, true):
    estimate = fit.functions[name]
    expected = true(*estimate.x.reshape(len(estimate.x), -1).T)
    return np.std(estimate.effective - expected) / expected.std()


ERRORS = {
    HOURS: lambda fit: error(fit, "V", lambda x: -np.cos(2 * np.pi * x / 24)),
    KINDS / "noisy": lambda fit: error(fit, "W", lambda x: -8 / np.pi * np.cos(2 * x)),
    KINDS / "series": lambda fit: abs(fit.scalars["D"].value / 0.7 - 1),
    KINDS / "walls": lambda fit: error(fit, "V", lambda x: np.cos(np.pi * x)),
    KINDS / "plane": lambda fit: error(fit, "V", lambda x, y: np.cos(2 * np.pi * x) / 2 + 0.3 * np.sin(2 * np.pi * y)),
    KINDS / "plugin": lambda fit: error(fit, "r", lambda x: 2 + np.cos(x) + np.cos(x) / (2 + np.cos(x))),
}


@pytest.mark.parametrize("folder", ERRORS, ids=lambda folder: folder.name)
def test_a_finished_run_opens_as_it_was_stored(folder):
    fit, summary = upde.load(folder), json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    assert (fit.loss, fit.verdict) == (summary["loss"], summary["verdict"])
    assert [re.sub(r"[\d.]+", "", line) for line in fit.statements()] == [
        re.sub(r"[\d.]+", "", line)
        for line in summary["statements"]  # Numbers now have fewer digits.
    ]
    for name, number in fit.scalars.items():
        assert not number.learned or [number.value, *number.interval] == [summary[name], *summary[f"{name}_interval"]]
    assert ERRORS[folder](fit) < 0.03


def test_a_stored_series_is_forecast_without_a_band():
    fit = upde.load(KINDS / "series")
    (forecast,) = upde.forecast(fit, 2 * fit.data.profiles[-1].time)
    start = fit.grid.tensor(fit.fitted.states[-1])
    expected = upde.evolve(fit.model, start, [fit.data.profiles[-1].time]).u[0] * fit.fitted.totals[-1]
    assert forecast.u[-1].max() == pytest.approx(float(expected.max()), rel=0.01)
    assert forecast.lower is None
    assert "no band" in forecast.caveat


def test_a_stored_model_has_its_steady_state():
    np.testing.assert_allclose(upde.steady_states(upde.load(HOURS).model).height, np.e / np.i0(1) / 24, rtol=1e-4)


@pytest.mark.parametrize("folder", ERRORS, ids=lambda folder: folder.name)
def test_a_run_that_was_stopped_before_its_summary_resumes(command, folder):
    shutil.copytree(folder, "copy")
    Path("copy/summary.json").unlink()
    assert command("train", "out=copy", "resume=true", *[PLUGIN] * (folder.name == "plugin")).status == 0
    assert ERRORS[folder](upde.load("copy")) < 0.03


def test_a_half_finished_run_computes_the_old_methods_starts_again(command):
    shutil.copytree(KINDS / "half", "copy")
    shutil.copytree(KINDS / "half", "afresh", ignore=shutil.ignore_patterns("checkpoints"))
    resumed, afresh = (command("train", f"out={name}", "resume=true") for name in ("copy", "afresh"))
    assert (resumed.summary["method"], "Resuming with" in resumed.out) == ("gp", False)
    assert np.array_equal(upde.load("copy").ensemble.weights, upde.load(afresh.folder).ensemble.weights)
    assert ERRORS[KINDS / "noisy"](upde.load("copy")) < 0.03


def test_an_old_fit_is_not_passed_off_as_independent_starts(tmp_path):
    fit = upde.load(KINDS / "noisy")
    assert (fit.method, "first release" in str(fit)) == ("guided", True)
    report = upde.save(fit, tmp_path / "again", states=False) / "report.html"
    assert "does not show that the answer is unique" in report.read_text(encoding="utf-8")
