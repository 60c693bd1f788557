import numpy as np
import pytest
import torch
from scipy.linalg import expm

from upde.numerics.adam import adam
from upde.numerics.gmres import gmres
from upde.numerics.lbfgs import lbfgs
from upde.numerics.lm import levenberg_marquardt
from upde.numerics.minima import CONVERGED, FAILED, Stall
from upde.numerics.steppers import patankar

STARTS = torch.tensor([[-1.2, 1.0], [2.0, -1.0], [np.nan, 0.0]], dtype=torch.float64)


def rosenbrock(x):
    residual = torch.stack([10 * (x[:, 1] - x[:, 0] ** 2), 1 - x[:, 0]], dim=1)
    one = torch.ones_like(x[:, 0])
    jacobian = torch.stack([torch.stack([-20 * x[:, 0], -one], 1), torch.stack([10 * one, 0 * one], 1)], 1)
    return residual.square().sum(1) / 2, (jacobian @ residual[..., None])[..., 0], jacobian @ jacobian.mT


@pytest.mark.parametrize("seed", range(4))
def test_gmres_agrees_with_a_dense_solve_and_nan_stays_in_its_member(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(5, 90))
    matrices, b = np.eye(n) + 0.6 * rng.standard_normal((4, n, n)) / n**0.5, rng.standard_normal((4, n))
    b[2], b[3] = 0, np.nan
    x, _ = gmres(lambda v: (torch.from_numpy(matrices) @ v[..., None])[..., 0], torch.from_numpy(b), restart=25)
    np.testing.assert_allclose(x[:3], np.linalg.solve(matrices[:3], b[:3, :, None])[..., 0], atol=1e-9)


@pytest.mark.parametrize(
    "minimise",
    [
        lambda stall: levenberg_marquardt(rosenbrock, STARTS, max_steps=200, stall=stall),
        lambda stall: lbfgs(lambda x: rosenbrock(x)[:2], STARTS, max_steps=500, stall=stall),
    ],
)
def test_optimisers_find_rosenbrocks_minimum_and_a_nan_start_fails_alone(minimise):
    result = minimise(Stall(20, rtol=1e-6, floor=1e-24))
    assert result.status.tolist() == [CONVERGED, CONVERGED, FAILED]
    np.testing.assert_allclose(result.x[:2], 1, atol=1e-9)


def test_rejected_steps_are_not_taken_for_convergence():
    result = levenberg_marquardt(
        rosenbrock, STARTS[:1], max_steps=200, stall=Stall(2, rtol=1e-3, floor=1e-24), damping=1e-14
    )
    np.testing.assert_allclose(result.x, 1, atol=1e-9)


def test_adam_takes_the_steps_of_torchs_own():
    x = STARTS[:1].clone().requires_grad_()
    reference = torch.optim.Adam([x], lr=1e-3)
    for _ in range(50):
        x.grad = rosenbrock(x.detach())[1]
        reference.step()
    np.testing.assert_allclose(adam(lambda v: rosenbrock(v)[:2], STARTS, steps=50, rate=1e-3).x[:1], x.detach(), 1e-8)


def test_adam_stops_a_member_that_stalls():
    def bowl(x):
        return 1 + x.square().sum(1), 2 * x

    result = adam(bowl, torch.tensor([[0.5], [30.0]]).double(), steps=9000, rate=0.01, stall=Stall(100, rtol=1e-3))
    assert result.status.tolist() == [CONVERGED, CONVERGED]
    assert result.steps[0] < 400 < result.steps[1]


def test_the_positive_step_is_of_second_order_against_the_matrix_exponential():
    rng = np.random.default_rng(0)
    forward, backward, u = rng.uniform(0.5, 2, (3, 12))
    generator = np.roll(np.diag(forward), 1, 0) + np.roll(np.diag(backward), -1, 0) - np.diag(forward + backward)
    errors = []
    for steps in (40, 80):
        v = torch.from_numpy(u)
        for _ in range(steps):
            v = patankar(lambda _: (torch.from_numpy(forward), torch.from_numpy(backward)), v, 1 / steps, -1)
        errors.append(np.abs(v.numpy() - expm(generator) @ u).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)
