"""Chance fluctuations that dependent data share, as unknowns, so that every band allows for them."""

import torch
from torch import Tensor

from upde.grid import Grid
from upde.parameters.unknowns import Parametric
from upde.terms.family import Parameter
from upde.terms.fourier import Linear


class Fluctuations(Parametric):
    """So many independent standard normal numbers. No table feels them: a data term gives them their meaning."""

    name = "fluctuations."

    def __init__(self, count: int, grid: Grid) -> None:
        self.size = count
        self.by_weights = Linear(torch.diag(grid.tensor([1.0] * count)))
        self._describe([Parameter(self.name, 0, 1, 1)] * count, grid)

    def draw(self, generator: torch.Generator) -> Tensor:
        return self.centre.cpu()
