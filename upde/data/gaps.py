"""Points without a value, and bins without a row."""

from dataclasses import replace

import numpy as np

from upde.data.limits import require_size
from upde.data.observations import Observations, Profile
from upde.errors import Question

ABSENT = ("zero", "unobserved")
"""What a bin without a row may mean."""


def without_gaps(data: Observations, absent: str | None, where: str) -> Observations:
    """Without the missing values, and with the bins that have no row taken as `absent` says.

    A tally of a data frame lists no empty bin. So unless some row has a 0, such bins are a `Question`.
    """
    if data.kind == "samples":
        return data
    profiles, notes = list(data.profiles), list(data.notes)
    if data.kind == "counts":
        shape = np.round(np.divide(data.lengths, data.bin_widths)).astype(int)
        if lacking := sum(max(shape.prod() - len(profile.x), 0) for profile in profiles):
            if absent is None and not any((profile.values == 0).any() for profile in profiles):
                raise Question(
                    f"{where}: some bins have no row. Did nothing fall in them (data.absent=zero), or were they not "
                    "observed (data.absent=unobserved)?",
                    {"absent": "unobserved"},
                )
            notes.append(
                f"Bins without a row are taken as {'empty' if absent == 'zero' else 'not observed'}: {lacking:,}."
            )
            if absent == "zero":
                require_size(where, cells=int(shape.prod()) * len(profiles))
                profiles = [_with_empty_bins(profile, data, shape) for profile in profiles]
    if missing := sum(int(np.isnan(profile.values).sum()) for profile in profiles):
        notes.append(f"{missing:,} missing value{'s are' if missing > 1 else ' is'} left out.")
    present = tuple(profile.at(np.isfinite(profile.values)) for profile in profiles)
    return replace(data, profiles=present, notes=tuple(notes))


def _with_empty_bins(profile: Profile, data: Observations, shape: np.ndarray) -> Profile:
    widths = np.array(data.bin_widths)
    first_centre = data.origins + (profile.points[0] - data.origins) % widths
    centres = first_centre + widths * np.indices(tuple(shape)).reshape(len(shape), -1).T
    places = np.ravel_multi_index(np.round((profile.points - first_centre) / widths).astype(int).T, shape, "wrap")
    counts, rows = np.zeros(len(centres)), np.zeros(len(centres), dtype=int)
    counts[places] = profile.values
    rows[places] = 0 if profile.rows is None else profile.rows
    return replace(profile, x=centres if data.dims > 1 else centres[:, 0], y=counts, rows=rows)
