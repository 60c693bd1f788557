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

from experiments.benchmarks.problems import POINTS, Problem

jax.config.update("jax_enable_x64", True)
RATE = 0.01
Weights = list[np.ndarray]
Residual = Callable[[Any], Any]


def _values(problem: Problem, weights: Any) -> list[Any]:
    """One start's networks at their nodes: κW at the distinct distances, and V from end to end."""
    nodes = [jnp.linspace(-1, 1, POINTS // 2 + 1), jnp.linspace(-1, 1, POINTS + 1)][: 1 + problem.joint]
    values = []
    for of_network, t in zip(weights, nodes, strict=True):
        width = len(of_network) // 3
        first = of_network[: 2 * width].reshape(width, 2)
        values.append(of_network[2 * width : -1] @ jax.nn.softplus(first[:, :1] * t + first[:, 1:]) + of_network[-1])
    return values


def plain(problem: Problem) -> Residual:
    """T(u) − u for one start. The convolution is one precomputed matrix, which beats FFTs here."""
    u, matrix = jnp.asarray(problem.u), jnp.asarray(problem.convolution())

    def residual(weights: Any) -> Any:
        kernel, *potentials = _values(problem, weights)
        potential = (kernel @ matrix).reshape(u.shape)
        for v in potentials:
            potential = potential + jnp.concatenate([(v[:1] + v[-1:]) / 2, v[1:-1]])
        return (jax.nn.softmax(-potential, -1) * (POINTS / np.pi) - u).reshape(-1)

    return residual


def whitened(problem: Problem) -> Residual:
    """The compressed and reweighted residual on which upde's own starts begin."""
    matrix, target = map(jnp.asarray, problem.whitened())
    return lambda weights: jnp.concatenate(_values(problem, weights)) @ matrix - target


def _timed(function: Callable[[Any], Any], weights: Weights) -> tuple[float, Weights]:
    compiled = jax.jit(jax.vmap(function)).lower(weights).compile()
    began = time.process_time()
    result = jax.block_until_ready(compiled(weights))
    return time.process_time() - began, [np.asarray(item) for item in result]


def _descend(problem: Problem, rule: Any, steps: int, *, searches: bool) -> Callable[[Any], Any]:
    residual = plain(problem)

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


def optimistix_lm(residual: Residual, weights: Weights, steps: int, solver: str) -> tuple[float, Weights]:
    """Levenberg–Marquardt under jit and vmap, with `qr` or `cholesky` for its steps."""
    linear = lineax.QR() if solver == "qr" else lineax.Normal(lineax.Cholesky())
    method = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8, linear_solver=linear)

    def solve(start: Any) -> Any:
        return optimistix.least_squares(lambda w, _: residual(w), method, start, max_steps=steps, throw=False).value

    return _timed(solve, weights)
