"""The *controls* of a pseudo-likelihood: random places where an individual might have been instead.

Independent snapshots are each at equilibrium, so any place will do. In the frames of one movie, the crowd has settled
over short distances only: its broad unevenness is left over from the start, and would pass for a long-range force.
Controls then lie in a tile around the individual, within which it has had the time to choose.
"""

import math
from dataclasses import dataclass

import numpy as np

from upde.losses.individuals.sightings import Sightings

EVEN_SHARE, NEAR = 0.55, (1 / 2, 1 / 6, 1 / 18)
"""Without tiles, this share of the controls lies anywhere. The rest lie near another individual, within one of these
shares of the range: evenly spread ones would hardly ever try the short distances, or find a tight cluster.
"""

IN_A_TILE, CROWDED = 4, 0.25
"""The least tile holds so many neighbours for this share of the individuals: the most crowded, which have the most
pairs. A smaller one would offer them no choice.
"""

MOST_TILES = 100
"""Their counts tell a correlation to a few percent."""

RELAXATIONS = 10
"""A tile counts as settled if its count is renewed so many times in the course of the frames."""

SIGNIFICANT, MOST_LAGS = 3.0, 30
"""The standard errors by which successive frames must be alike, and the lags at which that is looked at."""


@dataclass(frozen=True)
class Controls:
    """The `places` (n, 1 + count, dims) of n individuals, each first and then its controls.

    Those lie near another individual, within one of the `radii`, unless there are none. That does not depend on where
    the individual itself is, and a tile is equally likely for all places in it. So the first has no advantage.
    """

    places: np.ndarray
    radii: np.ndarray

    @classmethod
    def of(
        cls, sightings: Sightings, chosen: np.ndarray, count: int, reach: float, generator: np.random.Generator
    ) -> "Controls":
        """So many for each of the `chosen` rows. Some may lie outside the window."""
        box = sightings.box
        points = sightings.points[chosen, None]
        tile = settled_distance(sightings)
        sides = box.sides if tile is None else np.minimum(tile, box.sides)
        corners = np.where(sides < box.sides, points - sides * generator.random(points.shape), box.low)
        drawn = corners + sides * generator.random((len(chosen), count, box.dims))
        radii = np.zeros(0)
        if tile is None:
            radii = np.minimum(reach * np.array(NEAR), box.sides.min() / 2)
            alone = sightings.counts[sightings.frames[chosen], None] == 1
            even = (generator.random(drawn.shape[:2]) < EVEN_SHARE) | alone
            drawn = np.where(even[..., None], drawn, _near_others(sightings, chosen, count, radii, generator))
        return cls(np.concatenate([points, box.wrapped(drawn)], axis=1), radii)

    def density(self, sightings: Sightings, others: np.ndarray, within: np.ndarray) -> np.ndarray:
        """Of a control at places with so many `others` in the frame, and `within` (places, radii) each radius."""
        if not len(self.radii):
            return np.ones(len(others))
        box = sightings.box
        even = np.where(others > 0, EVEN_SHARE, 1)
        near = (within / [box.ball(radius) for radius in self.radii]).mean(1) / others.clip(min=1)
        return even / box.volume + (1 - even) * near


def _near_others(
    sightings: Sightings, chosen: np.ndarray, count: int, radii: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    shape = (len(chosen), count)
    dims = sightings.box.dims
    by_frame = np.argsort(sightings.frames, kind="stable")
    frames = sightings.frames[chosen, None]
    first = (sightings.counts.cumsum() - sightings.counts)[frames]
    size = sightings.counts[frames]
    place_in_frame = np.argsort(by_frame)[chosen, None] - first
    other = by_frame[first + (place_in_frame + 1 + (generator.random(shape) * (size - 1)).astype(int)) % size]
    heading = generator.standard_normal((*shape, dims))
    distance = generator.choice(radii, shape) * generator.random(shape) ** (1 / dims)
    return sightings.points[other] + heading * (distance / np.linalg.norm(heading, axis=-1))[..., None]


def settled_distance(sightings: Sightings) -> float | None:
    """The side of the largest tile that has settled, or None if the whole window has.

    The counts in the least tiles tell how long those take. By diffusion, the time grows with the side's square.
    Clusters that persist hold their members far longer, and then only the least tile is safe.
    """
    box = sightings.box
    side = box.ball(sightings.crowd.radius(IN_A_TILE, CROWDED)) ** (1 / box.dims)
    if not 0 < side < box.sides.max():
        return None
    counts = _tile_counts(sightings, side)
    count = len(counts)
    changes = counts - counts.mean(0)
    if count < 3 or not changes.any():
        return None
    lags = np.unique(np.geomspace(1, count - 1, MOST_LAGS).astype(int))
    # Taking out the mean of independent frames leaves them a correlation of −1 / (count − 1).
    alike = np.array([(changes[lag:] * changes[:-lag]).mean() for lag in lags]) / changes.var() + 1 / (count - 1)
    variances = changes.var(0)
    if alike[0] < SIGNIFICANT * np.linalg.norm(variances) / variances.sum() / count**0.5:
        return None
    renewal = -1 / np.log(alike[0]) if alike[0] < 1 / np.e else lags[np.argmax(alike < 1 / np.e) or -1]
    settled = side * max(count / (RELAXATIONS * renewal), 1) ** 0.5
    if persists(sightings, settled):
        return side
    return float(settled) if settled < box.sides.max() else None


def persists(sightings: Sightings, side: float = math.inf, share: float = 1.0) -> bool:
    """Whether tiles differ from each other by this `share` of what each does from frame to frame, beyond chance.

    They are at most a quarter of the window wide.
    """
    counts = _tile_counts(sightings, min(side, sightings.box.sides.max() / 4))
    return bool(counts.mean(0).var() > (share + SIGNIFICANT / len(counts)) * counts.var(0).mean())


def _tile_counts(sightings: Sightings, side: float) -> np.ndarray:
    """The individuals (frames, tiles) in the fullest tiles."""
    cells = ((sightings.points - sightings.box.low) // side).astype(int)
    tiles = np.unique(np.ravel_multi_index(cells.T, cells.max(0) + 1), return_inverse=True)[1]
    ranks = np.argsort(np.argsort(-np.bincount(tiles), kind="stable"))[tiles]
    frames = np.unique(sightings.frames, return_inverse=True)[1]
    kept = ranks < MOST_TILES
    counts = np.zeros((frames.max() + 1, ranks[kept].max() + 1))
    np.add.at(counts, (frames[kept], ranks[kept]), 1)
    return counts
