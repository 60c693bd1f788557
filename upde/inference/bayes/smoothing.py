"""Smooth each profile without the model. This gives its total, its symmetry, the noise level and a start."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from upde.data import Observations
from upde.grid import Grid
from upde.inference.bayes.measurement import Block, make_blocks
from upde.inference.bayes.noise import first_guess, reestimate
from upde.inference.bayes.priors import SCALES, evidence_by_scale, spectrum
from upde.terms.fourier import fourier_modes

FLAT = 0
_SPECTRA = ((3, 2.0), (2, 2.0), (1, 1.0), (3, 5.0), (8, 1.2), (8, 2.5), (8, 5.0), (8, 10.0))


@dataclass(frozen=True)
class Smoothed:
    """The data with their noise level, and for each profile its level, total and the total's relative error.

    `repeats` is how often a profile repeats around the domain as far as the noise shows, or FLAT. `used` counts the
    degrees of freedom that the smoothing took.
    """

    blocks: list[Block]
    level: Tensor
    totals: np.ndarray
    errors: np.ndarray
    repeats: list[int]
    used: Tensor


def smooth(data: Observations, grid: Grid, *, jump: bool = False) -> Smoothed:
    """Fit each profile's level by a Gaussian process that the evidence chooses. It may `jump` at the seam."""
    blocks = [first_guess(block) for block in make_blocks(data, grid)]
    t = 2 * (grid.nodes - grid.origins[0]) / grid.lengths[0] - 1
    k, modes = fourier_modes(t, "open" if jump else "periodic", min(40, grid.size // 2 - 1))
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
    errors = torch.cat([fit.total_error for fit in fits])
    return Smoothed(blocks, level, grid.integrate(level.exp()).cpu().numpy(), errors.cpu().numpy(), repeats, used)


class _Smoother:
    """Levels `base` + coefficients @ modes for one block, with independent Gaussian priors of the widths `sd`."""

    def __init__(self, block: Block, modes: Tensor, spectra: Tensor) -> None:
        self.modes, self.spectra = modes, spectra
        self.base = (block.y.sum(-1) / block.present.sum(-1) / block.quadrature.sum()).log()[:, None]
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
    orders = [FLAT, *range(8, 1, -1)]
    modes = grid.to_modes(level.exp())
    k = torch.arange(modes.shape[-1], device=level.device)
    keep = torch.stack([k == 0 if order == FLAT else k % order == 0 for order in orders])
    symmetric = grid.from_modes(modes * keep[:, None]).maximum(level.exp().amin(-1, keepdim=True))
    cost = 2 * (block.loss(symmetric.log()) - block.loss(level))
    allowed = cost < grid.tensor(chdtri(used.cpu().numpy() + 1, 1e-3))
    return [next((order for order, ok in zip(orders, column, strict=True) if ok), 1) for column in allowed.T.tolist()]
