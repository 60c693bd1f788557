"""A model with a `potential`, under Scharfetter–Gummel fluxes. They vanish exactly where u ∝ exp(−Φ)."""

from functools import partial

import torch
from torch import Tensor

from upde.models import Model, Tables, Transport
from upde.numerics.steppers import patankar


class Gummel(Model):
    """The same terms and steady states, in finite volumes that keep densities positive across jumps."""

    positive = True

    def __init__(self, model: Model) -> None:
        model.require("potential", "The positive method")
        super().__init__(model.grid, **model.terms)
        self.model = model

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.model.state_shape

    @property
    def components(self) -> int:
        return self.model.components

    def _rates(self, tables: Tables, index: int, u: Tensor) -> tuple[Tensor, Tensor]:
        """The rates at which a cell's content moves to the next cell along one axis, and to the previous one."""
        below, above = self.grid.beside_faces(self.model.potential(u, tables), index)
        speed = self.model.stiffness(tables) / self.grid.spacings[index]
        return self.grid.jump_rates(speed * _bernoulli(above - below), speed * _bernoulli(below - above), index)

    def transport(self, u: Tensor, tables: Tables) -> Transport:
        forward, backward = zip(*(self._rates(tables, index, u) for index in range(self.grid.dims)), strict=True)
        return Transport(forward, backward, torch.zeros_like(u))

    def rhs(self, u: Tensor, tables: Tables) -> Tensor:
        content = u * self.grid.volumes
        change = torch.zeros_like(u)
        for forward, backward, axis in zip(*self.transport(u, tables)[:2], self.grid.axes, strict=True):
            flux = forward * content - (backward * content).roll(-1, axis)
            change = change + flux.roll(1, axis) - flux
        return change / self.grid.volumes

    def patankar_step(self, tables: Tables, u: Tensor, dt: float) -> Tensor:
        """The axes take turns, by Strang splitting."""
        outer = [(index, 0.5) for index in range(self.grid.dims - 1)]
        volumes = self.grid.volumes
        content = u * volumes
        for index, share in [*outer, (self.grid.dims - 1, 1.0), *outer]:
            content = patankar(
                partial(self._rates_of_content, tables, index), content, share * dt, self.grid.axes[index]
            )
        return content / volumes

    def _rates_of_content(self, tables: Tables, index: int, content: Tensor) -> tuple[Tensor, Tensor]:
        return self._rates(tables, index, content / self.grid.volumes)


def _bernoulli(x: Tensor) -> Tensor:
    """x / (eˣ − 1)."""
    near = x.abs() < 1e-5
    safe = torch.where(near, 1, x).clamp_max(300)
    return torch.where(near, 1 - x / 2 + x * x / 12, safe / safe.expm1())
