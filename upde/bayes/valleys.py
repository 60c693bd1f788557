"""Bend a family's Gaussian draws along the valley of its likelihood, by randomise-then-optimise.

Parameters that make up for each other lie in a curved valley. Gaussian draws leave it, so their functions are far too
wild, while a parameter that turns along the valley seems far too certain. The likelihood is much more nearly quadratic
in the function's values. So each draw is replaced by the parameters that the data cannot tell from its tangent.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from upde.bayes.posterior import Posterior
from upde.losses.term import DataTerm, Normal
from upde.numerics.lm import levenberg_marquardt
from upde.numerics.minima import Stall
from upde.parameters.parametrisations import Parametrisation
from upde.parameters.unknowns import Family

STEPS, STALL, DAMPING = 60, Stall(2, atol=0.02, floor=0.02), 1e-9
"""A draw is done within a fiftieth of a nat. The first step is undamped, and so leads to the Gaussian draw itself."""

DRAWS_AT_ONCE = 250
"""Bounds the memory of their Jacobians."""


@dataclass(frozen=True)
class Valley:
    """A change of the family's values costs ½ |change @ root|² nats. Its parameters' priors have these `spreads`."""

    parametrisation: Parametrisation
    root: Tensor
    spreads: Tensor

    @classmethod
    def of(cls, family: Family, posterior: Posterior, term: DataTerm, values: Tensor) -> "Valley":
        """With the data term's curvature at the values (1, n) of all unknowns."""
        layout = posterior.layout
        basis = family.as_free_function().basis
        place = layout.terms.index(family)
        mode = posterior.modes[0]
        directions = [
            basis[None] if unknown is family else values.new_zeros(1, 1, unknown.size) for unknown in layout.unknowns
        ]
        family_rows = slice(place, place + len(basis))
        curvatures, vectors = torch.linalg.eigh(term.normal(values, directions).matrix[0, family_rows, family_rows])
        root = basis.T @ vectors * curvatures.clamp_min(0).sqrt()
        # A residual's loss is not in nats. The posterior knows the unit, from the same curvature in the parameters.
        parametrisation = family.of_copies(family.term.batched_samples(family.grid))
        coefficients, in_nats = (
            layout.by_coefficients.split(vector)[place]
            for vector in (mode.coefficients, mode.information.matrix.diagonal())
        )
        in_loss_unit = (parametrisation.jacobian((family.centre + coefficients)[None])[1][0] @ root).square()
        unit = (in_nats.sum() / in_loss_unit.sum()).nan_to_num(0, posinf=0).sqrt()
        return cls(
            parametrisation, root * unit, values.new_tensor([parameter.spread for parameter in family.parameters])
        )

    def bent(self, mode: Tensor, draws: Tensor) -> Tensor:
        """The weights (count, p) that stand for Gaussian draws around the weights `mode`."""
        value, jacobian = self.parametrisation.jacobian(mode[None])
        tangents = (value + (draws - mode) @ jacobian[0]) @ self.root
        groups = zip(draws.split(DRAWS_AT_ONCE), tangents.split(DRAWS_AT_ONCE), strict=True)
        return torch.cat([self._nearest(mode, *group) for group in groups])

    def _nearest(self, mode: Tensor, draws: Tensor, tangents: Tensor) -> Tensor:
        start = mode.expand_as(draws)
        return levenberg_marquardt(
            self._normal, start, draws, tangents, max_steps=STEPS, stall=STALL, damping=DAMPING
        ).x

    def _normal(self, weights: Tensor, draws: Tensor, tangents: Tensor) -> Normal:
        values, jacobian = self.parametrisation.jacobian(weights)
        of_prior = torch.diag(1 / self.spreads).expand(len(weights), -1, -1)
        data = Normal.of(values @ self.root - tangents, jacobian @ self.root)
        return Normal.total([data, Normal.of((weights - draws) / self.spreads, of_prior)])
