"""What a run keeps and shows while it works."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer

import upde
from upde import progress
from upde.cli import cases
from upde.inference import descent
from upde.runs import analysis
from upde.runs.checkpoints import Stages

LIGHT = ("ensemble.starts=2", "report.states=false", "report.pictures=false")
KINDS = {
    "steady": ("data.path=steady.csv", "W=fourier", "W.modes=8"),
    "series": ("data.path=series.csv", "W=zero", "V=fourier", "V.modes=2", "forecast.holdout=true"),
    "population": ("data.path=series.csv", "equation=population", "diffusion=constant"),
}


@pytest.fixture(autouse=True)
def data(command, write_csv, table, states, dishes):
    write_csv(Path("exact.csv"), table(states[1:3]))
    write_csv(Path("steady.csv"), table(states[1:3, ::2], 0.01))
    write_csv(Path("series.csv"), {k: v for k, v in dishes({"one": 20}, raw=True).items() if k != "drug"})


@pytest.fixture
def steps(monkeypatch):
    """A list that grows with each Gauss–Newton step of a search."""
    taken, real = [], descent.PosteriorDescent.try_steps
    monkeypatch.setattr(descent.PosteriorDescent, "try_steps", lambda *arguments: taken.append(1) or real(*arguments))
    return taken


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_search_that_is_stopped_again_and_again_repeats_no_stage_and_changes_no_bit(
    command, monkeypatch, steps, kind
):
    words = (*KINDS[kind], *LIGHT, "tensorboard=false")
    whole, needed = command("train", *words, "out=whole"), len(steps)
    steps.clear()
    real, kept = Stages.keep, itertools.count(1)

    def stopping(self, name, result):
        real(self, name, result)
        if next(kept) % (5 if kind == "steady" else 1) == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(Stages, "keep", stopping)
    runs = [command("train", *words, "out=run")]
    while runs[-1].status == 1:
        runs.append(command("train", "out=run", "resume=true"))
    assert len(runs) > 3
    assert len(steps) == needed > 0
    assert np.array_equal(upde.load("run").ensemble.weights, upde.load("whole").ensemble.weights)
    assert runs[-1].summary | {"fit_cpu_seconds": 0} == whole.summary | {"fit_cpu_seconds": 0}


@pytest.mark.slow
def test_a_damaged_fit_is_rebuilt_without_a_search_and_a_damaged_search_is_repeated(command, steps):
    command("train", *KINDS["steady"], *LIGHT, "data.blur=0", "tensorboard=false", "out=run")
    expected, needed = Path("run/W.csv").read_bytes(), len(steps)
    for damaged, total in (["fit.npz"], needed), (["fit.npz", "stages-7/modes.npz"], 2 * needed):
        for name in (*damaged, "W.csv"):
            Path("run", name).write_bytes(Path("run", name).read_bytes()[:1000])
        assert "made again" in command("train", "out=run", "resume=true").out
        assert (Path("run/W.csv").read_bytes(), len(steps)) == (expected, total)


@pytest.mark.slow
def test_the_report_is_there_before_the_search_for_states(command, monkeypatch):
    def stopping(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(analysis, "compare", stopping)
        command("train", "data.path=exact.csv", "W=fourier", "W.modes=8", "ensemble.starts=2", "out=run")
    early = Path("run/report.html").read_text(encoding="utf-8")
    shutil.rmtree("run/checkpoints")
    monkeypatch.setattr(cases, "run_method", stopping)
    assert command("train", "out=run", "resume=true").status == 0
    final = Path("run/report.html").read_text(encoding="utf-8")
    phrases = ("had not ended", "W with its band", "The fitted model's steady states")
    assert [[phrase in page for phrase in phrases] for page in (early, final)] == [[1, 1, 0], [0, 1, 1]]


def test_an_open_tensorboard_follows_a_resumed_run(command, monkeypatch):
    def stopping(*_):
        raise KeyboardInterrupt

    def shown(board):
        for _ in range(2):
            board.AddRunsFromDirectory("run").Reload()
        tags = board.Runs()["tensorboard"]["tensors"]
        return {tag: [item.step for item in board.Tensors("tensorboard", tag)] for tag in tags if "loss" in tag}

    with monkeypatch.context() as patch:
        patch.setattr("upde.fitting.assess", stopping)
        command("train", "data.path=exact.csv", "W=fourier", *LIGHT, "out=run")
    for path in Path("run/tensorboard").iterdir():  # A resume does not come within the same second.
        path.rename(path.with_name("events.out.tfevents.0"))
    assert "loss/best" not in shown(board := EventMultiplexer(size_guidance={"tensors": 0}, tensor_size_guidance=None))
    command("train", "out=run", "resume=true")
    assert shown(board) == shown(EventMultiplexer(size_guidance={"tensors": 0}))
    assert "loss/best" in shown(board)


@pytest.mark.parametrize(
    "words",
    [
        ("data.path=exact.csv",),
        ("data.path=exact.csv", "optimizer=paper", "optimizer.adam_steps=50", "W=fourier"),
        KINDS["steady"],
    ],
)
def test_each_curve_ends_at_its_starts_last_step_and_loss(command, words):
    command("train", *words, *LIGHT[1:], "ensemble.starts=5", "out=run")
    fit, events = upde.load("run"), EventAccumulator("run/tensorboard").Reload()
    tags = {f"{fit.labels.members}_loss/{i:02d}": i for i in range(5)} | {
        f"loss/{fit.labels.best_tag}": fit.ensemble.best
    }
    for tag, member in tags.items():
        curve = events.Scalars(tag)
        assert (np.diff([item.step for item in curve]) > 0).all()
        assert curve[-1].step == fit.ensemble.steps[member]
        assert curve[-1].value == pytest.approx(fit.ensemble.loss[member], rel=1e-5)


@pytest.mark.slow
def test_every_phase_reaches_a_log_without_a_terminal(command, monkeypatch):
    for name in ("REDRAW_SECONDS", "FIRST_PAUSE", "LONGEST_PAUSE"):
        monkeypatch.setattr(progress, name, 0.01)
    log = command("train", *KINDS["steady"], "out=run").err + command("solve", "branches.max=7", "evolve.time=1").err
    titles = [
        "Preparing the data",
        "Searching for the posterior",
        "Training",
        "Working out bands",
        "Drawing the report",
    ]
    titles += ["Searching for steady states", "Ranking experiments", "Following the branches", "Evolving"]
    assert [title for title in titles if title not in log] == []
    assert "\r" not in log
    assert len({line.rpartition(", ")[2] for line in log.splitlines() if "posterior" in line}) > 10


def test_a_live_line_is_cleared_and_nothing_is_shown_unless_asked(capsys):
    with progress.phase("Silent"):
        progress.step()
    with progress.shown(live=True), progress.phase("Working"):
        pass
    err = capsys.readouterr().err
    assert ("Working" in err, "Silent" in err, err.endswith("\r")) == (True, False, True)
