"""Trace every branch that can be reached from some known states, and locate its folds and branch points."""

import math
from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from upde.analysis.solver import Balance
from upde.analysis.stability import Spectrum, spectrum
from upde.numerics.continuation import FIRST_STEP, correct, follow
from upde.numerics.gmres import Operator
from upde.numerics.newton import regular_derivative, solve_linear


def fingerprint(system: Balance, z: Tensor) -> Tensor:
    """Low Fourier coefficients of flat coordinates; where copies count once, only the size at each wavelength."""
    grid = system.model.grid
    low = -grid.laplacian_symbol <= (2 * math.pi * (24.5 if grid.dims == 1 else 8.5) / max(grid.lengths)) ** 2
    modes = grid.to_modes(system.shaped(z))[..., low] * 2**0.5 / grid.size
    if not system.symmetric:
        return torch.view_as_real(modes).reshape(*z.shape[:-1], -1)
    sizes = modes.abs()
    if grid.dims > 1:
        k = system.torus.wavenumbers[:, low]
        lengths, shell = (k.square().sum(0) * max(grid.lengths) ** 2).round(decimals=4).unique(return_inverse=True)
        power = sizes.square() * torch.where(k[-1] > 0, 1, 0.5)
        sizes = power.new_zeros(*power.shape[:-1], len(lengths)).index_add_(-1, shell, power).sqrt()
    if not system.model.unit_mass:  # The mean has a sign, which no shift changes.
        sizes[..., 0] = modes[..., 0].real
    return sizes.reshape(*z.shape[:-1], -1)


@dataclass(frozen=True)
class Varied:
    """A model's balance as a family in one scalar term. y is (z / √n, value / unit), so that steps in both compare."""

    system: Balance
    name: str
    unit: float

    def point(self, z: Tensor, value: float) -> Tensor:
        """y from flat coordinates and the scalar's value."""
        return pad(z / z.shape[-1] ** 0.5, (0, 1), value=value / self.unit)

    def split(self, y: Tensor) -> tuple[Balance, Tensor]:
        """The equations at y's value of the scalar, and y's flat coordinates."""
        return self.system.with_tables(**{self.name: y[..., -1] * self.unit}), y[..., :-1] * (y.shape[-1] - 1) ** 0.5

    def residual(self, y: Tensor) -> Tensor:
        system, z = self.split(y)
        return system.residual(z) / z.shape[-1] ** 0.5

    def derivative(self, y: Tensor) -> Operator:
        system, z = self.split(y)
        apply = system.derivative(z)
        slope = system.sensitivity(z, {self.name: torch.full_like(y[:, -1], self.unit)}) / z.shape[-1] ** 0.5
        return lambda v: apply(v[..., :-1]) + v[..., -1:] * slope

    def neutral(self, y: Tensor) -> Tensor:
        system, z = self.split(y)
        return system.neutral(z)


@dataclass(frozen=True)
class Node:
    """A point of a branch. `kind` is "fold" or "branch" at a special point, else empty."""

    y: Tensor
    mark: Tensor
    spectrum: Spectrum
    kind: str = ""


@dataclass
class Tracer:
    """Branches for values of the scalar from 0 to `top`, within a `budget` of steps.

    `precision` is how close to zero an eigenvalue is brought at a special point.
    """

    family: Varied
    top: float
    budget: int
    precision: float = 1e-9
    curves: list[list[Node]] = field(default_factory=list)
    special: list[Node] = field(default_factory=list)
    lost: list[float] = field(default_factory=list)
    _pending: deque[tuple[Node, Tensor]] = field(default_factory=deque)

    def explore(self, z: Tensor, value: float) -> None:
        """Trace the branch through a steady state, unless it is known, and all that branch off it."""
        node = self._node(self.family.point(z, value))
        if self.budget <= 0 or self._covered(node):
            return
        rising = pad(node.y.new_ones(1), (len(z), 0))
        curve = [node]
        self.curves.append(curve)
        if value > 0:
            self._extend(curve, -rising)
            curve.reverse()
        if value < self.top:
            self._extend(curve, rising)
        while self._pending and self.budget > 0:
            self._switch(*self._pending.popleft())

    def crossings(self, value: float) -> list[Tensor]:
        """Guesses for the flat coordinates wherever a branch passes `value`."""
        level = value / self.family.unit
        return [
            self.family.split(self._between(a, b, float((level - a.y[-1]) / (b.y[-1] - a.y[-1]))))[1]
            for curve in self.curves
            for a, b in pairwise(curve)
            if (a.y[-1] - level) * (b.y[-1] - level) < 0
        ]

    def _node(self, y: Tensor, kind: str = "") -> Node:
        system, z = self.family.split(y[None])
        return Node(y, torch.cat([fingerprint(system, z[0]), y[-1:]]), spectrum(system, z[0]), kind)

    def _between(self, a: Node, b: Node, share: float) -> Tensor:
        """The point of the branch a `share` of the way from `a` to `b`; on the chord if the corrector fails."""
        chord = b.y - a.y
        guess = torch.lerp(a.y, b.y, share)
        found = correct(self.family, guess[None], (chord / chord.norm())[None])
        return found.z[0] if found.converged[0] and (found.z[0] - guess).norm() < 0.2 * chord.norm() else guess

    def _covered(self, node: Node) -> bool:
        """Whether a point lies on a branch that is already traced, up to symmetry."""
        for curve in self.curves:
            marks = torch.stack([other.mark for other in curve])
            if ((marks - node.mark).norm(dim=-1) < 1e-6).any():
                return True
            chords = marks.diff(dim=0)
            lengths = chords.norm(dim=-1)
            shares = ((node.mark - marks[:-1]) * chords).sum(-1) / lengths.square()
            gaps = (marks[:-1] + shares.clamp(0, 1)[:, None] * chords - node.mark).norm(dim=-1)
            near = (gaps < 0.15 * lengths) & (shares > -0.05) & (shares < 1.05)
            for i in near.nonzero()[:, 0].tolist():
                y = self._between(curve[i], curve[i + 1], float(shares[i]))
                system, z = self.family.split(y)
                gap = torch.cat([fingerprint(system, z), y[-1:]]) - node.mark
                unit = chords[i] / lengths[i]
                if (gap - (gap @ unit) * unit).norm() < 5e-3 * lengths[i] and gap.norm() < 0.2 * lengths[i]:
                    return True
        return False

    def _extend(self, curve: list[Node], heading: Tensor) -> None:
        top = self.top / self.family.unit
        slope = float(heading[-1])
        for y, direction in follow(self.family, curve[-1].y, heading):
            self.budget -= 1
            edge = min(max(float(y[-1]), 0), top)
            outside = edge != float(y[-1])
            if outside:
                guess = torch.lerp(curve[-1].y, y, float((edge - curve[-1].y[-1]) / (y[-1] - curve[-1].y[-1])))
                found = correct(self.family, guess[None], pad(y.new_ones(1, 1), (len(y) - 1, 0)), max_steps=20)
                y = found.z[0] if found.converged[0] else guess
            node = self._node(y)
            if self._covered(node) and not outside:
                return
            curve += [*self._special_points(curve[-1], node, turned=slope * float(direction[-1]) < 0), node]
            slope = float(direction[-1])
            if outside or self.budget <= 0:
                return
        self.lost.append(float(curve[-1].y[-1]) * self.family.unit)

    def _special_points(self, a: Node, b: Node, turned: bool) -> list[Node]:
        """Locate each eigenvalue's change of sign. Where the branch `turned` back, the outermost one is its fold."""
        counts = sorted((a.spectrum.unstable, b.spectrum.unstable))
        found: list[Node] = []
        for index in range(*counts):
            if not found or found[-1].spectrum.values[index].abs() > 100 * self.precision:
                found.append(self._zero(a, b, index))
        found.sort(key=lambda node: float((node.y - a.y).norm()))
        middle = (a.y[-1] + b.y[-1]) / 2
        fold = max(found, key=lambda node: float((node.y[-1] - middle).abs())) if found and turned else None
        nodes = []
        for node in found:
            known = [other for other in self.special if (other.mark - node.mark).norm() < 2e-3]
            kind = known[0].kind if known else "fold" if node is fold else "branch"
            nodes.append(Node(node.y, node.mark, node.spectrum, kind))
            if not known:
                self.special.append(nodes[-1])
                if kind == "branch":
                    self._pending.append((nodes[-1], (b.y - a.y) / (b.y - a.y).norm()))
        return nodes

    def _zero(self, a: Node, b: Node, index: int) -> Node:
        """Regula falsi, Illinois variant, on one eigenvalue."""
        ends = [(0.0, float(a.spectrum.values[index])), (1.0, float(b.spectrum.values[index]))]
        for _ in range(20):
            (low, below), (high, above) = ends
            share = min(max((low * above - high * below) / (above - below), 0), 1)
            node = self._node(self._between(a, b, share))
            value = float(node.spectrum.values[index])
            if abs(value) < self.precision:
                break
            ends = [(high, above) if value * above < 0 else (low, below / 2), (share, value)]
        return node

    def _switch(self, origin: Node, parent: Tensor) -> None:
        """Step off a branch point in the directions of its null space, and trace what is new."""
        system, z = self.family.split(origin.y[None])
        operator = regular_derivative(system, z, system.neutral(z))
        size = 2 if (origin.spectrum.values.abs() < 100 * self.precision).sum() > 1 else 1
        null = torch.randn(
            size, 1, z.shape[-1], generator=torch.Generator().manual_seed(0), device="cpu", dtype=z.dtype
        ).to(z.device)
        for _ in range(2):
            null = torch.linalg.qr(solve_linear(lambda v: operator(v) + 1e-6 * v, null)[:, 0].T).Q.T[:, None]
        angles = z.new_tensor([0, math.pi] if size == 1 else [2 * math.pi * i / 10 for i in range(10)])
        directions = pad(torch.stack([angles.cos(), angles.sin()], dim=1)[:, :size] @ null[:, 0], (0, 1))
        directions = directions - (directions @ parent)[:, None] * parent
        directions = directions / directions.norm(dim=-1, keepdim=True)
        found = correct(self.family, origin.y + FIRST_STEP * directions, directions, max_steps=20)
        for y in found.z[found.converged]:
            if (y - origin.y).norm() < 8 * FIRST_STEP and 0 < y[-1] * self.family.unit < self.top:
                node = self._node(y)
                if self.budget > 0 and not self._covered(node):
                    self.curves.append([origin, node])
                    self._extend(self.curves[-1], (y - origin.y) / (y - origin.y).norm())
