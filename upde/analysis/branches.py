"""The bifurcation diagram of a model in one of its scalar terms."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from upde import progress
from upde.analysis.resolution import ACCEPTABLE, refine, require_searchable, resolving
from upde.analysis.search import search
from upde.analysis.solver import Balance, known_scalar
from upde.analysis.states import distance
from upde.analysis.tracer import Node, Tracer, Varied
from upde.errors import AccuracyWarning, InputError, as_typed, require_positive
from upde.grid import Grid
from upde.models import Model
from upde.models.mistakes import naming_mistakes
from upde.numerics.isolation import isolated

MAX_STEPS, MAX_POINTS = 4000, 512

MAX_END, MAX_ONSETS = 1e12, 1000
"""The end of a diagram, and as a multiple of the onset where that is known. Far sooner, no grid resolves the peaks."""


@dataclass(frozen=True)
class Branch:
    """Points along one curve of steady states: the parameter, ∫(u − mean u)², the unstable directions, the states."""

    kappa: Tensor
    distance: Tensor
    unstable: Tensor
    u: Tensor


@dataclass(frozen=True)
class SpecialPoint:
    """A `fold`, where a branch turns back, or a `branch` point, where another one leaves it."""

    kind: str
    kappa: float
    distance: float


@dataclass(frozen=True)
class Diagram:
    """The branches that were found on `grid`, and their special points in rising order of the parameter."""

    grid: Grid
    parameter: str
    branches: tuple[Branch, ...]
    special_points: tuple[SpecialPoint, ...]
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        rows = [f"{len(self.branches)} branches"]
        rows += [
            f"  {point.kind:<6} at {self.parameter} = {point.kappa:<10.6g} distance {point.distance:.4g}"
            for point in self.special_points
        ]
        return "\n".join(rows)


@isolated()
@torch.no_grad()
@naming_mistakes
@progress.phase("Following the branches")
def branches(model: Model, maximum: float, *, parameter: str = "kappa", seed: int = 0) -> Diagram:
    """Follow the steady states as the scalar term `parameter` runs from 0 to `maximum`.

    Continuation passes folds and switches at branch points. Searches at several values supply the branches that touch
    no other. A closed branch that lies wholly between those values can be missed.
    """
    require_branches(model, maximum, parameter)
    present = known_scalar(model, parameter)
    top, resolved = _resolving_all(resolving(Balance.of(model.replace(**{parameter: maximum}))), seed)
    grid = top.model.grid
    family = Varied(top, parameter, grid.volume if parameter in model.amplitudes.values() else maximum / 4)
    tracer = Tracer(family, maximum, MAX_STEPS * 128 // max(grid.size, 128))
    for value in sorted({0.0, min(present, maximum), *(maximum * share for share in (0.35, 0.6, 0.8, 1))}):
        system = Balance(top.model, {**top.tables, parameter: grid.tensor(value)}, top.symmetric)
        pool, _ = search(system, seed, thorough=False)
        for z, degenerate in zip(pool.z, pool.degenerate, strict=True):
            if not degenerate:
                tracer.explore(z, value)
    doubts = []
    if not resolved:
        doubts.append(f"Some states at the diagram's end are not resolved on {grid.size} points. Raise grid.points.")
    if tracer.budget <= 0:
        doubts.append("The diagram is incomplete: there are too many branches to follow. Lower its end.")
    if tracer.lost:
        places = ", ".join(f"{value:.4g}" for value in sorted(tracer.lost))
        doubts.append(f"A branch could not be followed beyond {parameter} = {places}, where it is almost degenerate.")
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=6)
    points = []
    for node in tracer.special:
        at = _branch(family, [node])
        points.append(SpecialPoint(node.kind, float(at.kappa), float(at.distance)))
    curves = tuple(_branch(family, curve) for curve in tracer.curves if len(curve) > 1)
    return Diagram(grid, parameter, curves, tuple(sorted(points, key=lambda point: point.kappa)), tuple(doubts))


def require_branches(model: Model, maximum: float, parameter: str) -> None:
    """Refuse a diagram that cannot be drawn."""
    require_positive("The end of the branches (branches.max)", maximum)
    require_searchable(model.grid)
    known_scalar(model, parameter)
    limit = MAX_END
    if parameter in model.amplitudes.values() and model.has("instability"):
        per_unit = float(model.instability(model.replace(**{parameter: 1.0}).tabulate()).detach())
        limit = min(limit, MAX_ONSETS / per_unit) if per_unit > 0 else limit
    if maximum > limit:
        reason = f", which is {MAX_ONSETS:,} times the onset of patterns" if limit < MAX_END else ""
        raise InputError(f"branches.max is {as_typed(maximum)}, and the limit is {limit:.4g}{reason}.")


def _resolving_all(system: Balance, seed: int) -> tuple[Balance, bool]:
    """The equations on a grid that resolves the states which a quick search finds, and whether that was reached."""
    found = search(system, seed, thorough=False)[0].z
    z = torch.stack(found) if found else None
    while z is not None:
        finer, z, change = refine(system, z, 1)
        if (change <= 2 * ACCEPTABLE).all():
            break
        if finer.model.grid.size > MAX_POINTS:
            return system, False
        system = finer
    return system, True


def _branch(family: Varied, nodes: list[Node]) -> Branch:
    system, z = family.split(torch.stack([node.y for node in nodes]))
    u = system.state(z)
    unstable = torch.tensor([node.spectrum.unstable for node in nodes], device=z.device)
    return Branch(system.tables[family.name], distance(system, u), unstable, u)
