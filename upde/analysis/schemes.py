"""Choose the time steps that suit a model."""

import torch
from torch import Tensor

from upde.analysis.stiff import has_stiff_part
from upde.models import Model, Tables

MISMATCH, LEAST_STIFFNESS = 0.2, 0.1
"""The share of a shorter wave's added decay that constant diffusion may leave unexplained, to be stepped explicitly.

What it adds counts only above this share of its whole decay.
"""


@torch.no_grad()
def choose_scheme(model: Model, tables: Tables, u: Tensor) -> str:
    """`spectral` where constant diffusion is all that is stiff at the states u, `dopri5` where nothing is, and
    otherwise `rosenbrock`.
    """
    if model.depends_on_time or model.stencil_radius is not None or model.posing is not None:
        return "rosenbrock"
    if model.has("diffusivity"):
        return "spectral"
    if model.has("transport"):
        return "rosenbrock"
    diffuses = bool(model.stiffness(tables).max() > 0)
    if has_stiff_part(model) and _is_stiff_otherwise(model, tables, model.spread(u, tables)):
        return "rosenbrock"
    return "spectral" if diffuses else "dopri5"


def _is_stiff_otherwise(model: Model, tables: Tables, u: Tensor) -> bool:
    """Whether two short waves decay at rates that differ, and not as under the measured diffusion."""
    grid = model.grid
    size = 1e-6 * (float(u.abs().max()) or 1)
    rest = model.rhs(u, tables)

    def decay(mode: int) -> tuple[Tensor, Tensor]:
        """Node by node, by the equation and by the Laplacian. Two waves a quarter apart leave no node out."""
        angle = 2 * torch.pi * mode * (grid.x - grid.origins[0]) / grid.lengths[0]
        waves = angle.cos(), angle.sin()
        found = sum((rest - model.rhs(u + size * wave, tables)) * wave for wave in waves) / size
        return found, -sum(grid.laplacian(wave) * wave for wave in waves)  # type: ignore[return-value]

    (slow, long) = decay(grid.shape[0] // 4)
    (fast, short) = decay(grid.shape[0] // 2 - 1)
    unexplained = fast - slow - model.stiffness(tables) * (short - long)
    inside = unexplained.narrow(-grid.dims, 2, grid.shape[0] - 4)  # A wave with a slope at a wall is bent there.
    added = (fast - slow).abs().max()
    return bool(inside.abs().max() > MISMATCH * added and added > LEAST_STIFFNESS * fast.abs().max())
