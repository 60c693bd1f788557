"""`read`: from a user's file or array to observations."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from upde.data.domain import place_curves, place_images, place_samples
from upde.data.formats.arrays import PIXELS
from upde.data.layouts.columns import Choices, Layout, interpret
from upde.data.layouts.rows import MIN_POINTS, require_few_profiles
from upde.data.observations import BOUNDARIES, INITIALS, KINDS, Observations, Profile
from upde.data.optics import with_optics
from upde.data.potentials import require_gapless
from upde.data.sources import tables
from upde.data.table import Table
from upde.errors import InputError, require_choice, require_count, require_positive


def read(
    source: Any,
    *,
    period: float | Sequence[float] | None = None,
    kind: str | None = None,
    x: str | None = None,
    column: str | Sequence[str] | None = None,
    group: str | None = None,
    condition: str | None = None,
    sheet: str | None = None,
    kappa: float | Sequence[float] | None = None,
    sigma: float | None = None,
    mass: str | None = None,
    decimal: str | None = None,
    time: str | None = None,
    boundary: str = "periodic",
    dims: int | None = None,
    reference: str | float | None = None,
    initial: str = "auto",
    width: float | None = None,
    background: float | str = "auto",
    blur: float | str = 0.0,
    potential: str | Sequence[str] | None = None,
) -> Observations:
    """Read profiles from a path, a glob, a list of paths, an array, a dict of columns or a data frame.

    The options are the command line's `data.*` keys, with `grid.boundary` and `grid.dims`. They are needed only where
    the data are ambiguous. Then, and for a bad cell, this raises `InputError`. Print the result to see how it was read.
    """
    for name, value, allowed in (
        ("kind", kind, KINDS),
        ("mass", mass, ("same", "relative")),
        ("initial", initial, INITIALS),
        ("decimal", decimal, ("point", "comma")),
    ):
        if value is not None:
            require_choice(f"data.{name}", value, allowed)
    require_choice("grid.boundary", boundary, BOUNDARIES)
    lengths = None if period is None else tuple(np.ravel(np.array(period, dtype=object)).tolist())
    for name, number in (*(("period", length) for length in lengths or ()), ("sigma", sigma), ("width", width)):
        if number is not None:
            require_positive(f"data.{name}", number)
    if dims is not None:
        require_count("grid.dims", dims, 1, 2)
    dims = dims or (2 if lengths and len(lengths) > 1 else None)
    found = tables(source, sheet, {"point": ".", "comma": ",", None: None}[decimal], dims)
    layouts = [interpret(table, Choices(kind, x, column, group, condition, time, dims, potential)) for table in found]
    forms = [(layout.kind, layout.profiles[0].x.ndim, len(layout.positions)) for layout in layouts]
    if other := next((table for table, form in zip(found, forms, strict=True) if form != forms[0]), None):
        raise InputError(
            f"{found[0].source} and {other.source} hold different kinds of data. Set data.kind, or fit them separately."
        )
    where = found[0].source if len(found) == 1 else f"The set of {len(found)} files"
    profiles = _gathered(_stems([table.source for table in found]), layouts)
    notes = _file_notes(found, layouts)
    positions = layouts[0].positions
    if lengths is None and positions and positions[0].clock:
        lengths = (24.0,)
        notes.append("Clock times are read as hours.")
    data = _placed(profiles, layouts[0], lengths, boundary == "walls", where)
    profiles = _with_known(_with_potentials(data, layouts[0], boundary, where), data.kind, kappa, sigma)
    names = tuple(column.name or default for column, default in zip(positions, "xy", strict=False))
    data = replace(
        data,
        profiles=tuple(profiles),
        mass=mass,
        boundary=boundary,
        axis_names=names or ("x", "y")[: data.dims],
        reference=None if reference is None else str(reference),
        time_name=layouts[0].time_name,
        initial=initial,
        width=None if width is None else float(width),
    )
    _require_applicable(data)
    data = with_optics(data, background, blur)
    return replace(data, notes=(*notes, *_description(data)))


def _require_applicable(data: Observations) -> None:
    if data.initial == "first" and not data.timed:
        raise InputError(
            "data.initial=first starts each time series from its first snapshot, and these data have none."
        )
    if data.width is not None and (data.kind == "density" or data.dims > 1):
        raise InputError(
            "data.width turns counts or samples along a line into densities per area. "
            f"These data are {'on a plane' if data.dims > 1 else 'densities already, and keep their unit'}."
        )


def _placed(
    profiles: list[Profile], layout: Layout, lengths: tuple[float, ...] | None, walls: bool, where: str
) -> Observations:
    dims = profiles[0].x.ndim
    if lengths is not None:
        if len(lengths) not in (1, dims):
            raise InputError(f"data.period needs one number, or one for each of the data's {dims} axes.")
        lengths = tuple(map(float, lengths)) * (dims // len(lengths))
    if layout.kind == "samples":
        return place_samples(profiles, lengths, walls, where)
    if not layout.positions or layout.positions[0].name == PIXELS[0]:
        if lengths is None:
            raise InputError(f"{where} has no positions. Add them, or set data.period to spread the values evenly.")
        profiles = [replace(p, x=(p.x + 0.5 * walls) * lengths / (p.x.max(0) + 1)) for p in profiles]
    if dims > 1:
        return place_images(profiles, layout.kind, lengths, walls, where)
    return place_curves(profiles, layout.kind, lengths[0] if lengths else None, walls, where)


def _with_potentials(data: Observations, layout: Layout, boundary: str, where: str) -> list[Profile]:
    """The profiles, with their potentials placed on the domain as they are themselves."""
    given = [profile.potential for profile in data.profiles if profile.potential is not None]
    if not given:
        return list(data.profiles)
    placed = _placed(given, replace(layout, kind="density"), data.lengths, boundary == "walls", where).profiles
    for potential in placed:
        require_gapless(potential, replace(data, boundary=boundary))
    return [replace(profile, potential=own) for profile, own in zip(data.profiles, placed, strict=True)]


def _description(data: Observations) -> list[str]:
    count, sizes = len(data), sorted({len(profile.x) for profile in data.profiles})
    size = f"{sizes[0]:,}" if len(sizes) == 1 else f"{sizes[0]:,} to {sizes[-1]:,}"
    what = {
        "density": "densities at {} points",
        "counts": "counts in {} bins, centred on x",
        "samples": "{} raw samples",
    }
    names = "; ".join(data.names[:6]) + "; …" * (count > 6)
    notes = [f"{count:,} profile{'s' * (count > 1)} ({names}) of {what[data.kind].format(size)}.", *data.notes]
    if series := {profile.series for profile in data.profiles if profile.time is not None}:
        steady = sum(profile.time is None for profile in data.profiles)
        columns = len({profile.column for profile in data.profiles})
        each = f" of {columns} columns" * (
            len({(own.series, own.column) for own in data.profiles}) > len(series) + steady
        )
        notes.append(
            f"{count - steady} of them are snapshots in {len(series)} time series{each}, and {steady} are steady."
        )
    if data.width is not None:
        notes.append(f"Densities are per area, in a channel of width {data.width:g}.")
    for name, low, length in zip(data.axis_names, data.origins, data.lengths, strict=True):
        along = f" along {name}" * (data.dims > 1)
        if data.boundary == "walls":
            notes.append(f"The boundary is walls{along}, at {low:.6g} and {low + length:.6g}.")
        else:
            notes.append(f"The boundary is assumed periodic{along}: {low + length:.6g} is the same place as {low:.6g}.")
    return notes


def _stems(sources: list[str]) -> list[str]:
    """The shortest kind of name that tells the files apart."""
    paths = [Path(source) for source in sources]
    choices = ([p.stem for p in paths], [f"{p.parent.name}/{p.stem}" for p in paths])
    return next((names for names in choices if len(set(names)) == len(paths)), sources)


def _file_notes(found: list[Table], layouts: list[Layout]) -> list[str]:
    """How the first file was read, and where the others differed."""
    notes = [*found[0].notes, *layouts[0].notes]
    own = [
        f"{table.source}: {note}"
        for table, layout in zip(found[1:], layouts[1:], strict=True)
        for note in (*table.notes[1:], *layout.notes)
        if note not in notes
    ]
    if more := len(found) - 1:
        notes.append(f"{more:,} more file{'s were' if more > 1 else ' was'} read likewise.")
    return notes + own[:10] + [f"{len(own) - 10:,} more such notes are not shown."] * (len(own) > 10)


def _gathered(stems: list[str], layouts: list[Layout]) -> list[Profile]:
    """The profiles of all files, under distinct names."""
    profiles, seen = [], Counter[str]()
    for stem, layout in zip(stems, layouts, strict=True):
        for profile in layout.profiles:
            name = (
                profile.name if len(layouts) == 1 else stem if len(layout.profiles) == 1 else f"{stem}: {profile.name}"
            )
            seen[name] += 1
            series = (
                profile.series if profile.series is None or len(layouts) == 1 else f"{stem} {profile.series}".strip()
            )
            profiles.append(replace(profile, name=name if seen[name] == 1 else f"{name} ({seen[name]})", series=series))
    require_few_profiles(len(profiles))
    for profile in profiles:
        if (count := len(profile.x) if profile.y is None else int(np.isfinite(profile.y).sum())) < MIN_POINTS:
            raise InputError(f"The profile {profile.name!r} has {count} values, but needs at least {MIN_POINTS}.")
        if profile.y is not None and not np.nansum(np.abs(profile.y)) > 0:
            raise InputError(f"The profile {profile.name!r} is empty or all zero. Leave it out with data.column.")
    return profiles


def _with_known(
    profiles: list[Profile], kind: str, kappa: float | Sequence[float] | None, sigma: float | None
) -> list[Profile]:
    if sigma is not None:
        if kind != "density":
            raise InputError(f"data.sigma is the noise of measured densities, but the data are {kind}.")
        profiles = [replace(profile, sigma=np.full(len(profile.x), float(sigma))) for profile in profiles]
    if kappa is not None:
        values = np.ravel(np.array(kappa, dtype=object)).tolist() * (len(profiles) if isinstance(kappa, Real) else 1)
        if len(values) != len(profiles) or not all(isinstance(v, Real) and 0 <= float(v) < np.inf for v in values):
            raise InputError(f"data.kappa needs {len(profiles)} numbers that are not negative, one for each profile.")
        profiles = [replace(p, known={**p.known, "kappa": float(v)}) for p, v in zip(profiles, values, strict=True)]
    if len({(tuple(profile.known), profile.sigma is None) for profile in profiles}) > 1:
        raise InputError("Some files have a kappa or sigma column and others do not. Give it in all of them, or none.")
    return profiles
