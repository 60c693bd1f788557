"""Two species, each with a kernel for its own kind, and one kernel between them.

Run this file to recover all three from two steady states, or name `TwoSpecies` on the command line.
"""

import numpy as np
import torch
from scipy.optimize import root

import upde


class TwoSpecies(upde.Model):
    """a_t = a_xx + (a (W11∗a + W12∗b)_x)_x, and b likewise with W12∗a + W22∗b."""

    species = ("a", "b")
    unit_mass = True

    def __init__(self, grid):
        super().__init__(grid, **{name: upde.Kernel(upde.MLP()) for name in ("W11", "W12", "W22")})

    def potential(self, u, tables):
        (a, b), convolve = u.unbind(-2), self.grid.convolve
        felt_by_a = convolve(tables["W11"], a) + convolve(tables["W12"], b)
        felt_by_b = convolve(tables["W12"], a) + convolve(tables["W22"], b)
        return torch.stack([felt_by_a, felt_by_b], dim=-2)

    def rhs(self, u, tables):
        return self.grid.laplacian(u) + self.grid.drift(u, self.potential(u, tables))

    def fixed_point(self, u, tables):
        """Optional, but far better conditioned than `rhs` where densities are tiny."""
        return self.grid.softmax(-self.potential(u, tables))


def true_kernel(name, x):
    strength, n, d = {"W11": (8, 3, 1), "W12": (-2, 1, 3), "W22": (6, 2, 1.5)}[name]
    fine = np.linspace(-np.pi / 2, np.pi / 2, 20_000, endpoint=False)
    area = np.pi * np.mean(np.exp(-d * fine**2) * np.cos(n * fine) ** 2)
    return -strength * np.exp(-d * x**2) * np.cos(n * x) ** 2 / area


def observed_states():
    """Two steady states at 100 points, by SciPy with dense matrices on twice as many. Both are even."""
    x = np.linspace(-np.pi / 2, np.pi / 2, 200, endpoint=False)
    offsets, step = (x[:, None] - x + np.pi / 2) % np.pi - np.pi / 2, np.pi / len(x)
    matrix = step * np.block([[true_kernel(name, offsets) for name in row] for row in (("W11", "W12"), ("W12", "W22"))])

    def image(u):
        weights = np.exp(-matrix @ u).reshape(2, -1)
        weights = weights + np.roll(weights[:, ::-1], 1, axis=1)
        return (weights / (step * weights.sum(1, keepdims=True))).ravel()

    table = {"x": x[::2]}
    for number, centre in enumerate((np.pi / 2, 0), 1):
        u = np.exp(6 * np.cos(2 * np.r_[x, x - centre]) - 5)
        for _ in range(30):
            u = image(u)
        a, b = image(root(lambda v: image(v) - v, u, tol=1e-13).x).reshape(2, -1)
        table |= {f"a{number}": a[::2], f"b{number}": b[::2]}
    return table


def fit_kernels():
    """The fit, and each kernel's error."""
    fit = upde.fit(upde.Objective(TwoSpecies(upde.Torus(100)), observed_states()), starts=8)
    truth = {name: true_kernel(name, kernel.x) for name, kernel in fit.functions.items()}
    return fit, {name: np.std(fit.functions[name].effective - true) / true.std() for name, true in truth.items()}


if __name__ == "__main__":
    fit, errors = fit_kernels()
    print(fit, *(f"Error of {name}: {error:.3%}" for name, error in errors.items()), sep="\n")
