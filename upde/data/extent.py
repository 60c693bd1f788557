"""Where the domain lies, if the positions alone do not show it: an extent, or a disc or a sphere."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from upde.data.axis import find_lattice, natural_origin
from upde.data.observations import Observations, Profile
from upde.errors import InputError, Question

SLACK = 1e-4
"""A position may lie outside by this share of the domain, as a rounded one on a wall does."""
_HOW = "Set grid.extent=[x0,x1], or on a plane grid.extent=[x0,x1,y0,y1]."


def read_extent(extent: Any) -> np.ndarray:
    """The ends (dims, 2). Raises `InputError` unless they are one or two rising pairs."""
    ends = np.ravel(np.array(extent, dtype=object)).tolist()
    numbers = len(ends) in (2, 4) and all(isinstance(end, Real) and np.isfinite(float(end)) for end in ends)
    if not numbers or not (np.diff(np.reshape(ends, (-1, 2))) > 0).all():
        raise InputError(f"grid.extent must be [x0,x1] or [x0,x1,y0,y1], each pair rising, not {str(extent)[:60]}.")
    return np.reshape(ends, (-1, 2)).astype(float)


def _points(profiles: Sequence[Profile]) -> np.ndarray:
    points = np.concatenate([profile.points for profile in profiles])
    return points[np.isfinite(points).all(1)]


def _per_axis(values: np.ndarray) -> float | tuple[float, ...]:
    return float(values[0]) if len(values) == 1 else tuple(values.tolist())


def lie_within(data: Observations, ends: np.ndarray) -> bool:
    """Whether all positions do."""
    low, high = ends.T
    return bool((np.abs(_points(data.profiles) - (low + high) / 2) <= (high - low) * (0.5 + SLACK)).all())


def with_extent(data: Observations, ends: np.ndarray) -> Observations:
    """On the domain with these `ends` (dims, 2), which must hold every position."""
    if len(ends) != data.dims:
        raise InputError(
            f"grid.extent has {ends.size} numbers, but the data lie on a {('line', 'plane')[data.dims - 1]}."
        )
    if not lie_within(data, ends):
        points = _points(data.profiles)
        spans = " and ".join(f"{axis.min():.6g} to {axis.max():.6g}" for axis in points.T)
        domain = " and ".join(f"{low:.6g} to {high:.6g}" for low, high in ends)
        raise InputError(f"The positions run from {spans}, beyond the domain from {domain}. Check grid.extent.")
    return replace(data, origin=_per_axis(ends[:, 0]), period=_per_axis(ends[:, 1] - ends[:, 0]))


def place_readings(profiles: Sequence[Profile], lengths: tuple[float, ...] | None, where: str) -> Observations:
    """On a domain of these `lengths`, which readings cannot show."""
    if lengths is None:
        raise Question(f"{where} holds single readings, which do not show where the domain ends. {_HOW}")
    dims = max(len(lengths), *(profile.points.shape[1] for profile in profiles))
    nowhere = (np.full((len(p.x), dims), np.nan) if dims > 1 else p.x for p in profiles)
    placed = [p if p.points.shape[1] == dims else replace(p, x=x) for p, x in zip(profiles, nowhere, strict=True)]
    if any(np.isfinite(old.x).any() and old.x.shape != new.x.shape for old, new in zip(profiles, placed, strict=True)):
        raise InputError(f"{where} has positions along x alone, but the domain is a plane.")
    sides = np.broadcast_to(lengths, dims)
    points = _points(placed) if len(_points(placed)) else np.zeros((1, dims))
    origins = np.array(list(map(natural_origin, points.min(0), points.max(0), sides)))
    data = Observations(tuple(placed), "density", _per_axis(sides), _per_axis(origins))
    return with_extent(data, np.stack([origins, origins + sides], axis=1))


def shown_radius(profiles: Sequence[Profile]) -> float:
    """Half a step beyond the outermost position."""
    radii = np.unique(_points(profiles))
    return float(radii[-1] + np.median(np.diff(radii)) / 2)


def on_radius(data: Observations, geometry: str) -> Observations:
    """With x as the radius of a disc or a sphere."""
    if data.kind != "density" or data.dims > 1:
        what = "lie on a plane" if data.dims > 1 else f"are {data.kind}"
        raise InputError(
            f"grid.geometry={geometry} needs densities against the radius, and these data {what}. Count them in "
            "shells, divide each count by its shell's size, and set data.kind=density."
        )
    if (_points(data.profiles) < 0).any():
        raise InputError(f"On a {geometry}, x is the radius, but some positions are negative.")
    return replace(with_extent(data, np.array([[0, data.lengths[0]]])), geometry=geometry)


def shown_extent(profiles: Sequence[Profile]) -> np.ndarray:
    """Where the walls stand, for boundary conditions. Half a step would matter, so any doubt is a `Question`."""
    ends = [_shown_ends(np.unique(along)) for along in _points(profiles).T]
    if None in ends:
        raise Question(f"Boundary conditions hold at the domain's ends, and the positions do not show those. {_HOW}")
    return np.array(ends)


def _shown_ends(x: np.ndarray) -> tuple[float, float] | None:
    """Positions begin on a wall at 0 or half a step from it. Those around 0 end at, or half a step from, a round
    number.
    """
    low, high, half_step = float(x[0]), float(x[-1]), float(np.ptp(x)) / (len(x) - 1) / 2
    slack = half_step / 20
    if abs(low) < slack:
        return 0.0, high
    if find_lattice(x) is None:
        return None
    if abs(low - half_step) < slack:
        return 0.0, high + half_step
    round_ends = [end for end in (high, high + half_step) if abs(float(f"{end:.1g}") - end) < slack]
    return (-round_ends[0], round_ends[0]) if abs(low + high) < slack and len(round_ends) == 1 else None
