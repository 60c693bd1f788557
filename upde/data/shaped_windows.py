"""Give each view on a plane a window of its own shape: one that the user gave, or its points' own outline."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from upde.data.observations import Observations, Profile
from upde.data.outlines import PIXELS, Raster, independent_count, outline
from upde.data.shapes import Circle, Shape
from upde.data.tracks import stray_distance
from upde.errors import InputError

MAX_WINDOWS = 96
"""A plate. Further views share one outline, or one disc."""
NEARLY_ALL = 0.95
"""The share of points from which a guess at a mistake is worth telling."""

ENOUGH_FOR_A_DISC = 50
"""So many points fix a disc's area to 6%. Views with fewer share a disc."""


def discs_around(views: Sequence[Profile]) -> list[Shape]:
    """One for each view, or one for all."""
    apart = len(views) <= MAX_WINDOWS and all(independent_count([view]) >= ENOUGH_FOR_A_DISC for view in views)
    return [Circle.around([view]) for view in views] if apart else [Circle.around(views)]


def bounding_box(shapes: Sequence[Shape]) -> list[float]:
    """As [x0, x1, y0, y1]."""
    ends = np.concatenate([shape.ends for shape in shapes])
    return np.column_stack([ends.min(0), ends.max(0)]).ravel().tolist()


def require_within(views: Sequence[Profile], shapes: Sequence[Shape], where: str) -> None:
    """Refuse shapes that leave any point outside by more than rounding or a localisation error explains."""
    if len(shapes) not in (1, len(views)) or len(shapes) > MAX_WINDOWS:
        raise InputError(
            f"data.window names {len(shapes)} windows for {len(views)} movies or snapshots. Give one for all, or one "
            f"for each of up to {MAX_WINDOWS}."
        )
    for place, view in enumerate(views):
        shape = shapes[place % len(shapes)]
        size = float(np.ptp(shape.ends, axis=0).max())
        slack = max(stray_distance(view, size), 2 * size / PIXELS)
        outside = np.flatnonzero(~shape.holds(view.points))
        nudges = slack * np.array([[x, y] for x in (-1, 0, 1) for y in (-1, 0, 1)])
        if len(outside := outside[~shape.holds(view.points[outside, None] + nudges).any(1)]):
            assert view.rows is not None
            first = outside[view.rows[outside].argmin()]
            point = ", ".join(f"{x:.6g}" for x in view.points[first])
            raise InputError(
                f"{where}, row {view.rows[first]}: the point ({point}) lies outside data.window, as do "
                f"{len(outside) - 1:,} more of {view.name!r}. {_likely_cause(view.points, shape)}"
            )


def _likely_cause(points: np.ndarray, shape: Shape) -> str:
    middle = (shape.ends.sum(0) + points.min(0) + points.max(0)) / 2
    if shape.holds(points).mean() < 1 - NEARLY_ALL:
        return "Hardly any point lies in it. A mask must not be 0 inside, and a polygon must be in the points' unit."
    if shape.holds(points * [1, -1] + middle * [0, 1]).mean() > max(NEARLY_ALL, shape.holds(points).mean()):
        return "It would fit upside down. A mask's first row is that of the lowest y."
    ends = np.array([points.min(0), points.max(0)])
    window, spanned = (" by ".join(f"{low:.4g}..{high:.4g}" for low, high in box.T) for box in (shape.ends, ends))
    return f"It spans {window}, and the points span {spanned}. data.pixel gives the size of its pixel or unit."


def with_shapes(data: Observations, shapes: Sequence[Shape], description: str) -> Observations:
    """With one shape for all views, or one for each."""
    centres = _raster(data).centres
    places = [place % len(shapes) for place in range(len(data))]
    return _with_windows(data, [shape.holds(centres) for shape in shapes], places, description)


def with_outlines(data: Observations, *, if_plain: bool) -> Observations:
    """All views share their common outline, but one that plainly leaves a part of that empty has its own."""
    raster = _raster(data)
    whole = np.ones((PIXELS, PIXELS), dtype=bool)
    common = outline(data.profiles, raster, whole, if_plain=if_plain)
    windows = [whole if common is None else common]
    places = [0] * len(data)
    for place, view in enumerate(data.profiles if 1 < len(data) <= MAX_WINDOWS else ()):
        if (own := outline([view], raster, windows[0], if_plain=True)) is not None:
            places[place] = len(windows)
            windows.append(own)
    if common is None and len(windows) == 1:
        return data
    return _with_windows(data, windows, places, "the points' own outline")


def _raster(data: Observations) -> Raster:
    return Raster(np.array(data.origins), np.array(data.lengths))


def _with_windows(
    data: Observations, windows: Sequence[np.ndarray], places: Sequence[int], description: str
) -> Observations:
    shares = sorted({f"{windows[place].mean():.0%}" for place in places}, key=lambda share: int(share[:-1]))
    filled = shares[0] if len(shares) == 1 else f"{shares[0]} to {shares[-1]}"
    each = " in each movie or snapshot" * (len(set(places)) > 1)
    note = f"Within that rectangle, the window is {description}{each}, which fills {filled} of it."
    profiles = tuple(replace(view, window=place) for view, place in zip(data.profiles, places, strict=True))
    return replace(data, profiles=profiles, windows=tuple(windows), notes=(*data.notes, note))
