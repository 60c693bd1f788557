import csv
import json
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import upde
from upde.cli.arguments import members, schema_keys
from upde.cli.schema import TERM_SCHEMAS, SolveConfig, TrainConfig

ROOT = Path(__file__).parents[2]
LIGHT = ("ensemble.starts=2", "report.states=false", "report.pictures=false", "tensorboard=false")


@pytest.fixture
def clean(write_csv, table, states, tmp_path):
    return write_csv(tmp_path / "clean.csv", table(states[1:]))


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_figure_two_from_end_to_end(command):
    run = command("train", "+experiment=fig2_kernel", "ensemble.starts=40", "out=run")
    summary, starts, W = run.summary, rows(run.folder / "ensemble.csv"), rows(run.folder / "W.csv")
    assert (summary["format"], summary["verdict"], summary["error_V"]) == (1, {"W": "identified"}, None)
    assert summary["error_W"] < 1e-3
    assert [state["unstable"] for state in summary["states"]] == [0, 1, 2, 2, 4]
    assert np.mean([float(start["error_W"]) < 0.01 for start in starts]) >= 0.8
    assert list(W[0]) == ["x", "W", "effective", "lower", "upper"]
    assert -np.pi * np.mean([float(row["W"]) for row in W]) == pytest.approx(1)
    assert "overview.png" in run.out

    events = EventAccumulator(str(run.folder / "tensorboard")).Reload()
    tags = events.Tags()
    assert {"loss/best", "loss/median", "error_W/best", "kappa/best", "starts_loss/00", "final/loss"} <= set(
        tags["scalars"]
    )
    assert sum(tag.startswith("starts_loss/") for tag in tags["scalars"]) == 16
    assert events.Scalars("loss/best")[-1].value == pytest.approx(summary["loss"], rel=1e-5)
    assert len(events.Images("functions/first_starts")) == 3
    assert events.PluginTagToContent("custom_scalars")
    assert events.PluginTagToContent("hparams")


@pytest.mark.slow
def test_solving_and_fitting_feed_each_other(command):
    solved = command("solve", "W=mm", "W.n=1", "W.d=3", "kappa=30", "branches.max=5", "evolve.time=0.01", "out=states")
    assert [(point["kind"], round(point["kappa"], 3)) for point in solved.summary["special_points"]][-1] == (
        "branch",
        3.999,
    )
    assert list(rows(solved.folder / "branches.csv")[0]) == ["branch", "kappa", "distance", "unstable"]
    assert upde.read(solved.folder / "evolution.csv").timed
    fitted = command("train", "data.path=states/states.csv", "data.column=[state 1,state 2,state 3]", *LIGHT, "out=fit")
    assert fitted.summary["kappa"] == pytest.approx(30, rel=0.01)
    again = command("solve", "run=fit", "out=again").summary
    assert (again["missing"], again["unobserved"]) == ([], [4])
    tabled = command("solve", "W=table", "W.path=fit/W.csv", f"kappa={fitted.summary['kappa']}", "out=table").summary
    assert tabled["states"][0]["free_energy"] == pytest.approx(-16.215, abs=0.02)


@pytest.mark.parametrize("name", ["données (1), θ=2.csv", "~a b[1].csv", "${x}\\'s ???.csv"])
def test_names_work_as_typed(command, write_csv, table, states, name):
    columns = dict(zip(["x", "a=1 (µm)", "${b}"], table(states[1:3]).values(), strict=True))
    write_csv(Path(name), columns)
    run = command("train", f"data.path={name}", "data.column=a=1 (µm)", *LIGHT, f"out={name} out")
    assert upde.load(run.folder).data.names == ["a=1 (µm)"]
    assert command("train", f"out={name} out", "resume=true").status == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["data.pth=a.csv"], "Did you mean data.path"),
        (["+noize=1"], "no key 'noize'"),
        (["data.path=absent.csv"], "no file absent.csv"),
        (["clean.csv"], "data.path=clean.csv"),
        ([], "no data"),
        (["+experiment=nonesuch"], "fig2_kernel"),
        (["data.path=clean.csv", "data.period=-1"], "data.period must be a positive"),
        (["data.path=clean.csv", "W=mm", "kappa=8"], "nothing to learn"),
        (["data.path=clean.csv", "W=zero"], "nothing to learn"),
        (["data.path=clean.csv", "W=gauss"], "W must be one of"),
        (["data.path=clean.csv", "W.modes=3"], "no option W.modes"),
        (["data.path=clean.csv", "W.monotone=maybe"], "monotone"),
        (["data.path=clean.csv", "W=gaussian", "W.w=[1,0.2]"], "lower one must come first"),
        (["data.path=clean.csv", "method=gp", "objective=fp"], "not objective=fp"),
        (["data.path=clean.csv", "method=gp", "optimizer=paper"], "optimizer=paper"),
        (["data.path=clean.csv", "method=gp", "W=gaussian", "W.w=learn"], "has none"),
        (["data.path=clean.csv", "method=mcmc"], "method must be one of"),
        (["data.path=clean.csv", "equation=heat"], "equation must be one of"),
        (["data.path=clean.csv", "truth.W=gaussian", "truth.W.w=learn", "truth.kappa=3"], "must be known"),
        (["data.path=clean.csv", "seed=abc"], "seed"),
        (["data.path=clean.csv", "seed=1,2"], "seed"),
        (["data.path=clean.csv", "kappa=-1"], "kappa must be"),
        (["data.path=clean.csv", "ensemble.starts=1000000"], "20,000"),
        (["data.path=clean.csv", "grid.points=1000000"], "grid.points"),
        (["data.path=clean.csv", "device=abacus"], "device=abacus"),
        (["data.path=clean.csv", "cluster=cloud"], "cluster must be"),
        (["data.path=clean.csv", "plugin=absent.py:Model"], "no file absent.py"),
        (["data.path=clean.csv", "resume=true"], "needs out"),
        (["out=absent", "resume=true"], "no run to resume"),
    ],
)
def test_bad_input_gets_one_message_and_no_folder(command, clean, tmp_path, words, message):
    run = command("train", *words)
    assert (run.status, len(run.err.splitlines())) == (2, 1)
    assert message in run.err
    assert list(tmp_path.iterdir()) == [clean]


@pytest.mark.parametrize("words", [["W=mlp"], ["kappa=learn"], ["run=absent"], ["branches.max=-1"], ["grid.period=-2"]])
def test_solve_refuses_likewise(command, tmp_path, words):
    assert command("solve", *words).status == 2
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_users_experiment_with_cases_under_the_command_line(command):
    Path("mine/experiment").mkdir(parents=True)
    overlay = (
        "# @package _global_\ntruth: {W: {name: cosine}, kappa: 9}\ndata: {points: 48}\nW: {name: mlp, width: 5}\n"
        "cases: {a: {seed: 1, W: {activation: relu}}, b: {seed: 2, objective: pde}}\n"
    )
    Path("mine/experiment/own.yaml").write_text(overlay)
    run = command("train", "--config-dir", "mine", "+experiment=own", "W=fourier", "W.modes=2", *LIGHT[:2], "out=run")
    fits = [upde.load(run.folder / case) for case in run.summary["cases"]]
    assert [(fit.objective, fit.ensemble.weights.shape) for fit in fits] == [("fp", (2, 3)), ("pde", (2, 3))]
    assert (run.folder / "report.html").exists()
    Path("mine/experiment/fig2_kernel.yaml").write_text(overlay)
    assert "Rename yours" in command("train", "--config-dir", "mine", "+experiment=fig2_kernel").err


@pytest.mark.parametrize("experiment", members("experiment"))
def test_every_experiment_composes(command, monkeypatch, experiment):
    def stop(config, _):
        raise upde.InputError(f"composed {config.truth.W['name']}")

    monkeypatch.setattr("upde.cli.training.prepare", stop)
    assert re.search("composed (?!zero)", command("train", f"+experiment={experiment}").err)


@pytest.mark.slow
def test_a_plugin_is_fitted_by_workers_and_solved(command, write_csv):
    x = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    write_csv(Path("u.csv"), {"x": x, "u": 2 + np.cos(x)})
    plugin = f"plugin={ROOT / 'docs' / 'examples' / 'fisher_kpp.py'}:Logistic"
    run = command("train", "data.path=u.csv", plugin, "options.D=1", *LIGHT, "workers=2", "out=fit")
    x, r = np.array([(row["x"], row["r"]) for row in rows(run.folder / "r.csv")], dtype=float).T
    np.testing.assert_allclose(r, 2 + np.cos(x) + np.cos(x) / (2 + np.cos(x)), atol=2e-3)
    assert "plugin=" in command("solve", "run=fit").err
    assert "plugin=" in command("train", "out=fit", "resume=true").err
    assert command("solve", "run=fit", plugin, "out=states").summary["missing"] == []


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.slow
def test_sweeps_run_under_hydras_launchers(clean, tmp_path, launcher):
    pytest.importorskip("submitit")
    words = ["-m", f"hydra/launcher={launcher}", f"data.path={clean}", "W=mlp,fourier", *LIGHT, "out=sweep"]
    subprocess.run([sys.executable, "-m", "upde.train", *words], cwd=tmp_path, check=True, capture_output=True)
    assert [upde.load(tmp_path / "sweep" / job).ensemble.weights.shape[1] for job in "01"] == [61, 21]
    assert json.loads((tmp_path / "sweep" / "1" / "summary.json").read_text())["kappa"] == pytest.approx(8, rel=0.01)


def test_help_imports_neither_torch_nor_hydra():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "upde.train", "--help"], capture_output=True, text=True
    )
    assert "fig2_kernel" in done.stdout
    assert not re.search(r"\| +(torch|hydra|numpy)$", done.stderr, re.MULTILINE)


def test_the_reference_names_every_key():
    text = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    keys = {
        key
        for schema in (TrainConfig, SolveConfig)
        for key in schema_keys(schema())
        if not re.match(r"(truth\.)?[WV]\.", key)
    }
    keys = {key.removesuffix(".name") for key in keys} | {
        f.name for item in TERM_SCHEMAS.values() for f in fields(item)
    }
    assert [key for key in sorted(keys) if not re.search(rf"[`.]{re.escape(key)}[`.]", text)] == []


def test_naming_a_function_keeps_the_options_that_it_has(command, monkeypatch):
    def stop(config, _):
        raise upde.InputError(f"{config.truth.W.get('w')} {config.W.get('activation')} {config.W['name']}")

    monkeypatch.setattr("upde.cli.training.prepare", stop)
    assert "0.4 relu mlp" in command("train", "+experiment=figS15_spectra", "W=mlp", "truth.W=tri").err
    assert "None None fourier" in command("train", "+experiment=figS15_spectra", "W=fourier", "truth.W=exp").err


def test_a_plugin_of_numbers_alone_is_reported_and_may_not_change_on_resuming(command, write_csv):
    source = (
        "import upde\nclass Source(upde.Model):\n"
        "    def __init__(self, grid): super().__init__(grid, D=upde.Scalar(1, learn=True))\n"
        "    def rhs(self, u, tables):\n"
        "        return self.field(tables['D']) * self.grid.laplacian(u) + self.grid.x.cos() + 2 - u\n"
    )
    Path("own.py").write_text(source)
    x = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    write_csv(Path("u.csv"), {"x": x, "u": 2 + np.cos(x) / 4})
    run = command(
        "train", "data.path=u.csv", "plugin=own.py:Source", "ensemble.starts=2", "report.states=false", "out=run"
    )
    assert run.summary["D"] == pytest.approx(3, rel=1e-4)
    assert "<h1>Estimates of D" in (run.folder / "report.html").read_text(encoding="utf-8")
    Path("own.py").write_text(source.replace("+ 2", "+ 3"))
    assert "have changed" in command("train", "out=run", "resume=true", "plugin=own.py:Source").err
