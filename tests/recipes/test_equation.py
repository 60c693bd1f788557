"""The recipe for an equation in docs/architecture.md, followed to the letter."""

from pathlib import Path

import numpy as np
import torch

import upde
from upde.cli import equations
from upde.data.gridding import default_points
from upde.runs import store

X = np.linspace(0, 2 * np.pi, 32, endpoint=False)
U = 2 + np.cos(X)
SOURCE = U + np.cos(X)
"""The source s that makes U a steady state of u_t = Δu − u + s."""


class Decay(upde.Model):
    def __init__(self, grid):
        super().__init__(grid, s=upde.Field(upde.Fourier(2)))

    def rhs(self, u, tables):
        return self.grid.laplacian(u) - u + tables["s"]


def test_its_right_hand_side_is_the_closed_form():
    model = Decay(upde.Torus(32, 2 * np.pi, origin=0))
    np.testing.assert_allclose(model.rhs(torch.tensor(U), {"s": torch.tensor(SOURCE)}), 0, atol=1e-12)


def test_the_command_line_fits_it_and_its_folder_opens_without_its_class(command, monkeypatch, write_csv):
    Path("conf/equation").mkdir(parents=True)
    Path("conf/equation/decay.yaml").write_text("# @package _global_\nequation: decay\n")
    builder = equations.BuiltIn(lambda config, grid, keys: Decay(grid), default_points)
    monkeypatch.setitem(equations.BUILT_INS, "decay", builder)
    monkeypatch.setitem(store.EQUATIONS, "Decay", Decay)
    write_csv(Path("u.csv"), {"x": X, "u": U})
    light = ("ensemble.starts=2", "report.states=false", "report.pictures=false", "tensorboard=false")

    assert command("train", "--config-dir", "conf", "equation=decay", "data.path=u.csv", *light, "out=run").status == 0
    fit = upde.load("run")
    assert isinstance(fit.model, Decay)
    np.testing.assert_allclose(fit.functions["s"].values, 2 + 2 * np.cos(fit.functions["s"].x), atol=1e-4)
