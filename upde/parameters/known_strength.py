"""Hold a learned kernel W at a known strength κ, where W is normalised to max W = 0 and ∫|W| = 1.

A fit works with the product κW, as a function of the offset r = x − y between two individuals. Let f(r) be the output
of the network or formula that represents that product. A constant added to f changes no force, so the shift to
max W = 0 is left to whoever reports the kernel. What remains is one constraint, ∫|f − max f| = κ. With

    height(r) = |Ω| (f(r) − mean f) / κ,

where |Ω| is the volume of the offsets, it reads max height = 1. The heights are linear in f, which makes the constraint
a `Ceiling`. Their maximum is called the *size* of f, and f / size always has the strength κ. A constant f has no size:
its values are then not finite, and the optimisers reject such a step.

The *weights* of a kernel are the numbers that a start trains, and its *coefficients* those that priors are put on. A
*family* is a formula with a few learned parameters. A kernel has several *copies* if each condition has its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from upde.grid import Grid
from upde.numerics.ceilings import Ceiling
from upde.parameters.parametrisations import Parametrisation
from upde.parameters.unknowns import Family, LearnedFunction
from upde.terms import Kernel
from upde.terms.approximator import Batched, Pullback
from upde.terms.kernel import Mapped

NODES_AT_ONCE = 512
"""The matrix of heights is built from one table of all offsets for each node. This bounds the memory of those."""

RESIZING_STEPS, SIZE_TOLERANCE = 40, 1e-12
"""Newton's method brings a family's size to 1 within this tolerance, in at most so many steps."""

LONGEST_RESIZING = 0.5
"""The most that one of those steps changes log(size). A linear parameter would otherwise overshoot past zero."""


@dataclass(frozen=True)
class Normalised:
    """The map from weights (batch, p) to f / size (batch, nodes), where `module` maps them to f.

    The heights (batch, m) are f @ `to_heights`.
    """

    module: Batched
    to_heights: Tensor

    def draw(self, generator: torch.Generator) -> Tensor:
        """Random weights to start from."""
        return self.module.draw(generator)

    def _size(self, values: Tensor) -> Tensor:
        return (values @ self.to_heights).amax(-1, keepdim=True)

    def values(self, weights: Tensor) -> Tensor:
        values = self.module.values(weights)
        return values / self._size(values)

    def jacobian(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their derivatives (batch, p, nodes) with the size held fixed.

        The size has a kink wherever two heights tie, so this leaves its derivative out. The result is right only for
        steps that keep the size, so use it together with `KnownStrength.ceilings_to_keep`.
        """
        values, jacobian = self.module.jacobian(weights)
        size = self._size(values)
        return values / size, jacobian / size[..., None]

    def pullback(self, weights: Tensor) -> tuple[Tensor, Pullback]:
        """The values, and their full vector–Jacobian product, in which the size follows the highest point."""
        values, back = self.module.pullback(weights)
        size, highest = (values @ self.to_heights).max(-1, keepdim=True)
        normalised = values / size

        def apply(gradient: Tensor) -> Tensor:
            along_itself = (gradient * normalised).sum(-1, keepdim=True)
            return back((gradient - along_itself * self.to_heights.T[highest[:, 0]]) / size)

        return normalised, apply


class KnownStrength:
    """The normalisation and the constraints that hold each copy of a learned `kernel` at the strength `kappa`.

    `by_weights` maps the weights to the normalised values, and a fit uses it in place of `kernel.by_weights`. The
    kernel itself stays without the constraint, so that the fit test can estimate κ and compare it with the given one.
    """

    def __init__(self, kernel: LearnedFunction, kappa: float) -> None:
        assert isinstance(kernel.term, Kernel)
        self.kernel, self.kappa = kernel, kappa
        self._grid = kernel.term.quadrature_grid(kernel.grid)
        self._samples = kernel.term.batched_samples(self._grid)
        self._to_heights = _heights_matrix(kernel.term, self._grid) / kappa
        self._normalised = Normalised(self._samples, self._to_heights)
        self.by_weights = kernel.of_copies(kernel.term.at_nodes(kernel.grid, self._normalised))

    def _heights(self, samples: Batched) -> Parametrisation:
        """The map from the weights to the heights of all copies, side by side."""
        return self.kernel.of_copies(Mapped(samples, lambda values: values @ self._to_heights))

    def _by_copy(self, heights: Tensor, slopes: Tensor) -> list[Ceiling]:
        copies = self.kernel.copies
        return list(map(Ceiling, heights.chunk(copies, dim=-1), slopes.chunk(copies, dim=-1)))

    def sizes(self, weights: Tensor) -> Tensor:
        """The size (batch, copies) of f before it is normalised."""
        return self.kernel.by_copy(self._heights(self._samples).values(weights)).amax(-1)

    def ceilings_to_reach(self, weights: Tensor) -> list[Ceiling]:
        """For each copy, the linearised constraint on a step of the weights that brings the size of f to 1."""
        return self._by_copy(*self._heights(self._samples).jacobian(weights))

    def ceilings_to_keep(self, weights: Tensor) -> list[Ceiling]:
        """For each copy, the linearised constraint on a step of the weights that leaves the size of f as it is."""
        return self._by_copy(*self._heights(self._normalised).jacobian(weights))

    def ceilings_of_coefficients(self, coefficients: Tensor) -> list[Ceiling]:
        """For each copy, the constraint on a step of the coefficients (batch, k) that brings the size to 1."""
        if isinstance(self.kernel, Family):  # Its coefficients are its weights, less the centre of their prior.
            return self.ceilings_to_reach(self.kernel.centre + coefficients)
        values, directions = self.kernel.by_coefficients.jacobian(coefficients)
        heights, slopes = (self.kernel.by_copy(rows) @ self._to_heights for rows in (values, directions))
        return self._by_copy(heights.flatten(-2), slopes.flatten(-2))

    def coefficients(self, weights: Tensor) -> Tensor:
        """The coefficients (batch, k) of the normalised kernel."""
        if isinstance(self.kernel, Family):
            return self.kernel.coefficients(self.resize(weights))
        coefficients = self.kernel.coefficients(weights).unflatten(-1, (self.kernel.copies, -1))
        return (coefficients / self.sizes(weights)[..., None]).flatten(1)

    def resize(self, weights: Tensor) -> Tensor:
        """Weights (batch, p) of the same normalised kernel, at which a family's f has the size 1 by itself.

        A family's parameters are reported, so they must describe the kernel without a further division. Every family
        can be scaled without changing its shape: by its parameters, or by a factor that upde adds to them. Any other
        kernel's weights are returned unchanged, and so are rows at which f is not finite.
        """
        if not isinstance(self.kernel, Family):
            return weights
        for _ in range(RESIZING_STEPS):
            heights, slopes = self._heights(self._samples).jacobian(weights)
            heights = self.kernel.by_copy(heights)
            log_growth = -heights.amax(-1, keepdim=True).log()
            finite = slopes.isfinite().flatten(1).all(1) & log_growth.isfinite().flatten(1).all(1)
            if (log_growth[finite].abs() < SIZE_TOLERANCE).all():
                break
            change = (heights * log_growth.clamp(-LONGEST_RESIZING, LONGEST_RESIZING)).flatten(1)
            steps = torch.zeros_like(weights)
            steps[finite] = (change[finite, None] @ torch.linalg.pinv(slopes[finite], rtol=1e-9))[:, 0]
            weights = weights + steps
        return weights

    def normalised_curves(self, weights: Tensor, tables: Tensor) -> Tensor:
        """The curves κW − mean to report, from `tables` (batch, copies, points) of f at every offset of a finer grid.

        Between the fit's nodes, f may rise above the maximum that the fit saw. That is cut off.
        """
        seen = self.kernel.by_copy(self.kernel.of_copies(self._samples).values(weights))
        top = self.kernel.term.assemble(self._grid, seen).flatten(2).amax(-1, keepdim=True)
        return self._scaled_to_strength(tables.minimum(top))

    def normalised_draws(self, curves: Tensor) -> Tensor:
        """Posterior draws of κW − mean have the known strength only to first order. This gives them it exactly."""
        return self._scaled_to_strength(curves.clamp_max(self.kappa / self._grid.offsets.volume))

    def _scaled_to_strength(self, tables: Tensor) -> Tensor:
        curves = tables - tables.mean(-1, keepdim=True)
        return curves * self.kappa / (self._grid.offsets.volume * curves.amax(-1, keepdim=True))


def _heights_matrix(kernel: Kernel, grid: Grid) -> Tensor:
    """The matrix (nodes, m) that takes the values f at the kernel's nodes to |Ω| (f − mean f) at m offsets.

    By symmetry, many offsets always have the same value. Only one of each such set is kept, since equal heights would
    be duplicate constraints. They are found by assembling a table from node values that all differ.
    """
    count = len(kernel.nodes(grid))
    unequal_values = (1 + grid.arange(count)).sqrt()
    ordered, order = kernel.assemble(grid, unequal_values).flatten().sort()
    distinct = order[pad(ordered.diff(), (1, 0), value=1) > 0]

    rows = []
    for nodes in torch.arange(count, device=grid.device).split(NODES_AT_ONCE):
        tables = kernel.assemble(grid, one_hot(nodes, count).double()).flatten(1)
        rows.append(tables[:, distinct] - tables.mean(-1, keepdim=True))
    return grid.offsets.volume * torch.cat(rows)


def padded(ceilings: Sequence[Ceiling], counts: Sequence[int], place: int) -> list[Ceiling]:
    """The ceilings of the unknown at `place`, with slopes of 0 for the others. Unknown i has `counts[i]` numbers."""
    before = sum(counts[:place])
    after = sum(counts[place + 1 :])
    return [Ceiling(heights, pad(slopes, (0, 0, before, after))) for heights, slopes in ceilings]
