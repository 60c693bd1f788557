"""Whether a grid is fine enough for a model's states."""

import torch
from torch import Tensor

from upde.analysis.seeds import relax
from upde.analysis.solver import Balance
from upde.errors import InputError
from upde.grid import Grid
from upde.models import Model
from upde.numerics.newton import newton_krylov, rms

MAX_SEARCH_POINTS = 1024
MAX_GIVEN_POINTS = 65_536
"""The finest grid that a search accepts, 256 × 256 on a plane. Refining it fourfold stays within a grid's own limit."""

CONVERGED, ACCEPTABLE = 1e-6, 5e-3
"""Relative changes of a state when the grid is doubled. A jump in V allows only first-order convergence."""
SHARPEST_BEND = 0.15
"""A second difference as a share of a field's range. That of a wave of 11 cells, which finite volumes get 3% wrong."""


def require_searchable(grid: Grid) -> None:
    """Refuse a grid that is too fine for a search."""
    if grid.size > MAX_GIVEN_POINTS:
        raise InputError(
            f"grid.points asks for {' × '.join(map(str, grid.shape))} points, and a search for steady states takes "
            f"at most {MAX_GIVEN_POINTS:,} in all."
        )


def _finer(system: Balance) -> Balance:
    return Balance.of(system.model.replace(system.model.grid.refined()))


def _change(coarse: Balance, z: Tensor, fine: Balance, fine_z: Tensor) -> Tensor:
    u = coarse.state(z)
    reference = fine.model.grid.resample(fine.state(fine_z), coarse.model.grid)
    return rms(coarse.flat(u - reference)) / rms(coarse.flat(reference)).clamp_min(1e-300)


def _sharpest(system: Balance) -> Tensor:
    """What becomes of a narrow cluster between the nodes: about the sharpest state that the model has."""
    grid = system.model.grid
    offset = (grid.nodes - grid.tensor(grid.origins)) / grid.tensor(grid.lengths) - 0.4321
    return relax(system, system.coordinates(grid.softmax(-200 * offset.square().sum(-1))[None]), 25)


def resolving(system: Balance) -> Balance:
    """The same equations, on a grid doubled until it resolves the sharpest state or reaches the search's limit."""
    while system.model.has("fixed_point") and 2 * system.model.grid.size <= MAX_SEARCH_POINTS:
        fine = _finer(system)
        change = _change(system, _sharpest(system), fine, _sharpest(fine))
        if change < (10 * CONVERGED if system.symmetric else ACCEPTABLE):
            break
        system = fine
    return system


def refine(system: Balance, z: Tensor, doublings: int = 2) -> tuple[Balance, Tensor, Tensor]:
    """Solve again on doubled grids until the states stop changing.

    Returns the last equations, the states there, and how much each changed in the last doubling: infinity for a
    state that the finer grid does not have.
    """
    for _ in range(doublings):
        fine = _finer(system)
        guess = fine.flat(system.model.grid.resample(system.shaped(z), fine.model.grid))
        roots = newton_krylov(fine, guess)
        change = torch.where(roots.converged, _change(system, z, fine, roots.z), torch.inf)
        if (change < CONVERGED).all():
            break
        system = fine
        z = torch.where(roots.converged[:, None], roots.z, guess)
    return system, z, change


def unresolved_species(model: Model, states: Tensor) -> list[str]:
    """Those that bend too sharply for the grid in over a quarter of some states (count, *state_shape).

    The others may be the first moments after a sudden change, which do little harm.
    """
    grid = model.grid
    fields = states.detach().reshape(len(states), model.components, *grid.shape)
    bends = torch.stack([fields.diff(n=2, dim=axis).abs().flatten(2).amax(2) for axis in grid.axes]).amax(0)
    by_species = fields.transpose(0, 1).flatten(1)
    ranges = (by_species.amax(1) - by_species.amin(1)).maximum(ACCEPTABLE * by_species.abs().amax(1))
    sharp = bends.quantile(0.75, dim=0) > SHARPEST_BEND * ranges
    return [name for name, is_sharp in zip(model.species_names, sharp.tolist(), strict=True) if is_sharp]
