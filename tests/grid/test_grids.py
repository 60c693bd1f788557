import numpy as np
import pytest
import torch
from scipy import special

import upde
from upde.grid.boundaries import BoundaryCondition, NoFlux
from upde.grid.walls import Walls


@pytest.mark.parametrize(("points", "period", "origin"), [(32, np.pi, None), (33, 360, 17.0), (47, 1e-3, -5.0)])
def test_torus_calculus_matches_closed_forms(points, period, origin):
    grid = upde.Torus(points, period, origin=origin)
    k = 2 * np.pi / period
    sine, cosine = (k * grid.x).sin(), (k * grid.x).cos()
    np.testing.assert_allclose(grid.gradient(sine)[0] / k, cosine, atol=1e-9)
    np.testing.assert_allclose(grid.laplacian(sine) / k**2, -sine, atol=1e-8)
    np.testing.assert_allclose(grid.drift(cosine, sine) / k**2, -2 * sine * cosine, atol=1e-8)
    np.testing.assert_allclose(grid.shift(sine, grid.tensor([period / 4])), -cosine, atol=1e-9)


@pytest.mark.parametrize("grid", [upde.Torus(16), upde.Torus(17, 5), upde.Interval(16), upde.Interval(21, 3, origin=1)])
def test_convolution_is_the_dense_sum(grid):
    u, length = np.random.default_rng(0).random(grid.size), grid.lengths[0]
    offsets = (grid.x[:, None] - grid.x).numpy()
    if grid.boundary == "periodic":
        offsets = (offsets + length / 2) % length - length / 2
    found = grid.convolve((-grid.offsets.x.abs()).exp(), grid.tensor(u))
    np.testing.assert_allclose(found, np.exp(-np.abs(offsets)) @ u * grid.cell, atol=1e-12)


def test_walls_conserve_mass_and_the_laplacian_is_of_second_order():
    errors = []
    for points in (32, 64):
        grid = upde.Interval(points, 2, origin=0)
        wave = (np.pi * grid.x).cos()
        errors.append(float((grid.laplacian(wave) + np.pi**2 * wave).abs().max()))
        assert abs(grid.integrate(grid.drift(2 + wave, grid.x**2))) < 1e-12
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


def test_interpolation_on_a_rectangle_and_up_to_the_walls():
    plane, line = upde.Torus((32, 48), (2, 3)), upde.Interval(32, 2)

    def wave(x):
        return (np.pi * x[..., 0] + 2 * np.pi / 3 * x[..., 1]).sin()

    points = plane.tensor(np.random.default_rng(0).uniform(-5, 5, (50, 2)))
    np.testing.assert_allclose(plane.stencil(points)(wave(plane.nodes).flatten()), wave(points), atol=1e-7)
    ends = line.tensor([[-1], [0.3], [1]])
    np.testing.assert_allclose(line.stencil(ends)(line.x.exp()), ends[:, 0].exp(), atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_best_shift_undoes_a_shift(seed):
    grid, by = upde.Torus(64), np.random.default_rng(seed).uniform(0, np.pi)
    u, moved = (torch.exp(2 * torch.cos(2 * x) + torch.sin(4 * x)) for x in (grid.x, grid.x - by))
    assert float(grid.best_shift(u, moved)) == pytest.approx(by, abs=1e-9)


@pytest.mark.parametrize(
    "build",
    [lambda: upde.Torus(64, -1), lambda: upde.Torus(3), lambda: upde.Torus(10**9), lambda: upde.Interval((16, 16))],
)
def test_bad_grids_are_refused(build):
    with pytest.raises(upde.InputError):
        build()


class Disc(Walls):
    """The radius of a disc. Only its volumes and its face areas differ from an interval's."""

    @property
    def volumes(self):
        return 2 * np.pi * self.x * self.spacings[0]

    def face_areas(self, index):
        return 2 * np.pi * self.spacings[0] * self.arange(self.size + 1)


def test_the_calculus_follows_a_grids_volumes_and_face_areas():
    disc, rim = Disc(200, 1, origin=0), special.jn_zeros(1, 1)[0]  # The mode J₀(rim × r) is level at r = 1.
    mode = disc.tensor(special.j0(rim * disc.x.numpy()))
    np.testing.assert_allclose(disc.laplacian(mode), -(rim**2) * mode, atol=2e-3)
    assert float(disc.integrate(disc.x**2)) == pytest.approx(np.pi / 2, rel=1e-4)
    assert float(disc.integrate(disc.softmax(mode))) == pytest.approx(1)
    assert abs(disc.integrate(disc.drift(2 + mode, disc.x**2))) < 1e-12


class Absorbing(BoundaryCondition):
    def ghost_cells(self, edge, opposite_edge):
        return -edge


def test_each_side_follows_its_own_condition():
    grid = upde.Interval(100, 1, origin=0)
    grid.sides = [(Absorbing(), NoFlux())]
    mode = (np.pi / 2 * grid.x).sin()  # It is 0 on the left, and level on the right.
    np.testing.assert_allclose(grid.laplacian(mode), -((np.pi / 2) ** 2) * mode, atol=1e-3)


@pytest.mark.parametrize("order", [2, 4])
def test_a_trimmed_stencil_still_interpolates_between_nodes(order):
    grid = upde.Interval(16, 2.0)
    between = grid.tensor([[0.25], [0.9], [1.5]])
    torch.testing.assert_close(grid.stencil(between, order).trimmed()(3 * grid.x), 3 * between[:, 0])
    assert grid.stencil(grid.nodes, order).trimmed().index.shape == (16, 1)
