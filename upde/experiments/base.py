"""The interface of an experiment: the −log likelihood of some data, as a function of the unknowns' values.

An experiment is immutable. What it has to solve for along the way is not part of it, but is passed in and out as its
*latent variables*. So its loss is a pure function of the values and of those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor

from upde.losses.term import Normal
from upde.parameters.layout import FeltDirections


class Latent(NamedTuple):
    """An experiment's latent variables. Either part is empty where it has none of that kind.

    `levels` (states, size) are its states in the solver's coordinates, each scaled and shifted to match its data. They
    tell which of several steady states is meant. `initial` (series, count) holds the coefficients of the states from
    which its time series evolve.
    """

    levels: Tensor
    initial: Tensor

    def of_members(self, members: slice) -> "Latent":
        """In `value`, `initial` may have a first axis for the members of the batch. This keeps some of those."""
        return self._replace(initial=self.initial[members]) if self.initial.ndim > 2 else self

    @classmethod
    def empty(cls, like: Tensor) -> "Latent":
        """No latent variables, on the device of a tensor."""
        return cls(like.new_zeros(0), like.new_zeros(0))


@dataclass(frozen=True)
class Relaxation:
    """How far penalty continuation lets steady states depart from the equation: by `slack` at each node.

    With `symmetric`, a profile is held to the symmetry that it seems to have. With `holds_instrument`, a learned
    background and blur stay where they are. Some experiments may be `left_out` for now. They are named by
    `states.start`.
    """

    slack: float
    symmetric: bool
    holds_instrument: bool
    left_out: frozenset[int]


class Correction(NamedTuple):
    """What a trial step shows of the curvature that a linearisation left out.

    It adds `gradient` (p,) to that of the loss. `latent` maps the further step which this causes to the latent
    variables after both steps.
    """

    gradient: Tensor
    latent: Callable[[Tensor], Latent]


@dataclass(frozen=True)
class Linearization:
    """An experiment's Gauss–Newton model at one point: `normal` equations in which the `latent` variables are at their
    best.
    """

    normal: Normal
    latent: Latent
    negligible: float = field(default=0.0, kw_only=True)
    """The gain, in nats, that would not be worth the cost of evaluating the experiment again."""
    rows: Tensor | None = field(default=None, kw_only=True)
    """Where its directions are among the problem's, unless it has all of them."""

    def part_of(self, step: Tensor) -> Tensor:
        """A step of all the problem's coordinates, along its own directions."""
        return step if self.rows is None else step[..., self.rows]

    def embed(self, gradient: Tensor, count: int) -> Tensor:
        """A gradient along its own directions, as one along all the problem's `count`."""
        return gradient if self.rows is None else gradient.new_zeros(count).index_copy(0, self.rows, gradient)

    def latent_after(self, step: Tensor, length: float) -> Latent:
        """The latent variables after the share `length` of a `step` (p,) along the directions."""
        return self.latent

    @property
    def latent_count(self) -> int:
        """How many of the latent variables are random, and not determined by the values."""
        return 0

    @property
    def latent_occam(self) -> float:
        """The logarithm of the factor by which the data shrink the volume of their prior."""
        return 0.0

    def latents_near(self, steps: Tensor, noise: Tensor) -> Latent:
        """Those of a batch, after `steps` (batch, p) of the problem's coordinates.

        They depart from their best by standard normal `noise` (batch, `latent_count`), as far as this model allows.
        """
        return self.latent

    def correction(self, step: Tensor, values: Tensor, latent: Latent) -> Correction | None:
        """A second-order correction of a `step` that has led to these values and latent variables, if one helps."""
        return None


class Experiment(ABC):
    """Some data, with all that is needed to predict them.

    `values` are those of all unknowns, (batch, n) in `value` and (1, n) elsewhere. `directions` are their derivatives
    by some p coordinates, unknown by unknown. Only `value` and `linearize` are required.
    """

    costly: ClassVar[bool] = False
    """Whether a descent takes so long that a slightly better prior is not worth another one."""

    has_evidence: ClassVar[bool] = False
    """Whether its loss, with the `normaliser`, is a true probability density of the data."""

    states = slice(0, 0)
    """Which of the layout's states it has observed."""

    @abstractmethod
    def value(self, values: Tensor, latent: Latent) -> Tensor:
        """The loss (batch,), differentiably. It is NaN for a member whose states cannot be found."""

    @abstractmethod
    def linearize(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> Linearization:
        """The loss to second order along the directions."""

    def felt(self, directions: Sequence[Tensor]) -> FeltDirections:
        """The directions along which its loss may change. By default that is all of them."""
        return FeltDirections(directions, None) if self.exact is self else self.exact.felt(directions)

    def linearize_felt(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> Linearization:
        """`linearize` along those alone."""
        felt = self.felt(directions)
        return replace(self.linearize(values, felt.directions, latent), rows=felt.rows)

    def start(self, values: Tensor) -> Latent:
        """Latent variables to begin with, from the data alone."""
        return Latent.empty(values)

    def latent_from(self, levels: Tensor) -> Latent:
        """The latent variables that go with the fitted `levels` (states, size) of all experiments."""
        return Latent.empty(levels)

    def solve(self, values: Tensor, latent: Latent) -> tuple[Latent, float]:
        """The latent variables after solving for those that the values determine, and the loss there.

        For profiles, those are the levels of the model's own states. By default there are none.
        """
        return latent, float(self.value(values, latent))

    def normals_by_group(
        self, values: Tensor, directions: Sequence[Tensor], latent: Latent, groups: np.ndarray
    ) -> dict[int, Normal]:
        """The normal equations of each group of states by itself. The layout's state i is in `groups[i]`."""
        return {int(groups[self.states.start]): self.linearize(values, directions, latent).normal}

    def normaliser(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> float:
        """What the loss lacks of −log p(data | values), with the latent variables integrated out."""
        return 0.0

    def latent_freedom(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> float:
        """The effective number of parameters in its initial states, by which they make the residuals smaller."""
        return 0.0

    def plan_steps(self, values: Tensor, latent: Latent) -> Self:
        """The same experiment with the time steps that these values need."""
        return self

    # Penalty continuation

    def relax(self, relaxation: Relaxation) -> "Experiment":
        """An easier experiment that tends to this one as the slack tends to 0."""
        return self

    @property
    def exact(self) -> "Experiment":
        """The experiment that this one relaxes, or else itself."""
        return self

    def with_exact(self, exact: "Experiment") -> "Experiment":
        """Another experiment, relaxed as this one is."""
        return exact

    # Checkpoints

    def estimates(self) -> dict[str, Any]:
        """What a fit may have changed, such as the noise level, as numbers, text and tensors."""
        return {}

    def with_estimates(self, estimates: Mapping[str, Any]) -> "Experiment":
        """The inverse of `estimates`."""
        return self
