"""The solver against closed forms, for each kind of boundary and geometry. Each is of second order in space."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erfc, j0, jn_zeros

import upde

ROBIN = brentq(lambda k: k * np.tan(k) - 2, 0.1, 1.5)
BESSEL = jn_zeros(0, 1)[0]


def line(points):
    return upde.Interval(points, 1.0, origin=0.0)


def square(points):
    return upde.Rectangle(points // 2, 1.0, origin=0.0)


def ring(points):
    return upde.Torus(points, 2 * np.pi)


def heat(**boundary):
    return {"rates": {"u": "laplace(u)"}, "boundary": {side: {"u": given} for side, given in boundary.items()}}


CASES = {
    "walls": (line, heat(), lambda t, x: np.exp(-(np.pi**2) * t) * np.cos(np.pi * x)),
    "values": (line, heat(all={"value": "x"}), lambda t, x: x + np.exp(-(np.pi**2) * t) * np.sin(np.pi * x)),
    "derivative": (
        line,
        heat(right={"derivative": "exp(t) * 1.1752011936438014"}),
        lambda t, x: np.exp(t) * np.cosh(x),
    ),
    "mixture": (line, heat(right={"derivative": "-2 * u"}), lambda t, x: np.exp(-(ROBIN**2) * t) * np.cos(ROBIN * x)),
    "radiation": (
        line,
        heat(right={"derivative": "exp(t) * 1.1752011936438014 + (exp(t) * 1.5430806348152437)**4 - u**4"}),
        lambda t, x: np.exp(t) * np.cosh(x),
    ),
    "oscillating value": (
        line,
        heat(all={"value": "exp(-3 * x) * cos(18 * t - 3 * x)"}),
        lambda t, x: np.exp(-3 * x) * np.cos(18 * t - 3 * x),
    ),
    "disc": (
        lambda points: upde.Disc(points, 1.0),
        heat(right={"value": 0}),
        lambda t, x: np.exp(-(BESSEL**2) * t) * j0(BESSEL * x),
    ),
    "sphere": (
        lambda points: upde.Sphere(points, 1.0),
        heat(all={"value": 0}),
        lambda t, x: np.exp(-(np.pi**2) * t) * np.sinc(x),
    ),
    "plane": (
        square,
        heat(left={"value": 0}, right={"value": 0}, top={"derivative": "-2 * u"}),
        lambda t, x, y: np.exp(-(np.pi**2 + ROBIN**2) * t) * np.sin(np.pi * x) * np.cos(ROBIN * y),
    ),
    "inflow": (
        line,
        {"rates": {"u": "-2 * dx(u)"}, "boundary": {"left": {"u": {"value": "sin(-6 * t)"}}}},
        lambda t, x: np.sin(3 * x - 6 * t),
    ),
    "porous medium": (
        line,
        {"rates": {"u": "div(u * grad(u))"}, "boundary": {"all": {"u": {"value": "(x + 1)**2 / (6 * (1 - t))"}}}},
        lambda t, x: (x + 1) ** 2 / (6 * (1 - t)),
    ),
    "fourth order": (
        line,
        {"rates": {"u": "-laplace(laplace(u)) / 20"}},
        lambda t, x: np.exp(-(np.pi**4) * t / 20) * np.cos(np.pi * x),
    ),
    "stiff reaction": (
        ring,
        {"rates": {"u": "laplace(u) - 1e8 * (u - exp(-t) * cos(x)) * max(cos(x), 0)**4"}},
        lambda t, x: np.exp(-t) * np.cos(x),
    ),
    "convolution": (
        ring,
        {"rates": {"u": "dx(conv(sin(x), u))"}},
        lambda t, x: np.exp(np.pi * t) * np.cos(x),
    ),
    "slope squared": (
        square,
        {
            "rates": {"u": "laplace(u) + grad(u)**2"},
        },
        lambda t, x, y: np.log(2 + np.exp(-2 * np.pi**2 * t) * np.cos(np.pi * x) * np.cos(np.pi * y)),
    ),
}


def error(case, points):
    grid, text, exact = CASES[case]
    model = upde.Equation(grid(points), text)
    nodes = model.grid.nodes.movedim(-1, 0).numpy()
    return np.abs(upde.evolve(model, exact(0, *nodes), [0.1], tol=2e-8).u[0].numpy() - exact(0.1, *nodes)).max()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:The grid hardly resolves")
def test_the_solution_has_the_closed_form_to_second_order(case):
    coarse, fine = error(case, 16), error(case, 32)
    assert fine < 4e-3
    assert np.log2(coarse / fine) > 1.7


def test_a_sudden_value_at_a_cold_end_spreads_as_the_error_function_without_ringing():
    model = upde.Equation(line(128), heat(left={"value": 1}))
    u = upde.evolve(model, np.zeros(128), [1e-3, 1e-2], tol=1e-6).u.numpy()
    np.testing.assert_allclose(u, erfc(model.grid.x.numpy() / np.sqrt([[4e-3], [4e-2]])), atol=3e-3)
    assert u.min() > -1e-6


def test_a_diffusivity_that_vanishes_at_a_side_does_not_shut_it():
    text = {"rates": {"u": "div(u * grad(u))"}, "boundary": {"left": {"u": {"value": 1}}, "right": {"u": {"value": 0}}}}
    model = upde.Equation(line(64), text)
    u = upde.evolve(model, np.zeros(64), [10.0], tol=1e-5).u[0]
    np.testing.assert_allclose(u[:-4], (1 - model.grid.x[:-4]).sqrt(), atol=0.02)


def test_a_late_pulse_at_a_side_is_not_stepped_over():
    model = upde.Equation(line(16), heat(left={"derivative": "exp(-((t - 3) / 0.2)**2)"}))
    total = model.grid.integrate(upde.evolve(model, np.zeros(16), [10.0], tol=1e-6).u[0])
    assert total == pytest.approx(0.2 * np.sqrt(np.pi), rel=1e-3)


@pytest.mark.parametrize("grid", [line(24), ring(25), square(24), upde.Sphere(24, 1.0)], ids=repr)
@pytest.mark.filterwarnings("ignore:The grid hardly resolves")
def test_totals_are_conserved_to_rounding(grid):
    rates = {
        "u": "div((1 + v**2) * grad(u) - u * grad(conv(exp(-x**2), v))) - k * u * v",
        "v": "laplace(v**3 - 1e-3 * laplace(v)) + k * u * v",
    }
    model = upde.Equation(grid, rates=rates, known={"k": 3})
    start = np.stack([1 + np.cos(3 * grid.x.numpy()) / 2, 1 + np.sin(2 * grid.x.numpy()) / 2])
    u = upde.evolve(model, start, [0.0, 0.02], tol=1e-4).u
    before, after = grid.integrate(u)
    assert after.sum() == pytest.approx(float(before.sum()), rel=1e-11)
    assert after[0] < 0.97 * before[0]
    assert len(model.conserved) == 1
