"""Equations as users write them: with several species, with weights of their own, and of fourth order."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import upde

X = np.arange(32) * 2 * np.pi / 32
WAVES = np.arange(17)


def laplacian(field):
    return np.fft.irfft(-(WAVES**2) * np.fft.rfft(field))


def snapshots(rate, start, times, sigma):
    """By SciPy, with noise on all but exact zeros."""
    flat = solve_ivp(
        lambda _, y: rate(y.reshape(start.shape)).ravel(), times[[0, -1]], start.ravel(), "BDF", times, rtol=1e-7
    ).y
    states = flat.T.reshape(len(times), *start.shape)
    return states + sigma * np.random.default_rng(0).standard_normal(states.shape) * (states != 0)


def long_table(times, **columns):
    return {"t": np.repeat(times, len(X)), "x": np.tile(X, len(times))} | {n: u.ravel() for n, u in columns.items()}


class Secretion(upde.Model):
    """Cells secrete a signal at the rate f(cells), and it decays."""

    species = ("cells", "signal")

    def __init__(self, grid=None, D=0.1):
        super().__init__(grid or upde.Torus(32, 2 * np.pi), f=upde.Response(upde.MLP(8), limits=(0, 6), scale=5), D=D)

    def spreading(self, cells, tables):
        return self.grid.field(tables["D"]) * self.grid.laplacian(cells)

    def rhs(self, state, tables):
        cells, signal = state.unbind(-2)
        made = self.respond("f", cells, tables)
        return torch.stack([self.spreading(cells, tables), 0.2 * self.grid.laplacian(signal) + made - signal], -2)


@pytest.fixture(scope="module")
def secreted():
    """The signal is absent at first, and then far more abundant than the cells. f(c) = 6 c²."""

    def rate(state):
        return np.array([0.1, 0.2])[:, None] * laplacian(state) + [0 * X, 6 * state[0] ** 2 - state[1]]

    times = np.linspace(0, 2, 5)
    cells, signal = snapshots(rate, np.array([0.6 + 0.4 * np.cos(X), 0 * X]), times, 0.005).swapaxes(0, 1)
    return times, cells, signal


@pytest.mark.slow
def test_a_response_is_judged_over_its_own_argument_and_a_species_may_begin_at_zero(secreted):
    times, cells, signal = secreted
    fit = upde.fit(upde.Objective(Secretion(), long_table(times, signal=signal, cells=cells)), starts=1)
    f = fit.functions["f"]
    assert fit.fitted.noise == pytest.approx(0.005, rel=0.2)
    assert (f.argument, f.verdict) == ("cells", "identified")
    assert f.covered == pytest.approx(np.quantile(cells, [0.05, 0.95]), abs=0.02)
    np.testing.assert_allclose(f.values[f.judged], 6 * f.x[f.judged] ** 2, atol=0.1)


@pytest.mark.parametrize(
    ("of_signal", "of_cells"), [("signal", "cells"), ("cAMP", "cells"), ("Signal (nM)", "density"), ("a", "Cells_2")]
)
def test_a_column_that_is_named_after_a_species_is_that_species_wherever_it_stands(secreted, of_signal, of_cells):
    times, cells, signal = secreted
    data = upde.read(long_table(times, **{of_signal: signal, of_cells: cells}), column=[of_signal, of_cells])
    profiles = upde.Objective(Secretion(), data).data.profiles
    assert np.array_equal([profile.y for profile in profiles[::2]], cells)
    assert np.array_equal([profile.y for profile in profiles[1::2]], signal)


def test_a_missing_species_is_refused(secreted):
    with pytest.raises(upde.InputError, match="one profile for each of cells, signal"):
        upde.Objective(Secretion(), long_table(secreted[0], cells=secreted[1]))


def with_parameter():
    model = Secretion()
    model.decay = torch.nn.Parameter(torch.tensor(0.1))
    return model


def with_network():
    model = type("Mine", (Secretion,), {"spreading": lambda self, cells, _: self.network(cells)})()
    model.network = torch.nn.Linear(32, 32)
    return model


def with_captured_tensor():
    rate = torch.tensor(0.1, requires_grad=True)
    return type("Mine", (Secretion,), {"spreading": lambda self, cells, _: rate * self.grid.laplacian(cells)})()


def with_parameter_as_term():
    return Secretion(D=torch.nn.Parameter(torch.tensor(0.1)))


@pytest.mark.parametrize("make", [with_parameter, with_network, with_captured_tensor, with_parameter_as_term])
def test_weights_that_a_fit_would_not_train_are_refused(secreted, make):
    with pytest.raises(upde.InputError, match=r"would not be trained.*upde\.Scalar"):
        upde.Objective(make(), long_table(secreted[0], cells=secreted[1], signal=secreted[2]))


@pytest.mark.parametrize("term", [torch.nn.Linear(1, 1), torch.cos])
def test_a_function_without_a_role_is_refused(term):
    with pytest.raises(upde.InputError, match=r"term D .*upde\.Response"):
        Secretion(D=term)


def test_frozen_weights_are_left_alone(secreted):
    model = with_parameter()
    model.decay.requires_grad_(False)
    assert upde.Objective(model, long_table(secreted[0], cells=secreted[1], signal=secreted[2]))().isfinite()


def test_a_scalar_that_is_shaped_for_the_wrong_state_is_named(secreted):
    class Mine(Secretion):
        def spreading(self, cells, tables):
            return self.field(tables["D"]) * self.grid.laplacian(cells)

    data = long_table(secreted[0], cells=secreted[1], signal=secreted[2])
    with pytest.raises(upde.InputError, match=r"self\.grid\.field"):
        upde.fit(upde.Objective(Mine(D=upde.Scalar(0.2, learn=True)), data), starts=1)


@pytest.mark.slow
def test_a_model_that_does_not_suit_its_series_is_rejected(secreted):
    times, cells, signal = secreted
    fit = upde.fit(upde.Objective(Secretion(), long_table(times, cells=signal, signal=cells)), starts=1)
    assert (fit.test.rejected, fit.verdict) == (True, {"f": "unidentified"})
    assert fit.test.p_value < 1e-9


class CahnHilliard(upde.Model):
    def __init__(self, grid, mu=None):
        super().__init__(grid, mu=upde.Response(mu or upde.MLP(12), limits=(-1.2, 1.2)))

    def rhs(self, u, tables):
        return self.grid.laplacian(self.respond("mu", u, tables) - 0.1 * self.grid.laplacian(u))


@pytest.mark.slow
def test_a_function_whose_slope_alone_enters_is_judged_up_to_a_constant():
    times, grid = np.linspace(0, 0.5, 6), upde.Torus(32, 2 * np.pi)
    start = 0.1 + 0.6 * np.cos(X) + 0.3 * np.sin(2 * X)
    u = snapshots(lambda u: laplacian(u**3 - u - 0.1 * laplacian(u)), start, times, 0.003)
    fit = upde.fit(upde.Objective(CahnHilliard(grid), long_table(times, u=u)), starts=1)
    assert fit.verdict == {"mu": "identified"}
    assert "apart from a constant" in fit.functions["mu"].reason
    assert fit.errors(CahnHilliard(grid, lambda u: u[:, 0] ** 3 - u[:, 0] + 5))["mu"] < 0.03
