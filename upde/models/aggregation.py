"""The aggregation–diffusion equation."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from upde.errors import require_positive
from upde.grid import Grid
from upde.models.base import Model, Quantity
from upde.models.forces import PER_CONDITION, kernel_and_potential, potential_change, strength
from upde.models.movement import MovementSettings
from upde.terms import Kernel, Potential, Scalar
from upde.terms.tables import Tables


class FeltTerms(NamedTuple):
    """The names of the terms that move the type at the place `own`: a kernel and its strength for each type, and more.

    Without a `rate`, D is 1.
    """

    kernels: tuple[str, ...]
    strengths: tuple[str, ...]
    field: str
    rate: str | None
    own: int


class AggregationDiffusion(Model):
    """u_t = D (Δu + ∇·(u ∇Φ)) with Φ = κ W∗u + V and ∫u = 1. It is steady exactly when u = T(u) = exp(−Φ) / Z.

    W and V are zero unless given. `kappa` is a number, "known" if the data give it, or a `Scalar`. It is learned once
    for all conditions under "learn", for each under "per_condition", and under "auto" as the data ask. A learned W has
    max W = 0 and ∫|W| = 1, so where κ is learned too, a fit learns the product κW and reports κ = ∫|κW|. `D` is a
    number or one of those three words. Only time series and tracks can tell it, and without them it is 1.
    `persistence` and `drift` describe tracked individuals, and are no part of this equation for their density.
    """

    unit_mass = True
    amplitudes: Mapping[str, str] = MappingProxyType({"W": "kappa"})
    rate = "D"

    def __init__(
        self,
        grid: Grid,
        *,
        W: Kernel | None = None,
        V: Potential | None = None,
        kappa: float | str | Scalar = "auto",
        D: float | str = "auto",
        persistence: float | str = "auto",
        drift: float | str | Sequence[float] = "auto",
    ) -> None:
        W, V = kernel_and_potential(W, V)
        super().__init__(grid, W=W, V=V, kappa=strength(kappa, W, grid), D=_rate(D))
        self.movement = MovementSettings.of(persistence, drift)

    def felt_by(self, own: int) -> FeltTerms:
        """The terms that move its one type."""
        return FeltTerms(("W",), ("kappa",), "V", "D", own)

    def potential(self, u: Tensor, tables: Tables) -> Tensor:
        return self.grid.convolve(self._effective(tables), u) + tables["V"]

    def rhs(self, u: Tensor, tables: Tables) -> Tensor:
        return self.field(tables["D"]) * self.grid.diffusion_with_drifts(u, (u, self.potential(u, tables)))

    def rhs_derivative(self, u: Tensor, tables: Tables, direction: Tensor, changes: Tables) -> Tensor:
        grid = self.grid
        potential = self.potential(u, tables)
        shift = grid.convolve(self._effective(tables), direction) + self._potential_change(u, tables, changes)
        change = grid.diffusion_with_drifts(direction, (direction, potential), (u, shift))
        return self.field(tables["D"]) * change + self._rate_change(u, tables, changes)

    def fixed_point(self, u: Tensor, tables: Tables) -> Tensor:
        return self.grid.softmax(-self.potential(u, tables))

    def linear_residual(self, u: Tensor, tables: Tables) -> Tensor:
        u = u.clamp_min(0)
        return self._without_mass(u, torch.xlogy(u, u) + u * self.potential(u, tables))

    def energy(self, u: Tensor, tables: Tables) -> Tensor:
        """∫u (log u − 1 + ½ κ W∗u + V)."""
        positive = u.clamp_min(0)
        entropy = positive * positive.clamp_min(1e-300).log()
        return self.grid.integrate(entropy + u * ((self.potential(u, tables) + tables["V"]) / 2 - 1))

    def hessian(self, u: Tensor, tables: Tables) -> Callable[[Tensor], Tensor]:
        """The energy's second variation in δu / √u, on perturbations without mass.

        Where cells differ in volume, each entry is also weighted by the root of that, which makes the map symmetric.
        """
        root = u.sqrt()
        weight = (self.grid.volumes / self.grid.cell).sqrt()
        convolve = self.grid.convolution(self._effective(tables))

        def apply(v: Tensor) -> Tensor:
            potential = convolve(self._without_mass(u, root * v / weight))
            return v + weight * root * (potential - self.grid.field(self.grid.integrate(u * potential)))

        return apply

    def diffusivity(self, tables: Tables) -> Tensor:
        return tables["D"]

    def instability(self, tables: Tables) -> Tensor:
        """By the interaction alone: the `hessian` of the uniform state has the least eigenvalue 1 less this."""
        return -self.grid.least_multiplier(self._effective(tables)) / self.grid.volume

    def quantities(self) -> Mapping[str, Quantity]:
        return {**super().quantities(), "D": Quantity("the rate of random movement", length=2, time=-1)}

    def shift_invariant(self) -> bool:
        return self.grid.boundary == "periodic" and self.terms["V"].is_constant(self.grid)  # type: ignore[operator]

    def encode(self, u: Tensor, tables: Tables) -> Tensor:
        """−Φ(u) where u is tiny or rounding noise, log u elsewhere: the two agree at a steady state."""
        z = super().encode(u, tables)
        model = -self.potential(u, tables)
        z = z + self.grid.field(self.grid.integrate(u * (model - z)))
        return torch.where(u > 1e-8 * u.amax(self.grid.axes, keepdim=True), z, model)

    def balance(self, z: Tensor, tables: Tables) -> Tensor:
        """z + Φ(u) with u = softmax z. Iterates stay positive, and the Jacobian is the identity plus a smoother."""
        return z + self.potential(self.decode(z), tables)

    def balance_derivative(self, z: Tensor, tables: Tables) -> Callable[[Tensor], Tensor]:
        u = self.decode(z)
        convolve = self.grid.convolution(self._effective(tables))
        return lambda v: v + convolve(self._without_mass(u, u * v))

    # Every method sees W, V and κ through Φ alone, which gives each sensitivity in closed form.

    def rhs_sensitivity(self, u: Tensor, tables: Tables, changes: Tables) -> Tensor:
        drift = self.grid.drift(u, self._potential_change(u, tables, changes))
        return self.field(tables["D"]) * drift + self._rate_change(u, tables, changes)

    def fixed_point_sensitivity(self, u: Tensor, tables: Tables, changes: Tables) -> Tensor:
        image = self.fixed_point(u, tables)
        return self._without_mass(image, -image * self._potential_change(u, tables, changes))

    def linear_residual_sensitivity(self, u: Tensor, tables: Tables, changes: Tables) -> Tensor:
        u = u.clamp_min(0)
        return self._without_mass(u, u * self._potential_change(u, tables, changes))

    def balance_sensitivity(self, z: Tensor, tables: Tables, changes: Tables) -> Tensor:
        u = self.decode(z)
        return self._potential_change(u, tables, changes) + torch.zeros_like(u)

    def _potential_change(self, u: Tensor, tables: Tables, changes: Tables) -> Tensor:
        change = potential_change(self.grid, u, tables, changes)
        return torch.zeros_like(self.spread(u, changes)) if change is None else change

    def _rate_change(self, u: Tensor, tables: Tables, changes: Tables) -> Tensor | float:
        return self.field(changes["D"] / tables["D"]) * self.rhs(u, tables) if "D" in changes else 0.0

    def _effective(self, tables: Tables) -> Tensor:
        return self.grid.field(tables["kappa"]) * tables["W"]


def _rate(D: float | str) -> Scalar:
    if isinstance(D, str) and D in PER_CONDITION:
        return Scalar(1, per_condition=PER_CONDITION[D], stated=False)
    require_positive("D, unless it is auto, learn or per_condition,", D)
    return Scalar(float(D))
