"""Where a path stands after one of its stages, and the form in which a checkpoints keeps that."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import Tensor

from upde.bayes.priors import Choice, Prior
from upde.grid import Grid
from upde.inference.checkpoints import Stored
from upde.inference.descent import Point
from upde.losses.likelihood import Likelihood, Shot
from upde.losses.stepping import StepPlan
from upde.measurement.channels import Channel
from upde.parameters.layout import Layout
from upde.parameters.parametrisations import JointParametrisation


@dataclass(frozen=True)
class Stand:
    """A point, the prior there, and the likelihood whose exact states continue the point's levels.

    `early_misfit` is that of the first whole trajectories, under the noise that the snapshots show without a model,
    which is the same for all paths.
    """

    point: Point
    prior: Prior
    likelihood: Likelihood
    early_misfit: float

    def own_choices(self, parametrisation: JointParametrisation) -> float:
        """The nats that its loss lacks to compare with that of a path that chose other first priors and noise."""
        if not self.likelihood.timed:
            return 0.0
        occam = sum(shot.occam for shot in self.likelihood.shots.values())
        return occam + self.likelihood.normaliser(parametrisation.values(self.point.c[None]))

    def stored(self) -> Stored:
        """Only what a fit changes. The rest is the same whenever the data and the model are."""
        return {
            "point": as_arrays(vars(self.point)),
            "choices": [tuple(choice) for choice in self.prior.choices],
            "anchor": self.likelihood.anchor.cpu().numpy(),
            "weight": self.likelihood.weight,
            "noises": [as_arrays(channel.noise.estimated) for channel in self.likelihood.channels],
            "shots": [_stored_shot(shot) for shot in self.likelihood.shots.values()],
            "early_misfit": self.early_misfit,
        }

    @classmethod
    def restored(cls, stored: Stored, layout: Layout, channels: Sequence[Channel], prior: Prior) -> "Stand":
        """With the data of these `channels`, and the candidates of this `prior`."""
        grid = layout.model.grid
        noises = (as_tensors(fields, grid) for fields in stored["noises"])
        channels = [replace(b, noise=replace(b.noise, **fields)) for b, fields in zip(channels, noises, strict=True)]
        series = [channel.series for channel in channels if channel.series is not None]
        shots = {key: _restored_shot(shot, grid) for key, shot in zip(series, stored["shots"], strict=True)}
        return cls(
            Point(**as_tensors(stored["point"], grid)),
            replace(prior, choices=tuple(Choice(*choice) for choice in stored["choices"])),
            Likelihood(layout, channels, grid.tensor(stored["anchor"]), shots, stored["weight"]),
            stored["early_misfit"],
        )


def as_arrays(fields: Stored) -> dict[str, Any]:
    """With an array for each tensor."""
    return {name: field.cpu().numpy() if isinstance(field, Tensor) else field for name, field in fields.items()}


def as_tensors(fields: Stored, grid: Grid) -> dict[str, Any]:
    """The inverse of `as_arrays`."""
    return {name: field if isinstance(field, int | float) else grid.tensor(field) for name, field in fields.items()}


def _stored_shot(shot: Shot) -> Stored:
    assert shot.restarts is None  # Multiple shooting ends within a stage.
    priors = as_arrays({"widths": shot.widths, "occam": shot.occam, "freedom": shot.freedom})
    return {"stepping": asdict(shot.stepping), "priors": priors}


def _restored_shot(stored: Stored, grid: Grid) -> Shot:
    return Shot(StepPlan(**stored["stepping"]), **as_tensors(stored["priors"], grid))
