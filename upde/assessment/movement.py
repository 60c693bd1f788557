"""What a fit says about how tracked individuals move, as plain numbers and text."""

from dataclasses import dataclass, field

import numpy as np

from upde.assessment.answers import Range
from upde.text import printable_repr


@dataclass(frozen=True)
class LagCurve:
    """A statistic of the tracks at some `times` apart: `observed` with its standard `error`, and `expected`.

    What is expected follows from the fitted D, persistence, drift and localisation error, without forces or walls.
    """

    times: np.ndarray
    observed: np.ndarray
    error: np.ndarray
    expected: np.ndarray


@printable_repr
@dataclass(frozen=True)
class Movement:
    """How the individuals of one `type` move under one `condition`. Each is empty unless the data have several.

    Their D is the fit's scalar with the name `rate`. A `persistence` time of 0 was not detected, and its interval then
    ends at the upper limit. The `speed` is the root mean square of the velocity about the drift, which is √(dD/τ) in d
    dimensions, so a random walk without persistence has none. The `drift` has an entry for each axis, and `drifts` says
    whether it is detected. Intervals hold 95%, and what the user gave has none.
    """

    type: str
    condition: str
    frame_interval: float
    rate: str
    persistence: float
    persistence_interval: Range | None
    speed: float | None
    speed_interval: Range | None
    drift: tuple[float, ...]
    drift_interval: tuple[Range, ...] | None
    drifts: bool
    squared_displacement: LagCurve = field(repr=False, compare=False)
    velocity_correlation: LagCurve = field(repr=False, compare=False)


@printable_repr
@dataclass(frozen=True)
class Asymmetry:
    """What the first of two `types` feels from the second, less what the second feels from the first, in kT.

    That `difference` is clearest at this `distance`, where it has the 95% `interval`. If it is `detected`, the two
    directions differ.
    """

    types: tuple[str, str]
    detected: bool
    distance: float
    difference: float
    interval: Range
