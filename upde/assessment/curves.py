"""Turn weights and values into the curves and numbers that are reported."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from upde.assessment.strength import depth
from upde.models import Model
from upde.parameters.layout import Layout
from upde.parameters.unknowns import Family, LearnedFunction, PositiveScalar
from upde.terms import Function, Kernel, Scalar
from upde.terms.family import Size
from upde.terms.modules import set_weights

REPORTED_POINTS = 1024
"""A finer curve adds nothing to a plot."""

POINTS_AT_ONCE = 1 << 14
"""A network's hidden layer at this many points takes a few megabytes."""


@dataclass(frozen=True)
class Sample:
    """A batch of answers: their `values`, each learned function's flat curve, and each number under its name.

    A scalar's number is its mean: over the conditions if it is learned for each, else over the profiles.
    """

    values: Tensor
    curves: Mapping[str, Tensor]
    numbers: Mapping[str, Tensor]


class Reporter:
    """Learned functions are reported as flat curves on `fine`, a grid up to four times finer than the fit's."""

    def __init__(self, layout: Layout, finer: int = 4) -> None:
        self.layout, self.model, self.grid = layout, layout.model, layout.model.grid
        factor = min(finer, max(1, REPORTED_POINTS // self.grid.size)) if self.grid.dims == 1 else 1
        self.fine = self.grid.refined(factor)
        self.functions = {function.name: function for function in layout.functions}
        self.scalars = {term.name: term for term in layout.terms if isinstance(term, PositiveScalar)}

    @property
    def learned_numbers(self) -> list[str]:
        """The names of the numbers that a fit finds."""
        scalars = [name for name in self.layout.factors if name in self.scalars or name in self.layout.carried]
        return scalars + [name for function in self.layout.functions for name in self.parameters(function)]

    def parameters(self, function: LearnedFunction) -> dict[str, int]:
        """A family's reported parameters, with their places. A kernel's strength, if any, stands for its factor."""
        parameters = function.parameters if isinstance(function, Family) else []
        has_strength = function.name in self.model.amplitudes
        return {
            f"{function.name}.{own.name}": place
            for place, own in enumerate(parameters)
            if not (has_strength and isinstance(own, Size))
        }

    def sample(self, weights: Tensor) -> Sample:
        """The answers of weights (batch, p)."""
        shares = dict(
            zip((own.name for own in self.layout.unknowns), self.layout.by_weights.split(weights), strict=True)
        )
        curves = {name: self.curve(function, shares[name]) for name, function in self.functions.items()}
        values = torch.cat([self.layout.by_weights.values(own) for own in weights.split(self._batch)])
        return Sample(values, curves, self.numbers(shares, curves))

    @property
    def _batch(self) -> int:
        return max(1, POINTS_AT_ONCE // self.fine.size)

    def flat(self, function: LearnedFunction, values: Tensor) -> Tensor:
        """The curves (batch, points) with these values at the fine grid's nodes."""
        return function.term.centre(function.term.assemble(self.fine, values).flatten(1))

    def curve(self, function: LearnedFunction, weights: Tensor) -> Tensor:
        """One function (batch, points), from its module evaluated on the fine grid."""
        module = function.term.batched_samples(self.fine)
        return self.flat(function, torch.cat([module.values(own) for own in weights.split(self._batch)]))

    def interpolated(self, function: LearnedFunction, values: Tensor) -> Tensor:
        """The same from values at the fit's nodes, by linear interpolation."""
        term = function.term
        coarse, fine = (term.scaled_nodes(grid)[:, 0].contiguous() for grid in (self.grid, self.fine))
        if len(coarse) == len(fine):
            return self.flat(function, values)
        if term.domain == "periodic":
            coarse, values = torch.cat([coarse, coarse[:1] + 2]), torch.cat([values, values[:, :1]], dim=1)
        right = torch.searchsorted(coarse, fine).clamp(1, len(coarse) - 1)
        share = ((fine - coarse[right - 1]) / (coarse[right] - coarse[right - 1])).clamp(-0.5, 1.5)
        return self.flat(function, torch.lerp(values[:, right - 1], values[:, right], share))

    def depth(self, name: str, effective: Tensor) -> Tensor:
        """max κW − κW for the kernel `name`, whose integral is κ."""
        return depth(self.functions[name].term, self.grid, self.fine, effective)

    def numbers(self, weights: Mapping[str, Tensor], curves: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Every scalar and parameter (batch,). `weights` must hold those of the scalars and the families."""
        count = len(next(iter({**weights, **curves}.values())))
        numbers = {name: factors.mean().expand(count) for name, factors in self.layout.factors.items()}
        numbers |= {name: scalar.levels(weights[name]).mean(-1) for name, scalar in self.scalars.items()}
        for kernel, scalar in self.model.amplitudes.items():
            if scalar in self.layout.carried:
                numbers[scalar] = self.depth(kernel, curves[kernel]).sum(-1) * self.fine.cell
        for family in self.layout.families:
            for name, place in self.parameters(family).items():
                numbers[name] = family.parameters[place].value(weights[family.name][:, place])
        return numbers

    def frozen(self, answer: Sample) -> Model:
        """The model of one answer, with every term known. A kernel keeps the multipliers that the fit used."""
        tables = {name: table[0, 0] for name, table in self.layout.tables(answer.values).items()}
        terms: dict[str, Function | Scalar] = {
            name: Scalar(float(answer.numbers[name])) for name in self.layout.factors
        }
        for name, function in self.functions.items():
            term, table = function.term, tables[name]
            if name in self.model.amplitudes:
                strength = float(answer.numbers[self.model.amplitudes[name]])
                table = table - table.mean() - strength / self.grid.offsets.volume
                terms[name] = term.fixed(self.grid, table / strength if 0 < strength < math.inf else table)
            elif isinstance(term, Kernel):
                terms[name] = term.fixed(self.grid, table - table.max())
            else:
                terms[name] = term.fixed(self.fine, answer.curves[name][0].view(term.support(self.fine).shape))
        return self.model.replace(**terms)

    def modules(self, weights: Tensor) -> dict[str, nn.Module]:
        """Copies of the learned functions' terms, holding these weights (p,)."""
        copies: dict[str, nn.Module] = {}
        for unknown, own in zip(self.layout.unknowns, self.layout.by_weights.split(weights), strict=True):
            if isinstance(unknown, LearnedFunction):
                copies[unknown.name] = copy.deepcopy(unknown.term).eval()
                set_weights(copies[unknown.name], own)
        return copies
