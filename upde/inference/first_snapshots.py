"""Where time series begin: at a learned state, or at their first snapshots as measured."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from upde.data import Observations
from upde.data.gridding import as_given
from upde.data.instrument import hides_density
from upde.data.series import find_series
from upde.inference.smoothing import Smoothed
from upde.measurement.channels import Channel
from upde.measurement.links import link_of
from upde.models import Model
from upde.parameters.initial import LEAST_SHARE

LEAST_CORRELATION, LEAST_DEVIATIONS = 0.12, 3.0
"""Roughness persists if its correlation is above what smoothing leaves behind, and plainly no accident."""

STEEP, OUTLYING = 1.0, 3.0
"""In standard deviations: the rise from point to point that makes an edge, and the most that one residual counts."""


def with_chosen_initial(model: Model, data: Observations, smoothed: Smoothed) -> Observations:
    """With `first` or `learn` in the place of `auto`.

    If a snapshot's roughness shows again in the next, it is no error of measuring, but where the individuals were. A
    learned state would smooth it away, and the laws would be bent to bring it back.
    """
    if data.initial != "auto" or not data.timed:
        return data
    implicit = model.has("transport") or (model.positive and model.posing is not None)
    can_start = implicit and not model.unit_mass  # Spectral steps and logarithms need smooth states.
    negative = data.kind == "density" and any(profile.without_outliers().values.min() < 0 for profile in data.profiles)
    if not can_start or hides_density(data) or negative:
        return replace(data, initial="learn")
    correlation, deviations = _persistence(smoothed)
    if not (correlation > LEAST_CORRELATION and deviations > LEAST_DEVIATIONS):
        return replace(data, initial="learn", notes=(*data.notes, "Each series starts from a learned, smooth state."))
    note = (
        f"Each series starts from its first snapshot, as the snapshots' roughness persists (correlation "
        f"{correlation:.2f}). data.initial=learn would take it for noise."
    )
    return replace(data, initial="first", notes=(*data.notes, note))


def _persistence(smoothed: Smoothed) -> tuple[float, float]:
    """The residuals' correlation from each snapshot to the next, and its size in standard errors."""
    earlier, later = torch.cat(
        [_successive(channel, smoothed) for channel in smoothed.channels if channel.times], dim=1
    )
    products = earlier * later
    return float(products.sum() / (earlier.norm() * later.norm())), float(products.sum() / products.norm())


def _successive(channel: Channel, smoothed: Smoothed) -> Tensor:
    """Standardised residuals (2, count) of the same points in successive snapshots, where both are on level ground.

    At an edge, smoothing leaves the same error in each.
    """
    mean = channel.mean(smoothed.level[channel.states])
    score = channel.noise.score(channel.y, mean)
    level_ground = torch.gradient(mean, dim=-1)[0].abs() * score.weight < STEEP
    residuals = torch.where(level_ground & (channel.y > 0), score.residual.clamp(-OUTLYING, OUTLYING), torch.nan)
    residuals = residuals.reshape(
        -1, len(channel.times), residuals.numel() // (channel.states.stop - channel.states.start)
    )
    pairs = torch.stack([residuals[:, :-1], residuals[:, 1:]]).flatten(1)
    return pairs[:, pairs.isfinite().all(0)]


def with_first_snapshots(model: Model, data: Observations, smoothed: Smoothed) -> Smoothed:
    """With the levels that the data hold fixed as they were measured."""
    if data.initial != "first":
        return smoothed
    states = [series.states.start for series in find_series(data, model.components)]
    level = smoothed.level.clone()
    level[states] = link_of(model).level(_amounts(model, data, states)).view(len(states), -1)
    return replace(smoothed, level=level)


def _amounts(model: Model, data: Observations, states: list[int]) -> Tensor:
    places = np.arange(len(data)).reshape(-1, model.components)[states].ravel()
    amounts = as_given(replace(data, profiles=tuple(data.profiles[place] for place in places)), model.grid).flatten(1)
    model.require_states(amounts, "Under data.initial=first, each first snapshot")
    return amounts.maximum(LEAST_SHARE * amounts.amax(-1, keepdim=True)) if model.unit_mass else amounts
