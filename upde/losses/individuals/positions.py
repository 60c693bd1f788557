"""Besag's pseudo-likelihood: at equilibrium, one individual given all the others has the density T = exp(−ΣU − V) / Z.

No Z is integrated. Each individual is set among a few random *controls*, and T gives the probability that it is the
real one. That conditional likelihood is exact for any number of controls, and convex in U and V.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from scipy.special import log_softmax
from torch import Tensor

from upde import progress
from upde.losses.individuals.controls import Controls
from upde.losses.individuals.forces import Forces
from upde.losses.individuals.sightings import Sightings
from upde.losses.term import DataTerm, Normal

PAIRS_COUNT_TWICE = 0.5
"""Each pair enters for both of its individuals, which doubles the curvature that the data really give."""


@dataclass(frozen=True)
class PseudoLikelihood(DataTerm):
    """A function of `forces`, times `weight`. Each of n individuals is the first of m `places`, in one of `frames`.

    The energy of the places is `pairs` (n, m, nodes of all U) @ U + `field` (n × m, nodes) @ V. `offsets` (n, m) undo
    the density with which controls were drawn. They are `tiled` if successive frames are alike.
    """

    forces: Forces
    places: np.ndarray
    pairs: np.ndarray
    field: csr_array
    offsets: np.ndarray
    frames: np.ndarray
    tiled: bool
    subject_type: int
    weight: float = PAIRS_COUNT_TWICE

    @classmethod
    def of(cls, sightings: Sightings, forces: Forces, individuals: int, controls: int) -> "PseudoLikelihood":
        """For at most so many of the individuals, with so many controls each. All are their neighbours."""
        generator = np.random.default_rng(0)
        seen = np.flatnonzero(sightings.seen & sightings.is_subject)
        chosen = seen if len(seen) <= individuals else generator.choice(seen, individuals, replace=False)
        chosen = chosen[np.lexsort([chosen, sightings.frames[chosen]])]
        drawn = Controls.of(sightings, chosen, controls, forces.range, generator)
        places = drawn.places.reshape(-1, sightings.box.dims)
        owners = chosen.repeat(controls + 1)
        pairs, within = _surroundings(sightings, forces, places, owners, drawn.radii)
        density = drawn.density(sightings, sightings.counts[sightings.frames[owners]] - 1, within)
        inside = sightings.holds(places, sightings.frames[owners]) | (np.arange(len(places)) % (controls + 1) == 0)
        offsets = np.where(inside, -np.log(density), -np.inf).reshape(len(chosen), -1)
        field = forces.sampling(np.where(inside[:, None], places, sightings.points[owners]))
        return cls(
            forces,
            drawn.places,
            pairs.reshape(*offsets.shape, -1),
            field,
            offsets,
            sightings.frames[chosen],
            not len(drawn.radii),
            sightings.subject_type or 0,
        )

    def select(self, individuals: np.ndarray) -> "PseudoLikelihood":
        """The terms of the individuals that this mask selects."""
        return replace(
            self,
            places=self.places[individuals],
            pairs=self.pairs[individuals],
            field=self.field[np.flatnonzero(individuals.repeat(self.offsets.shape[1]))],
            offsets=self.offsets[individuals],
            frames=self.frames[individuals],
        )

    def _log_chances(self, vector: np.ndarray) -> np.ndarray:
        """For each place, that it is the real one."""
        in_field = (self.field @ vector[self.forces.field]).reshape(self.offsets.shape)
        in_pairs = (self.pairs.reshape(in_field.size, -1) @ vector[self.forces.pair]).reshape(in_field.shape)
        with np.errstate(invalid="ignore"):
            return log_softmax(self.offsets - in_pairs - in_field, axis=1)

    def _surprise(self, log_chances: np.ndarray) -> np.ndarray:
        """The derivative of each individual's loss by its places' energies."""
        surprise = -np.exp(log_chances)
        surprise[:, 0] += 1
        return surprise

    def _gradient(self, log_chances: np.ndarray) -> np.ndarray:
        surprise = self._surprise(log_chances).ravel()
        return np.concatenate([surprise @ self.pairs.reshape(len(surprise), -1), surprise @ self.field, [0]])

    def value(self, values: Tensor) -> Tensor:
        chances = [self._log_chances(member) for member in values.detach().cpu().numpy()]
        loss = values.new_tensor([-logs[:, 0].sum() for logs in chances])
        if values.requires_grad:
            gradient = values.new_tensor(np.array([self._gradient(logs) for logs in chances]))
            loss = loss + ((values - values.detach()) * gradient).sum(-1)
        return self.weight * loss

    def normal(self, values: Tensor, directions: Sequence[Tensor]) -> Normal:
        members = []
        for vector, along in zip(values.cpu().numpy(), torch.cat(list(directions), dim=1).cpu().numpy(), strict=True):
            log_chances = self._log_chances(vector)
            curvature = self._curvature(np.exp(log_chances), along)
            members.append((-log_chances[:, 0].sum(), along @ self._gradient(log_chances), curvature))
        return Normal(*(self.weight * values.new_tensor(np.array(part)) for part in zip(*members, strict=True)))

    def _curvature(self, chances: np.ndarray, along: np.ndarray) -> np.ndarray:
        """The covariance of the energy's changes over each individual's places, summed over the individuals."""
        of_pair, of_field = along[:, self.forces.pair], along[:, self.forces.field]
        pairs = self.pairs.reshape(chances.size, -1)
        if len(along) < pairs.shape[1] / 2:  # As for a family, it is cheaper to follow the directions than the nodes.
            pairs, of_pair = pairs @ of_pair.T, np.eye(len(along))
        means = (chances[:, None] @ pairs.reshape(*chances.shape, -1))[:, 0]
        weighted = pairs * chances.reshape(-1, 1)
        matrix = of_pair @ (weighted.T @ pairs - means.T @ means) @ of_pair.T
        if len(moving := np.flatnonzero(of_field.any(1))):
            waves = of_field[moving].T
            field_means = self._by_individual(chances) @ self.field @ waves
            cross = of_pair @ ((self.field.T @ weighted).T @ waves - means.T @ field_means)
            squares = self.field.T @ diags_array(chances.ravel()) @ self.field
            matrix[:, moving] += cross
            matrix[moving] += cross.T
            matrix[np.ix_(moving, moving)] += waves.T @ (squares @ waves) - field_means.T @ field_means
        return matrix

    @staticmethod
    def _by_individual(weights: np.ndarray) -> csr_array:
        """The matrix that sums over each individual's places, with these weights (n, m)."""
        starts = np.arange(len(weights) + 1) * weights.shape[1]
        return csr_array((weights.ravel(), np.arange(weights.size), starts))

    def chances(self, vector: Tensor) -> np.ndarray:
        """For each place (n, m), that it is the real one under these forces."""
        return np.exp(self._log_chances(vector.cpu().numpy()))

    def changes(self, weights: np.ndarray, along: Tensor) -> np.ndarray:
        """How each individual's sum of energies, with these `weights` (n, m), changes (n, p) along directions."""
        rows = along.cpu().numpy()
        of_pair = (weights[:, None] @ self.pairs)[:, 0] @ rows[:, self.forces.pair].T
        return of_pair + self._by_individual(weights) @ self.field @ rows[:, self.forces.field].T

    def scores(self, vector: Tensor, along: Tensor) -> np.ndarray:
        """Each individual's share (n, p) of the unweighted gradient at the forces `vector`, along these directions."""
        return self.changes(self._surprise(self._log_chances(vector.cpu().numpy())), along)


def _surroundings(
    sightings: Sightings, forces: Forces, places: np.ndarray, owners: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each place, without its owner: the others' weights on U's nodes, and how many are within each radius."""
    nodes = forces.pair.stop
    gaps = np.diff(forces.distances)
    types = sightings.types
    pairs = np.zeros((len(places), nodes))
    within = np.zeros((len(places), len(radii)))
    for rows, subject, other, distance in sightings.crowd.near(places, sightings.frames[owners], forces.range):
        progress.step()
        apart = other != owners[rows][subject]
        count = rows.stop - rows.start
        subject, other, distance = subject[apart], other[apart], distance[apart]
        before = forces.interval_of(distance)
        share = (distance - forces.distances[before]) / gaps[before]
        cell = subject * nodes + types[other] * len(forces.distances) + before
        weights = np.bincount(cell, 1 - share, count * nodes) + np.bincount(cell + 1, share, count * nodes)
        pairs[rows] = weights.reshape(count, nodes)
        for column, radius in enumerate(radii):
            within[rows, column] = np.bincount(subject[distance < radius], minlength=count)
    return pairs, within
