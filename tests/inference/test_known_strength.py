"""A κ that is given beside a learned kernel is held, with max W = 0 and ∫|W| = 1."""

import shutil

import numpy as np
import pytest
import torch

import upde

SHORT_RECIPE = upde.Optimizer("paper", adam_steps=100, lbfgs_steps=10)


def model(kappa=8, W=None):
    return upde.AggregationDiffusion(upde.Torus(100), W=W or upde.Kernel(upde.MLP()), kappa=kappa)


def assert_held(fit, kappa):
    kernel = fit.functions["W"]
    assert (fit.kappa, fit.scalars["kappa"].learned) == (kappa, False)
    assert f"κ is held at {kappa}, as given." in fit.statements()
    assert kernel.values.max() == pytest.approx(0, abs=1e-9)
    assert -np.pi * kernel.values.mean() == pytest.approx(1, rel=1e-6)
    for curve in (kernel.effective, *fit.ensemble.curves["W"]):
        assert np.pi * (curve.max() - curve.mean()) == pytest.approx(kappa, rel=1e-6)


@pytest.mark.parametrize(
    ("sigma", "residual", "options", "limit"),
    [
        (0, "fp", {}, 0.001),
        (0, "pde", {}, 0.01),
        (0, "fp", {"optimizer": SHORT_RECIPE}, None),
        (0.01, "fp", {}, None),
        (0.01, "likelihood", {"method": "gp"}, 0.03),
        (0.01, "likelihood", {"method": "multistart"}, 0.03),
    ],
)
def test_it_is_held_under_every_objective_and_method(table, states, truth, sigma, residual, options, limit):
    fit = upde.fit(upde.Objective(model(), table(states[1:], sigma), residual=residual), starts=2, **options)
    assert_held(fit, 8)
    if limit is not None:
        assert fit.errors(truth)["W"] < limit
        assert not fit.rejected


@pytest.mark.parametrize("W", [upde.Kernel(upde.Fourier(8)), upde.Kernel("mm", d="learn")], ids=["series", "family"])
@pytest.mark.slow
def test_it_is_held_whatever_represents_the_kernel(table, states, truth, W):
    fit = upde.fit(upde.Objective(model(W=W), table(states[1:], 0.01)), starts=2)
    assert_held(fit, 8)
    assert fit.errors(truth)["W"] < 0.03


@pytest.mark.parametrize(("sigma", "kappa", "asked"), [(0, 7, "larger"), (0, 10, "smaller"), (0.01, 4, "larger")])
@pytest.mark.slow
def test_the_fit_test_rejects_a_strength_that_the_data_contradict(table, states, sigma, kappa, asked):
    fit = upde.fit(upde.Objective(model(kappa), table(states[1:], sigma)), starts=2)
    assert (fit.kappa, fit.test.rejected, fit.verdict) == (kappa, True, {"W": "unidentified"})
    assert f"ask for a {asked} one" in fit.test.reason
    assert "kappa=learn" in fit.test.reason


def test_the_data_give_it_only_on_request(table, states):
    data = upde.read(table(states[1:]), kappa=8)
    assert_held(upde.fit(upde.Objective(model("known"), data), starts=2), 8)
    assert upde.fit(upde.Objective(model("learn"), data), starts=2).scalars["kappa"].learned
    with pytest.raises(upde.InputError, match=r"data\.kappa"):
        upde.Objective(model("known"), table(states[1:]))


@pytest.mark.slow
def test_each_profile_may_have_its_own(table, truth):
    kappas = [6, 8, 12]
    found = [upde.steady_states(truth.replace(kappa=kappa)) for kappa in kappas]
    stable = [states.grid.resample(states.u[0], truth.grid).numpy() for states in found]
    fit = upde.fit(upde.Objective(model("known"), upde.read(table(stable), kappa=kappas)), starts=2)
    assert "κ is held at each profile's value, from 6 to 12, as given." in fit.statements()
    assert fit.scalars["kappa"].per_profile == pytest.approx(kappas)
    assert np.abs(fit.functions["W"].values - truth.terms["W"].sample(fit.fine).numpy()).max() < 0.005


@pytest.mark.parametrize("kappa", ["0", "-1", "nan", "inf"])
def test_one_that_is_not_positive_is_refused(command, write_csv, table, states, tmp_path, kappa):
    run = command("train", f"data.path={write_csv(tmp_path / 'u.csv', table(states))}", f"kappa={kappa}", "out=run")
    assert (run.status, run.err.count("kappa must be a positive number"), run.folder.exists()) == (2, 1, False)


def test_a_live_model_is_normalised_and_its_loss_has_the_gradient_of_finite_differences(table, states):
    objective = upde.Objective(model(), table(states[1:]), residual="fp")
    W, weights = objective.model.tabulate()["W"].detach(), objective.model.terms["W"].source.weights
    assert (float(W.max()), float(-np.pi * W.mean())) == pytest.approx((0, 1))

    (gradient,) = torch.autograd.grad(objective(), weights)
    direction = torch.randn(weights.shape, dtype=weights.dtype, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        weights += 1e-6 * direction
        above = objective()
        weights -= 2e-6 * direction
        assert float(above - objective()) / 2e-6 == pytest.approx(float(gradient @ direction), rel=1e-4)


@pytest.mark.slow
def test_a_folder_opens_with_its_strength_and_resumes_to_the_same_fit(command):
    run = command("train", "+experiment=fig2_kernel", "kappa=8", "ensemble.starts=2", "report.states=false", "out=run")
    fit = upde.load(run.folder)
    assert_held(fit, 8)
    module = fit.modules["W"].tabulate(fit.grid).detach()
    np.testing.assert_allclose(module, 8 * fit.model.tabulate()["W"], atol=1e-3)

    shutil.copytree("run", "stopped", ignore=shutil.ignore_patterns("summary.json", "fit.npz"))
    assert command("train", "out=stopped", "resume=true").summary["loss"] == run.summary["loss"]


def test_the_ringing_beside_a_jump_does_not_count_against_the_true_strength(table):
    truth = model(12, upde.Kernel("tophat", w=0.4))
    guesses = [truth.grid.softmax(3 * torch.cos(2 * peaks * truth.grid.x)) for peaks in (1, 2)]
    fit = upde.fit(upde.Objective(model(12), table(upde.steady_state(truth, torch.stack(guesses)).numpy())), starts=4)
    assert "is held at" not in fit.test.reason


@pytest.mark.slow
def test_a_kernel_reaches_its_strength_where_a_narrow_peak_sees_nothing(table):
    """The peak suits a kernel of a short reach best, which is far weaker than the true one with its distant well."""
    wells = upde.Kernel(lambda r: -1 / (1 + (r / 0.28) ** 2) ** 2 - 0.45 * torch.exp(-(((r - 0.7) / 0.19) ** 2)))
    truth = model(9, wells)
    peak = upde.steady_state(truth, truth.grid.softmax(8 * torch.cos(2 * truth.grid.x))).numpy()
    fit = upde.fit(upde.Objective(model(9), table(peak, 0.03)), starts=1)
    assert not fit.rejected
    assert np.abs(fit.fitted.states[0] - peak).max() < 0.03 * peak.max()
