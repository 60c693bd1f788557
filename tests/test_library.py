"""upde inside someone else's program."""

import io
import os
import subprocess
import sys
from contextlib import contextmanager, redirect_stdout

import numpy as np
import pytest
import torch

import upde

X = np.pi * (np.arange(32) / 32 - 0.5)
U = np.exp(np.cos(2 * X))


class Waves(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Linear(3, 1, dtype=torch.float64)
        self.register_buffer("sizes", torch.ones(3))

    def forward(self, x):
        return self.sizes[0] * self.mix(torch.cos(2 * x * torch.arange(1, 4)))[:, 0]


def logistic(self, u, tables):
    return 0.5 * self.grid.laplacian(u) + (tables["r"] - u) * u


def own_model(rhs=logistic, r=lambda x: 1 + torch.cos(2 * x), **attributes):
    return type("Mine", (upde.Model,), {"rhs": rhs, "positive": True, **attributes})(upde.Torus(32), r=upde.Field(r))


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def results():
    torch.manual_seed(0)
    noisy = {"x": X, "u": U + 0.02 * np.random.default_rng(0).standard_normal(32)}
    model = upde.AggregationDiffusion(upde.Torus(32), V=upde.Potential(Waves()))
    fit = upde.fit(upde.Objective(model, noisy), starts=2)
    state = upde.steady_state(own_model(), np.full(32, 1.5))
    later = upde.evolve(own_model(), U, [0.1], method="rosenbrock").u[-1]
    return np.concatenate([fit.functions["V"].upper, state.detach().numpy(), later.detach().numpy()])


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, lambda: default_dtype(torch.float64)])
def test_the_callers_mode_changes_no_bit(mode):
    with mode():
        before = torch.get_default_dtype(), torch.is_inference_mode_enabled(), torch.is_grad_enabled()
        inside = results()
        assert (torch.get_default_dtype(), torch.is_inference_mode_enabled(), torch.is_grad_enabled()) == before
    assert np.array_equal(inside, results())


def test_a_tensor_that_inference_mode_froze_is_named():
    with torch.inference_mode():
        model = own_model(lambda self, u, tables: self.c * logistic(self, u, tables), c=torch.ones(32))
        with pytest.raises(upde.InputError, match=r"(?i)inference"):
            upde.steady_state(model, U)


@pytest.mark.slow
def test_the_callers_threads_change_no_bit():
    script = """
import numpy as np, torch, upde
found = upde.steady_states(upde.AggregationDiffusion(upde.Torus(256), W=upde.Kernel("mm"), kappa=8))
table = {"x": np.pi * np.arange(64) / 64} | {f"p{i}": u[:: len(u) // 64].numpy() for i, u in enumerate(found.u[:4])}
model = upde.AggregationDiffusion(upde.Torus(64), W=upde.Kernel(upde.MLP()))
loss = lambda: upde.fit(upde.Objective(model, table), starts=4).ensemble.loss
first = loss()
torch.set_num_threads(2)
assert np.array_equal(first, loss()) and torch.get_num_threads() == 2
"""
    assert subprocess.run([sys.executable, "-c", script], env={"OMP_NUM_THREADS": "2"}).returncode == 0


@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        (lambda self, u, tables: tables["R"] * u, "asks for 'R', which is none of its terms: r"),
        (lambda self, u, tables: self.respond("q", u, tables), "asks for 'q'"),
        (lambda self, u, tables: u[..., :5], "must return a tensor of the states' shape"),
        (lambda self, u, tables: None, "not NoneType"),
        (lambda self, u, tables: torch.dot(u, u) * tables["r"], "must take a batch"),
        (lambda self, u, tables: u @ torch.eye(32, dtype=torch.float32), "float64"),
    ],
)
def test_a_mistake_in_an_equation_is_named(rhs, message):
    for use in (
        lambda: upde.fit(upde.Objective(own_model(rhs, upde.Fourier(2)), {"x": X, "u": U}), starts=1),
        lambda: upde.steady_states(own_model(rhs)),
        lambda: upde.evolve(own_model(rhs), U, [0.1]),
    ):
        with pytest.raises(upde.InputError, match=message):
            use()


def test_other_mistakes_are_named_too(exact_fit):
    for use, message in [
        (lambda: upde.Torus(32, device="gpu"), "device=gpu"),
        (lambda: upde.steady_states(own_model(), seed=1.5), "seed must be a whole number"),
        (lambda: upde.steady_states(own_model(r=lambda x: x @ torch.ones(2))), "term r must map"),
        (lambda: upde.plot.profile(exact_fit, 7), "index"),
        (lambda: exact_fit.functions["w"], "^The fit has no 'w' here. It has: W, V"),
    ]:
        with pytest.raises(upde.InputError, match=message):
            use()


def test_terms_may_have_any_name_and_kappa_may_be_absent():
    class Named(upde.Model):
        positive = True

        def rhs(self, u, tables):
            return self.field(tables["type"]) * self.grid.laplacian(u) + (tables["values"] - u) * u

    u = 2 + np.cos(2 * X)
    model = Named(upde.Torus(32), type=0.5, values=upde.Field(upde.Fourier(10)))
    fit = upde.fit(upde.Objective(model, {"x": X, "u": u}), starts=2)
    assert fit.kappa is None
    assert fit.model.tabulate()["values"].numpy() == pytest.approx(u + 2 * np.cos(2 * X) / u, abs=1e-3)


def test_a_model_moves_with_its_grid():
    model = upde.AggregationDiffusion(upde.Torus(32), W=upde.Kernel(upde.MLP()), V=upde.Potential(upde.Fourier(2)))
    assert {table.device.type for table in model.to("meta").tabulate().values()} == {"meta"}
    assert model.grid.device.type == "meta"


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_results_print_to_a_narrow_pipe(noisy_fit, encoding, tmp_path):
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as pipe:
        print(
            noisy_fit,
            noisy_fit.data,
            *noisy_fit.experiments,
            upde.rank({"κ free": noisy_fit, "again": noisy_fit}),
            flush=True,
        )
        print(noisy_fit.experiments, noisy_fit.flaws, noisy_fit.functions, noisy_fit.scalars, flush=True)
    printed = pipe.buffer.getvalue().decode(encoding)
    assert "kappa free" in printed
    assert "?" not in printed


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Other systems refuse such a name.")
def test_the_command_runs_from_a_notebook_on_a_latin1_name_into_a_cp1252_pipe(write_csv, tmp_path):
    names = [os.fsdecode(b"caf\xe9%d.csv" % number) for number in (1, 2)]
    for name in names:
        write_csv(tmp_path / name, {"x": X, "u": U})
    words = [f"data.path=[{','.join(names)}]", "ensemble.starts=2", "report.states=false", "out=run"]
    environment = os.environ | {"MPLBACKEND": "inline_absent", "PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-m", "upde.train", *words], cwd=tmp_path, env=environment, stdout=-1)
    assert (done.returncode, b"kappa" in done.stdout) == (0, True)
    assert "caf?1" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
