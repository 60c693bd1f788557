import numpy as np
import pytest
from scipy.integrate import solve_ivp

import upde
from upde.analysis.implicit import Rosenbrock
from upde.analysis.step_control import StepControl
from upde.analysis.stiff import stiff_part
from upde.numerics.rosenbrock import rosenbrock


class Porous(upde.Model):
    positive = True

    def rhs(self, u, tables):
        return self.grid.laplacian(u**2)


class CahnHilliard(upde.Model):
    def rhs(self, u, tables):
        return self.grid.laplacian(u**3 - u - 0.01 * self.grid.laplacian(u))


def by_radau(model, u, time):
    def rhs(_, v):
        return model.rhs(model.grid.tensor(v), {}).numpy()

    return solve_ivp(rhs, (0, time), u.numpy(), method="Radau", rtol=1e-10, atol=1e-12).y[:, -1]


@pytest.mark.parametrize("jacobian", [0.0, -1.0, -3.0])
def test_the_step_is_of_third_order_with_any_matrix(jacobian):
    def error(steps):
        u, length = upde.Torus(8).tensor(0.2), 1 / steps
        for _ in range(steps):
            u = rosenbrock(
                lambda v, _: v * (1 - v), lambda v: v / (1 - 0.4358665215 * length * jacobian), u, 0, length
            )[0]
        return abs(float(u) - 1 / (1 + 4 * np.exp(-1)))

    assert np.log2(error(100) / error(200)) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("kind", [Porous, CahnHilliard])
def test_a_stiff_equation_of_ones_own_gets_implicit_steps_and_agrees_with_scipy(kind):
    model = kind(upde.Interval(48))
    u = 0.5 + 0.45 * (2 * model.grid.x + 1).cos()
    trajectory = upde.evolve(model, u, [0.1])
    assert trajectory.method == "rosenbrock"
    np.testing.assert_allclose(trajectory.u[0], by_radau(model, u, 0.1), atol=2e-5)


def test_a_finer_grid_takes_no_more_steps():
    def steps(points):
        model = Porous(upde.Interval(points))
        stepper = StepControl(Rosenbrock(model, {}, 1e-4))
        stepper.advance(1 + 0.9 * (2 * model.grid.x).cos(), 0, 1)
        return len(stepper.taken)

    assert steps(256) <= steps(32) + 2


@pytest.mark.parametrize("grid", [upde.Torus(48), upde.Interval(48)])
def test_a_settled_pattern_strides_through_any_time(grid):
    model = upde.AggregationDiffusion(grid, W=upde.Kernel("gaussian", w=0.7), kappa=9)
    end = upde.evolve(model, 1 + 0.3 * (2 * grid.x).cos(), [1e9], tol=1e-6).u[0]
    np.testing.assert_allclose(end, model.fixed_point(end, model.tabulate()), atol=1e-4)
    assert end.max() > 2 * end.min()
    assert float(grid.integrate(end)) == pytest.approx(1, abs=1e-11)


def test_a_blow_up_is_reported():
    class Explosive(Porous):
        def rhs(self, u, tables):
            return super().rhs(u, tables) + u**2

    with pytest.raises(upde.ConvergenceError, match=r"stalls at t = (1|0\.9999)"):
        upde.evolve(Explosive(upde.Interval(8)), np.ones(8), [2], tol=1e-6)


def test_too_many_unknowns_for_a_whole_jacobian_are_refused():
    model = Porous(upde.Torus(64, dims=2))
    with pytest.raises(upde.InputError, match="at most 1,024 unknowns"):
        stiff_part(model.bind_rates({}), model.grid.x, 0.0)


def test_a_start_that_dips_below_zero_beside_a_gap_is_made_a_density():
    model = upde.Population(upde.Interval(40, 2.0), diffusion=upde.Diffusion("constant", value=0.01))
    start = (model.grid.x.abs() > 0.4).double()
    dipping = start - 1e-3 * (1 - start)
    steps = [StepControl(Rosenbrock(model, model.tabulate(), 1e-4), 500) for _ in range(2)]
    clean, dipped = (stepper.advance(u[None], 0, 1) for stepper, u in zip(steps, (start, dipping), strict=True))
    np.testing.assert_allclose(dipped, clean, atol=2e-3)
