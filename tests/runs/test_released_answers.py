"""Small runs of commit a93093a, one of each kind. They open, they resume, and their commands still give their answers.

The data beside them come from closed forms and random walks. A change that is meant to move an answer must say so here.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import upde

STORED = Path(__file__).parent / "format1_answers"
KINDS = sorted(path.stem for path in STORED.glob("*.csv"))

OF_THE_BAND = 0.1
"""An estimate may move by this share of its band's width."""

NATS = 0.3
"""A search stops once it gains 0.05 nats in a step, so rounding can leave the evidence a few times that apart."""

NATS_OF_SERIES = 1.5
"""The release took their evidence under the weight that widens their bands."""


def typed(kind):
    return yaml.safe_load((STORED / kind / "config.yaml").read_text(encoding="utf-8"))["typed"][:-1]


def assert_same_answers(fit, stored):
    assert (fit.method, fit.rejected) == (stored.method, stored.rejected)
    # The band of the tracks is about as wide as their function, where `partial` ends.
    assert fit.verdict == ({"W": "partial"} if fit.data.kind == "tracks" else stored.verdict)
    assert fit.log_evidence == pytest.approx(stored.log_evidence, abs=NATS_OF_SERIES if fit.data.timed else NATS)
    for name in stored.verdict:
        new, old = fit.functions[name], stored.functions[name]
        allowed = OF_THE_BAND * np.mean(old.upper - old.lower)
        assert np.abs(new.effective - old.effective).mean() < allowed, name
        # The release leaned on the prior that won. Bands now average over all, which widens them.
        assert 0.8 < np.mean(new.upper - new.lower) / np.mean(old.upper - old.lower) < 3, name
    for name, old in stored.scalars.items():
        if old.learned:
            assert fit.scalars[name].value == pytest.approx(old.value, abs=OF_THE_BAND * np.ptp(old.interval))


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_opens_as_it_was_stored(kind):
    fit = upde.load(STORED / kind)
    summary = json.loads((STORED / kind / "summary.json").read_text(encoding="utf-8"))
    assert (fit.loss, fit.verdict, fit.log_evidence) == (summary["loss"], summary["verdict"], summary["log_evidence"])
    assert len(fit.ensemble) == 2
    assert set(fit.modules) == set(fit.verdict)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_its_command_gives_the_same_answers(command, kind):
    shutil.copy(STORED / f"{kind}.csv", ".")
    old_assumptions = ["data.blur=0"]
    assert command("train", *old_assumptions, *typed(kind), "out=again").status == 0
    assert_same_answers(upde.load("again"), upde.load(STORED / kind))

    shutil.copytree(STORED / kind, "resumed", ignore=shutil.ignore_patterns("fit.npz", "summary.json"))
    assert command("train", "out=resumed", "resume=true").status == 0
    assert Path("resumed/ensemble.csv").read_bytes() == Path("again/ensemble.csv").read_bytes()


def test_a_half_finished_run_resumes_from_its_own_copy_of_the_data(command):
    shutil.copytree(STORED / "half", "half")
    Path("series.csv").write_text("This is no longer the table that was read.")
    resumed = command("train", "out=half", "resume=true")
    assert resumed.status == 0
    assert "the copy of the data in its folder" in resumed.out
    assert_same_answers(upde.load("half"), upde.load(STORED / "series"))
