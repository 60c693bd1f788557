"""How much less do the individuals say than as many independent ones would? That is the variance of their summed score.

Individuals that repel each other all see the same few gaps. Broad features of a crowd change slowly, so close frames
repeat them, while its fine features are soon new. Both depend on the direction in which U or V changes.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import coo_array
from torch import Tensor

from upde.losses.individuals.positions import PAIRS_COUNT_TWICE, PseudoLikelihood
from upde.losses.individuals.sightings import LEAST_SNAPSHOTS
from upde.numerics.neighbours import Box, Crowd

BATCHES = 100
"""More snapshots are pooled into so many batches, in their order."""

PAIR_WAVES = 16
"""The changes of U along which the scatter is measured. Finer ones are taken to be like the last of them."""

REPLACED, MOST_ROUNDS = 10_000, 40
"""So many individuals are placed anew, in up to so many rounds. That tells how much they share to about a tenth."""

WORTH_ALLOWING = 1.2
"""A variance that is larger by a smaller factor widens a band by under a tenth."""


@dataclass(frozen=True)
class Dependence:
    """The `weight` for the pseudo-likelihood, and the `fluctuations` (count, size) that remain beyond that.

    By chance, the data look as if the forces were off by a standard normal multiple of each of those. The `broadest`
    direction has so many times the variance that the weight allows for.
    """

    weight: float
    fluctuations: Tensor
    broadest: float

    @classmethod
    def of(cls, term: PseudoLikelihood, vector: Tensor, box: Box, *, in_field: bool) -> "Dependence":
        """Near the forces `vector`. With `in_field`, V fluctuates too, and U only in what V cannot imitate."""
        forces = term.forces
        landscapes = forces.landscapes()[: None if in_field else 0]
        along = torch.cat([landscapes, forces.pair_changes(PAIR_WAVES)])
        along = _whiten(along, term.normal(vector[None], [along[None]]).matrix[0] / term.weight)
        variances = _variances(term, vector, along, box)
        common = float(np.median(variances[-PAIR_WAVES // 2 * forces.partners :]))
        slow = variances > WORTH_ALLOWING * common
        sizes = along.new_tensor(variances[slow] - common).sqrt()
        return cls(1 / common, along[torch.as_tensor(slow)] * sizes[:, None], float(variances[0]) / common)


def _variances(term: PseudoLikelihood, vector: Tensor, along: Tensor, box: Box) -> np.ndarray:
    """Of the summed score along whitened directions. A broader one is taken to be no more independent than a finer."""
    of_pairs = PAIR_WAVES * term.forces.partners
    groups = [group for group in np.split(np.arange(len(along)), [-of_pairs]) if len(group)]
    shared = _by_sharing(term, vector, along, box)
    estimates = [[1 / PAIRS_COUNT_TWICE + _isotonic_decreasing(shared[group]).clip(min=0) for group in groups]]
    snapshots = np.unique(term.frames, return_inverse=True)[1]
    if (count := snapshots.max() + 1) >= LEAST_SNAPSHOTS:
        batches = np.zeros((min(count, BATCHES), len(along)))
        np.add.at(batches, snapshots * len(batches) // count, term.scores(vector, along))
        finest = float(np.median(batches[:, -of_pairs // 2 :].var(0, ddof=1))) if term.tiled else 0.0
        estimates.append([_by_products(batches[:, group]) for group in groups])
        estimates.append([_by_differences(batches[:, group], finest) for group in groups])
    return np.max([np.concatenate(pieces) for pieces in estimates], axis=0)


def _whiten(along: Tensor, curvature: Tensor) -> Tensor:
    """Directions of unit curvature, each without what the ones before it do. One that no data see stays short."""
    lower = torch.linalg.cholesky(curvature + torch.diag(1e-9 * curvature.diagonal() + 1e-2))
    return torch.linalg.solve_triangular(lower, along, upper=False)


def _isotonic_decreasing(estimates: np.ndarray) -> np.ndarray:
    """Each direction's estimate is noisy, so it is pooled with those of its neighbours."""
    from scipy.optimize import isotonic_regression  # It is slow to import.

    return isotonic_regression(estimates, increasing=False).x


def _by_sharing(term: PseudoLikelihood, vector: Tensor, along: Tensor, box: Box) -> np.ndarray:
    """What the individuals' scores share because they compete for the same places (Coeurjolly and Rubak, 2013).

    Each is placed anew as T says. Two that then stand in each other's way count by 1 − exp(−U).
    """
    chances = term.chances(vector)
    generator = np.random.default_rng(0)
    rounds = int(np.clip(REPLACED // len(chances), 1, MOST_ROUNDS))
    total = np.zeros(len(along))
    potential = vector[term.forces.of_partner(term.subject_type)].cpu().numpy()
    for _ in range(rounds):
        picks = generator.multinomial(1, chances)
        scores = term.changes(picks - chances, along)
        places = term.places[picks > 0]
        for rows, subject, other, distance in Crowd(places, term.frames, box).near(
            places, term.frames, term.forces.range
        ):
            mayer = -np.expm1(-np.interp(distance, term.forces.distances, potential)) * (subject + rows.start != other)
            total += (
                scores[rows] * (coo_array((mayer, (subject, other)), (len(places[rows]), len(places))) @ scores)
            ).sum(0)
    return total / rounds


def _by_products(batches: np.ndarray) -> np.ndarray:
    """The variance of each column's sum, by Geyer's initial positive sequence. That needs a long series."""
    centred = batches - batches.mean(0)
    count = len(batches)
    products = np.array([(centred[: count - lag] * centred[lag:]).sum(0) for lag in range(count // 2 * 2)])
    pairs = products[::2] + products[1::2]
    return _isotonic_decreasing(2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(0) - products[0])


def _by_differences(batches: np.ndarray, least_variance: float) -> np.ndarray:
    """The same for an autoregression of first order, even if the series is too short to show its own variance.

    In a movie, its terms are taken to have the `least_variance` of the finest features, which do show theirs.
    """
    count = len(batches)
    variances = _isotonic_decreasing(batches.var(0, ddof=1)).clip(min=least_variance + 1e-300)
    correlations = _isotonic_decreasing(1 - np.square(np.diff(batches, axis=0)).mean(0) / (2 * variances))
    correlations = correlations.clip(0, 1 - 2 / count)
    return count * variances * (1 + correlations) / (1 - correlations)
