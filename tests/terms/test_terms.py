import numpy as np
import pytest
import torch

import upde
from upde.terms.catalogue import KERNELS, POTENTIALS
from upde.terms.modules import AnyModule

LINE, PLANE, WALLS = upde.Torus(24), upde.Torus((12, 10), (2, 3)), upde.Interval(16)


@pytest.mark.parametrize("name", sorted(set(KERNELS) - {"zero", "table"}))
def test_known_kernels_are_even_with_maximum_zero_and_unit_area(name):
    grid = upde.Torus(4096)
    W = upde.Kernel(name).sample(grid)
    assert float(W.max()) == pytest.approx(0, abs=1e-5)
    assert float(grid.integrate(-W)) == pytest.approx(1, abs=2e-3)
    assert torch.equal(W[1:], W[1:].flip(0))


@pytest.mark.parametrize("name", sorted(set(POTENTIALS) - {"table"}))
def test_known_potentials_are_mean_free(name):
    assert abs(upde.Potential(name).tabulate(upde.Torus(51)).mean()) < 1e-14


def test_a_top_hat_has_its_exact_multipliers_on_a_coarse_grid():
    k = 2 * np.arange(1, 10)
    found = LINE.multipliers(upde.Kernel("tophat", w=0.4).tabulate(LINE))[1:10]
    np.testing.assert_allclose(found, -np.sin(0.4 * k) / (0.4 * k), atol=5e-5)


def test_a_jump_at_the_seam_takes_its_middle_value():
    assert float(upde.Potential("plateau").tabulate(LINE)[0]) == pytest.approx(0, abs=1e-9)


def test_a_table_between_walls_does_not_wrap():
    x = np.linspace(-np.pi, np.pi, 201)
    W = upde.Kernel("table", points=x, values=x**2, normalize=False).sample(WALLS)
    np.testing.assert_allclose(W, WALLS.offsets.x**2 - np.pi**2, atol=1e-3)


@pytest.mark.parametrize(
    ("term", "grid"),
    [
        (upde.Kernel(upde.MLP()), LINE),
        (upde.Kernel(upde.MLP(4, 2, nonnegative=True)), LINE),
        (upde.Kernel(upde.MLP(5, activation="relu")), WALLS),
        (upde.Kernel(upde.MLP(6, 3, activation="mixed"), radial=False), PLANE),
        (upde.Kernel(upde.Fourier(3), radial=False), PLANE),
        (upde.Potential(upde.MLP(7)), LINE),
        (upde.Potential(upde.MLP(7)), PLANE),
        (upde.Potential(upde.Fourier(5), periodic=False), LINE),
    ],
)
def test_hand_written_derivatives_match_autograd(term, grid):
    term.bind(grid)
    fast, generic = term.batched(grid), AnyModule(term.source, term.scaled_nodes(grid))
    generator = torch.Generator().manual_seed(1)
    weights = torch.stack([fast.draw(generator) for _ in range(3)])
    weights[2] *= 300  # Large enough for an exponential to overflow.
    for batch in (weights[:2], weights):
        for found, expected in zip(fast.jacobian(batch), generic.jacobian(batch), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
        gradient = torch.randn(fast.values(batch).shape, generator=generator, dtype=torch.float64)
        np.testing.assert_allclose(fast.pullback(batch)[1](gradient), generic.pullback(batch)[1](gradient), 1e-9, 1e-9)


def test_constraints_hold_for_any_weights():
    W = upde.Kernel(upde.MLP(), monotone=True, range=0.9).tabulate(upde.Torus(64)).detach()[32:]
    assert (W.diff() >= 0).all()
    assert (W[20:] == 0).all()


def test_a_general_kernel_on_a_plane_is_even_but_not_radial():
    kernel = upde.Kernel(lambda x: (x[:, 0] + 2 * x[:, 1]) ** 2 + x[:, 0], radial=False, normalize=False)
    kernel.bind(PLANE)
    x, W = PLANE.offsets.nodes[1:, 1:], kernel.sample(PLANE)[1:, 1:]
    assert (W - (x[..., 0] + 2 * x[..., 1]) ** 2).std() < 1e-12


def test_a_response_reproduces_a_cubic_and_is_constant_beyond_its_limits():
    f = upde.Response(lambda u: u**3 - u, limits=(-1, 2))
    u = LINE.tensor([-5, -1, 0.123, 1.999, 7])
    np.testing.assert_allclose(f.interpolate(f.tabulate(LINE), u), u.clamp(-1, 2) ** 3 - u.clamp(-1, 2), atol=1e-12)


@pytest.mark.parametrize(
    "build",
    [
        lambda: upde.Kernel("nonesuch"),
        lambda: upde.Kernel("mm", w=1),
        lambda: upde.Kernel("tri", w=-1),
        lambda: upde.Kernel("tophat", w=9).tabulate(LINE),
        lambda: upde.MLP(activation="tanh"),
        lambda: upde.Response(upde.MLP(), limits=(1, 0)),
    ],
)
def test_bad_terms_are_refused(build):
    with pytest.raises(upde.InputError):
        build()
