"""Gather the profiles of several tables, with what was noted on each."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from upde.data.layouts.columns import TableProfiles
from upde.data.layouts.rows import MIN_POINTS
from upde.data.observations import Profile
from upde.data.table import Table
from upde.errors import InputError


def _stems(found: list[Table]) -> list[str]:
    """The shortest kind of name that tells the files apart."""
    sources = [table.source for table in found]
    paths = [Path(source) for source in sources]
    choices = ([table.part for table in found], [p.stem for p in paths], [f"{p.parent.name}/{p.stem}" for p in paths])
    return next((names for names in choices if len(set(names) - {""}) == len(paths)), sources)


def file_notes(found: list[Table], layouts: list[TableProfiles]) -> list[str]:
    """How the first file was read, and where the others differed."""
    notes = [*found[0].notes, *layouts[0].notes]
    differing = [
        f"{table.source}: {note}"
        for table, layout in zip(found[1:], layouts[1:], strict=True)
        for note in (*table.notes[1:], *layout.notes)
        if note not in notes
    ]
    if more := len(found) - 1:
        notes.append(f"{more:,} more file{'s were' if more > 1 else ' was'} read likewise.")
    return notes + differing[:10] + [f"{len(differing) - 10:,} more such notes are not shown."] * (len(differing) > 10)


def gather_profiles(found: list[Table], layouts: list[TableProfiles]) -> list[Profile]:
    """The profiles of all files, under distinct names."""
    profiles = []
    seen = Counter[str]()
    for stem, layout in zip(_stems(found), layouts, strict=True):
        for profile in layout.profiles:
            name = (
                profile.name if len(layouts) == 1 else stem if len(layout.profiles) == 1 else f"{stem}: {profile.name}"
            )
            seen[name] += 1
            series = (
                profile.series if profile.series is None or len(layouts) == 1 else f"{stem} {profile.series}".strip()
            )
            profiles.append(replace(profile, name=name if seen[name] == 1 else f"{name} ({seen[name]})", series=series))
    for profile in (entry for entry in profiles if entry.times is None):  # A snapshot may hold few individuals.
        if (count := len(profile.x) if profile.y is None else int(np.isfinite(profile.y).sum())) < MIN_POINTS:
            raise InputError(f"The profile {profile.name!r} has {count} values, but needs at least {MIN_POINTS}.")
    _require_values(profiles)
    return profiles


def _require_values(profiles: list[Profile]) -> None:
    """Refuse a profile of zeros, unless it may be a species that is absent at one time or from one state."""
    filled = [profile for profile in profiles if not profile.is_zero]
    series = {profile.series for profile in filled} - {None}
    columns = {profile.column for profile in filled}
    for profile in profiles:
        if profile.is_zero and profile.series not in series and not (len(columns) > 1 and profile.column in columns):
            raise profile.refusal_of_zeros()


def copies(profiles: tuple[Profile, ...]) -> list[str]:
    """A warning if profiles repeat others value for value. A uniform one may well, and so may a settled series."""
    first: dict[tuple, str] = {}
    pairs = []
    for profile in profiles:
        if profile.y is None or np.ptp(profile.y) > 0:
            key = (profile.time, hash(profile.x.tobytes()), None if profile.y is None else hash(profile.y.tobytes()))
            if first.setdefault(key, profile.name) != profile.name:
                pairs.append(f"{profile.name!r} of {first[key]!r}")
    subject = "1 profile is a copy" if len(pairs) == 1 else f"{len(pairs):,} profiles are copies"
    return [
        f"{subject}: {', '.join(pairs[:6])}{', …' * (len(pairs) > 6)}. Copies count as replicates, which makes the "
        "bands of noisy data too narrow. Leave them out with data.ignore or data.where."
    ] * bool(pairs)
