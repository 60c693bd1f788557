"""Simulate individuals with NumPy and SciPy alone, so that no fit is checked against upde's own code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.spatial import KDTree

Function = Callable[[np.ndarray], np.ndarray]
NUDGE = 1e-5
"""The step of a central difference, in units in which functions vary over 0.1 or more."""


def dish_potential(r: np.ndarray) -> np.ndarray:
    """In kT: a core that repels, within a wider well."""
    return 3 * np.exp(-((r / 10) ** 2)) - 0.7 * np.exp(-((r / 25) ** 2))


def flat(x: np.ndarray) -> np.ndarray:
    """No landscape, at points (..., dims)."""
    return np.zeros(x.shape[:-1])


@dataclass(frozen=True)
class Swarm:
    """So many individuals in a box [0, side]^dims, with the `pair` potential of the distance, in a `landscape`.

    The pair potential is left out beyond its `reach`. Individuals may keep their velocity for a `persistence` time, and
    have a `drift`. With `felt`, they are of several types in turn, and type a feels `felt[a][b]` from type b.
    """

    count: int = 80
    side: float = 300.0
    dims: int = 2
    periodic: bool = False
    pair: Function = dish_potential
    reach: float = 90.0
    landscape: Function = flat
    D: float = 2.0
    persistence: float = 0.0
    drift: tuple[float, ...] = (0.0,)
    felt: Sequence[Sequence[Function]] = ()

    @property
    def types(self) -> np.ndarray:
        """That of each individual."""
        return np.arange(self.count) % max(len(self.felt), 1)

    def _potential(self, r: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        """What the individuals `own` feel from the `other` ones, at these distances."""
        if not self.felt:
            return self.pair(r)
        potential, cases = (
            np.zeros_like(r),
            np.broadcast_to(self.types[own] * len(self.felt) + self.types[other], r.shape),
        )
        for case, function in enumerate(chain(*self.felt)):
            potential[cases == case] = function(r[cases == case])
        return potential

    def _shortest(self, offsets: np.ndarray) -> np.ndarray:
        return offsets - self.side * np.rint(offsets / self.side) if self.periodic else offsets

    def _forces(self, x: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        offsets = self._shortest(x[pairs[:, 0]] - x[pairs[:, 1]])
        r = np.linalg.norm(offsets, axis=1)
        sums = np.zeros((self.dims, self.count))
        for (own, other), away in ((pairs.T, offsets), (pairs.T[::-1], -offsets)):
            slope = (self._potential(r + NUDGE, own, other) - self._potential(r - NUDGE, own, other)) / (2 * NUDGE)
            sums -= [np.bincount(own, along * slope / r, self.count) for along in away.T]
        downhill = [self.landscape(x - nudge) - self.landscape(x + nudge) for nudge in NUDGE * np.eye(self.dims)]
        return np.transpose(sums) + np.transpose(downhill) / (2 * NUDGE)

    def movie(
        self, seed: int, frames: int = 1000, interval: float = 1.0, substeps: int = 10, skip: int = 200
    ) -> np.ndarray:
        """Positions (frames, count, dims) by Euler–Maruyama, from `skip` frames after an even start."""
        generator, dt = np.random.default_rng(seed), interval / substeps
        x, kept = self.side * generator.random((self.count, self.dims)), []
        v = np.zeros_like(x)
        for _ in range(skip + frames):
            kept.append(x)
            tree = KDTree(x, boxsize=self.side if self.periodic else None)
            pairs = tree.query_pairs(self.reach, output_type="ndarray")
            for _ in range(substeps):
                driven = self.D * self._forces(x, pairs) + self.drift
                noise = generator.standard_normal(x.shape)
                if self.persistence:
                    left = np.exp(-dt / self.persistence)
                    v = driven + left * (v - driven) + (self.D / self.persistence * (1 - left**2)) ** 0.5 * noise
                    x = x + dt * v
                else:
                    x = x + dt * driven + (2 * self.D * dt) ** 0.5 * noise
                if self.periodic:
                    x = x % self.side
                else:
                    x, v = self.side - np.abs(self.side - np.abs(x)), np.where((x < 0) | (x > self.side), -v, v)
        return np.array(kept[skip:])

    def snapshots(self, seed: int, count: int, sweeps: int = 40) -> np.ndarray:
        """Independent ones (count, individuals, dims) at equilibrium, by Metropolis' rule with jumps to anywhere."""
        generator = np.random.default_rng(seed)
        x = self.side * generator.random((count, self.count, self.dims))
        for mover in np.tile(np.arange(self.count), sweeps):
            places = np.stack([x[:, mover], self.side * generator.random((count, self.dims))])
            distances = np.linalg.norm(self._shortest(places[:, :, None] - np.delete(x, mover, axis=1)), axis=-1)
            here, there = self._potential(distances, mover, np.delete(np.arange(self.count), mover)).sum(
                -1
            ) + self.landscape(places)
            x[:, mover] = np.where((np.log(generator.random(count)) < here - there)[:, None], places[1], places[0])
        return x


def as_table(x: np.ndarray, interval: float = 1.0) -> dict[str, np.ndarray]:
    """Positions (frames, count, dims) as the columns t, track and the coordinates."""
    frames, tracks = np.indices(x.shape[:2]).reshape(2, -1)
    return {"t": interval * frames, "track": tracks} | dict(zip("xyz", x.reshape(len(frames), -1).T, strict=False))
