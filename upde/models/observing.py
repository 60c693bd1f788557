"""Match the data's columns to what a posed model observes, and arrange them as snapshots or as readings."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from upde.data import Observations
from upde.data.observations import Profile
from upde.data.series import series_by_column
from upde.data.species import by_species, species_of
from upde.errors import InputError
from upde.expressions.meaning import Node, species_node
from upde.expressions.posing import Posing
from upde.expressions.specification import Specification
from upde.models.base import Model

MAX_READINGS = 200_000
"""Each has a row in the Jacobian, which then takes some hundred megabytes."""


def arrange_posed(posing: Posing, data: Observations) -> Observations:
    """Snapshots that show every species stay snapshots. Any other series becomes readings, with one profile for each
    column. Each profile's `column` is then the name of what it measures.
    """
    specification = posing.specification
    species = specification.species
    names = [_name_of(profile, specification) for profile in data.profiles]
    measured = {name: posing.measured_by(name) for name in names if name is not None}
    direct = {name: node.name for name, node in measured.items() if node.operator == "species"}
    hidden = [name for name in species if name not in direct.values()]
    unnamed = list(dict.fromkeys(p.column or p.name for p, name in zip(data.profiles, names, strict=True) if not name))
    begins_as_stated = bool(specification.initial) and data.moving
    in_turn = len(unnamed) >= len(hidden) > 0 and not (specification.observe or begins_as_stated or data.of_readings)
    if unnamed and not in_turn:
        known = ", ".join([*specification.observe, *species])
        raise InputError(
            f"The column {unnamed[0]!r} measures nothing that the equation names: {known}. Say what it measures under "
            "observe, or leave it out with data.ignore."
        )
    shows_each_once = not hidden and len(measured) == len(species)
    if in_turn or (shows_each_once and not (begins_as_stated or data.of_readings)):
        return _as_snapshots(data, species, [direct.get(name or "") for name in names], specification.observe)
    _require_readable(data, hidden)
    for name in hidden:
        if name not in specification.initial:
            span = specification.rates.get(name, species_node(name)).span
            reason = f"No column shows {name} itself, so it needs a first state, such as initial: {{{name}: 0}}."
            raise span._replace(key=f"rates.{name}").error(reason)
    return _as_readings(posing, data, [name or "" for name in names], hidden)


def _name_of(profile: Profile, specification: Specification) -> str | None:
    """Its entry under `observe`, or its species. Beside a lone species, an entry that no column has is a slip."""
    observe, species = specification.observe, specification.species
    titled = replace(profile, name=profile.column or profile.name)
    name = species_of(titled, list(observe)) or species_of(profile, species)
    return species[0] if name is None and len(species) == 1 and not observe else name


def _as_snapshots(
    data: Observations, species: Sequence[str], shown: Sequence[str | None], observe: Mapping[str, Node]
) -> Observations:
    if len(species) == 1:
        return series_by_column(data)
    if observe:
        data = replace(
            data, profiles=tuple(replace(p, column=name or "") for p, name in zip(data.profiles, shown, strict=True))
        )
    return by_species(species, data)


def _require_readable(data: Observations, hidden: Sequence[str]) -> None:
    if data.kind not in ("density", "counts"):
        raise InputError(f"These data are {data.kind}. Under initial or observe, or beside a hidden species, bin them.")
    if not data.of_readings and any(profile.time is None for profile in data.profiles):
        lacking = f"No column shows {hidden[0]} itself" if hidden else "Some columns are no species"
        reason = (
            "Steady profiles cannot be fitted beside series that begin at `initial`." if data.timed else lacking + "."
        )
        raise InputError(f"{reason} A fit to steady states needs one profile of each species. Do the data have a time?")
    if data.instrument_keys:
        raise InputError(
            f"{data.instrument_keys[0]} needs snapshots of every species. Write a background under observe."
        )
    if (count := sum(len(profile.x) for profile in data.profiles)) > MAX_READINGS:
        raise InputError(
            f"The data hold {count:,} readings, and the limit is {MAX_READINGS:,}. Thin them with data.every."
        )


def _as_readings(posing: Posing, data: Observations, names: Sequence[str], hidden: Sequence[str]) -> Observations:
    """Where several columns measure the same, as replicates do, the nth of each makes a series."""
    pieces: dict[str, dict[str, dict[str, list[Profile]]]] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for profile, name in zip(data.profiles, names, strict=True):
        pieces[profile.series or ""][name][profile.column].append(profile)
    order = list(dict.fromkeys(names))
    if len(pieces) > 1 and sum(map(len, pieces.values())) == len(order):  # Each file has other columns of one series.
        pieces = {"": {name: columns for by_name in pieces.values() for name, columns in by_name.items()}}
    profiles = []
    for series, by_name in pieces.items():
        counts = [len(by_name.get(name, ())) for name in order]
        if min(counts) < max(counts):
            raise InputError(
                f"The series {series!r} lacks a column for {order[int(np.argmin(counts))]}, which others have."
            )
        for columns in zip(*(by_name[name].items() for name in order), strict=True):
            label = series if counts[0] == 1 else f"{series} {columns[0][0]}".strip()
            profiles += [_merge(posing, name, label, *column) for name, column in zip(order, columns, strict=True)]
    first = min(float(profile.frame_times[0]) for profile in profiles)
    if posing.specification.initial and first < 0:
        raise InputError(f"The equation's first state holds at t = 0, but the data begin at t = {first:g}.")
    notes = [
        f"{name} measures {posing.measured_by(name).span.text}."
        for name in order
        if name in posing.specification.observe
    ]
    notes += [f"No column shows {' or '.join(hidden)} itself."] * bool(hidden)
    return replace(
        data, profiles=tuple(profiles), notes=(*data.notes, *(note for note in notes if note not in data.notes))
    )


def _merge(posing: Posing, name: str, series: str, title: str, parts: Sequence[Profile]) -> Profile:
    """One column of one series as a single profile."""

    def joined(arrays: Sequence[np.ndarray | None]) -> np.ndarray | None:
        return None if any(array is None for array in arrays) else np.concatenate(arrays)  # type: ignore[arg-type]

    times = joined([np.full(len(part.x), part.time) if part.times is None else part.times for part in parts])
    fields = {key: joined([getattr(part, key) for part in parts]) for key in ("x", "y", "sigma", "rows")}
    label = parts[0].name if parts[0].times is not None else f"{series}: {title}" if series else title
    merged = replace(parts[0], name=label, column=name, series=series, time=None, times=times, outliers=(), **fields)  # type: ignore[arg-type]
    if posing.measured_by(name).is_uniform:  # Beside profiles, such a value may be repeated in each row of its time.
        distinct = np.unique(np.stack([merged.frame_times, merged.values]), axis=1, return_index=True)[1]
        merged = merged.at(np.sort(distinct)) if np.isfinite(merged.x).any() else merged
        return replace(merged, x=np.full_like(merged.x, np.nan))
    if np.isnan(merged.x).any():
        example = f"observe: {{{name}: 'at({posing.specification.species[0]}, right)'}}"
        raise InputError(f"The column {title!r} has values without a position. Say where it was read, as in {example}.")
    return merged


def hidden_species(model: Model, data: Observations) -> list[str]:
    """Those that no column of some arranged readings shows by itself."""
    assert model.posing is not None
    shown = [model.posing.measured_by(profile.column) for profile in data.profiles]
    return [name for name in model.species_names if not any(n.operator == "species" and n.name == name for n in shown)]
