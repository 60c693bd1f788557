"""What more of the same experiment would bring: further replicates, or a later snapshot of each series."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from upde.assessment.answers import Suggestion
from upde.assessment.estimates import Estimate
from upde.assessment.text.quantities import moment, symbol
from upde.assessment.trust.linearised import Linearised
from upde.bayes.gaussian import cholesky
from upde.data import Observations
from upde.losses.series import later_curvature
from upde.parameters.layout import Layout
from upde.parameters.unknowns import LearnedFunction, PositiveScalar

LATER = 0.5
"""The later snapshot on offer extends the experiment by this share of its duration."""


def repeats(local: Linearised, data: Observations, functions: Mapping[str, Estimate]) -> tuple[Suggestion, ...]:
    """Best first, by the linearised posterior. Each is assumed to be measured like the data."""
    factor, targets = local.prior.factor, dict(_targets(local, functions))
    present = factor.T @ local.information.matrix @ factor

    def widths(information: Tensor) -> Tensor:
        lower = cholesky(information)
        return torch.stack(
            [torch.linalg.solve_triangular(lower, slopes, upper=False).norm() for slopes in targets.values()]
        )

    found, before = [], widths(present)
    for description, added in (*_replicates(local), *_later_snapshot(local, data)):
        narrowing = (1 - widths(present + added) / before).nan_to_num().clamp_min(0)
        found.append(Suggestion(description, dict(zip(targets, narrowing.tolist(), strict=True))))
    return tuple(sorted(found, key=lambda experiment: -experiment.gain))


def _targets(local: Linearised, functions: Mapping[str, Estimate]) -> Iterator[tuple[str, Tensor]]:
    """What is reported, by name, with its derivatives (white coordinates, numbers)."""
    for place, unknown in enumerate(local.likelihood.layout.terms):
        changes = local.prior.factor[local.rows(place)].T @ local.directions[place][0]
        if isinstance(unknown, LearnedFunction):
            curves, estimate = unknown.term.centre(unknown.by_copy(changes)), functions[unknown.name]
            if estimate.axis == "state":  # Its nodes are the points of its estimate, and only some are judged.
                curves = curves[..., torch.from_numpy(estimate.judged)]
            yield f"the band of {unknown.name}", curves.flatten(1)
        elif isinstance(unknown, PositiveScalar) and unknown.size > 1:
            yield f"the interval for the ratio of {symbol(unknown.name)}", changes[:, 1:] - changes[:, :1]
        elif unknown.name not in local.likelihood.layout.carried:
            yield f"the interval of {symbol(unknown.name)}", changes


def _replicates(local: Linearised) -> Iterator[tuple[str, Tensor]]:
    """As many again as there are: of everything, and of each condition alone."""
    layout, factor = local.likelihood.layout, local.prior.factor
    gains = [factor.T @ information.matrix @ factor for information in local.by_condition]
    yield f"Repeat the whole experiment, with {_counted(layout, None)}", torch.stack(gains).sum(0)
    for place, gain in enumerate(gains if len(gains) > 1 else ()):
        yield f"Add {_counted(layout, place)} under {layout.conditions.names[place]}", gain


def _counted(layout: Layout, place: int | None) -> str:
    """The series and steady profiles of one condition, or of all."""
    states = set(range(layout.state_count) if place is None else layout.conditions.states(place).tolist())
    series = [one.states for one in layout.series if one.states.start in states]
    count = len(states) - sum(span.stop - span.start - 1 for span in series)
    return f"{count} more replicate{'s' * (count > 1)}"


def _later_snapshot(local: Linearised, data: Observations) -> Iterator[tuple[str, Tensor]]:
    if series := local.likelihood.layout.series:
        longest = max(one.times[-1] - one.times[0] for one in series)
        time = max(one.times[-1] for one in series) + LATER * longest
        curvature, factor = later_curvature(local.likelihood, local.values, local.directions, time), local.prior.factor
        if curvature.isfinite().all():
            yield f"Measure each series once more, at {moment(data, time)}", factor.T @ curvature @ factor
