from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from torch import nn

import upde
from upde.data.visible_noise import NOISE_LIMIT, visible_noise
from upde.fitting import run_method
from upde.inference.ensemble import chunks, recorder, workers
from upde.inference.ensemble.plan import Plan
from upde.inference.multistart.method import Multistart


@pytest.fixture(scope="module")
def joint():
    """The paper's Figure 5, and its states."""
    model = upde.AggregationDiffusion(
        upde.Torus(100), W=upde.Kernel("mm", n=2, d=1.5), V=upde.Potential("plateau"), kappa=5
    )
    found = upde.steady_states(model)
    return model, upde.steady_state(model, found.grid.resample(found.u, model.grid)).detach().numpy()


def open_potential():
    return upde.Potential(upde.MLP(), periodic=False)


def test_the_kernel_is_recovered_by_nearly_every_start(exact_fit, truth):
    true = exact_fit.true_functions(truth)["W"]
    assert (exact_fit.objective, exact_fit.verdict) == ("fp", {"W": "identified"})
    assert exact_fit.errors(truth)["W"] < 1e-3
    assert np.mean(np.std(exact_fit.ensemble.curves["W"] - true, axis=1) / true.std() < 0.01) >= 0.8
    low, high = exact_fit.scalars["kappa"].interval
    assert 7.9 < low < 8 < high < 8.1


def test_the_loss_is_the_rms_of_the_residuals_norm(table, states):
    model = upde.AggregationDiffusion(upde.Torus(100), W=upde.Kernel(upde.Fourier(4)))
    x, u, weights = model.grid.x.numpy(), states[1:3], model.terms["W"].source.weights
    kernel = sum(w * np.cos(2 * k * (x[:, None] - x)) for k, w in enumerate(weights.tolist()))
    image = np.exp(-u @ kernel * np.pi / 100)
    residual = image / image.mean(1, keepdims=True) / np.pi - u
    loss = upde.Objective(model, table(u), residual="fp")()
    assert float(loss.detach()) == pytest.approx(np.sqrt(np.pi * np.mean(residual**2)), rel=1e-8)
    assert torch.autograd.grad(loss, weights)[0][1:].abs().min() > 0


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"residual": "pde"}, 1e-3),
        ({"W": upde.Kernel(upde.Fourier())}, 1e-3),
        ({"grid": upde.Torus(127)}, 1e-3),
        ({"grid": upde.Torus(600)}, 1e-3),
        ({"optimizer": upde.Optimizer("paper", adam_steps=1000, lbfgs_steps=1500)}, 0.02),
    ],
)
def test_other_losses_series_grids_and_optimisers(learn, table, states, truth, options, limit):
    assert learn(table(states[1:]), **options).errors(truth)["W"] < limit


@pytest.mark.parametrize("activation", ["softplus", "relu"])
def test_a_kernel_with_a_jump(learn, table, activation):
    truth = upde.AggregationDiffusion(upde.Torus(100), W=upde.Kernel("tophat", w=0.5), kappa=10)
    found = upde.steady_states(truth)
    fit = learn(table(found.grid.resample(found.u, truth.grid).numpy()), W=upde.Kernel(upde.MLP(activation=activation)))
    assert fit.errors(truth)["W"] < 0.15
    assert fit.kappa == pytest.approx(10, rel=0.02)


def test_kappa_is_a_length_and_x_may_start_anywhere(learn, table, states):
    fit = learn(table(7 * states[1:]) | {"x": 123 + 3.6 * np.arange(100)}, upde.Torus(100, 360))
    assert fit.kappa == pytest.approx(8 * 360 / np.pi, rel=2e-3)


def test_kappa_alone(learn, table, states, truth):
    assert learn(table(states[1:]), W=truth.terms["W"]).kappa == pytest.approx(8, rel=1e-6)


def test_all_three_together(learn, table, joint):
    fit = learn(table(joint[1]), V=open_potential())
    assert max(fit.errors(joint[0]).values()) < 5e-3
    assert fit.kappa == pytest.approx(5, rel=5e-3)


def test_profiles_with_their_own_known_kappa(learn, table, truth, states):
    u = [upde.steady_state(truth.replace(kappa=kappa), states[1]).detach().numpy() for kappa in (7.5, 9)]
    fit = learn(upde.read(table(u), kappa=[7.5, 9]))
    assert fit.errors(truth.replace(kappa=8.25))["W"] < 1e-3
    assert upde.compare(fit).missing == []


@pytest.mark.slow
def test_sharp_peaks_do_not_pass_for_noise(table):
    model = upde.AggregationDiffusion(upde.Torus(400), W=upde.Kernel("mm", n=5, d=2), kappa=10)
    data = table(upde.steady_states(model).u[:, ::4].numpy())
    assert visible_noise(upde.read(data)) > NOISE_LIMIT
    assert upde.Objective(model.replace(upde.Torus(100), W=upde.Kernel(upde.MLP())), data).residual == "fp"


class Gaussian(nn.Module):
    """A user's module, which gives NaN for some starts."""

    def __init__(self):
        super().__init__()
        self.d, self.n = nn.Parameter(torch.tensor(1.2)), nn.Parameter(torch.tensor(2.8))

    def forward(self, x):
        return -torch.exp(-self.d * x**2) * torch.cos(self.n * x) ** 2 + 0 * (self.d - 0.8).sqrt()


def test_a_users_module_plugs_in_and_a_start_with_nan_fails_alone(learn, table, states, truth, tmp_path):
    fit = learn(table(states[1:]), W=upde.Kernel(Gaussian()), starts=12)
    assert {"failed", "converged"} <= set(fit.ensemble.status)
    assert fit.errors(truth)["W"] < 1e-3
    assert float(fit.modules["W"].source.module.n.detach()) == pytest.approx(3, abs=1e-3)
    assert upde.load(upde.save(fit, tmp_path / "run", states=False)).kappa == fit.kappa


def test_it_is_an_error_when_every_start_fails(learn, table, states):
    module = Gaussian()
    module.d.data.fill_(-50)
    with pytest.raises(upde.ConvergenceError, match="All 4 starts failed"):
        learn(table(states[1:]), W=upde.Kernel(module))


def test_one_seed_gives_one_result_with_any_number_of_workers(table, states):
    objective = upde.Objective(upde.AggregationDiffusion(upde.Torus(100), W=upde.Kernel(upde.MLP())), table(states[1:]))
    one, two, other = (upde.fit(objective, starts=6, seed=seed, workers=n) for seed, n in ((3, 1), (3, 2), (4, 1)))
    assert np.array_equal(one.ensemble.weights, two.ensemble.weights)
    assert not np.array_equal(one.ensemble.weights, other.ensemble.weights)


def test_workers_that_take_over_change_nothing_and_logging_is_not_counted(table, states, monkeypatch):
    objective = upde.Objective(upde.AggregationDiffusion(upde.Torus(100), W=upde.Kernel(upde.MLP())), table(states[1:]))
    plan, method = (
        Plan("multistart", starts=6, seed=3, optimizer=upde.Optimizer(), size=2),
        Multistart(objective),
    )
    monkeypatch.setattr(workers, "WORTH_WORKERS", -1)
    shared, clock = run_method(method, plan, workers.as_needed(2)), SimpleNamespace(now=0.0)
    for module in (chunks, recorder):
        monkeypatch.setattr(module, "time", SimpleNamespace(process_time=lambda: clock.now))
    alone = list(workers.local(1)(method.trainer(), plan, range(3), lambda _: setattr(clock, "now", clock.now + 1)))
    assert np.array_equal(shared.ensemble.weights, chunks.joined(alone, "weights"))
    assert clock.now > 0 == sum(chunk.cpu_seconds for chunk in alone)


def test_what_the_profiles_cannot_determine(learn, table, states, joint):
    assert learn(table(states[4])).verdict == {"W": "unidentified"}
    assert learn(table(joint[1][0]), V=open_potential()).verdict == {"W": "unidentified", "V": "unidentified"}
    triple = learn(table(states[2]))
    assert triple.verdict == {"W": "unidentified"}
    assert "κ =" not in str(triple)
    assert triple.functions["W"].modes.determined[:6].tolist() == [False, False, True, False, False, True]


def test_one_shape_may_be_a_potential_s(learn, table, truth):
    fit = learn(table((2 * truth.grid.x).cos().exp().numpy()))
    assert "assumes that no unknown landscape" in fit.statements()[0]
    assert fit.verdict["W"] != "identified"


@pytest.mark.slow
def test_differing_masses_must_be_explained(learn, table, truth, states):
    u = [m * upde.steady_state(truth.replace(kappa=8 * m), states[0]).detach().numpy() for m in (0.8, 1, 1.25)]
    with pytest.raises(upde.InputError, match=r"data\.mass"):
        learn(table(u))
    assert learn(upde.read(table(u), mass="relative")).errors(truth.replace(kappa=8 * 3.05 / 3))["W"] < 5e-3
    as_replicates = learn(upde.read(table(u), mass="same"), starts=1)
    assert as_replicates.verdict["W"] != "identified"
    assert as_replicates.flaws["replicates"].size > 0.15


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [[0, 1], [1, 2]])
def test_blur_that_a_wrong_kernel_absorbs_is_noticed(learn, table, truth, states, chosen):
    fit = learn(upde.read(table(gaussian_filter1d(states[chosen], 2, mode="wrap")), blur=0), starts=2)
    assert fit.errors(truth)["W"] > 0.15
    assert fit.verdict["W"] != "identified"
    assert any("smoothed" in caution for caution in fit.cautions)
    assert learn(table(states[chosen].round(6)), starts=2).verdict["W"] == "identified"


@pytest.mark.slow
def test_blurred_profiles_are_not_exact_and_their_blur_is_found(learn, table, states, truth):
    blurred = table(gaussian_filter1d(states[:4], 2, mode="wrap"))
    fit = learn(blurred, starts=1)
    assert (fit.objective, fit.rejected) == ("likelihood", False)
    assert fit.flaws["blur"].size == pytest.approx(2 * np.pi / states.shape[1], rel=0.05)
    assert fit.errors(truth)["W"] < 0.03
    denied = learn(upde.read(blurred, blur=0), starts=1)
    assert denied.test.p_value < 0.01
    assert denied.verdict["W"] != "identified"


@pytest.mark.slow
def test_the_fitted_states_are_matched_with_the_data(exact_fit, truth):
    comparison = upde.compare(exact_fit)
    assert ([match.state for match in comparison.matches], comparison.unobserved) == ([1, 2, 3, 4], [0])
    assert upde.compare(exact_fit, truth.replace(kappa=7.8)).missing.count("u2") == 1  # The bump begins at 7.907.


@pytest.mark.parametrize(("modes", "verdict"), [(12, "identified"), (120, "unidentified")])
def test_modes_that_are_finer_than_the_data_count_in_the_verdict(learn, table, states, truth, modes, verdict):
    fit = learn(table(states[1:]), starts=2, W=upde.Kernel(upde.Fourier(modes)))
    assert fit.verdict == {"W": verdict}
    assert (fit.errors(truth)["W"] < 0.1) == (verdict == "identified")
