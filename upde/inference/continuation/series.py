"""The losses on time series that the path takes in turn. Each remembers results that every slack asks for again."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Protocol

from torch import Tensor

from upde.inference.descent import Point
from upde.losses.likelihood import Expansion, Likelihood
from upde.losses.term import Composed
from upde.losses.weak import WeakForm
from upde.parameters.parametrisations import JointParametrisation


class SeriesLoss(Protocol):
    """A loss of a point's coordinates and first states."""

    @property
    def value(self) -> Callable[[Point], Tensor]:
        """The loss."""

    @property
    def expanded(self) -> Callable[[Point], Expansion]:
        """Its Gauss–Newton model."""


class WeakLoss:
    """The weak form, which has no use for first states."""

    def __init__(self, form: WeakForm, parametrisation: JointParametrisation) -> None:
        loss = Composed(form, parametrisation)
        self.value = lru_cache(4)(lambda point: loss.value(point.c[None])[0])
        self.expanded = lru_cache(1)(lambda point: Expansion(form.layout, loss.normal(point.c[None])))


class ShootingLoss:
    """The likelihood of the series, from a point's first states."""

    def __init__(self, likelihood: Likelihood, parametrisation: JointParametrisation) -> None:
        def at(point: Point) -> Likelihood:
            return replace(likelihood, channels=likelihood.timed, anchor=point.level)

        self.value = lru_cache(4)(lambda point: at(point).value(parametrisation.values(point.c[None]))[0])
        self.expanded = lru_cache(1)(lambda point: at(point).expanded(*parametrisation.jacobian(point.c[None])))
