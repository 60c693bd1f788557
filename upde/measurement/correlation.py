"""The correlation of noise along a profile, and the map that undoes it.

Each residual is replaced by what some points before it do not predict (Vecchia's approximation). That makes the
residuals independent at a cost that is linear in the points, wherever those lie.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from upde.grid import Stencil

NEIGHBOURS, REACH = 20, 1 / 6
"""So many earlier points predict each one. They are spread over this share of a profile, densest nearby."""


class Correlation(NamedTuple):
    """(1 − nugget) exp(−(distance / length)^power) between distinct points. The `power` is 1 if rough, 2 if smooth."""

    length: float
    power: float
    nugget: float

    def whitening(self, x: Tensor, present: Tensor) -> Stencil:
        """The map from residuals of unit variance at x (profiles, n) to independent ones. A point's own comes last."""
        if (x == x[0]).all() and (present == present[0]).all():
            x, present = x[:1], present[:1]
        in_order = (~present).byte().argsort(dim=-1, stable=True)
        ranks = (present.cumsum(-1) - 1)[..., None] - torch.tensor(_lags(x.shape[1]), device=x.device)
        index = in_order.gather(-1, ranks.clamp_min(0).flatten(1)).view_as(ranks)
        places = x.gather(-1, index.flatten(1)).view(ranks.shape)
        used = (ranks >= 0) & present[..., None]
        distances = (places[..., None] - places[..., None, :]).abs()
        matrix = (1 - self.nugget) * (-((distances / self.length) ** self.power)).exp()
        matrix = matrix * (used[..., None] & used[..., None, :])
        matrix.diagonal(dim1=-2, dim2=-1).fill_(1)
        last = torch.diag(torch.ones_like(places[0, 0]))[:, -1:]
        weight = torch.linalg.solve_triangular(torch.linalg.cholesky(matrix).mT, last, upper=True)[..., 0]
        return Stencil(index, (weight * used).contiguous())


def _lags(points: int) -> np.ndarray:
    """Distinct, and falling to 0."""
    spread = np.geomspace(1, max(NEIGHBOURS, REACH * points), NEIGHBOURS).astype(int)
    return np.r_[0, np.maximum(spread, np.arange(NEIGHBOURS) + 1)][::-1].copy()


def log_determinant(whitening: Stencil, present: Tensor) -> Tensor:
    """That of each profile's correlation matrix."""
    return -2 * torch.where(present, whitening.weight[..., -1], 1).log().sum(-1)
