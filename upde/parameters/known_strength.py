"""A learned kernel whose strength κ is known, so that max W = 0 and ∫|W| = 1.

The values of a learned kernel are those of the product κW. For a module's output f, write

    height(x) = |Ω| (f(x) − mean f) / κ,

where |Ω| is the volume of the offsets. The greatest height is then ∫|f − max f| / κ: the size of f as a multiple of the
known one. Dividing f by that gives a kernel of strength κ from any weights, which is the paper's normalisation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from upde.grid import Grid
from upde.numerics.ceilings import Ceiling
from upde.parameters.charts import Chart
from upde.parameters.unknowns import Family, LearnedFunction
from upde.terms import Kernel
from upde.terms.approximator import Batched, Pullback
from upde.terms.kernel import Mapped

NODES_AT_ONCE = 512
"""Bounds the memory of their tables."""

RESIZING_STEPS, LONGEST_RESIZING = 40, 0.5
"""Newton's steps that bring a family to its size. Each changes the size's logarithm by at most the second number, as a
parameter that enters linearly would otherwise overshoot to the other sign.
"""


@dataclass(frozen=True)
class Normalised:
    """A `module` divided by its greatest height. The heights are its values times the matrix `to_heights`."""

    module: Batched
    to_heights: Tensor

    def draw(self, generator: torch.Generator) -> Tensor:
        return self.module.draw(generator)

    def _size(self, values: Tensor) -> Tensor:
        return (values @ self.to_heights).amax(-1, keepdim=True)

    def values(self, weights: Tensor) -> Tensor:
        values = self.module.values(weights)
        return values / self._size(values)

    def jacobian(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their derivatives along those steps that leave the size as it is: see `ceilings_to_keep`."""
        values, jacobian = self.module.jacobian(weights)
        size = self._size(values)
        return values / size, jacobian / size[..., None]

    def pullback(self, weights: Tensor) -> tuple[Tensor, Pullback]:
        """By the quotient rule, in which the size changes as the highest point does."""
        values, back = self.module.pullback(weights)
        size, highest = (values @ self.to_heights).max(-1, keepdim=True)
        normalised = values / size

        def apply(gradient: Tensor) -> Tensor:
            along_itself = (gradient * normalised).sum(-1, keepdim=True)
            return back((gradient - along_itself * self.to_heights.T[highest[:, 0]]) / size)

        return normalised, apply


class KnownStrength:
    """Holds each copy of a learned `kernel` at the strength `kappa`.

    `by_weights` is the kernel's chart with the normalisation. The kernel's own charts leave the size free, so that
    they can tell which strength the data ask for.
    """

    def __init__(self, kernel: LearnedFunction, kappa: float) -> None:
        assert isinstance(kernel.term, Kernel)
        self.kernel, self.kappa = kernel, kappa
        self._grid = kernel.term.quadrature_grid(kernel.grid)
        self._samples = kernel.term.batched_samples(self._grid)
        self._to_heights = _heights_matrix(kernel.term, self._grid) / kappa
        self._normalised = Normalised(self._samples, self._to_heights)
        self.by_weights = kernel.of_copies(kernel.term.at_nodes(kernel.grid, self._normalised))

    def _heights(self, samples: Batched) -> Chart:
        return self.kernel.of_copies(Mapped(samples, lambda values: values @ self._to_heights))

    def _by_copy(self, heights: Tensor, slopes: Tensor) -> list[Ceiling]:
        copies = self.kernel.copies
        return list(map(Ceiling, heights.chunk(copies, dim=-1), slopes.chunk(copies, dim=-1)))

    def sizes(self, weights: Tensor) -> Tensor:
        """The size (batch, copies) of the module's own output, as a multiple of κ."""
        return self.kernel.by_copy(self._heights(self._samples).values(weights)).amax(-1)

    def ceilings_to_reach(self, weights: Tensor) -> list[Ceiling]:
        """The constraints on a step of the weights after which the module's own output has the strength κ."""
        return self._by_copy(*self._heights(self._samples).jacobian(weights))

    def ceilings_to_keep(self, weights: Tensor) -> list[Ceiling]:
        """The constraints on a step of the weights after which the module's output has the same size as before."""
        return self._by_copy(*self._heights(self._normalised).jacobian(weights))

    def ceilings_of_coefficients(self, coefficients: Tensor) -> list[Ceiling]:
        """The constraints on a step of the coefficients after which they describe a kernel of the strength κ."""
        if isinstance(self.kernel, Family):
            return self.ceilings_to_reach(self.kernel.centre + coefficients)
        values, directions = self.kernel.by_coefficients.jacobian(coefficients)
        heights, slopes = (self.kernel.by_copy(rows) @ self._to_heights for rows in (values, directions))
        return self._by_copy(heights.flatten(-2), slopes.flatten(-2))

    def coefficients(self, weights: Tensor) -> Tensor:
        """The coefficients (batch, k) of the normalised kernel."""
        if isinstance(self.kernel, Family):
            return self.kernel.coefficients(self.resized(weights))
        coefficients = self.kernel.coefficients(weights).unflatten(-1, (self.kernel.copies, -1))
        return (coefficients / self.sizes(weights)[..., None]).flatten(1)

    def resized(self, weights: Tensor) -> Tensor:
        """Weights (batch, p) of the same normalised kernel. A family's then have the strength κ as they are written.

        Every family can change its size alone: by parameters of its own, or else by a factor.
        """
        for _ in range(RESIZING_STEPS if isinstance(self.kernel, Family) else 0):
            heights, slopes = self._heights(self._samples).jacobian(weights)
            growth = -self.kernel.by_copy(heights).amax(-1, keepdim=True).log()
            if not (slopes.isfinite().all() and growth.isfinite().all()) or growth.abs().max() < 1e-12:
                break
            wanted = self.kernel.by_copy(heights) * growth.clamp(-LONGEST_RESIZING, LONGEST_RESIZING)
            weights = weights + (wanted.flatten(1)[:, None] @ torch.linalg.pinv(slopes, rtol=1e-9))[:, 0]
        return weights

    def normalised_curves(self, weights: Tensor, tables: Tensor) -> Tensor:
        """Curves of mean 0 and the strength κ, from the module's flat `tables` (batch, copies, points) on a finer grid.

        Between the nodes, a module may rise above the maximum that the fit saw. That is cut off.
        """
        seen = self.kernel.by_copy(self.kernel.of_copies(self._samples).values(weights))
        top = self.kernel.term.assemble(self._grid, seen).flatten(2).amax(-1, keepdim=True)
        tables = tables.minimum(top)
        curves = tables - tables.mean(-1, keepdim=True)
        return curves * self.kappa / (self._grid.offsets.volume * curves.amax(-1, keepdim=True))


def _heights_matrix(kernel: Kernel, grid: Grid) -> Tensor:
    """The matrix (nodes, m) that takes values f to |Ω| (f − mean f). Offsets that share a value appear once."""
    count = len(kernel.nodes(grid))
    generic = kernel.assemble(grid, (1 + grid.arange(count)).sqrt()).flatten()
    ordered, order = generic.sort()
    distinct = order[pad(ordered.diff(), (1, 0), value=1) > 0]

    rows = []
    for nodes in torch.arange(count, device=grid.device).split(NODES_AT_ONCE):
        tables = kernel.assemble(grid, one_hot(nodes, count).double()).flatten(1)
        rows.append(tables[:, distinct] - tables.mean(-1, keepdim=True))
    return grid.offsets.volume * torch.cat(rows)


def among_all(ceilings: Sequence[Ceiling], counts: Sequence[int], place: int) -> list[Ceiling]:
    """One unknown's ceilings, for steps of all unknowns. These have `counts` coordinates, and it is at `place`."""
    before, after = sum(counts[:place]), sum(counts[place + 1 :])
    return [Ceiling(heights, pad(slopes, (0, 0, before, after))) for heights, slopes in ceilings]
