"""Solutions by NumPy and SciPy alone, on finer grids than the fits'. They share no code with upde."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import newton_krylov, root

Function = Callable[[np.ndarray], np.ndarray]


def multimodal(n: float, d: float, kappa: float, reach: float = np.pi / 2) -> Function:
    """κW for W ∝ −exp(−d x²) cos²(nx), with ∫|W| = 1 over the offsets up to `reach`."""
    fine = (np.arange(100_000) + 0.5) * reach / 100_000
    area = 2 * reach * np.mean(np.exp(-d * fine**2) * np.cos(n * fine) ** 2)
    return lambda x: -kappa * np.exp(-d * x**2) * np.cos(n * x) ** 2 / area


def first_snapshot(x: np.ndarray) -> np.ndarray:
    """An initial density with four modes, not normalised."""
    waves = 0.5 * np.cos(2 * x + 0.3) + 0.4 * np.cos(4 * x + 1.7) + 0.3 * np.cos(6 * x + 4) + 0.3 * np.cos(8 * x + 2.5)
    return np.exp(waves)


def evolve_on_circle(
    kernel: Function, potential: Function, initial: Function, times: np.ndarray, points: int = 200
) -> np.ndarray:
    """Densities (times, points) on [−π/2, π/2), by Fourier collocation and LSODA."""
    x = np.pi * (np.arange(points) / points - 0.5)
    multipliers = np.fft.rfft(np.fft.ifftshift(kernel(x))).real * np.pi / points
    ik = 2j * np.arange(points // 2 + 1)
    force = ik * np.fft.rfft(potential(x))

    def change(_: float, u: np.ndarray) -> np.ndarray:
        modes = np.fft.rfft(u)
        return np.fft.irfft(ik * (ik * modes + np.fft.rfft(u * np.fft.irfft(ik * multipliers * modes + force))))

    start = initial(x) / (initial(x).mean() * np.pi)
    return solve_ivp(change, (0, times[-1]), start, t_eval=times, method="LSODA", rtol=1e-9, atol=1e-11).y.T


def evolve_between_walls(kernel: Function, initial: Function, times: np.ndarray, points: int = 300) -> np.ndarray:
    """Densities (times, points) at the cell centres of [−π/2, π/2], by central fluxes and LSODA."""
    step = np.pi / points
    x = (np.arange(points) + 0.5) * step - np.pi / 2
    matrix = kernel(x[:, None] - x) * step

    def change(_: float, u: np.ndarray) -> np.ndarray:
        return np.diff(np.r_[0, np.diff(u) + np.sqrt(np.abs(u[1:] * u[:-1])) * np.diff(matrix @ u), 0]) / step**2

    start = initial(x) / (initial(x).mean() * np.pi)
    return solve_ivp(change, (0, times[-1]), start, t_eval=times, method="LSODA", rtol=1e-8, atol=1e-10).y.T


def steady_between_walls(kernel: Function, seed: Function, x: np.ndarray) -> np.ndarray:
    """The steady state on [−π/2, π/2] near `seed`, at the points x, by Gauss–Legendre quadrature."""
    nodes, weights = (v * np.pi / 2 for v in np.polynomial.legendre.leggauss(160))
    matrix = kernel(nodes[:, None] - nodes) * weights

    def density(z: np.ndarray) -> np.ndarray:
        return np.exp(z - z.max()) / (weights @ np.exp(z - z.max()))

    found = root(lambda z: z + matrix @ density(z), -matrix @ density(np.log(seed(nodes))), tol=1e-13)
    if np.abs(found.fun).max() > 1e-9:
        raise RuntimeError("The reference solver found no state from this seed.")
    return np.exp(-kernel(x[:, None] - nodes) @ (weights * density(found.x))) / (weights @ np.exp(found.x))


def ring(r: np.ndarray) -> np.ndarray:
    """κW for W ∝ −r² exp(−r²) and κ = 160 on the plane."""
    return -160 * r**2 * np.exp(-(r**2)) / np.pi


@cache
def steady_on_plane(points: int = 128) -> np.ndarray:
    """A spot, a stripe and a checkerboard (3, points, points) under `ring`, on [−π, π)²."""
    axis = 2 * np.pi * (np.arange(points) / points - 0.5)
    x, y = np.meshgrid(axis, axis, indexing="ij")
    cell = (2 * np.pi / points) ** 2
    multipliers = np.fft.rfft2(np.fft.ifftshift(ring(np.hypot(x, y)))).real * cell

    def solve(z: np.ndarray, held: Function) -> np.ndarray:
        def density(z: np.ndarray) -> np.ndarray:
            return np.exp(z - z.max()) / (np.exp(z - z.max()).sum() * cell)

        def image(z: np.ndarray) -> np.ndarray:
            return held(-np.fft.irfft2(multipliers * np.fft.rfft2(density(z))))

        for _ in range(200):
            z = (z + image(z)) / 2
        return density(newton_krylov(lambda v: v - image(v), z + 1e-6, f_tol=1e-11))

    spot = solve(2 * (np.cos(x) + np.cos(y)), lambda z: (z + z.T) / 2)
    stripe = solve(2 * np.cos(x), lambda z: z.mean(1, keepdims=True) + 0 * z)
    board = solve(2 * (np.cos(x + y) + np.cos(x - y)), lambda z: (z + np.roll(z, (points // 2,) * 2, (0, 1))) / 2)
    return np.stack([spot, stripe, board])


def evolve_on_ring(
    kernel: Function, diffusivity: float, start: np.ndarray, length: float, times: np.ndarray
) -> np.ndarray:
    """Densities (times, points) of unit mass at the cell centres of a ring, by Fourier collocation and LSODA."""
    points = len(start)
    offsets = length * np.fft.fftfreq(points)
    multipliers = np.fft.rfft(kernel(offsets)).real * length / points
    ik = 2j * np.pi / length * np.arange(points // 2 + 1)

    def change(_: float, u: np.ndarray) -> np.ndarray:
        modes = np.fft.rfft(u)
        drift = np.fft.rfft(u * np.fft.irfft(ik * multipliers * modes))
        return diffusivity * np.fft.irfft(ik * (ik * modes + drift))

    start = start / (start.mean() * length)
    return solve_ivp(change, (0, times[-1]), start, t_eval=times, method="LSODA", rtol=1e-8, atol=1e-12).y.T
