from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import upde
from upde.runs.store import write_fit

GRID, KINDS = upde.Torus(32), Path(__file__).parent / "format1_kinds"
DATA = {"x": GRID.x.numpy(), "u": np.exp(2 * np.cos(2 * GRID.x.numpy()))}


class Features(nn.Module):
    """Its buffer differs in every instance."""

    def __init__(self, count=16):
        super().__init__()
        self.register_buffer("waves", 3 * torch.rand(1, count))
        self.mix = nn.Linear(count, 1)

    def forward(self, r):
        return self.mix(torch.cos(r @ self.waves))


class Wave(nn.Module):
    def __init__(self):
        super().__init__()
        self.depth = nn.Parameter(torch.tensor(1.0))

    def forward(self, r):
        return -self.depth * torch.cos(2 * r)


def saved(folder, **terms):
    objective = upde.Objective(upde.AggregationDiffusion(GRID, **terms), DATA)
    write_fit(folder, fit := upde.fit(objective, starts=1, optimizer=upde.Optimizer(steps=8)))
    return fit


def same(first, second):
    pairs = zip(first.state_dict().items(), second.state_dict().items(), strict=True)
    return all(name == other and torch.equal(a, b) for (name, a), (other, b) in pairs)


@pytest.mark.parametrize(
    "terms",
    [
        lambda: {"W": upde.Kernel(upde.MLP(5, 2, activation="mixed"), monotone=True, range=1.2)},
        lambda: {
            "W": upde.Kernel("morse", a="learn", c=[0.1, 2]),
            "V": upde.Potential(upde.Fourier(3), periodic=False),
        },
    ],
)
def test_built_in_modules_come_back_without_a_model(tmp_path, terms):
    fit, loaded = saved(tmp_path, **terms()), upde.load(tmp_path)
    assert list(loaded.modules) == list(fit.modules)
    assert all(same(loaded.modules[name], module) for name, module in fit.modules.items())


def test_a_users_module_comes_back_in_a_copy_of_its_like(tmp_path):
    fit, model = saved(tmp_path, W=upde.Kernel(Features())), upde.AggregationDiffusion(GRID, W=upde.Kernel(Features()))
    assert same(upde.load(tmp_path, model=model).modules["W"], fit.modules["W"])
    assert not same(model.terms["W"], fit.modules["W"])
    assert upde.load(tmp_path).modules == {}
    assert upde.load(tmp_path, model=model.replace(W=upde.Kernel(Features(20)))).modules == {}


@pytest.mark.parametrize(("folder", "source"), [("noisy", lambda: upde.MLP(6)), ("module", Wave)])
def test_the_first_releases_weights_go_back_into_modules(folder, source):
    fit = upde.load(KINDS / folder, model=upde.AggregationDiffusion(GRID, W=upde.Kernel(source())))
    table = upde.AggregationDiffusion(GRID, W=fit.modules["W"]).tabulate()["W"].detach()
    np.testing.assert_allclose(table - table.mean(), -8 / np.pi * torch.cos(2 * GRID.x), atol=0.05)


def test_weights_are_not_put_into_another_architecture_of_their_size():
    model = upde.AggregationDiffusion(GRID, W=upde.Kernel(upde.MLP(6, activation="relu")))
    assert upde.load(KINDS / "noisy", model=model).modules == {}
