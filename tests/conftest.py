import json
import os
import signal
import sys
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")

import upde
from upde import processes
from upde.cli import app, schema

ROOT = Path(__file__).parents[1]
DISH = 100 * np.arange(32) / 32


@pytest.fixture
def shared():
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("The reference data are not beside this checkout.")
    return folder


@pytest.fixture(scope="session")
def truth():
    """The paper's Figure 2."""
    return upde.AggregationDiffusion(upde.Torus(100), W=upde.Kernel("mm", n=3, d=1), kappa=8)


@pytest.fixture(scope="session")
def states(truth):
    """Its stable state, double peak, triple peak, bump and uniform state, at 100 points."""
    found = upde.steady_states(truth)
    return found.grid.resample(found.u, truth.grid).numpy()


@pytest.fixture(scope="session")
def table():
    """Profiles as a wide table on [−π/2, π/2), with clipped noise."""

    def make(u, sigma=0.0, seed=0):
        u = np.atleast_2d(u)
        noisy = (u + sigma * np.random.default_rng(seed).standard_normal(u.shape)).clip(min=0)
        return {"x": np.pi * (np.arange(u.shape[1]) / u.shape[1] - 0.5)} | {f"u{i}": v for i, v in enumerate(noisy)}

    return make


@pytest.fixture(scope="session")
def learn():
    """Fit a network for W, unless other terms are given."""

    def run(data, grid=None, residual="auto", starts=4, optimizer="lm", **terms):
        model = upde.AggregationDiffusion(grid or upde.Torus(100), **{"W": upde.Kernel(upde.MLP())} | terms)
        return upde.fit(upde.Objective(model, data, residual=residual), starts=starts, optimizer=optimizer)

    return run


@pytest.fixture(scope="session")
def exact_fit(learn, table, states):
    return learn(table(states[1:]), starts=16)


@pytest.fixture(scope="session")
def noisy_fit(learn, table, states):
    return learn(table(states[1:], 0.01))


@pytest.fixture(scope="session")
def write_csv():
    def write(path, columns):
        rows = zip(*columns.values(), strict=True)
        path.write_text("\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)]), encoding="utf-8")
        return path

    return write


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run upde.train or upde.solve in this process, in an empty folder, and by default as on one core."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(processes, "MOST_CORES", 1)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    handler = signal.getsignal(signal.SIGTERM)

    def run(name, *words):
        monkeypatch.setattr(sys, "argv", [name, *map(str, words)])
        kinds = {"train": (schema.TrainConfig, "training"), "solve": (schema.SolveConfig, "solving")}
        status = app.run(name, kinds[name][0], f"upde.cli.{kinds[name][1]}", "")
        out, err = capsys.readouterr()
        folder = Path(next((str(word)[4:] for word in words if str(word).startswith("out=")), "."))
        path = folder / "summary.json"
        summary = json.loads(path.read_text(encoding="utf-8")) if status == 0 and path.exists() else None
        return SimpleNamespace(status=status, out=out, err=err, summary=summary, folder=folder)

    yield run
    signal.signal(signal.SIGTERM, handler)


def spreading(D, t, phase):
    """Counts per bin that only diffuse, on a ring of 100 µm."""
    k = 2 * np.pi / 100
    return 400 * (
        1
        + 0.6 * np.exp(-D * k**2 * t) * np.cos(k * DISH + phase)
        + 0.3 * np.exp(-4 * D * k**2 * t) * np.sin(2 * k * DISH)
    )


@pytest.fixture(scope="session")
def dishes():
    """Some dishes for each condition, with its D. The clock starts at 100 h."""

    def make(rates, seed=0, times=(0, 4, 8), wells=1, **options):
        rng, rows = np.random.default_rng(seed), []
        for phase, ((name, D), well) in enumerate(product(rates.items(), range(wells))):
            for t in times:
                counts = rng.poisson(spreading(D, t, phase))
                rows += [(name, well, 100 + t, x, count) for x, count in zip(DISH, counts, strict=True)]
        titles = ("drug", "well", "Time (h)", "x (µm)", "count")
        table = dict(zip(titles, map(np.array, zip(*rows, strict=True)), strict=True))
        if wells == 1:
            del table["well"]
        else:
            options["group"] = "well"
        return table if options.get("raw") else upde.read(table, condition="drug", **options)

    make.expected, make.x = spreading, DISH
    return make


@pytest.fixture(scope="session")
def diffusion():
    def objective(data, D="per_condition"):
        return upde.Objective(upde.AggregationDiffusion(upde.Torus(32, 100), D=D), data)

    return objective


@pytest.fixture(scope="session")
def slowed(dishes, diffusion):
    return upde.fit(diffusion(dishes({"control": 20, "sham": 20, "=drug": 8})), starts=1)


@pytest.fixture(scope="session")
def replicated(dishes, diffusion):
    return upde.fit(diffusion(dishes({"control": 20, "sham": 20, "=drug": 8}, wells=3)), starts=1)
