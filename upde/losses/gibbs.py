"""A fast gradient of the fixed-point residual, for Adam's many steps."""

import torch
from torch import Tensor

from upde.losses.residuals import NUMBERS_AT_ONCE, FixedPointResidual
from upde.parameters.layout import Layout


class GibbsResidual(FixedPointResidual):
    """Where T(u) = exp(−Φ) / Z with Φ affine in the values, dense matrices for Φ beat autograd several times over."""

    @staticmethod
    def suits(layout: Layout, u: Tensor) -> bool:
        """Given that Φ is affine: whether there is one species, on equal cells, and the matrices are small."""
        plain = not layout.model.species and layout.model.grid.geometry == "flat"
        return plain and sum(layout.sizes) * u.numel() <= NUMBERS_AT_ONCE

    def __init__(self, layout: Layout, u: Tensor) -> None:
        super().__init__(layout, u)
        zero = u.new_zeros(1, sum(layout.sizes))
        z = u[None].clamp_min(1e-300).log()
        tables = layout.tables(zero)
        self._exponent = (z - self.model.balance(z, tables)).flatten(2)
        self._shares = u.flatten(1) * self.model.grid.cell
        self._matrices = []
        identities = [torch.diag(u.new_ones(size))[None] for size in layout.sizes]
        for change in layout.changes(zero, identities, slice(None)):
            rows = -self.model.balance_sensitivity(z, tables, change)[:, 0].flatten(2)
            same_for_all_states = (rows == rows[:, :1]).all()
            self._matrices.append((rows[:, :1] if same_for_all_states else rows).flatten(1).contiguous())

    def gradient(self, values: Tensor) -> tuple[Tensor, Tensor]:
        exponent = self._exponent
        nodes = self._exponent.shape[-1]
        for share, matrix in zip(values.split(self.layout.sizes, dim=1), self._matrices, strict=True):
            exponent = exponent + (share @ matrix).view(len(values), -1, nodes)
        image = exponent.softmax(-1)
        residual = image - self._shares
        loss = torch.linalg.vector_norm(residual, dim=(1, 2)).square_()
        # Back through the softmax, in place: image × (residual − ⟨residual, image⟩).
        pull = residual.mul_(image)
        pull.addcmul_(image, pull.sum(-1, keepdim=True), value=-1)
        parts = [(pull.sum(1) if matrix.shape[1] == nodes else pull.flatten(1)) @ matrix.T for matrix in self._matrices]
        factor = (self.weight / self.model.grid.cell) ** 2
        return loss.mul_(factor / 2), torch.cat(parts, dim=1).mul_(factor)
