"""Smooth each profile without the model. This gives its total, its symmetry, the noise level and a start."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from upde.bayes.smoothness import SCALES, evidence_by_scale, spectrum
from upde.data import Observations
from upde.grid import Grid
from upde.measurement.blocks import Block, make_blocks
from upde.measurement.noise_levels import first_guess, reestimate
from upde.parameters.layout import Unknowns
from upde.terms import Function
from upde.terms.approximator import Domain
from upde.terms.fourier import fourier_modes

FLAT = 0
_SPECTRA = ((3, 2.0), (2, 2.0), (1, 1.0), (3, 5.0), (8, 1.2), (8, 2.5), (8, 5.0), (8, 10.0))


@dataclass(frozen=True)
class Smoothed:
    """The data with their noise level, and for each profile its level, total and the total's relative error.

    `repeats` is how often a profile repeats around the domain as far as the noise shows, or FLAT. `used` counts the
    degrees of freedom that the smoothing took, and `blur` is the relative error that it leaves.
    """

    blocks: list[Block]
    level: Tensor
    totals: np.ndarray
    errors: np.ndarray
    repeats: list[int]
    used: Tensor
    blur: np.ndarray


def smooth(data: Observations, unknowns: Unknowns) -> Smoothed:
    """Fit each profile's level by a Gaussian process that the evidence chooses. It may jump where a term does."""
    grid, blocks = unknowns.model.grid, [first_guess(block) for block in make_blocks(data, unknowns)]
    t = grid.scaled(grid.nodes.reshape(-1, grid.dims))
    jump = any(isinstance(term, Function) and term.may_jump(grid) for term in unknowns.model.terms.values())
    domain: Domain = "open" if jump or grid.boundary == "walls" else "periodic"
    k, modes = fourier_modes(t, domain, min(40 if grid.dims == 1 else 9, min(grid.shape) // 2 - 1))
    if jump:
        modes[-2, 0] = 0
    spectra = torch.stack([spectrum(k, decay, knee) for decay, knee in _SPECTRA])
    spectra = spectra / spectra[:, 1:].norm(dim=-1, keepdim=True) * 2**0.5
    fits = [_Smoother(block, modes, spectra) for block in blocks]
    for _ in range(4):
        for fit, block in zip(fits, blocks, strict=True):
            fit.improve(block)
        used = torch.cat([fit.used for fit in fits])
        means = [block.mean(fit.level) for fit, block in zip(fits, blocks, strict=True)]
        blocks = reestimate(blocks, means, used, known=data.profiles[0].sigma is not None)
    level = torch.cat([fit.level for fit in fits])
    repeats = [m for block in blocks for m in _repeats(block, grid, level[block.profiles], used[block.profiles])]
    errors = torch.cat([fit.total_error for fit in fits]).cpu().numpy()
    totals = (level.exp() if unknowns.model.unit_mass else level).sum(-1) * grid.cell
    signal = torch.cat([(b.score(mean)[2] * mean).square().sum(-1) for b, mean in zip(blocks, means, strict=True)])
    return Smoothed(blocks, level, totals.cpu().numpy(), errors, repeats, used, (used / signal).sqrt().cpu().numpy())


class _Smoother:
    """Levels `base` + coefficients @ modes for one block, with independent Gaussian priors of the widths `sd`."""

    def __init__(self, block: Block, modes: Tensor, spectra: Tensor) -> None:
        mean = (block.y.sum(-1) / block.present.sum(-1) / block.quadrature.sum())[:, None]
        unit = 1 if block.logarithmic else block.y[block.present].square().mean().sqrt() / block.quadrature.sum()
        self.base, self.modes, self.spectra = mean.log() if block.logarithmic else mean, modes * unit, spectra
        self.coefficients = modes.new_zeros(len(block.y), len(modes))
        self.sd = self._with_free_mean(2 * spectra[:1].expand(len(block.y), -1))
        self.tuned = False

    @staticmethod
    def _with_free_mean(sd: Tensor) -> Tensor:
        return torch.cat([torch.full_like(sd[:, :1], 10), sd[:, 1:].clamp_min(1e-9)], dim=1)

    @property
    def level(self) -> Tensor:
        return self.base + self.coefficients @ self.modes

    def improve(self, block: Block) -> None:
        """Choose the prior by the evidence (not the first time), and find the most probable level under it."""
        if self.tuned:
            self._tune(block)
        self.tuned = True
        for _ in range(25):
            if not self._step(block):
                break

    def _step(self, block: Block) -> bool:
        loss, residual, jacobian = block.linearized(self.level, self.modes.T)
        white, scaled = self.coefficients / self.sd, jacobian * self.sd[:, None]
        matrix = scaled.mT @ scaled
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(1)
        covariance = torch.cholesky_inverse(torch.linalg.cholesky_ex(matrix).L)
        gradient = (residual[:, None] @ scaled)[:, 0] + white
        step = -(covariance @ gradient[..., None])[..., 0]
        self.used = len(self.modes) - covariance.diagonal(dim1=1, dim2=2).sum(-1)
        share = (self.level.softmax(-1) @ self.modes.T * self.sd)[..., None]
        self.total_error = (share.mT @ covariance @ share).flatten().sqrt()
        before, length = loss + white.square().sum(-1) / 2, torch.ones_like(loss)
        for _ in range(12):
            trial = white + length[:, None] * step
            lower = block.loss(self.base + (trial * self.sd) @ self.modes) + trial.square().sum(-1) / 2 <= before + 1e-9
            if lower.all():
                break
            length = torch.where(lower, length, length / 3)
        self.coefficients = torch.where(lower[:, None], trial * self.sd, self.coefficients)
        return bool((lower & (-(step * gradient).sum(-1) > 0.05)).any())

    def _tune(self, block: Block) -> None:
        _, residual, jacobian = block.linearized(self.level, self.modes.T)
        target = (jacobian @ self.coefficients[..., None])[..., 0] - residual
        mean = jacobian[..., :1] / jacobian[..., :1].norm(dim=1, keepdim=True)
        shape = jacobian - mean @ (mean.mT @ jacobian)
        matrix, vector = (shape.mT @ shape)[:, None], target[:, None] @ shape
        evidence = evidence_by_scale(matrix * self.spectra[..., None] * self.spectra[:, None], vector * self.spectra)
        best = evidence.flatten(1).argmax(-1)
        scales = self.spectra.new_tensor(SCALES)[best % len(SCALES), None]
        self.sd = self._with_free_mean(self.spectra[best // len(SCALES)] * scales)
        # Continue from the new prior's own linear estimate, unless the old point is better under it.
        scaled = jacobian * self.sd[:, None]
        matrix = scaled.mT @ scaled
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(1)
        white = torch.cholesky_solve(scaled.mT @ target[..., None], torch.linalg.cholesky_ex(matrix).L)[..., 0]
        options = torch.stack([self.coefficients, white * self.sd])
        losses = block.loss(self.base + options @ self.modes) + (options / self.sd).square().sum(-1) / 2
        self.coefficients = torch.where((losses[1] < losses[0])[:, None], options[1], options[0])


def _repeats(block: Block, grid: Grid, level: Tensor, used: Tensor) -> list[int]:
    """The highest symmetry that costs no more likelihood than noise would, at the 0.1% level."""
    amount = level.exp() if block.logarithmic else level
    orders, shapes = [FLAT], [amount.mean(-1, keepdim=True).expand_as(amount)]
    if grid.dims == 1 and grid.boundary == "periodic":
        modes, orders = grid.to_modes(amount), [FLAT, *range(8, 1, -1)]
        k = torch.arange(modes.shape[-1], device=level.device)
        shapes += [grid.from_modes(modes * (k % order == 0)) for order in orders[1:]]
    symmetric = torch.stack(shapes).maximum(amount.amin(-1, keepdim=True))
    cost = 2 * (block.loss(symmetric.log() if block.logarithmic else symmetric) - block.loss(level))
    allowed = cost < grid.tensor(chdtri(used.cpu().numpy() + 1, 1e-3))
    return [next((order for order, ok in zip(orders, column, strict=True) if ok), 1) for column in allowed.T.tolist()]
