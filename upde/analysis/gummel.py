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
        change = torch.zeros_like(u)
        for forward, backward, axis in zip(*self.transport(u, tables)[:2], self.grid.axes, strict=True):
            flux = forward * u - (backward * u).roll(-1, axis)
            change = change + flux.roll(1, axis) - flux
        return change

    def patankar_step(self, tables: Tables, u: Tensor, dt: float) -> Tensor:
        """The axes take turns, by Strang splitting."""
        outer = [(index, 0.5) for index in range(self.grid.dims - 1)]
        for index, share in [*outer, (self.grid.dims - 1, 1.0), *outer]:
            u = patankar(partial(self._rates, tables, index), u, share * dt, self.grid.axes[index])
        return u


def _bernoulli(x: Tensor) -> Tensor:
    """x / (eˣ − 1)."""
    near = x.abs() < 1e-5
    safe = torch.where(near, 1, x).clamp_max(300)
    return torch.where(near, 1 - x / 2 + x * x / 12, safe / safe.expm1())
