"""What an experiment leaves open about each profile: its scale under unit mass, and its place on a uniform torus."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from upde.analysis.solver import Balance
from upde.measurement.channels import Channel
from upde.models import Model
from upde.numerics.gauss_newton import Backtracking, NewtonDescent, NewtonStep, gauss_newton

STEPS, LEAST_GAIN = 30, 5e-13
"""Gauss–Newton steps end once they gain so few nats. The likelihood's gradient takes the nuisances as optimal."""

SEARCH = Backtracking((1, 0.25))
"""The steps are limited anyway, and begin near their goal."""

MAX_LOG_SCALE_STEP, MAX_SHIFT_STEP = 1.0, 2.0
"""A step changes a scale by at most a factor of e, and a shift by two cells: further, no peak is linear."""

LOG_SCALE_SPREAD = 1.0
"""For the evidence, each profile's total is taken as known beforehand to within a factor of e."""


@dataclass(frozen=True)
class Placement:
    """The logarithm of each species' scale (..., species), and the shift (..., dims) if there is one."""

    log_scale: Tensor
    shift: Tensor


@dataclass(frozen=True)
class Nuisances:
    """They act on levels (..., size). States may be `shifted` only where every shifted copy is a solution too."""

    model: Model
    shifted: bool

    @property
    def _fields(self) -> Balance:
        """The solver's view of the levels, which knows how to reshape and to shift them."""
        return Balance(self.model, {}, self.shifted)

    @property
    def count(self) -> int:
        """The number for one state."""
        return self.model.fixed_masses + self.model.grid.dims * self.shifted

    @property
    def count_per_profile(self) -> int:
        """The degrees of freedom that they are taken to use of each profile: one for a scale, and one for a shift."""
        return int(self.model.fixed_masses > 0) + int(self.shifted)

    def directions(self, level: Tensor) -> Tensor:
        """How levels change with each scale's logarithm, and then with each shift by one cell: (..., size, count)."""
        species = torch.eye(self.model.components, dtype=level.dtype, device=level.device)[:, : self.model.fixed_masses]
        by_scale = species.repeat_interleave(self.model.grid.size, dim=0).expand(*level.shape, -1)
        if not self.shifted:
            return by_scale
        fields = self._fields
        slopes = fields.flat(fields.torus.gradient(fields.shaped(level))) * fields.torus.spacings[0]
        patterned = slopes.abs().amax(-1, keepdim=True) > 1e-9  # A uniform state's slope is rounding error.
        return torch.cat([by_scale, (-slopes * patterned).movedim(0, -1)], dim=-1)

    def shift(self, change: Tensor, placement: Placement) -> Tensor:
        """Changes of the levels, shifted like the levels themselves."""
        return self._fields.shifted(change, placement.shift) if self.shifted else change

    def apply(self, level: Tensor, placement: Placement) -> Tensor:
        """The levels, shifted and scaled."""
        return (self._fields.by_species(self.shift(level, placement)) + placement.log_scale[..., None]).flatten(-2)

    @torch.no_grad()
    def fit(self, channel: Channel, level: Tensor, reference: Tensor) -> Placement:
        """The placement of the levels (..., states, size) that fits the channel best, from that of the `reference`."""
        first = self.match(level, reference)
        if not self.count:
            return first
        batch = level.shape[:-1]
        limits = level.new_tensor(
            [MAX_LOG_SCALE_STEP] * self.model.fixed_masses + [MAX_SHIFT_STEP] * (self.count - self.model.fixed_masses)
        )

        def solve(offsets: Tensor) -> NewtonStep:
            placed = self.apply(level, self._offset(first, offsets.view(*batch, -1)))
            loss, residual, jacobian = channel.linearize(placed, self.directions(placed))
            step = -regress(jacobian, residual[..., None])
            gain = (jacobian @ step).square().sum((-2, -1)) / 2
            by_state = loss.view(batch.numel(), -1).sum(-1)
            return NewtonStep(by_state, step.view(-1, self.count).clamp(-limits, limits), gain.flatten())

        descent = NewtonDescent(solve, level.new_zeros(batch.numel(), self.count))
        found = gauss_newton(descent, SEARCH, max_steps=STEPS, least_gain=LEAST_GAIN)
        return self._offset(first, found.x.view(*batch, -1))

    def occam(self, channel: Channel, level: Tensor) -> Tensor:
        """The logarithm of the factor by which the channel's data shrink the prior's volume, at their fitted levels.

        A shift may be anywhere: its prior is the Gaussian with the density of a uniform one.
        """
        if not self.count:
            return level.new_zeros(())
        shifts = [count / math.sqrt(2 * math.pi) for count in self.model.grid.shape] * self.shifted
        widths = level.new_tensor([LOG_SCALE_SPREAD] * self.model.fixed_masses + shifts)
        jacobian = channel.linearize(level, self.directions(level)).jacobian * widths
        return (jacobian.mT @ jacobian + torch.diag(torch.ones_like(widths))).logdet().sum() / 2

    def match(self, level: Tensor, reference: Tensor) -> Placement:
        """The placement that gives the levels the totals and the places of the `reference`."""
        fields = self._fields
        log_scale = fields.by_species(reference).logsumexp(-1) - fields.by_species(level).logsumexp(-1)
        shift = level.new_zeros(*level.shape[:-1], self.model.grid.dims)
        if self.shifted:
            shift = fields.torus.best_shift(
                fields.state(level), fields.state(reference), jointly=bool(self.model.species)
            )
        return Placement(log_scale if self.model.fixed_masses else torch.zeros_like(log_scale), shift)

    def _offset(self, placement: Placement, offsets: Tensor) -> Placement:
        """The placement, moved by `offsets` (..., count) along the `directions`."""
        log_scale, shift = placement.log_scale, placement.shift
        if self.model.fixed_masses:
            log_scale = log_scale + offsets[..., : self.model.fixed_masses]
        if self.shifted:
            shift = shift + offsets[..., self.model.fixed_masses :] * self.model.grid.spacings[0]
        return Placement(log_scale, shift)

    def without_scale(self, v: Tensor) -> Tensor:
        """Flat vectors without each species' mean, where that only restates a profile's scale."""
        by_species = self._fields.by_species(v)
        return (by_species - by_species.mean(-1, keepdim=True)).flatten(-2) if self.model.fixed_masses else v


def regress(columns: Tensor, target: Tensor) -> Tensor:
    """Least-squares coefficients. A ridge at the level of rounding gives a column of zeros the coefficient 0."""
    matrix = columns.mT @ columns
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    diagonal += 1e-13 * diagonal.amax(-1, keepdim=True) + 1e-300
    return torch.linalg.solve_ex(matrix, columns.mT @ target).result


def project_out(jacobian: Tensor, nuisance: Tensor) -> Tensor:
    """The part of the columns (..., n, k) that no change of the nuisance columns (..., n, j) can imitate."""
    return jacobian - nuisance @ regress(nuisance, jacobian) if nuisance.shape[-1] else jacobian
