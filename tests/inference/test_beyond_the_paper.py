import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import upde
from experiments.benchmarks import beyond, reference

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.fixture(scope="module")
def fisher():
    return runpy.run_path(str(EXAMPLES / "fisher_kpp.py"))


@pytest.mark.slow
def test_a_time_series_in_other_units_mixed_with_a_steady_profile(learn):
    u = beyond.noisy(beyond.snapshots()[[0, 1, 2, 3, 4, 5, -1], ::2], 0.005, 0)
    fit = learn(
        beyond.long_table(np.r_[100 + 60 * beyond.TIMES[:6], np.nan], beyond.X[::2], u), upde.Torus(64), starts=2
    )
    found = beyond.figures(fit, W=beyond.KERNEL)
    assert fit.scalars["D"].value == pytest.approx(1 / 60, rel=0.03)
    assert found["error_W"] < 0.04
    assert found["identified_W"]
    assert fit.fitted.unstable.tolist() == [0] + [-1] * 6


def test_a_kernel_between_walls(learn):
    table = {"x": beyond.X + np.pi / 200} | {f"u{i}": u for i, u in enumerate(beyond.wall_states())}
    fit = learn(table, upde.Interval(128))
    assert beyond.figures(fit, W=beyond.WALL_KERNEL)["error_W"] < 0.02
    assert fit.functions["W"].x[0] == pytest.approx(-np.pi)


@pytest.mark.parametrize(("noise", "limit"), [(0, 0.01), (0.05, 0.06)])
@pytest.mark.slow
def test_a_radial_kernel_on_a_plane(learn, tmp_path, noise, limit):
    step = 2 if noise else 1
    images = beyond.noisy(reference.steady_on_plane(64)[:, ::step, ::step], noise / (2 * np.pi) ** 2, 0)
    fit = learn(images, upde.Torus(64 // step, 2 * np.pi, dims=2), starts=2)
    assert beyond.figures(fit, W=reference.ring)["error_W"] < limit
    if noise:
        folder = upde.save(fit, tmp_path / "run", states=False)
        assert (folder / "W.csv").read_text().startswith("x,y,W,effective,lower,upper")


@pytest.mark.slow
def test_a_potential_on_a_plane_from_point_positions(learn):
    rng = np.random.default_rng(0)
    data = upde.read({"x": rng.vonmises(1, 1, 20_000), "y": rng.vonmises(0, 0.5, 20_000)}, dims=2, period=2 * np.pi)
    V = learn(data, upde.Torus(16, 2 * np.pi, dims=2), W=None, V=upde.Potential(upde.Fourier(3)), starts=2).functions[
        "V"
    ]
    true = -np.cos(V.x[:, 0] - 1) - 0.5 * np.cos(V.x[:, 1])
    assert np.std(V.values - true) / true.std() < 0.1


@pytest.mark.slow
def test_fisher_kpp_growth_rate_and_what_follows_from_it(fisher, tmp_path):
    fit, error = fisher["fit_growth_rate"]()
    assert error < 0.01
    folder = upde.save(fit, tmp_path / "run", states=False)
    with pytest.raises(upde.InputError, match="holds no code"):
        upde.load(folder).model  # noqa: B018
    model = upde.load(folder, model=fisher["Logistic"](upde.Torus(64))).model
    u, r = fisher["habitat"](model.grid.x.numpy())
    np.testing.assert_allclose(upde.evolve(model, np.full(64, 0.1), [30]).u[0], u, rtol=2e-3)
    # The eigenvalues of D Δ + r decide the stability of u = 0, and the harvest at which the population dies out.
    second = np.fft.ifft(-(np.fft.fftfreq(64, 1 / 64) ** 2) * np.fft.fft(np.eye(64))).real
    rates = np.linalg.eigvalsh(0.5 * second + np.diag(r))
    model = model.replace(model.grid.like(20))
    assert upde.steady_states(model).unstable.tolist() == [0, (rates > 0).sum()]
    assert upde.branches(model, 2, parameter="harvest").special_points[-1].kappa == pytest.approx(rates[-1], abs=2e-3)


@pytest.mark.slow
def test_fisher_kpp_reaction_from_a_time_series(fisher):
    fit, error = fisher["fit_reaction"](sigma=0.002)
    assert error < 0.05
    assert fit.scalars["D"].value == pytest.approx(0.05, rel=0.1)


def test_two_species():
    fit, errors = runpy.run_path(str(EXAMPLES / "two_species.py"))["fit_kernels"]()
    assert max(errors.values()) < 0.01
    assert set(fit.verdict.values()) == {"identified"}


class Bistable(upde.Model):
    def rhs(self, u, tables):
        return 0.6 * self.grid.laplacian(u) + u - u**3


def test_a_right_hand_side_is_enough():
    model = Bistable(upde.Torus(48, 2 * np.pi))
    assert model.shift_invariant()
    assert float(model.stiffness({})) == pytest.approx(0.6, rel=1e-4)
    found = upde.steady_states(model)
    assert sorted(found.unstable.tolist()) == [0, 0, 1, 3]  # ±1, one pair of fronts, and 0.
    assert "nan" not in str(found)
    with pytest.raises(upde.InputError, match="needs the method `potential`"):
        upde.evolve(model, np.ones(48), [1], method="positive")


def test_nothing_is_made_on_the_default_device(learn, table, states, truth):
    """A tensor made without the grid's device would land on `meta`, and fail at its first use."""
    with torch.device("meta"):
        fits = [learn(table(states[1:3, ::2], sigma), upde.Torus(40), starts=2) for sigma in (0, 0.01)]
        assert upde.compare(fits[1]).missing == []
        assert upde.next_measurements(fits[1], (9.0,))
        assert upde.evolve(truth, states[0], [0.01]).u.device.type == "cpu"
        assert upde.branches(truth.replace(upde.Torus(32)), 3).branches


def test_tables_and_equations_follow_the_grids_device():
    for grid in (upde.Torus(16, device="meta"), upde.Interval(16, device="meta"), upde.Torus(8, dims=2, device="meta")):
        model = upde.AggregationDiffusion(grid, W=upde.Kernel(upde.MLP()), V=upde.Potential(upde.Fourier(2)))
        u, tables = grid.softmax(grid.x), model.tabulate()
        assert {
            value.device.type for value in (*tables.values(), model.rhs(u, tables), model.fixed_point(u, tables))
        } == {"meta"}


def test_a_model_is_moved_to_another_grid_unharmed_or_not_at_all():
    model = upde.AggregationDiffusion(upde.Torus(16), V=upde.Potential(upde.MLP()))
    before = model.tabulate()["V"]
    model.replace(upde.Interval(16))
    assert torch.equal(model.tabulate()["V"], before)
    model.habitat = model.grid.x.cos()
    with pytest.raises(upde.InputError, match="keeps `habitat`"):
        model.replace(upde.Torus(32))


def test_each_column_is_a_series_and_kappa_cannot_change_within_one():
    table, model = beyond.long_table(beyond.TIMES[:3], beyond.X, beyond.snapshots()[:3]), beyond.learned(upde.Torus(32))
    series = upde.Objective(model, table | {"v": table["u"]}).layout.series
    assert [sery.times for sery in series] == [tuple(beyond.TIMES[:3])] * 2
    with pytest.raises(upde.InputError, match="changes its kappa"):
        upde.Objective(model, upde.read(table, kappa=[2, 8, 8]))
