"""Equations in text from the command line."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_bvp
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import upde

LIGHT = ("ensemble.starts=1", "tensorboard=false", "report.pictures=false")
MEMBRANE = """
rates:
  c: D * laplace(c)
learn:
  D: {positive: true}
known: {inlet: 2}
initial: {c: 0}
boundary:
  left: {c: {value: inlet}}
observe:
  far: at(c, right)
"""


def far_end(t, D, length=1.0, inlet=2.0):
    """Of a layer that fills from one side and is closed at the other."""
    n = 2 * np.arange(200)[:, None] + 1
    terms = (-1.0) ** (n // 2) * 4 / (n * np.pi) * np.exp(-D * (n * np.pi / 2 / length) ** 2 * t)
    return inlet * (1 - terms.sum(0))


def write_equation(name, text):
    Path("mine/equation").mkdir(parents=True, exist_ok=True)
    Path(f"mine/equation/{name}.yaml").write_text(text, encoding="utf-8")
    return ["--config-dir", "mine", f"equation={name}"]


@pytest.fixture
def membrane(command, write_csv):
    t = np.linspace(0.1, 4, 40)
    write_csv(Path("far.csv"), {"t (h)": t, "far": far_end(t, 0.3) + 0.01 * np.random.default_rng(0).normal(size=40)})
    return [*write_equation("membrane", MEMBRANE), "data.path=far.csv", "grid.extent=[0,1]", "grid.points=24"]


@pytest.mark.slow
def test_a_run_folder_opens_resumes_and_predicts_without_its_equation_file(command, membrane):
    run = command("train", *membrane, "ensemble.starts=1", "forecast.until=6", "out=run")
    assert run.summary["D_interval"][0] < 0.3 < run.summary["D_interval"][1] < 0.31
    assert Path("run/profiles.csv").read_text(encoding="utf-8-sig").splitlines()[1].startswith("far,0.1,,")
    assert "D * laplace(c)" in Path("run/report.html").read_text(encoding="utf-8")
    Path("mine/equation/membrane.yaml").unlink()

    far, hidden = upde.forecast(upde.load("run"), 6)
    assert far.u[-1, 0] == pytest.approx(far_end(6, 0.3)[0], rel=0.005)
    assert hidden.series.endswith("c")
    Path("run/summary.json").unlink()
    assert command("train", "out=run", "resume=true").summary["D"] == run.summary["D"]

    other = ("equation.known.inlet=5", "grid.extent=[0,0.5]", "evolve.time=1")
    assert command("solve", "run=run", *other, "out=thin").status == 0
    t, found = np.loadtxt("thin/observed.csv", delimiter=",", skiprows=2).T
    np.testing.assert_allclose(found, far_end(t, 0.3, 0.5, 5), atol=0.06)


def test_a_known_number_is_overridden_and_a_known_equation_is_simulated(command, membrane):
    words = (*membrane[:3], "equation.known.D=0.5", "grid.extent=[0,1]", "evolve.time=2", "out=run")
    assert command("solve", *words).status == 0
    t, found = np.loadtxt("run/observed.csv", delimiter=",", skiprows=2).T
    np.testing.assert_allclose(found, far_end(t, 0.5), atol=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["equation.rates.c=D * laplace(c) - k * c"], "rates.c: k is not defined"),
        (["equation.rates.c=D * laplace(c) - b", "equation.rates.b=-b"], "needs a first state"),
        (["equation.initial.b=0"], "b has no rate"),
        (["equation.boundary.left.c.derivative=0"], "one condition too many"),
        (["equation.known.inlt=3"], "Its numbers are: D, inlet"),
        (["D=3"], "equation.known.D"),
        (["grid.extent=null"], "grid.extent"),
        (["grid.boundary=periodic"], "grid.boundary=walls"),
        (["objective=pde"], "needs steady densities"),
        (["forecast.holdout=true"], "snapshots"),
    ],
)
def test_a_mistake_gets_one_message_and_no_folder(command, membrane, words, message):
    run = command("train", *membrane, *words, "out=run")
    assert (run.status, run.err.count("Error")) == (2, 1)
    assert message in run.err
    assert not Path("run").exists()


@pytest.mark.slow
def test_the_population_takes_a_boundary_condition_that_is_learned(command, write_csv):
    t, x = (axis.ravel() for axis in np.meshgrid([0.1, 0.3, 0.6, 1], (np.arange(16) + 0.5) / 16, indexing="ij"))
    n = (2 * np.arange(200)[:, None] + 1) * np.pi / 2
    u = 2 - (4 / n * np.sin(n * x) * np.exp(-0.4 * n**2 * t)).sum(0) + 0.01 * np.random.default_rng(0).normal(size=64)
    write_csv(Path("u.csv"), {"t": t, "x": x, "u": u})
    posing = ("equation.boundary.left.u.value=level", "equation.learn.level.positive=true", "equation.initial.u=0")
    laws = ("equation=population", "diffusion=constant", "growth=zero", "grid.points=32")
    run = command("train", *laws, *posing, "data.path=u.csv", *LIGHT, "out=run")
    assert (run.summary["level"], run.summary["diffusion.value"]) == pytest.approx((2, 0.4), rel=0.02)
    assert upde.forecast(upde.load("run"), 30)[0].u[-1] == pytest.approx(2, rel=0.02)


@pytest.mark.slow
def test_exact_steady_states_give_their_function_by_the_papers_method(command, write_csv):
    def uptake(u):
        return 6 * u / (0.5 + u)

    x = (np.arange(128) + 0.5) / 128
    mesh = np.linspace(0, 1, 50)
    solution = solve_bvp(
        lambda _, y: [y[1], uptake(y[0])],
        lambda a, b: [a[0] - 2, b[1]],
        mesh,
        np.ones((2, 50)),
        tol=1e-9,
        max_nodes=9999,
    )
    write_csv(Path("u.csv"), {"x": x, "u": solution.sol(x)[0]})
    text = "rates: {u: laplace(u) - f(u)}\nlearn: [f]\nboundary: {left: {u: {value: 2}}}\n"
    words = ("data.path=u.csv", "objective=pde", "method=multistart", "ensemble.starts=3", "report.pictures=false")
    run = command("train", *write_equation("uptake", text), *words, "out=run")
    fit = upde.load("run")
    f = fit.functions["f"]
    assert fit.error_of("f", f.values, uptake(f.x)) < 0.005
    assert run.summary["verdict"] == {"f": "identified"}
    assert run.summary["states"][0]["unstable"] == 0
    assert "starts_loss/02" in EventAccumulator("run/tensorboard").Reload().Tags()["scalars"]
