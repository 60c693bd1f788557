"""The shape of a window on a plane, as a raster of booleans over its bounding box, and how the points show it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from upde.data.observations import Profile

PIXELS = 384
"""On each side. A window's area is then right to about a thousandth."""

EMPTY_BALL, LEAST_BALL = 10.0, 1 / 8
"""A part is empty if it holds a ball in which so many points, beyond the logarithm of their number, would be expected.
Its radius is also at least this share of the shorter side, since smaller gaps belong to the pattern.
"""
LEAST_COUNT = 2.0
"""A part that lacks fewer points is a sliver, and stays in the window."""

CHANCE_COUNT, PLAIN_COUNT, PLAIN_SHARE = 4.0, 8.0, 0.05
"""Random points leave parts along the sides that lack up to about the first number of points. Empty parts are plain if
together they lack the second number beyond that, as happens to one random pattern in fifty, and take this share.
"""

CLUMPED = 0.15
"""Random points leave e^−π of their window further than their spacing from any of them. From this share on, they are
clumped, and their gaps say nothing about a window.
"""
FILLING = 3.0
"""Points fill a plane at some scale if halving its cells multiplies the occupied ones by so much. At most, that is 4.
"""


@dataclass(frozen=True)
class Raster:
    """The pixels of the box with the lower corner `low` and these `sides`."""

    low: np.ndarray
    sides: np.ndarray

    @property
    def pixel(self) -> np.ndarray:
        """Its two sides."""
        return self.sides / PIXELS

    @property
    def centres(self) -> np.ndarray:
        """Those of all pixels, (PIXELS, PIXELS, 2)."""
        return self.low + (np.moveaxis(np.indices((PIXELS, PIXELS)), 0, -1) + 0.5) * self.pixel

    def index(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixel of each point (..., 2), or the nearest one."""
        places = ((points - self.low) / self.pixel).astype(int).clip(0, PIXELS - 1)
        return places[..., 0], places[..., 1]

    def distance_to(self, marked: np.ndarray) -> np.ndarray:
        """From each pixel to the nearest marked one."""
        from scipy.ndimage import distance_transform_edt  # It is slow to import.

        return distance_transform_edt(~marked, sampling=self.pixel) if marked.any() else np.full(marked.shape, np.inf)

    def area(self, marked: np.ndarray) -> float:
        """That of the marked pixels."""
        return float(marked.sum() * self.pixel.prod())


def independent_count(views: Sequence[Profile]) -> float:
    """How many independent points show as much of a window as these views do. Close frames repeat each other."""
    points = np.concatenate([view.points for view in views])
    per_frame = len(points) / sum(len(np.unique(view.frame_times)) for view in views)
    scaled = (points - points.min(0)) / np.ptp(points, axis=0).clip(min=1e-300) * (1 - 1e-9)

    def occupied(cells: int) -> int:
        return len(np.unique((scaled * cells).astype(int) @ [cells, 1]))

    cells = math.ceil(per_frame**0.5 / 2)
    while cells < PIXELS and occupied(2 * cells) >= FILLING * occupied(cells):
        cells *= 2
    return max(per_frame, occupied(cells))


def outline(views: Sequence[Profile], raster: Raster, within: np.ndarray, *, if_plain: bool) -> np.ndarray | None:
    """The window `within` less the parts that the views leave empty. With `if_plain`, it is None unless those are
    plain.

    The points' own shape is what no large, empty ball can reach: their morphological closing, or alpha shape. A
    window's edge lies about half a spacing beyond that.
    """
    from scipy.ndimage import label  # It is slow to import.

    count = independent_count(views)
    occupied = np.zeros((PIXELS, PIXELS), dtype=bool)
    occupied[raster.index(np.concatenate([view.points for view in views]))] = True
    spacing = (raster.area(within) / count) ** 0.5
    radius = max(spacing * ((math.log(count) + EMPTY_BALL) / math.pi) ** 0.5, LEAST_BALL * raster.sides.min())
    margins = np.minimum(np.ceil(radius / raster.pixel).astype(int) + 1, 2 * PIXELS)
    to_points = raster.distance_to(np.pad(occupied, margins[:, None]))
    unpadded = tuple(slice(margin, margin + PIXELS) for margin in margins)
    closing = (raster.distance_to(to_points > radius) >= radius)[unpadded] | occupied

    spacing = (raster.area(closing) / count) ** 0.5
    parts, _ = label(within & (raster.distance_to(closing) > spacing / 2))
    lacking = np.bincount(parts.ravel()) * raster.pixel.prod() / spacing**2
    empty = (parts > 0) & (lacking >= LEAST_COUNT)[parts]
    beyond_chance = (lacking[1:] - CHANCE_COUNT).clip(min=0).sum()
    is_plain = beyond_chance > PLAIN_COUNT and raster.area(empty) > PLAIN_SHARE * raster.area(within)
    is_clumped = (to_points[unpadded][closing] > spacing).mean() > CLUMPED
    return None if if_plain and (is_clumped or not is_plain) else within & ~empty
