"""Tell which of a model's species each profile shows."""

import re
from collections.abc import Sequence
from dataclasses import replace

from upde.data import Observations, Profile
from upde.errors import InputError


def by_species(species: Sequence[str], data: Observations) -> Observations:
    """The data, with each state's profiles in a row and in the order of the `species`.

    A profile that is named after a species is that species, wherever it stands. The others take the remaining species
    in turn. A note says which is which.
    """
    named: dict[str | None, list[Profile]] = {name: [] for name in (*species, None)}
    for profile in data.profiles:
        named[species_of(profile, species)].append(profile)
    others = named.pop(None)
    remaining = [name for name in species if not named[name]]
    named |= {name: others[place :: len(remaining)] for place, name in enumerate(remaining)}

    states = list(zip(*named.values(), strict=False))
    complete = len(states) * len(species) == len(data)
    if not complete or any(len({(profile.time, profile.series) for profile in state}) > 1 for state in states):
        labels = ", ".join(list(dict.fromkeys(map(_label, data.profiles)))[:8])
        raise InputError(
            f"Each state needs one profile for each of {', '.join(species)}, but the data have: {labels}. "
            "Name the columns after the species, and choose them with data.column."
        )

    if remaining:
        pairs = ", ".join(f"{name} is {_label(profile)!r}" for name, profile in zip(species, states[0], strict=True))
        note = f"Profiles without a species' name are taken in turn: {pairs}."
    else:
        note = f"The columns are matched to the species by name: {', '.join(species)}."
    notes = data.notes if note in data.notes else (*data.notes, note)
    return replace(data, profiles=tuple(profile for state in states for profile in state), notes=notes)


def _label(profile: Profile) -> str:
    return profile.column or profile.name


def species_of(profile: Profile, species: Sequence[str]) -> str | None:
    """The only species whose name is that of the profile or of its column, or else their first or last word."""
    for is_named in (str.__eq__, _is_without_unit, _is_same_word, _is_outer_word):
        for label in (profile.name, profile.column):
            matches = [name for name in species if is_named(name, label)]
            if len(matches) == 1:
                return matches[0]
    return None


def _is_without_unit(name: str, label: str) -> bool:
    """As T1 is in "T1 (°C)"."""
    return name == re.sub(r"\s*[(\[].*", "", label)


def _is_same_word(name: str, label: str) -> bool:
    return name.casefold() == label.casefold()


def _is_outer_word(name: str, label: str) -> bool:
    """As u is in u2, u_day1 and "density of u", but not in uptake or in "signal (a.u.)"."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"[(\[].*", "", label.casefold()))
    return name.casefold() in words[:1] + words[-1:]
