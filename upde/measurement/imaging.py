"""The observation operators of an imaging instrument: it blurs the density, and then adds a background."""

from dataclasses import dataclass, replace

from torch import Tensor

from upde.grid import Grid
from upde.measurement.links import IdentityLink
from upde.measurement.operators import Derivative, Operator, Sampling
from upde.parameters.instrument import Instrument


def compose_operator(sampling: Sampling, instrument: Instrument) -> Operator:
    """The observation operator: the instrument's blur, if it has one, then the `sampling`, and then any background."""
    operator = Blurred(sampling, instrument["blur"]) if "blur" in instrument else sampling
    return Offset(operator, instrument["background"]) if "background" in instrument else operator


def apply_blur(grid: Grid, amounts: Tensor, width: Tensor) -> Tensor:
    """Flat amounts (..., profiles, nodes) under a Gaussian of the standard deviation (..., 1). Walls reflect it."""
    transfer = (grid.laplacian_symbol * grid.field(width.square() / 2)).exp()
    return grid.from_modes(grid.to_modes(amounts.unflatten(-1, grid.shape)) * transfer).flatten(-grid.dims)


@dataclass(frozen=True)
class Blurred:
    """The amounts are blurred by a Gaussian of this `width` before they are sampled."""

    sampling: Sampling
    width: Tensor

    @property
    def _of_amounts(self) -> Sampling:
        return replace(self.sampling, link=IdentityLink())

    def _amounts(self, level: Tensor) -> Tensor:
        return apply_blur(self.sampling.grid, self.sampling.link.amount(level), self.width)

    def mean(self, level: Tensor) -> Tensor:
        return self._of_amounts.mean(self._amounts(level))

    def linearize(self, level: Tensor) -> tuple[Tensor, Derivative]:
        grid, link = self.sampling.grid, self.sampling.link
        mean, by_amounts = self._of_amounts.linearize(self._amounts(level))

        def derivative(directions: Tensor, weight: Tensor) -> Tensor:
            moves = directions * link.slope(link.amount(level))[..., None]
            return by_amounts(apply_blur(grid, moves.movedim(-1, 0), self.width).movedim(0, -1), weight)

        return mean, derivative

    def sensitivity(self, level: Tensor, setting: str, changes: Tensor) -> Tensor:
        """A Gaussian blur solves the heat equation in half its variance."""
        grid = self.sampling.grid
        amounts = self._amounts(level)
        curvature = grid.laplacian(amounts.unflatten(-1, grid.shape)).flatten(-grid.dims)
        return self._of_amounts.mean(curvature)[..., None] * (self.width[..., None] * changes)[..., None, :]


@dataclass(frozen=True)
class Offset:
    """Each species' `background` is added to what another operator expects."""

    operator: Operator
    background: Tensor

    def _by_profile(self, level: Tensor) -> Tensor:
        return self.background.tile(level.shape[-2] // self.background.shape[-1])[..., None]

    def mean(self, level: Tensor) -> Tensor:
        return self.operator.mean(level) + self._by_profile(level)

    def linearize(self, level: Tensor) -> tuple[Tensor, Derivative]:
        mean, derivative = self.operator.linearize(level)
        return mean + self._by_profile(level), derivative

    def sensitivity(self, level: Tensor, setting: str, changes: Tensor) -> Tensor:
        if setting != "background":
            return self.operator.sensitivity(level, setting, changes)
        return changes.tile(level.shape[-2] // changes.shape[-2], 1)[..., None, :]
