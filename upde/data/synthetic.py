"""Observe known states as the paper does."""

import math
from collections.abc import Sequence

import numpy as np

from upde.data.observations import Observations, Profile
from upde.errors import InputError, require_count, require_seed
from upde.grid import Grid

SAME_HEIGHT = 0.01
"""Rounding, and a peak that lies between two nodes, change a state's height by up to this share."""


def are_among(heights: np.ndarray, wanted: Sequence[float]) -> bool:
    """Whether each wanted height is one of these."""
    return bool(np.isclose(heights[:, None], wanted, rtol=SAME_HEIGHT, atol=0).any(0).all())


def choose(heights: np.ndarray, wanted: Sequence[float] | None) -> list[int]:
    """The states whose heights are within 5% of the `wanted` ones; by default all."""
    if wanted is None:
        return list(range(len(heights)))
    chosen = [int(np.abs(heights - height).argmin()) for height in wanted]
    if not chosen or not np.allclose(heights[chosen], wanted, rtol=0.05, atol=0):
        raise InputError(
            f"data.heights={list(wanted)} does not match the true model's states, of the heights "
            f"{', '.join(f'{height:.3g}' for height in heights)}. data.heights=null takes them all."
        )
    return chosen


def observe(
    u: np.ndarray,
    grid: Grid,
    *,
    sigma: float = 0.0,
    seed: int = 0,
    use: Sequence[int] | None = None,
    kappas: Sequence[float] | None = None,
) -> Observations:
    """States (count, *grid.shape) with Gaussian noise, whose negative results are set to zero.

    `use` keeps some of them, counted from 1, each with the noise that it has among all. `kappas` are their known κ.
    """
    if not 0 <= sigma < math.inf:
        raise InputError(f"data.noise must be a number that is not negative, not {sigma}.")
    require_seed("data.seed", seed)
    x = grid.nodes.flatten(0, -2).squeeze(-1).cpu().numpy()
    y = (u + sigma * np.random.default_rng(seed).standard_normal(u.shape)).clip(min=0).reshape(len(u), -1)
    profiles = []
    for number in use or range(1, len(u) + 1):
        require_count("An entry of data.use", number, 1, len(u))
        known = {} if kappas is None else {"kappa": float(kappas[number - 1])}
        profiles.append(Profile(f"profile {number}", x, y[number - 1], known=known))
    noise = f"Gaussian noise of σ = {sigma:g}, clipped at zero" if sigma else "no noise"
    count = f"{len(profiles)} synthetic profile{'s' * (len(profiles) > 1)}"
    note = f"{count} at {grid.size} points, with {noise}. The boundary is {grid.boundary}."
    period, origin = (values[0] if grid.dims == 1 else values for values in (grid.lengths, grid.origins))
    return Observations(
        tuple(profiles),
        "density",
        period,
        origin,
        boundary=grid.boundary,
        axis_names=("x", "y")[: grid.dims],
        notes=(note,),
    )
