"""The recipe for a noise model in docs/architecture.md, followed to the letter."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.stats import logistic

import upde
from upde.measurement.noise import NOISE_MODELS
from upde.measurement.noise.base import NoiseModel, Score

SCALE = math.sqrt(3) / math.pi
"""That of the logistic distribution with unit variance."""


@dataclass(frozen=True)
class Logistic(NoiseModel):
    def score(self, y, mean):
        inverse_scale = self.precision.sqrt() / SCALE
        z = (mean - y) * inverse_scale
        loss = 2 * torch.logaddexp(z / 2, -z / 2) - 2 * math.log(2)
        return Score(loss, math.sqrt(3) * torch.tanh(z / 2), (inverse_scale / math.sqrt(3)).expand_as(z))

    def normaliser(self, y):
        return (4 * SCALE / self.precision[self.precision > 0].sqrt()).log().sum()


def test_it_is_scipys_density():
    y, mean = torch.tensor([[0.1, 2.0, -1.0]]), torch.tensor([[0.0, 0.5, 1.0]])
    noise = Logistic(torch.full_like(y, 4))
    surprise = noise.score(y, mean).loss.sum() + noise.normaliser(y)
    assert float(surprise) == pytest.approx(-logistic.logpdf(y, mean, SCALE / 2).sum(), rel=1e-5)


def test_its_name_selects_it_and_its_level_is_found(monkeypatch):
    monkeypatch.setitem(NOISE_MODELS, "logistic", Logistic)
    x = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    u = np.exp(np.cos(x)) + logistic.rvs(scale=0.05 * SCALE, size=len(x), random_state=0)
    model = upde.AggregationDiffusion(upde.Torus(50, 2 * np.pi), V=upde.Potential(upde.Fourier(modes=3)))
    data = upde.read({"x": x, "u": u}, noise_model="logistic", background=0)
    objective = upde.Objective(model, data)
    fit = upde.fit(objective)

    assert isinstance(objective.experiments[0].channel.noise, Logistic)
    assert not fit.rejected
    assert fit.flaws["noise"].size == pytest.approx(0.05, rel=0.1)
    V = fit.functions["V"]
    np.testing.assert_allclose(V.effective, -np.cos(V.x), atol=0.03)


@pytest.mark.parametrize(("kind", "name"), [("density", "poisson"), ("counts", "gaussian"), ("density", "normal")])
def test_a_name_that_does_not_suit_the_data_is_refused(kind, name):
    data = upde.read({"x": np.arange(20), "u": 5 + np.arange(20) % 3}, kind=kind, noise_model=name)
    model = upde.AggregationDiffusion(upde.Torus(20, 20), V=upde.Potential(upde.Fourier(modes=3)))
    with pytest.raises(upde.InputError, match=rf"data\.noise_model must be one of .*, not '{name}'"):
        upde.Objective(model, data)
