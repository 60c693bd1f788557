"""Steps against the forces that drove them, by instrumental variables.

A step, less what is left of the one before it, is D times a weighted mean of the forces along both, plus noise: see
`step_law.py`. The localisation errors are in both the steps and those forces, so a plain regression is biased. The
forces of an earlier frame know neither those errors nor the noise. So their products with the residuals have the mean
0, and are what is fitted.

Rows are sorted by track and then by frame. With the instruments at a row i, the *renewal* is step j + 1 less ρ times
step j, and it holds the forces at the rows j to j + 2. Here j is i, or with a persistence i + 1: the motion's `lead`.
A vector of forces is (U at its nodes, V at its nodes, log D), and V's *waves* are Fourier modes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from scipy.linalg import null_space
from scipy.sparse import csr_array, vstack
from torch import Tensor

from upde import progress
from upde.losses.individuals.forces import Forces
from upde.losses.individuals.motion import Motion, Velocities, usable_steps
from upde.losses.individuals.sightings import Sightings
from upde.losses.term import DataTerm, Normal
from upde.models.movement import MovementSettings
from upde.numerics.neighbours import Pairs

RANK = 1e-10
"""An instrument with under this share of the largest variance is rounding error."""

LAYERS = 4
"""In space, so many waves of the mean velocity along z are left free. V and the unseen neighbours know only x and y."""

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
    def of(
        cls,
        sightings: Sightings,
        forces: Forces,
        waves: Tensor,
        settings: MovementSettings,
        pilot: Tensor | None = None,
        *,
        field_holds_drift: bool = False,
    ) -> "Steps":
        """The instruments are the force of each piece of U, and that of each of V's `waves` (count, nodes).

        The `pilot` is a rough vector of forces, whose pull is not to pass for scatter. A drift that is not given is
        left free, unless the slope of V is to hold it.
        """
        motion = Motion.of(sightings, settings, _velocities(sightings, forces, pilot))
        lead, rho = motion.lead, motion.law.decay
        usable = usable_steps(sightings, 2 + lead)
        steps = sightings.steps - (0 if motion.given_drift is None else motion.given_drift)
        renewals = np.roll(steps, -1 - lead, axis=0) - rho * np.roll(steps, -lead, axis=0)
        held_by_field = forces.grid.dims * field_holds_drift  # V has no slope along z.
        drifting = slice(held_by_field, None) if motion.given_drift is None else slice(0)
        sums = _Sums(forces, waves.cpu().numpy())
        for rows, pulls, instruments in _pulls(sightings, forces, 2 + lead):
            flows = _free_flows(sightings, rows, drifting)
            downhill = _downhill(forces, sightings.points[rows])
            begins = np.flatnonzero(usable[rows][: -2 - lead])
            at = (begins + len(rows) * np.arange(sightings.box.dims)[:, None]).ravel()
            pulls, instruments = (
                np.dstack([array, flows]).reshape(downhill.shape[0], -1) for array in (pulls, instruments)
            )
            later = [(pulls[at + shift], downhill[at + shift]) for shift in range(1, 3 + lead)]
            sums.add([(instruments[at], downhill[at]), *later], renewals[rows[begins]].T.ravel())
        observed, expected = sums.whitened(motion)
        return cls(forces, forces.grid.tensor(observed), forces.grid.tensor(expected), motion)

    def _residuals(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """With the forces' share of them. The last is that of D."""
        driven = values[:, -1:].exp() * (values[:, :-1] @ self.expected.T)
        of_rate = (values[:, -1:] - math.log(self.motion.D)) / self.motion.error_of_D
        return torch.cat([driven - self.observed, of_rate], dim=1), driven

    def value(self, values: Tensor) -> Tensor:
        return self._residuals(values)[0].square().sum(-1) / 2

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        along = torch.cat(list(directions), dim=1)
        (residuals, driven) = self._residuals(values)
        of_forces = values[:, -1:, None].exp() * (along[..., :-1] @ self.expected.T)
        of_driven = of_forces + along[..., -1:] * driven[:, None]
        return Normal.of(residuals, torch.cat([of_driven, along[..., -1:] / self.motion.error_of_D], dim=-1))


def _velocities(sightings: Sightings, forces: Forces, pilot: Tensor | None) -> Velocities:
    """Those of the subjects under a vector of forces, or zeros without one."""
    found = Velocities(np.zeros_like(sightings.points), np.zeros_like(sightings.points))
    if pilot is None:
        return found
    vector = pilot.cpu().numpy()
    per_frame = math.exp(vector[-1]) * sightings.interval
    slopes = (np.diff(forces.potentials(vector)) / np.diff(forces.distances)).ravel()
    for rows, pairs, pieces, towards in _neighbours(sightings, forces, overlap=0):
        pulls = [np.bincount(pairs.subject, along * slopes[pieces], len(rows)) for along in towards.T]
        found.pairs[rows] = per_frame * np.transpose(pulls)
        downhill = _downhill(forces, sightings.points[rows]) @ vector[forces.field]
        found.field[rows] = per_frame * downhill.reshape(sightings.box.dims, -1).T
    return found


def _neighbours(
    sightings: Sightings, forces: Forces, overlap: int
) -> Iterator[tuple[np.ndarray, Pairs, np.ndarray, np.ndarray]]:
    """Some rows of subjects, their pairs, and each pair's straight piece of U and unit vector towards the other."""
    subjects = np.flatnonzero(sightings.is_subject)
    points = sightings.points
    for pairs in sightings.crowd.near(points[subjects], sightings.frames[subjects], forces.range, overlap=overlap):
        progress.step()
        rows = subjects[pairs.rows]
        ways = sightings.box.shortest(points[pairs.other] - points[rows][pairs.subject])
        pieces = forces.interval_of(pairs.distance) + sightings.types[pairs.other] * (len(forces.distances) - 1)
        yield rows, pairs, pieces, ways / np.where(pairs.distance > 0, pairs.distance, np.inf)[:, None]


def _pulls(sightings: Sightings, forces: Forces, ahead: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For some rows of subjects, the force (dims, rows, pieces) of a unit rise of U along each of its straight pieces.

    It comes twice: from all neighbours, and from those that stay for so many frames `ahead`. An instrument must not
    count one that the later forces lack, or the others would seem to pull for it.
    """
    gaps = np.tile(np.diff(forces.distances), forces.partners)
    staying = sightings.lasts(ahead)
    for rows, pairs, pieces, towards in _neighbours(sightings, forces, overlap=ahead):
        cells = pairs.subject * len(gaps) + pieces
        leaving = ~staying[pairs.other]
        of_all = [np.bincount(cells, along, len(rows) * len(gaps)) for along in towards.T]
        of_leaving = [np.bincount(cells[leaving], along, len(rows) * len(gaps)) for along in towards[leaving].T]
        pulls, lost = (np.reshape(by_axis, (-1, len(rows), len(gaps))) / gaps for by_axis in (of_all, of_leaving))
        yield rows, pulls, pulls - lost


def _downhill(forces: Forces, points: np.ndarray) -> csr_array:
    """The matrix (dims × points, nodes) that gives −∇V, by central differences over one cell. Along z, it is 0."""
    flat = points[:, : forces.grid.dims]
    cells = np.diag(forces.grid.spacings)
    slopes = [(forces.sampling(flat - cell / 2) - forces.sampling(flat + cell / 2)) / cell.sum() for cell in cells]
    along_z = [csr_array(slopes[0].shape)] * (points.shape[1] - forces.grid.dims)
    return vstack([*slopes, *along_z], format="csr")


def _free_flows(sightings: Sightings, rows: np.ndarray, drifting: slice) -> np.ndarray:
    """The velocities (dims, rows, count) of flows of unknown sizes: along each `drifting` axis, and in space along z."""
    box = sightings.box
    directions = np.eye(box.dims)[:, drifting]
    flows = directions[:, None].repeat(len(rows), axis=1)
    if box.dims < 3:
        return flows
    heights = (sightings.points[rows, 2:] - box.low[2]) / box.sides[2]
    along_z = np.cos(np.pi * heights * np.arange(1, LAYERS + 1))
    return np.dstack([flows, np.multiply.outer([0, 0, 1], along_z)])


class _Sums:
    """The instruments' products with themselves, with the forces of each later frame, and with the renewal."""

    def __init__(self, forces: Forces, waves: np.ndarray) -> None:
        self._forces, self._waves = forces, waves
        self._blocks: dict[tuple[int | str, int, int], Block] = {}

    def add(self, frames: Sequence[Sequence[Block]], renewals: np.ndarray) -> None:
        """The first of the `frames` holds the instruments. Each is a pair: U's pieces with any flows, and V's nodes."""
        partners: dict[int | str, Sequence[Block]] = {**dict(enumerate(frames)), "renewal": [renewals[:, None]]}
        for name, factors in partners.items():
            for row, left in enumerate(frames[0]):
                for column, right in enumerate(factors):
                    self._blocks[name, row, column] = self._blocks.get((name, row, column), 0) + left.T @ right

    def _product(self, name: int | str, column: int) -> np.ndarray:
        """With a row for each instrument. The `column` is 0 for U's pieces and the flows, and 1 for V's nodes."""
        return np.concatenate([self._blocks[name, 0, column], self._waves @ self._blocks[name, 1, column]])

    def _square(self, frame: int) -> np.ndarray:
        """With a row and a column for each instrument."""
        return np.hstack([self._product(frame, 0), self._product(frame, 1) @ self._waves.T])

    def _along_steps(self, column: int, motion: Motion) -> np.ndarray:
        """With the weighted integral of the forces that a renewal holds."""
        weights = enumerate(motion.law.force_weights * motion.interval, motion.lead)
        return sum((weight * self._product(frame, column) for frame, weight in weights), np.zeros(1))

    def _whitening(self, motion: Motion) -> np.ndarray:
        """The matrix that makes the sums with the renewals independent, with unit variance.

        Renewals up to two frames apart are correlated. The forces of later frames stand in for their instruments.
        """
        same, *later = (self._square(frame) for frame in range(3))
        variance, *at_lags = motion.law.noise_autocovariance()
        covariance = variance * same + sum(size * (one + one.T) for size, one in zip(at_lags, later, strict=True))
        sizes = np.sqrt(same.diagonal()) + 1e-300  # An instrument is zero where no pair was seen.
        variances, axes = np.linalg.eigh(covariance / sizes / sizes[:, None])
        # The products with later forces are noisy, and may promise less than the random movement alone gives.
        kept = np.einsum("ij,ik,kj->j", axes, same / sizes / sizes[:, None], axes, optimize=True)
        variances = np.maximum(variances, motion.law.without_errors.noise_autocovariance()[0] * kept)
        seen = kept > RANK * kept.max(initial=0)
        return (axes[:, seen] / np.sqrt(variances[seen])).T / sizes

    def whitened(self, motion: Motion) -> tuple[np.ndarray, np.ndarray]:
        """The sums with the renewals, and their derivative by D times U and V, in units of their noise.

        Whatever the free flows could give is left out.
        """
        forces = self._forces
        pieces = forces.partners * (len(forces.distances) - 1)
        of_pieces, of_flows = np.split(self._along_steps(0, motion), [pieces], axis=1)
        whitening = self._whitening(motion)
        if of_flows.size:
            whitening = null_space((whitening @ of_flows).T).T @ whitening
        # Forces at positions with errors are blurred ones. Two steps of Van Cittert's iteration undo that in advance.
        same_nodes = np.eye(len(forces.distances))
        lost = same_nodes - forces.blurring(motion.localisation)
        of_pair = of_pieces @ np.kron(np.eye(forces.partners), np.diff(same_nodes + lost + lost @ lost, axis=0))
        expected = np.hstack([of_pair, self._along_steps(1, motion)])
        return whitening @ self._product("renewal", 0)[:, 0], whitening @ expected
