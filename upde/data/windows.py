"""Place individuals in their window: a torus, a box between walls, or an open field of view."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from upde.data import axis
from upde.data.coincidences import without_copies
from upde.data.observations import Observations, PerAxis, Profile
from upde.data.shaped_windows import bounding_box, discs_around, require_within, with_outlines, with_shapes
from upde.data.shapes import WORDS, given_shapes
from upde.data.tracks import Links, stray_distance
from upde.errors import InputError, Question

ROUNDING = 1e-9
"""The share of a side by which any point may pass it."""

POINTS_FOR_EXTENT, FAR_APART = 20, 1.5
"""So many points span nine tenths of their view. Views lie apart if together they span this many times the largest."""

_BOUNDARIES = {
    "periodic": "Its opposite sides are taken as joined.",
    "walls": "Its sides are walls.",
    "open": "It is a field of view, with others unseen beyond it.",
}


def place_individuals(
    profiles: Sequence[Profile],
    kind: str,
    window: Any,
    lengths: tuple[float, ...] | None,
    boundary: str | None,
    where: str,
    pixel: float = 1.0,
) -> Observations:
    """In the `window`, or a box of these `lengths`, or else their own outline. Only `lengths` wrap points around.

    The window `each` lays all views on one corner, and so do `disc` and `outline` if the views lie apart. Without a
    `boundary`, it is a torus only if the data or the keys speak for one, and else a field of view. A file of a window
    is multiplied by the size of a `pixel`.
    """
    profiles, warnings = without_copies(profiles)
    word = window if isinstance(window, str) and window in WORDS else None
    shapes = None if word or window is None else given_shapes(window, pixel)
    if word == "each" or (word and _lie_apart(profiles)):
        profiles = [replace(profile, x=profile.x - profile.x.min(0)) for profile in profiles]
    elif window is None and lengths is None:
        _require_one_window(profiles, where)
    is_shaped = bool(shapes) or word in ("disc", "outline")
    if is_shaped and (profiles[0].points.shape[1] != 2 or boundary == "periodic" or lengths is not None):
        raise InputError(
            "A shape as data.window needs individuals on a plane, without data.period or a periodic boundary."
        )
    if shapes:
        require_within(profiles, shapes, where)
    shapes = discs_around(profiles) if word == "disc" else shapes
    ends = bounding_box(shapes) if shapes else None if word else window
    data = _in_box(
        profiles, kind, ends, lengths, boundary or ("open" if is_shaped else None), where, warnings, bool(shapes)
    )
    if shapes:
        return with_shapes(data, shapes, "a disc" if word else "the shape that you gave")
    if ends is None and lengths is None and data.dims == 2 and data.boundary != "periodic":
        return with_outlines(data, if_plain=word != "outline")
    return data


def _in_box(
    profiles: Sequence[Profile],
    kind: str,
    window: Sequence[float] | str | None,
    lengths: tuple[float, ...] | None,
    boundary: str | None,
    where: str,
    warnings: list[str],
    known_inside: bool,
) -> Observations:
    points = np.concatenate([profile.points for profile in profiles])
    low, size = _box(points, window, lengths, where)
    stated = window is not None or lengths is not None
    may_be_torus = _cross(profiles, low, size) if kind == "tracks" else stated
    if boundary is None:
        boundary = "periodic" if may_be_torus or lengths else "open"
    elif boundary == "periodic" and kind == "tracks" and not (stated or may_be_torus):
        boundary = "open"
    if not (known_inside or (lengths and boundary == "periodic")):
        _require_inside(profiles, low, size, where)
        if strays := int(_outside(points, low, size, 0).sum()):
            warnings.append(
                f"Points just outside the window are taken as localisation errors, and moved in: {strays:,}."
            )
    if boundary == "periodic" and not may_be_torus:
        doubt = "No track crosses a side of the window" if kind == "tracks" else "The window is the points' own extent"
        warnings.append(f"{doubt}, which is taken as periodic. Check grid.boundary.")
    placed = []
    for profile in profiles:
        inside = (profile.points - low) % size + low if boundary == "periodic" else profile.points.clip(low, low + size)
        placed.append(replace(profile, x=inside.reshape(profile.x.shape)))
    ends = ",".join(f"{end:.6g}" for pair in zip(low, low + size, strict=True) for end in pair)
    source = "" if stated else ", the points' own extent; data.window sets another"
    notes = (_census(placed, kind), f"The window is [{ends}]{source}. {_BOUNDARIES[boundary]}")
    return Observations(
        tuple(placed), kind, _per_axis(size), _per_axis(low), boundary=boundary, notes=notes, warnings=tuple(warnings)
    )


def _lie_apart(profiles: Sequence[Profile]) -> bool:
    """As views do in a stage's coordinates."""
    filled = [profile.points for profile in profiles if len(profile.x) >= POINTS_FOR_EXTENT]
    if len(filled) < 2:
        return False
    largest = np.max([np.ptp(points, axis=0) for points in filled], axis=0)
    return bool((np.ptp(np.concatenate(filled), axis=0) > FAR_APART * largest).any())


def _require_one_window(profiles: Sequence[Profile], where: str) -> None:
    """The empty space between views that lie apart would look like attraction."""
    if _lie_apart(profiles):
        raise Question(
            f"{where}: the views lie in different places, as they do in a stage's coordinates. If each is a window of "
            "its own, set data.window=each. If they share one, give it as data.window=[x0,x1,y0,y1].",
            {"window": "each"},
        )


def _per_axis(values: np.ndarray) -> PerAxis:
    return float(values[0]) if len(values) == 1 else tuple(values.tolist())


def _box(
    points: np.ndarray, window: Sequence[float] | str | None, lengths: tuple[float, ...] | None, where: str
) -> tuple[np.ndarray, np.ndarray]:
    """Its lower corner and its sides."""
    least = points.min(0)
    most = points.max(0)
    dims = points.shape[1]
    if window is not None:
        if lengths is not None:
            raise InputError("data.window and data.period both give the window's size. Leave out one of them.")
        ends = _checked_window(window, dims)
        return ends[::2], ends[1::2] - ends[::2]
    if lengths is not None:
        origins = [axis.natural_origin(*extent) for extent in zip(least.tolist(), most.tolist(), lengths, strict=True)]
        return np.array(origins), np.array(lengths)
    if not (most > least).all():
        raise InputError(f"{where}: all individuals have the same coordinate, so they span no window.")
    return least, most - least


def _checked_window(window: Sequence[float] | str, dims: int) -> np.ndarray:
    ends = np.ravel(np.array(window, dtype=object)).tolist()
    numbers = len(ends) == 2 * dims and all(isinstance(end, Real) and np.isfinite(float(end)) for end in ends)
    if not (numbers and all(low < high for low, high in zip(ends[::2], ends[1::2], strict=True))):
        form = ("[x0,x1] on a line", "[x0,x1,y0,y1] on a plane", "[x0,x1,y0,y1,z0,z1] in space")[dims - 1]
        raise InputError(f"data.window must be {form}, with each lower end first, not {window!r}.")
    return np.array(ends, dtype=float)


def _cross(profiles: Sequence[Profile], low: np.ndarray, size: np.ndarray) -> bool:
    """Whether any track leaves by one side and comes back by the other."""
    steps = (Links.of(profile).steps((profile.points - low) % (size * (1 + ROUNDING))) for profile in profiles)
    return any((np.abs(of_profile) > size / 2).any() for of_profile in steps)


def _outside(points: np.ndarray, low: np.ndarray, size: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
    return (np.abs(points - low - size / 2) > size * (0.5 + ROUNDING) + slack).any(1)


def _require_inside(profiles: Sequence[Profile], low: np.ndarray, size: np.ndarray, where: str) -> None:
    for profile in profiles:
        slack = np.array([stray_distance(profile, side) for side in size])
        outside = _outside(profile.points, low, size, slack)
        if outside.any():
            assert profile.rows is not None
            first = np.flatnonzero(outside)[profile.rows[outside].argmin()]
            point = ", ".join(f"{value:.6g}" for value in profile.points[first])
            spans = " by ".join(
                f"{a:.6g} to {b:.6g}" for a, b in zip(profile.points.min(0), profile.points.max(0), strict=True)
            )
            raise InputError(
                f"{where}, row {profile.rows[first]}: the point ({point}) lies outside the window. "
                f"Of {profile.name!r}, {outside.sum():,} do; its points span {spans}. "
                "Correct data.window or data.period."
            )


def _census(profiles: Sequence[Profile], kind: str) -> str:
    rows = sum(len(profile.x) for profile in profiles)
    frames = sum(len(np.unique(profile.frame_times)) for profile in profiles)
    unit = "frame" if kind == "tracks" else "snapshot"
    census = (
        f"{rows:,} positions in {frames:,} {unit}{'s' * (frames > 1)}, {round(rows / frames, 1):,g} in each on average."
    )
    if types := [profile.types for profile in profiles if profile.types is not None]:
        labels, counts = np.unique(np.concatenate(types), return_counts=True)
        by_type = (f"{count:,} of {label!r}" for label, count in zip(labels.tolist(), counts, strict=True))
        census += f" By type: {', '.join(by_type)}."
    if kind == "positions":
        return census
    tracks = sum(Links.of(profile).count for profile in profiles)
    return f"{census} They form {tracks:,} tracks" + (f" in {len(profiles):,} movies." if profiles[1:] else ".")
