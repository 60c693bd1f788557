"""`read`: from a user's file or array to observations."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from upde.data import axis
from upde.data.layout import Choices, Layout, interpret
from upde.data.observations import KINDS, Observations, Profile
from upde.data.sources import tables
from upde.errors import InputError, require_choice, require_positive

MAX_PROFILES = 5_000
MIN_POINTS = 4


def read(
    source: Any,
    *,
    period: float | None = None,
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
) -> Observations:
    """Read profiles from a path, a glob, a list of paths, an array, a dict of columns or a data frame.

    The options are the command line's `data.*` keys, and are needed only where the data are ambiguous. Then, and for
    a bad cell, this raises `InputError`. Print the result to see how it was read.
    """
    for name, value, allowed in (
        ("kind", kind, KINDS),
        ("mass", mass, ("same", "relative")),
        ("decimal", decimal, ("point", "comma")),
    ):
        if value is not None:
            require_choice(f"data.{name}", value, allowed)
    for name, number in (("period", period), ("sigma", sigma)):
        if number is not None:
            require_positive(f"data.{name}", number)
    found = tables(source, sheet, {"point": ".", "comma": ",", None: None}[decimal])
    layouts = [interpret(table, Choices(kind, x, column, group, condition)) for table in found]
    if len({layout.kind for layout in layouts}) > 1:
        raise InputError("The files hold different kinds of data. Set data.kind, or fit them separately.")
    kind, where = layouts[0].kind, found[0].source if len(found) == 1 else f"The {len(found)} files"
    profiles = _gathered([Path(table.source).stem for table in found], layouts)
    notes = [*found[0].notes, *layouts[0].notes]
    if len(found) > 1:
        notes.append(f"{len(found) - 1} more files were read likewise.")

    position = layouts[0].position
    if period is None and position is not None and position.clock:
        period = 24.0
        notes.append("Clock times are read as hours.")
    if kind == "samples":
        data = _samples(profiles, period, where)
    else:
        if position is None:
            profiles = _evenly_placed(profiles, period, where)
        data = _curves(profiles, kind, period, where)
    profiles = _with_known(list(data.profiles), kind, kappa, sigma)

    sizes = sorted({len(profile.x) for profile in profiles})
    size = f"{sizes[0]:,}" if len(sizes) == 1 else f"{sizes[0]:,} to {sizes[-1]:,}"
    what = {
        "density": "densities at {} points",
        "counts": "counts in {} bins, centred on x",
        "samples": "{} raw samples",
    }
    names = ", ".join(profile.name for profile in profiles[:6]) + ", …" * (len(profiles) > 6)
    notes += [
        f"{len(profiles):,} profile{'s' * (len(profiles) > 1)} ({names}) of {what[kind].format(size)}.",
        *data.notes,
    ]
    notes.append(
        f"The boundary is assumed periodic: {data.origin + data.period:.6g} is the same place as {data.origin:.6g}."
    )
    x_name = position.name if position is not None and position.name else "x"
    return replace(data, profiles=tuple(profiles), mass=mass, x_name=x_name, notes=tuple(notes))


def _gathered(stems: list[str], layouts: list[Layout]) -> list[Profile]:
    """The profiles of all files, under distinct names."""
    profiles, seen = [], Counter[str]()
    for stem, layout in zip(stems, layouts, strict=True):
        for profile in layout.profiles:
            name = (
                profile.name if len(layouts) == 1 else stem if len(layout.profiles) == 1 else f"{stem}: {profile.name}"
            )
            seen[name] += 1
            profiles.append(replace(profile, name=name if seen[name] == 1 else f"{name} ({seen[name]})"))
    if len(profiles) > MAX_PROFILES:
        raise InputError(f"The data hold {len(profiles):,} profiles, and the limit is {MAX_PROFILES:,}.")
    for profile in profiles:
        if (count := len(profile.x) if profile.y is None else int(np.isfinite(profile.y).sum())) < MIN_POINTS:
            raise InputError(f"The profile {profile.name!r} has {count} values, but needs at least {MIN_POINTS}.")
        if profile.y is not None and not np.nansum(profile.y) > 0:
            raise InputError(
                f"The profile {profile.name!r} has no positive total, so it is not a density. Leave it out with data.column."
            )
    return profiles


def _samples(profiles: list[Profile], period: float | None, where: str) -> Observations:
    low, high = min(float(p.x[0]) for p in profiles), max(float(p.x[-1]) for p in profiles)
    if period is None:
        raise InputError(
            f"{where} holds raw samples from {low:.6g} to {high:.6g}, which do not give the period. Set data.period: "
            "360 for degrees, 6.283185307 for radians, 24 for hours."
        )
    warnings = axis.check_span(low, high, period, where)
    origin = axis.natural_origin(low, high, period)
    wrapped = [
        replace(
            p, x=np.sort(np.where((p.x < origin) | (p.x >= origin + period), (p.x - origin) % period + origin, p.x))
        )
        for p in profiles
    ]
    return Observations(tuple(wrapped), "samples", float(period), origin, warnings=tuple(warnings))


def _evenly_placed(profiles: list[Profile], period: float | None, where: str) -> list[Profile]:
    if period is None:
        raise InputError(f"{where} has no column of positions. Add one, or set data.period to spread the rows evenly.")
    return [replace(profile, x=profile.x * period / len(profile.x)) for profile in profiles]


def _curves(profiles: list[Profile], kind: str, period: float | None, where: str) -> Observations:
    cache = {p.x.tobytes(): p.x for p in profiles}
    lattices = {key: axis.find_lattice(x) for key, x in cache.items()}
    notes = []
    if period is None:
        widest = max(profiles, key=lambda profile: (np.ptp(profile.x), len(profile.x)))
        lattice = lattices[widest.x.tobytes()]
        if lattice is None:
            raise InputError(f"{where}: the positions are not evenly spaced, so they give no period. Set data.period.")
        alike = [p.values for p in profiles if len(p.x) == len(widest.x)]
        telling = [y for y in alike if y[0] != 0 and np.ptp(y) > 0 and kind == "density"]
        equal = bool(telling) and all(np.isclose(y[0], y[-1], rtol=1e-9, atol=0) for y in alike)
        period = axis.infer_period(lattice, equal, where)
        notes.append(f"The spacing of x gives the period {period:.6g}; data.period overrides it.")
    straight = [p if (own := lattices[p.x.tobytes()]) is None else axis.straighten(p, own, period) for p in profiles]
    low, high = min(float(p.x[0]) for p in straight), max(float(p.x[-1]) for p in straight)
    warnings = axis.check_span(low, high, period, where)
    repeated = [np.ptp(p.x) > period * (1 - 1e-6) for p in straight]
    if any(repeated):
        notes.append("The last position is the first one again, and counts once.")
    straight = [axis.merge_end(p, kind) if twice else p for p, twice in zip(straight, repeated, strict=True)]
    even = all(lattice is not None for lattice in lattices.values())
    steps = [float(np.diff(p.x).min()) for p in straight]
    if kind == "counts" and (not even or max(steps) > 1.05 * min(steps)):
        raise InputError(
            f"{where}: counts need bins of one width. Divide them by their widths, and use data.kind=density."
        )
    width = steps[0] if kind == "counts" else 0.0
    origin = low - width / 2 if even else axis.natural_origin(low, high, period)
    if missing := sum(int(np.isnan(p.values).sum()) for p in straight):
        notes.append(f"{missing:,} missing value{'s are' if missing > 1 else ' is'} left out.")
    present = [_without_gaps(p) for p in straight]
    if apart := [p.name for p in present if axis.ends_do_not_join(p.values)]:
        warnings.append(
            f"The two ends of {', '.join(map(repr, apart[:5]))} plainly do not join, but the domain is taken as periodic. "
            "If it is not, or the period is wrong, the fit will mislead."
        )
    return Observations(
        tuple(present), kind, float(period), origin, width, notes=tuple(notes), warnings=tuple(warnings)
    )


def _without_gaps(profile: Profile) -> Profile:
    keep = np.isfinite(profile.values)
    sigma = None if profile.sigma is None else profile.sigma[keep]
    return replace(profile, x=profile.x[keep], y=profile.values[keep], sigma=sigma)


def _with_known(
    profiles: list[Profile], kind: str, kappa: float | Sequence[float] | None, sigma: float | None
) -> list[Profile]:
    if sigma is not None:
        if kind != "density":
            raise InputError(f"data.sigma is the noise of measured densities, but the data are {kind}.")
        profiles = [replace(profile, sigma=np.full(len(profile.x), float(sigma))) for profile in profiles]
    if kappa is not None:
        values = [kappa] * len(profiles) if isinstance(kappa, int | float) else list(kappa)
        if len(values) != len(profiles) or not all(isinstance(v, Real) and 0 <= float(v) < np.inf for v in values):
            raise InputError(f"data.kappa needs {len(profiles)} numbers that are not negative, one for each profile.")
        profiles = [replace(p, known={**p.known, "kappa": float(v)}) for p, v in zip(profiles, values, strict=True)]
    if len({(tuple(profile.known), profile.sigma is None) for profile in profiles}) > 1:
        raise InputError("Some files have a kappa or sigma column and others do not. Give it in all of them, or none.")
    return profiles
