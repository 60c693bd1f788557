import numpy as np
import pytest
import torch
from torch import nn

import upde

GRID = upde.Torus(64)


def stable_state(kernel):
    """By plain fixed-point iteration on 16 times the points, for a kernel κW of the distance."""
    x = np.linspace(-np.pi / 2, np.pi / 2, 1024, endpoint=False)
    multipliers, u = np.fft.rfft(np.fft.ifftshift(kernel(np.abs(x)))) * np.pi / len(x), np.exp(3 * np.cos(2 * x))
    for _ in range(600):
        u = np.exp(-np.fft.irfft(multipliers * np.fft.rfft(u / u.mean() / np.pi)))
    return u[::16] / u.mean() / np.pi


WELL = stable_state(lambda r: -7 * np.exp(-((r / 0.5) ** 2)))
KAPPA = 7 * 0.5 * np.sqrt(np.pi)


class Morse(nn.Module):
    def __init__(self):
        super().__init__()
        self.pull, self.reach, self.push = (nn.Parameter(torch.tensor(v)) for v in (12.0, 0.7, 8.0))

    def forward(self, r):
        return -self.pull * torch.exp(-r / self.reach) + self.push * torch.exp(-r / 0.15)


class Shape(nn.Module):
    def __init__(self):
        super().__init__()
        self.w = nn.Parameter(torch.tensor(0.8))

    def forward(self, r):
        return -torch.exp(-((r / self.w) ** 2))


def holds(number, value):
    return number.interval[0] < value < number.interval[1]


@pytest.mark.parametrize("sigma", [0, 0.005])
def test_a_users_module_is_fitted_as_written(learn, table, sigma):
    true = {"pull": 18, "reach": 0.5, "push": 12.6}
    u = stable_state(lambda r: -18 * np.exp(-r / 0.5) + 12.6 * np.exp(-r / 0.15))
    fit = learn(table(u, sigma), GRID, W=upde.Kernel(Morse()), starts=2)
    trained = {name.split(".")[-1]: p.item() for name, p in fit.modules["W"].named_parameters()}
    assert trained == {name: fit.scalars[f"W.{name}"].value for name in true}
    assert all(holds(fit.scalars[f"W.{name}"], value) for name, value in true.items())
    assert sigma or trained == pytest.approx(true, rel=1e-3)
    assert not fit.test.rejected


@pytest.mark.parametrize("kernel", [lambda: upde.Kernel(Shape()), lambda: upde.Kernel("gaussian", w="learn")])
def test_kappa_gives_the_size_of_a_kernel_that_cannot_scale(learn, table, kernel):
    fit = learn(table(WELL), GRID, W=kernel(), starts=4)
    assert {name: number.value for name, number in fit.scalars.items() if number.learned} == pytest.approx(
        {"kappa": KAPPA, "W.w": 0.5}, rel=1e-3
    )


def test_a_familys_band_comes_from_its_parameters(learn, table):
    data = upde.read(table(WELL, 0.02), period=np.pi, background=0)  # An unknown one widens both bands alike.
    family, free = (learn(data, GRID, W=W, starts=2) for W in (upde.Kernel(Shape()), upde.Kernel(upde.MLP())))
    widths = [np.mean(fit.functions["W"].upper - fit.functions["W"].lower) for fit in (family, free)]
    assert widths[0] < 0.8 * widths[1]
    assert (
        np.linalg.matrix_rank(family.functions["W"].spread, tol=0.05 * np.linalg.norm(family.functions["W"].spread))
        <= 2
    )


@pytest.mark.slow
def test_an_estimate_stays_within_its_bounds_and_says_when_it_ends_on_one(learn, table):
    fit = learn(table(WELL, 0.02), GRID, W=upde.Kernel("gaussian", w=[0.1, 0.35]), starts=2)
    assert 0.1 <= fit.scalars["W.w"].interval[0] <= fit.scalars["W.w"].value <= fit.scalars["W.w"].interval[1] <= 0.35
    assert any("edge of its bounds" in caution for caution in fit.cautions)


def test_a_wrong_family_is_rejected_on_exact_data(learn, table, states):
    fit = learn(table(states[:3]), W=upde.Kernel("gaussian", w="learn"))
    assert (fit.test.rejected, fit.verdict) == (True, {"W": "unidentified"})


@pytest.mark.slow
def test_a_family_beside_a_free_function_goes_to_the_gaussian_process(learn, table):
    truth = upde.AggregationDiffusion(GRID, W=upde.Kernel("mm", n=2, d=1.5), V=upde.Potential("wave", d=3), kappa=6)
    found = upde.steady_states(truth)
    data = table(found.grid.resample(found.u, GRID).numpy(), 0.01)
    fit = learn(data, GRID, W=upde.Kernel("mm", n=2, d="learn"), V=upde.Potential(upde.MLP()))
    assert (fit.method, fit.test.rejected) == ("gp", False)
    assert holds(fit.scalars["W.d"], 1.5)
    assert fit.errors(truth)["V"] < 0.15


@pytest.mark.slow
def test_the_interval_holds_the_true_width_in_nine_of_ten_draws(learn, table):
    """Twenty draws would be too few: even a true 95% interval then falls short one time in thirteen."""
    tables = [upde.read(table(WELL, 0.02, seed), blur=0) for seed in range(60)]
    fits = [learn(data, GRID, W=upde.Kernel("gaussian", w="learn"), starts=1) for data in tables]
    assert np.mean([holds(fit.scalars["W.w"], 0.5) for fit in fits]) >= 0.9
    assert np.median([np.ptp(fit.scalars["W.w"].interval) for fit in fits]) < 0.3 * 0.5


@pytest.mark.slow
def test_the_command_line_reports_a_familys_parameters(command, write_csv, table, tmp_path):
    write_csv(tmp_path / "u.csv", table(WELL))
    run = command("train", "data.path=u.csv", "W=gaussian", "W.w=[0.2,1]", "ensemble.starts=4", "out=run")
    assert (run.summary["method"], run.summary["W.w"]) == ("multistart", pytest.approx(0.5, rel=1e-3))
    assert run.summary["W.w_interval"][0] < 0.5 < run.summary["W.w_interval"][1]
    assert "W.w = 0.5" in run.out
    assert command("solve", "run=run", "out=states").summary["missing"] == []
