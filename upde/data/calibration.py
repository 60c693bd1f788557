"""From pixels and frames to the units that the user or the file gives."""

from dataclasses import replace

from upde.data.formats.arrays import PIXELS
from upde.data.layouts.columns import TableProfiles
from upde.data.observations import Profile
from upde.data.table import Table
from upde.errors import InputError


def calibrated(
    table: Table, layout: TableProfiles, pixel: float | None, interval: float | None, *, sized: bool
) -> TableProfiles:
    """Positions times `pixel`, and times times `interval`. An image's own pixel counts unless the domain is `sized`."""
    if interval is not None and all(profile.time is None and profile.times is None for profile in layout.profiles):
        raise InputError(f"data.interval is the time between frames, but {table.source} holds no time series.")
    stated = pixel is None and not sized and table.pixel is not None
    pixel = table.pixel if stated else pixel
    interval = interval or table.interval
    if interval is not None:
        profiles = [_clocked(profile, interval) for profile in layout.profiles]
        layout = replace(
            layout, profiles=profiles, time_name="t", notes=[*layout.notes, f"A frame lasts {interval:g}."]
        )
    if pixel is None:
        return layout
    bare = not layout.positions or layout.positions[0].name == PIXELS[0]
    if bare and sized:
        raise InputError(f"data.pixel and data.period both give the size of {table.source}. Leave out one of them.")
    unit = f" ({table.unit})" * stated
    axes = [replace(column, name=name + unit) for column, name in zip(layout.positions, "xy", strict=False)]
    note = f"A pixel measures {pixel:g}{unit}.{' data.pixel overrides that.' * stated}"
    profiles = layout.profiles if bare else [_scaled(profile, pixel) for profile in layout.profiles]
    return replace(
        layout, profiles=profiles, positions=axes, notes=[*layout.notes, note], pixel=pixel if bare else None
    )


def _clocked(profile: Profile, interval: float) -> Profile:
    time = None if profile.time is None else profile.time * interval
    return replace(profile, time=time, times=None if profile.times is None else profile.times * interval)


def _scaled(profile: Profile, pixel: float) -> Profile:
    return replace(profile, x=profile.x * pixel, potential=profile.potential and _scaled(profile.potential, pixel))
