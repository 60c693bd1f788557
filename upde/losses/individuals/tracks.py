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
        sums = _Sums(forces, waves.cpu().numpy(), motion)
        for rows, pulls, instruments in _pulls(sightings, forces, 2 + lead):
            flows = _free_flows(sightings, rows, drifting)
            downhill = _downhill(forces, sightings.points[rows])
            pulls, instruments = (
                np.dstack([array, flows]).reshape(downhill.shape[0], -1) for array in (pulls, instruments)
            )
            sums.add((instruments, downhill), (pulls, downhill), renewals[rows], usable[rows])
        observed, expected = sums.whitened()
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
    """The velocities (dims, rows, count) of flows of unknown sizes: along each `drifting` axis, and along any z."""
    box = sightings.box
    directions = np.eye(box.dims)[:, drifting]
    flows = directions[:, None].repeat(len(rows), axis=1)
    if box.dims < 3:
        return flows
    heights = (sightings.points[rows, 2:] - box.low[2]) / box.sides[2]
    along_z = np.cos(np.pi * heights * np.arange(1, LAYERS + 1))
    return np.dstack([flows, np.multiply.outer([0, 0, 1], along_z)])


class _Sums:
    """The instruments' products with the `renewal`, with the `forces` that it holds, and with its `noise`.

    Instruments and forces come as two blocks of columns: U's pieces with any free flows, and V's nodes.
    """

    def __init__(self, forces: Forces, waves: np.ndarray, motion: Motion) -> None:
        self._forces, self._waves, self._motion = forces, waves, motion
        self._blocks: dict[tuple[str, int, int], Block] = {}

    def add(
        self, instruments: Sequence[Block], forces: Sequence[Block], renewals: np.ndarray, usable: np.ndarray
    ) -> None:
        """For some rows, of which the last only continue the others. A block has all rows for each axis in turn."""
        law, lead = self._motion.law, self._motion.lead
        count, dims = renewals.shape
        begins = np.flatnonzero(usable[: -2 - lead])
        at = (begins + count * np.arange(dims)[:, None]).ravel()

        def weighted_sum(first: int, weights: np.ndarray) -> csr_array:
            """The matrix that sums three rows with `weights` (3,) or (begins, 3), from so many after each beginning."""
            columns = at[:, None] + first + np.arange(3)
            entries = np.broadcast_to(weights, (dims, len(begins), 3))
            return csr_array((entries.ravel(), columns.ravel(), 3 * np.arange(len(at) + 1)), (len(at), count * dims))

        along_steps = weighted_sum(lead, law.force_weights * self._motion.interval)
        # Renewals up to two frames apart share noise. This is half of their covariance, and its transpose the rest.
        are_used = usable[begins[:, None] + np.arange(3)]
        shared_noise = weighted_sum(0, are_used * law.noise_autocovariance() * [0.5, 1, 1])
        partners: dict[str, Sequence[Block]] = {
            "renewal": [renewals[begins].T.reshape(-1, 1)],
            "forces": [along_steps @ block for block in forces],
            "noise": [shared_noise @ block for block in instruments],
        }
        for row, left in enumerate(block[at].T for block in instruments):
            for name, factors in partners.items():
                for column, right in enumerate(factors):
                    self._blocks[name, row, column] = self._blocks.get((name, row, column), 0) + left @ right

    def _product(self, name: str, column: int) -> np.ndarray:
        """With a row for each instrument, and the columns of one block."""
        return np.concatenate([self._blocks[name, 0, column], self._waves @ self._blocks[name, 1, column]])

    def _whitening(self) -> np.ndarray:
        """The matrix that makes the sums with the renewals independent, with unit variance."""
        half = np.hstack([self._product("noise", 0), self._product("noise", 1) @ self._waves.T])
        sizes = np.sqrt(half.diagonal()) + 1e-300  # An instrument is zero where no pair was seen.
        variances, axes = np.linalg.eigh((half + half.T) / sizes / sizes[:, None])
        seen = variances > RANK * variances.max(initial=0)
        return (axes[:, seen] / np.sqrt(variances[seen])).T / sizes

    def whitened(self) -> tuple[np.ndarray, np.ndarray]:
        """The sums with the renewals, and their derivative by D times U and V, in units of their noise.

        Whatever the free flows could give is left out.
        """
        forces, motion = self._forces, self._motion
        pieces = forces.partners * (len(forces.distances) - 1)
        of_pieces, of_flows = np.split(self._product("forces", 0), [pieces], axis=1)
        whitening = self._whitening()
        if of_flows.size:
            whitening = null_space((whitening @ of_flows).T).T @ whitening
        # Forces at positions with errors are blurred ones. Two steps of Van Cittert's iteration undo that in advance.
        same_nodes = np.eye(len(forces.distances))
        lost = same_nodes - forces.blurring(motion.localisation)
        of_pair = of_pieces @ np.kron(np.eye(forces.partners), np.diff(same_nodes + lost + lost @ lost, axis=0))
        expected = np.hstack([of_pair, self._product("forces", 1)])
        return whitening @ self._product("renewal", 0)[:, 0], whitening @ expected
