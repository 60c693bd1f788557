"""The observation operators of an instrument: it blurs the density, lights it unevenly, and adds a background."""

from dataclasses import dataclass, replace

from torch import Tensor

from upde.grid import Grid
from upde.measurement.links import IdentityLink
from upde.measurement.operators import Derivative, Operator, Sampling
from upde.parameters.instrument import Instrument, light_patterns


def compose_operator(sampling: Sampling, instrument: Instrument) -> Operator:
    """The observation operator: any blur, then the `sampling`, then any uneven light, and then any background."""
    operator: Operator = sampling
    if "blur" in instrument:
        operator = Blurred(sampling, instrument["blur"])
    if "light" in instrument:
        operator = Lit(operator, light_patterns(sampling.grid, sampling.x), instrument["light"])
    return Offset(operator, instrument["background"]) if "background" in instrument else operator


def brightness(grid: Grid, light: Tensor) -> Tensor:
    """The factor (..., nodes) by which uneven light (..., count) multiplies the density at each node."""
    return (light @ light_patterns(grid, grid.nodes).flatten(0, -2).T).exp()


def image_on_grid(grid: Grid, amounts: Tensor, instrument: Instrument) -> Tensor:
    """Flat amounts (profiles, nodes) under the instrument's blur and light, without its background."""
    image = apply_blur(grid, amounts, instrument["blur"]) if "blur" in instrument else amounts
    return image * brightness(grid, instrument["light"]) if "light" in instrument else image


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
        if not self.width.any():
            return self.sampling.mean(level)
        return self._of_amounts.mean(self._amounts(level))

    def linearize(self, level: Tensor) -> tuple[Tensor, Derivative]:
        if not self.width.any():
            return self.sampling.linearize(level)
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
class Lit:
    """What another operator expects is multiplied by exp(`patterns` (profiles or 1, n, count) @ `light`)."""

    operator: Operator
    patterns: Tensor
    light: Tensor

    @property
    def _brightness(self) -> Tensor:
        return (self.patterns * self.light[..., None, None, :]).sum(-1).exp()

    def mean(self, level: Tensor) -> Tensor:
        return self._brightness * self.operator.mean(level)

    def linearize(self, level: Tensor) -> tuple[Tensor, Derivative]:
        mean, derivative = self.operator.linearize(level)
        factor = self._brightness
        return factor * mean, lambda directions, weight: derivative(directions, factor * weight)

    def sensitivity(self, level: Tensor, setting: str, changes: Tensor) -> Tensor:
        if setting != "light":
            return self._brightness[..., None] * self.operator.sensitivity(level, setting, changes)
        return self.mean(level)[..., None] * (self.patterns @ changes[..., None, :, :])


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
