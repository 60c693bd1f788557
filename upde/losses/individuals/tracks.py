"""Steps against the forces that drove them, by instrumental variables.

A step is D times the mean of the forces at its two ends, times the interval, plus noise. One localisation error is in
both the step and those forces, so a plain regression is biased. The forces of one frame earlier know neither that
error nor the noise. So their products with the residuals have the mean 0, and are what is fitted.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from upde import progress
from upde.losses.individuals.forces import Forces
from upde.losses.individuals.motion import Motion, usable_steps
from upde.losses.individuals.sightings import Sightings
from upde.losses.term import DataTerm, Normal
from upde.numerics.neighbours import Pairs

RANK = 1e-10
"""An instrument with under this share of the largest variance is rounding error."""

Block: TypeAlias = np.ndarray | csr_array


@dataclass(frozen=True)
class Steps(DataTerm):
    """A function of `forces`. The sums `observed` − D × `expected` @ (U, V) are independent, with unit variance.

    The scatter of the steps, their `motion`, tells D.
    """

    forces: Forces
    observed: Tensor
    expected: Tensor
    motion: Motion

    @classmethod
    def of(cls, sightings: Sightings, forces: Forces, waves: Tensor, pilot: Tensor | None = None) -> "Steps":
        """The instruments are the force of each piece of U, and that of each of V's `waves` (count, nodes).

        The `pilot` is a rough vector of forces, whose drift is not to pass for scatter.
        """
        usable = usable_steps(sightings)
        sums = _Sums(forces, waves.cpu().numpy())
        drift = np.zeros_like(sightings.points)
        guess = np.zeros(forces.size) if pilot is None else pilot.cpu().numpy()
        for rows, pulls, instruments in _pulls(sightings, forces):
            pushes = _pushes(forces, sightings.points[rows])
            in_field = (pushes @ guess[forces.field]).reshape(sightings.box.dims, -1)
            drift[rows] = math.exp(guess[-1]) * (pulls @ np.diff(guess[forces.pair]) + in_field).T
            begins = np.flatnonzero(usable[rows][:-2])
            at = (begins + pulls.shape[1] * np.arange(sightings.box.dims)[:, None]).ravel()
            pulls, instruments = (array.reshape(-1, array.shape[-1]) for array in (pulls, instruments))
            second_steps = sightings.steps[rows][begins + 1].T.ravel()
            sums.add(
                (instruments[at], pushes[at]),
                (pulls[at + 1], pushes[at + 1]),
                (pulls[at + 2], pushes[at + 2]),
                second_steps,
            )
        motion = Motion.of(sightings, usable, drift)
        observed, expected = sums.whitened(motion, sightings.interval)
        return cls(forces, forces.grid.tensor(observed), forces.grid.tensor(expected), motion)

    def _residuals(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """With the drift's share of them. The last is that of D."""
        driven = values[:, -1:].exp() * (values[:, :-1] @ self.expected.T)
        of_rate = (values[:, -1:] - math.log(self.motion.D)) / self.motion.error
        return torch.cat([driven - self.observed, of_rate], dim=1), driven

    def value(self, values: Tensor) -> Tensor:
        return self._residuals(values)[0].square().sum(-1) / 2

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        along = torch.cat(list(directions), dim=1)
        (residuals, driven) = self._residuals(values)
        of_forces = values[:, -1:, None].exp() * (along[..., :-1] @ self.expected.T)
        of_drift = of_forces + along[..., -1:] * driven[:, None]
        return Normal.of(residuals, torch.cat([of_drift, along[..., -1:] / self.motion.error], dim=-1))


def _pulls(sightings: Sightings, forces: Forces) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For some rows, the force (dims, rows, pieces) of a unit rise of U along each of its straight pieces.

    It comes twice: from all neighbours, and from those that stay for two more frames. An instrument must not count one
    that the later forces lack, or the others would seem to pull for it.
    """
    gaps = np.diff(forces.distances)
    staying = sightings.lasts(2)

    def force(pairs: Pairs, among: np.ndarray) -> np.ndarray:
        subject, other, distance = pairs.subject[among], pairs.other[among], pairs.distance[among]
        count = pairs.rows.stop - pairs.rows.start
        piece = forces.interval_of(distance)
        towards = sightings.box.shortest(sightings.points[other] - sightings.points[pairs.rows][subject])
        cells = subject * len(gaps) + piece
        by_axis = [np.bincount(cells, along / distance, count * len(gaps)) for along in towards.T]
        return np.reshape(by_axis, (-1, count, len(gaps))) / gaps

    for pairs in sightings.crowd.near(sightings.points, sightings.frames, forces.range, overlap=2):
        progress.step()
        apart = pairs.distance > 0
        pulls = force(pairs, apart)
        yield pairs.rows, pulls, pulls - force(pairs, apart & ~staying[pairs.other])


def _pushes(forces: Forces, points: np.ndarray) -> csr_array:
    """The matrix (dims × points, nodes) that gives −∇V, by central differences over one cell."""
    halves = np.diag(forces.grid.spacings) / 2
    differences = [(forces.sampling(points - half) - forces.sampling(points + half)) / half.sum() for half in halves]
    return vstack(differences, format="csr") / 2


class _Sums:
    """The instruments' products with themselves, and with a later step: its forces at both ends, and its size."""

    def __init__(self, forces: Forces, waves: np.ndarray) -> None:
        self._forces, self._waves = forces, waves
        self._blocks: dict[tuple[str, int, int], Block] = {}

    def add(
        self, instruments: Sequence[Block], begin: Sequence[Block], end: Sequence[Block], steps: np.ndarray
    ) -> None:
        """Each but the steps is a pair: the forces of U's pieces, and those of V's nodes."""
        partners = {"same": instruments, "begin": begin, "end": end, "step": [steps[:, None]]}
        for name, factors in partners.items():
            for row, left in enumerate(instruments):
                for column, right in enumerate(factors):
                    self._blocks[name, row, column] = self._blocks.get((name, row, column), 0) + left.T @ right

    def _product(self, name: str, column: int) -> np.ndarray:
        """With a row for each instrument. The `column` is 0 for U's pieces, and 1 for V's nodes."""
        return np.concatenate([self._blocks[name, 0, column], self._waves @ self._blocks[name, 1, column]])

    def _square(self, name: str) -> np.ndarray:
        """With a row and a column for each instrument."""
        return np.hstack([self._product(name, 0), self._product(name, 1) @ self._waves.T])

    def _along_step(self, column: int, interval: float) -> np.ndarray:
        """With the forces' integral over the step, by the trapezoidal rule."""
        return (self._product("begin", column) + self._product("end", column)) * interval / 2

    def _whitening(self, motion: Motion, interval: float) -> np.ndarray:
        """The matrix that makes the sums with the steps independent, with unit variance."""
        same, later = self._square("same"), self._square("begin")
        covariance = motion.variance * same + motion.covariance * (later + later.T)
        sizes = np.sqrt(same.diagonal()) + 1e-300  # An instrument is zero where no pair was seen.
        variances, axes = np.linalg.eigh(covariance / sizes / sizes[:, None])
        # The products with later forces are noisy, and may promise less than the random movement alone gives.
        kept = np.einsum("ij,ik,kj->j", axes, same / sizes / sizes[:, None], axes, optimize=True)
        variances = np.maximum(variances, 2 * motion.D * interval * kept)
        seen = kept > RANK * kept.max(initial=0)
        return (axes[:, seen] / np.sqrt(variances[seen])).T / sizes

    def whitened(self, motion: Motion, interval: float) -> tuple[np.ndarray, np.ndarray]:
        """The sums with the steps, and their derivative by D times U and V, in units of their noise."""
        whitening = self._whitening(motion, interval)
        of_pieces, of_field = self._along_step(0, interval), self._along_step(1, interval)
        # Forces at positions with errors are blurred ones. Two steps of Van Cittert's iteration undo that in advance.
        same_nodes = np.eye(len(self._forces.distances))
        lost = same_nodes - self._forces.blurring(motion.localisation)
        of_pair = of_pieces @ np.diff(same_nodes + lost + lost @ lost, axis=0)
        return whitening @ self._product("step", 0)[:, 0], whitening @ np.hstack([of_pair, of_field])
