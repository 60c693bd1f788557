"""The same fits by other means. Each returns its CPU seconds, without compilation, and its final weights."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
import torch

from experiments.benchmarks.problems import POINTS, Problem

jax.config.update("jax_enable_x64", True)
RATE = 0.01
Weights = list[np.ndarray]


def _residual(
    problem: Problem, xp: Any, array: Callable[[Any], Any], softplus: Any, softmax: Any
) -> Callable[[Any], Any]:
    """T(u) − u for one start, in JAX or torch. The convolution is one precomputed matrix, which beats FFTs here."""
    u, matrix = array(problem.u), array(problem.convolution())
    distances, positions = array(np.linspace(-1, 1, POINTS // 2 + 1)), array(np.linspace(-1, 1, POINTS + 1))

    def network(weights: Any, t: Any) -> Any:
        width = len(weights) // 3
        first = weights[: 2 * width].reshape(width, 2)
        return weights[2 * width : -1] @ softplus(first[:, :1] * t + first[:, 1:]) + weights[-1]

    def residual(weights: Any) -> Any:
        potential = (network(weights[0], distances) @ matrix).reshape(u.shape)
        if problem.joint:
            v = network(weights[1], positions)
            potential = potential + xp.concatenate([(v[:1] + v[-1:]) / 2, v[1:-1]])
        return (softmax(-potential, -1) * (POINTS / np.pi) - u).reshape(-1)

    return residual


def _in_jax(problem: Problem) -> Callable[[Any], Any]:
    return _residual(problem, jnp, jnp.asarray, jax.nn.softplus, jax.nn.softmax)


def _timed(function: Callable[[Any], Any], weights: Weights) -> tuple[float, Weights]:
    compiled = jax.jit(jax.vmap(function)).lower(weights).compile()
    began = time.process_time()
    result = jax.block_until_ready(compiled(weights))
    return time.process_time() - began, [np.asarray(own) for own in result]


def _descend(problem: Problem, rule: Any, steps: int, *, searches: bool) -> Callable[[Any], Any]:
    residual = _in_jax(problem)

    def loss(weights: Any) -> Any:
        return jnp.mean(residual(weights) ** 2)

    def step(carry: Any, _: None) -> Any:
        weights, state = carry
        if searches:
            value, gradient = optax.value_and_grad_from_state(loss)(weights, state=state)
            updates, state = rule.update(gradient, state, weights, value=value, grad=gradient, value_fn=loss)
        else:
            updates, state = rule.update(jax.grad(loss)(weights), state)
        return (optax.apply_updates(weights, updates), state), None

    return lambda weights: jax.lax.scan(step, (weights, rule.init(weights)), length=steps)[0][0]


def optax_adam(problem: Problem, weights: Weights, steps: int) -> tuple[float, Weights]:
    """Adam under jit and vmap."""
    return _timed(_descend(problem, optax.adam(RATE), steps, searches=False), weights)


def optax_lbfgs(problem: Problem, weights: Weights, steps: int) -> tuple[float, Weights]:
    """L-BFGS under jit and vmap."""
    return _timed(_descend(problem, optax.lbfgs(), steps, searches=True), weights)


def optimistix_lm(problem: Problem, weights: Weights, steps: int, solver: str) -> tuple[float, Weights]:
    """Levenberg–Marquardt under jit and vmap, with `qr` or `cholesky` for its steps."""
    residual = _in_jax(problem)
    linear = lineax.QR() if solver == "qr" else lineax.Normal(lineax.Cholesky())
    method = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8, linear_solver=linear)

    def solve(start: Any) -> Any:
        return optimistix.least_squares(lambda w, _: residual(w), method, start, max_steps=steps, throw=False).value

    return _timed(solve, weights)


def torch_loop(problem: Problem, weights: Weights, adam_steps: int, lbfgs_steps: int) -> tuple[float, Weights]:
    """Adam, then L-BFGS, one start after the other."""
    residual = _residual(problem, torch, torch.from_numpy, torch.nn.functional.softplus, torch.softmax)
    torch.optim.Adam([torch.zeros(1, requires_grad=True)])  # Its first use imports the compiler stack.

    def train(start: list[torch.Tensor]) -> Weights:
        def closure() -> torch.Tensor:
            adam.zero_grad()
            loss = 1e6 * residual(start).square().mean()  # torch's L-BFGS has absolute thresholds.
            loss.backward()
            return loss

        adam = torch.optim.Adam(start, lr=RATE, fused=True)
        for _ in range(adam_steps):
            closure()
            adam.step()
        torch.optim.LBFGS(start, max_iter=lbfgs_steps, history_size=10, line_search_fn="strong_wolfe").step(closure)
        return [own.detach().numpy() for own in start]

    began = time.process_time()
    finals = [train([torch.tensor(own, requires_grad=True) for own in start]) for start in zip(*weights, strict=True)]
    return time.process_time() - began, [np.stack(own) for own in zip(*finals, strict=True)]
