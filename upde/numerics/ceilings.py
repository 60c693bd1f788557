"""Constraints of the form max_j height_j = 1, and the shortest step that meets them.

Such a constraint has a kink wherever two heights tie, as they do all along a plateau. A method that follows only the
gradient of the highest one stalls there. So each step treats every height as a linear inequality of its own, as in
sequential quadratic programming.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

TOLERANCE = 1e-6
"""A height within this distance of 1 is at the ceiling. No fit tells a function's size more precisely."""

MAX_PIVOTS = 200
"""Each adds or drops one height. A plateau takes a few dozen, and the limit only ends a cycle that rounding began."""

RIDGE = 1e-13
"""Keeps the system of the active heights regular where their slopes are parallel to rounding."""


class Ceiling(NamedTuple):
    """After a step s (p,), the greatest entry of `heights + s @ slopes` must be 1.

    `heights` is (batch, m). `slopes` is (batch, p, m), or (1, p, m) if the whole batch shares them.
    """

    heights: Tensor
    slopes: Tensor


Ceilings = Callable[[Tensor], Sequence[Ceiling]]
"""Gives the constraints, linearised at some points (batch, p). There may be none."""


def no_ceilings(points: Tensor) -> Sequence[Ceiling]:
    """The `Ceilings` of an unconstrained problem."""
    return ()


def correction(ceilings: Sequence[Ceiling], steps: Tensor, lower: Tensor) -> Tensor:
    """The least change (batch, p) after which the `steps` (batch, p) meet all ceilings.

    The size of a change d is dᵀ H d, where H has the Cholesky factor `lower`, of shape (batch or 1, p, p). So if a step
    minimises a quadratic with the curvature H, the corrected step minimises it under the constraints.
    """
    heights = torch.cat([ceiling.heights for ceiling in ceilings], dim=-1)
    slopes = torch.cat([ceiling.slopes for ceiling in ceilings], dim=-1)
    gaps = 1 - heights - _times(steps, slopes)
    counts = [ceiling.heights.shape[-1] for ceiling in ceilings]

    white = _shortest_step(gaps, torch.linalg.solve_triangular(lower, slopes, upper=False), counts)
    rows = white.view(len(lower), -1, white.shape[1])
    return torch.linalg.solve_triangular(lower, rows, upper=False, left=False).reshape(steps.shape)


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Each of the rows (batch, p) times its matrix, from matrices (batch or 1, p, m)."""
    return (rows.reshape(len(matrices), -1, rows.shape[1]) @ matrices).flatten(0, 1)


class _ActiveSet(NamedTuple):
    """Each member's heights that are held at the ceiling, in slots (batch, k) of which only the `used` ones count.

    `places` are their indices, and `multipliers` those of Lagrange. A `raised` height was pulled up to the ceiling. Any
    other is pushed down, and leaves the set once its multiplier would turn negative.
    """

    places: Tensor
    used: Tensor
    raised: Tensor
    multipliers: Tensor

    def joined_by(self, other: "_ActiveSet") -> "_ActiveSet":
        """With the slots of both, less those that no member uses."""
        both = _ActiveSet(*(torch.cat(pair, dim=1) for pair in zip(self, other, strict=True)))
        order = both.used.argsort(dim=1, descending=True, stable=True)[:, : int(both.used.sum(1).max())]
        return _ActiveSet(*(field.gather(1, order) for field in both))


def _shortest_step(gaps: Tensor, slopes: Tensor, counts: Sequence[int]) -> Tensor:
    """The shortest y (batch, p) for which the least of `gaps − y @ slopes` is 0 within each run of so many `counts`.

    This is the dual active-set method of Goldfarb and Idnani (1983), for a whole batch at once.
    """
    lengths = slopes.norm(dim=1).clamp_min(1e-300).expand_as(gaps)
    members = torch.arange(len(gaps), device=gaps.device)[:, None]
    normals = slopes.mT.expand(len(gaps), -1, -1)

    y = gaps.new_zeros(len(gaps), slopes.shape[1])
    empty = gaps[:, :0]
    active = _ActiveSet(empty.long(), empty.bool(), empty.bool(), empty)
    solved = torch.ones_like(members, dtype=torch.bool)
    for _ in range(MAX_PIVOTS):
        entering = _entering(gaps - _times(y, slopes), lengths, counts)
        if (solved & ~entering.used).all():
            break
        active = active.joined_by(entering._replace(used=entering.used & solved))
        scales = active.used / lengths.gather(1, active.places)
        rows = normals[members, active.places] * scales[..., None]
        active, solved = _pivot(active, rows, gaps.gather(1, active.places) * scales)
        y = -(active.multipliers[:, None] @ rows)[:, 0]
    return y


def _entering(gaps: Tensor, lengths: Tensor, counts: Sequence[int]) -> _ActiveSet:
    """One slot for each member: the height that is furthest above its ceiling, by the step that it takes to reach it.

    If none is above, it is the nearest height under a ceiling that no height touches. If all are touched, it is unused.
    """
    distances = gaps / lengths
    furthest, above = torch.where(gaps < -TOLERANCE, distances, torch.inf).min(1, keepdim=True)
    untouched = torch.cat([(run.amin(1, keepdim=True) > TOLERANCE).expand_as(run) for run in gaps.split(counts, 1)], 1)
    nearest, below = torch.where(untouched, distances, torch.inf).min(1, keepdim=True)

    raised = furthest.isinf()
    used = furthest.isfinite() | nearest.isfinite()
    return _ActiveSet(torch.where(raised, below, above), used, raised, torch.zeros_like(nearest))


def _pivot(active: _ActiveSet, rows: Tensor, distances: Tensor) -> tuple[_ActiveSet, Tensor]:
    """Move the multipliers towards those that put all active heights at the ceiling, until one would turn negative.

    That height leaves the set. Also returns which members (batch, 1) went the whole way.
    """
    gram = rows @ rows.mT + torch.diag_embed((~active.used).to(rows.dtype) + RIDGE)
    target = torch.linalg.solve_ex(gram, -distances).result
    present = active.multipliers * active.used
    blocking = active.used & ~active.raised & (target < 0)
    shares = torch.where(blocking, present / (present - target), 1)
    share = shares.amin(1, keepdim=True)

    used = active.used & ~(blocking & (shares == share))
    moved = active._replace(used=used, multipliers=present.lerp(target, share) * used)
    return moved, ~blocking.any(1, keepdim=True)
