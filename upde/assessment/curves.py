"""Turn weights and values into the curves and numbers that are reported."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from upde.assessment.result import Ensemble, thinned
from upde.inference.ensemble.chunks import Chunk, Plan
from upde.models import Model
from upde.numerics.minima import STATUSES
from upde.numerics.sorting import sorted_rows
from upde.parameters.layout import Part, Unknowns
from upde.terms import Fourier, Function, Kernel, Scalar

REPORTED_POINTS, TRACED_POINTS = 1024, 128


class Reporter:
    """Learned functions are reported as flat curves on `fine`, a grid up to four times finer than the fit's."""

    def __init__(self, unknowns: Unknowns, finer: int = 4) -> None:
        self.unknowns, self.model, self.grid = unknowns, unknowns.model, unknowns.model.grid
        self.fine = self.grid.refined(
            min(finer, max(1, REPORTED_POINTS // self.grid.size)) if self.grid.dims == 1 else 1
        )
        self.terms = {part.name: part.term for part in unknowns.functions if isinstance(part.term, Function)}

    def _curve(self, name: str, values: Tensor) -> Tensor:
        return self.terms[name].centre(self.terms[name].assemble(self.fine, values).flatten(1))

    def of_weights(self, weights: Tensor) -> dict[str, Tensor]:
        """Each learned function (batch, points), from its module evaluated on the fine grid."""
        shares = dict(zip(self.unknowns.parts, weights.split(self.unknowns.weight_counts, dim=1), strict=True))
        curves = {}
        for part in self.unknowns.functions:
            network = self.terms[part.name].batched(self.fine)
            batch = max(1, 4096 // self.fine.size)
            curves[part.name] = self._curve(
                part.name, torch.cat([network.values(w) for w in shares[part].split(batch)])
            )
        return curves

    def of_values(self, values: Tensor) -> dict[str, Tensor]:
        """The same from values at the fit's nodes, by linear interpolation."""
        shares, curves = self.unknowns.split(values), {}
        for name, term in self.terms.items():
            coarse, own = term.scaled_nodes(self.grid)[:, 0], shares[name]
            if len(coarse) == len(term.scaled_nodes(self.fine)):
                curves[name] = self._curve(name, own)
                continue
            if term.domain == "periodic":
                coarse, own = torch.cat([coarse, coarse[:1] + 2]), torch.cat([own, own[:, :1]], dim=1)
            fine = term.scaled_nodes(self.fine)[:, 0].contiguous()
            right = torch.searchsorted(coarse.contiguous(), fine).clamp(1, len(coarse) - 1)
            share = ((fine - coarse[right - 1]) / (coarse[right] - coarse[right - 1])).clamp(-0.5, 1.5)
            curves[name] = self._curve(name, torch.lerp(own[:, right - 1], own[:, right], share))
        return curves

    def depth(self, name: str, effective: Tensor) -> Tensor:
        """max κW − κW, whose integral is κ. Ringing beside a jump does not count towards the maximum.

        A copy filtered by exp(−4 (k/K)²), with K the highest mode that the fit can have, shows where the kernel is
        highest. The maximum is taken there. If that is a plateau, it is the plateau's level, unless the modes above K/2
        are too small for the excess to be ringing.
        """
        source, offsets = self.terms[name].source, self.fine.offsets
        highest = min(min(self.grid.offsets.shape) // 2, source.modes if isinstance(source, Fourier) else 48)
        modes = offsets.to_modes(effective.unflatten(-1, offsets.shape))
        k = offsets.wavenumbers.norm(dim=0) * max(offsets.lengths) / (2 * math.pi * highest)
        filtered = offsets.from_modes(modes * torch.exp(-4 * k**2)).flatten(-offsets.dims)
        ringing = offsets.from_modes(modes * (k > 0.5)).abs().amax(offsets.axes)
        ordered = sorted_rows(thinned(filtered, 128))
        least, low, level, high, most = (
            ordered[..., round(q * (ordered.shape[-1] - 1))] for q in (0, 0.6, 0.75, 0.9, 1)
        )
        top = torch.where(filtered >= (most - 0.02 * (most - least))[..., None], effective, -torch.inf).amax(-1)
        top = torch.where(high - low < 0.015 * (most - least), level.maximum(top - ringing).minimum(top), top)
        return (top[..., None] - effective).clamp_min(0)

    def scalars(self, shares: dict[str, Tensor], curves: dict[str, Tensor]) -> dict[str, Tensor]:
        """Each scalar's mean (batch,), over the conditions if it is learned for each, else over the profiles.

        `shares` holds the learned scalars' logarithms.
        """
        unknowns, count = self.unknowns, len(next(iter((shares | curves).values())))
        kernels = {scalar: kernel for kernel, scalar in self.model.amplitudes.items()}
        means = {}
        for name, factors in unknowns.factors.items():
            if name in unknowns.relative:
                means[name] = self.depth(kernels[name], curves[kernels[name]]).sum(-1) * self.fine.cell
            elif name in shares:
                means[name] = unknowns.levels(name, shares[name]).mean(-1)
            else:
                means[name] = factors.mean().expand(count)
        return means

    def ensemble(self, plan: Plan, chunks: Sequence[Chunk]) -> Ensemble:
        """The record of some finished chunks, in their order."""
        plain = Reporter(self.unknowns, finer=1)
        pieces = [self._final(chunk) + plain._traced(chunk) for chunk in chunks]

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(chunk, name) for chunk in chunks])

        curves, scalars, trace_curves, trace_scalars = (
            {name: np.concatenate([piece[i][name] for piece in pieces]) for name in pieces[0][i]} for i in range(4)
        )
        status = np.array(STATUSES)[joined("status")]
        final = status, joined("loss"), joined("steps"), joined("weights"), curves, scalars
        return Ensemble(*final, plan.snapshot_steps, joined("trace_loss"), trace_curves, trace_scalars)

    def glimpse(self, weights: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The curves and the scalars for weights (batch, p) during training."""
        curves = self.of_weights(self.grid.tensor(weights))
        scalars = self.scalars(self.unknowns.logarithms(self.grid.tensor(weights)), curves)
        return {n: v.cpu().numpy() for n, v in curves.items()}, {n: v.cpu().numpy() for n, v in scalars.items()}

    def _final(self, chunk: Chunk) -> list[dict[str, np.ndarray]]:
        curves, scalars = self.glimpse(chunk.weights)
        return [{name: thinned(curve, REPORTED_POINTS).copy() for name, curve in curves.items()}, scalars]

    def _traced(self, chunk: Chunk) -> list[dict[str, np.ndarray]]:
        """Snapshots after a start has finished repeat the one before, and are evaluated once."""
        trace = chunk.trace_weights
        new = np.pad((trace[:, 1:] != trace[:, :-1]).any(-1), ((0, 0), (1, 0)), constant_values=True)
        (curves, scalars), source = self.glimpse(trace[new]), new.cumsum().reshape(new.shape) - 1
        return [
            {name: thinned(curve, TRACED_POINTS).astype(np.float32)[source] for name, curve in curves.items()},
            {name: values[source] for name, values in scalars.items()},
        ]

    def frozen(self, weights: Tensor) -> Model:
        """The model with these weights (1, p), every term known. A kernel keeps the multipliers that the fit used."""
        values, curves = self.unknowns.values(weights), self.of_weights(weights)
        scalars, tables = self.scalars(self.unknowns.split(values), curves), self.unknowns.tables(values)
        terms: dict[str, Function | Scalar] = {name: Scalar(float(value)) for name, value in scalars.items()}
        for name, term in self.terms.items():
            if name in self.model.amplitudes:
                size = float(scalars[self.model.amplitudes[name]])
                table = tables[name][0, 0] - tables[name].mean() - size / self.grid.offsets.volume
                terms[name] = term.fixed(self.grid, table / size if size > 0 and math.isfinite(size) else table)
            elif isinstance(term, Kernel):
                terms[name] = term.fixed(self.grid, tables[name][0, 0] - tables[name].max())
            else:
                terms[name] = term.fixed(self.fine, curves[name][0].view(term.support(self.fine).shape))
        return self.model.replace(**terms)

    def modules(self, weights: Tensor) -> dict[str, nn.Module]:
        """Copies of the learned functions' terms, holding these weights (p,)."""
        shares: dict[Part, Tensor] = dict(
            zip(self.unknowns.parts, weights.split(self.unknowns.weight_counts), strict=True)
        )
        copies: dict[str, nn.Module] = {}
        for part in self.unknowns.functions:
            copies[part.name] = copy.deepcopy(part.term)
            nn.utils.vector_to_parameters(
                shares[part].clone(), [p for p in copies[part.name].parameters() if p.requires_grad]
            )
        return copies
