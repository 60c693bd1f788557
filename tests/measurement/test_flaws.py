"""The operators and noise models of a flawed measurement, against closed forms and dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import upde
from upde.measurement.channels import make_channels
from upde.measurement.correlation import Correlation
from upde.measurement.imaging import apply_blur
from upde.measurement.links import LogLink
from upde.measurement.noise.correlated import Correlated
from upde.measurement.noise.gaussian import GaussianNoise
from upde.measurement.rounding import rounding_steps


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("grid", [upde.Torus(64, 2.0), upde.Interval(64, 2.0)])
def test_a_blur_damps_each_wave_as_a_gaussian_does(grid):
    wave = torch.cos(3 * np.pi * (grid.x + 1))
    seen = apply_blur(grid, (1 + wave)[None], tensor([0.1]))[0]
    np.testing.assert_allclose(seen, 1 + np.exp(-((3 * np.pi * 0.1) ** 2) / 2) * wave, atol=3e-3)


@pytest.mark.parametrize("setting", ["background", "blur"])
def test_the_sensitivity_to_the_instrument_matches_finite_differences(setting, table, states, truth):
    (channel,) = make_channels(upde.read(table(states[:2], 0.01)), truth, LogLink())
    level, instrument = tensor(states[:2]).log(), {"background": tensor([0.1]), "blur": tensor([0.05])}
    above, below = (
        channel.with_instrument(instrument | {setting: instrument[setting] + step}).mean(level)
        for step in (1e-6, -1e-6)
    )
    found = channel.with_instrument(instrument).operator.sensitivity(level, setting, tensor([[1.0]]))[..., 0]
    np.testing.assert_allclose(found.expand(2, 100), (above - below) / 2e-6, atol=1e-6)


@pytest.mark.parametrize(("correlation", "nats"), [(Correlation(0.1, 1, 1e-9), 1e-5), (Correlation(0.1, 2, 0.1), 0.3)])
def test_correlated_noise_has_the_density_of_the_dense_gaussian(correlation, nats):
    rng = np.random.default_rng(0)
    x, sigma, present = np.sort(rng.uniform(0, 3, 80)), rng.uniform(0.5, 2, 80), np.arange(80) != 17
    matrix = (1 - correlation.nugget) * np.exp(-((np.abs(x - x[:, None]) / correlation.length) ** correlation.power))
    np.fill_diagonal(matrix, 1)
    covariance = matrix * sigma * sigma[:, None]
    y = tensor(rng.multivariate_normal(np.zeros(80), covariance))[None]
    plain = GaussianNoise(tensor(present / sigma**2)[None], y.isinf(), y.isinf(), y.new_zeros(1))
    noise = Correlated.of(plain, correlation, tensor(x)[None], y)
    expected = multivariate_normal(cov=covariance[present][:, present]).logpdf(y[0, present])
    assert float(noise.score(y, 0 * y).loss.sum() + noise.normaliser(y)) == pytest.approx(-expected, abs=nats)


@pytest.mark.parametrize("step", [1.0, 0.01, 1 / 255])
def test_the_step_of_rounded_values_is_found_and_none_is_imagined(step):
    values = 60 * step * np.random.default_rng(1).random((3, 100))
    np.testing.assert_allclose(rounding_steps(np.round(values / step) * step), step)
    assert not rounding_steps(values).any()


def outliers_of(data):
    model = upde.AggregationDiffusion(upde.Torus(100), W=upde.Kernel(upde.MLP()))
    return [profile.outliers for profile in upde.Objective(model, data).data.profiles]


@pytest.mark.parametrize("seed", range(3))
def test_outliers_are_marked_wherever_they_lie_and_however_large(seed, table, states):
    rng, data = np.random.default_rng(seed), table(states[1:4], 0.02, seed)
    places = [(int(place),) for place in rng.integers(100, size=3)]
    for (place,), name, error in zip(places, ("u0", "u1", "u2"), (0.3, 40, -999), strict=True):
        data[name][place] += error
    assert outliers_of(data) == places


def test_two_outliers_do_not_hide_each_other(table, states):
    data = table(states[1], 0.02)
    data["u0"][[40, 42]] += 0.25
    assert outliers_of(data) == [(40, 42)]


@pytest.mark.parametrize("sigma", [0.002, 0.05])
def test_sharp_peaks_are_no_outliers(sigma, table, truth):
    peaked = upde.steady_states(truth.replace(kappa=20))
    assert not any(outliers_of(table(peaked.grid.resample(peaked.u[:3], truth.grid).numpy(), sigma)))


def test_marking_outliers_leaves_the_data_whole(table, states):
    data = upde.read(table(states[1], 0.02))
    marked = replace(data, profiles=(replace(data.profiles[0], outliers=(3,)),))
    assert marked.digest() == data.digest()
    assert marked.measurements() != data.measurements()


def test_a_lone_spike_is_no_profile(table):
    with pytest.raises(upde.InputError, match="one point holds all the mass"):
        outliers_of(table(1.5 * np.eye(100)[40]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blur": -0.1}, "cannot be negative"),
        ({"blur": 3}, "not in pixels"),
        ({"blur": "wide"}, "a number, auto or learn"),
        ({"background": 5}, "lies above the data"),
        ({"background": float("nan")}, "a number, auto or learn"),
        ({"potential": "gappy"}, "may have no gaps"),
        ({"potential": "absent"}, "data.potential"),
    ],
)
def test_impossible_settings_are_refused(options, message, table, states):
    columns = table(states[1], 0.01) | {"gappy": np.where(np.arange(100) == 7, np.nan, 1.0)}
    with pytest.raises(upde.InputError, match=message):
        upde.read(columns, column="u0", **options)


def test_a_potential_must_cover_the_domain(table, states):
    columns = {name: item[20:] for name, item in (table(states[1], 0.01) | {"V": np.ones(100)}).items()}
    with pytest.raises(upde.InputError, match="has a gap from"):
        upde.read(columns, potential="V", period=np.pi)
