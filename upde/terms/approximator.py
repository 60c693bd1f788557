"""Evaluate one module at fixed nodes for a whole batch of weight vectors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn

from upde.errors import InputError
from upde.grid.modes import Domain

Pullback = Callable[[Tensor], Tensor]


class Batched(Protocol):
    """A module at n fixed nodes, as a function of flat weights (batch, p) in the order of `parameters()`."""

    def values(self, weights: Tensor) -> Tensor:
        """The values (batch, n)."""

    def jacobian(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their derivatives by the weights (batch, p, n)."""

    def pullback(self, weights: Tensor) -> tuple[Tensor, Pullback]:
        """The values, and the map from a gradient by the values to the gradient by the weights."""

    def draw(self, generator: torch.Generator) -> Tensor:
        """Random starting weights (p,), on the CPU."""


class Approximator(nn.Module, ABC):
    """A built-in module with hand-written derivatives. Its input (n, dims) is scaled to [−1, 1]."""

    domain: Domain | None = None
    dims = 1

    def build(self, domain: Domain, dims: int) -> None:
        """Create the weights for inputs of this kind."""
        self.domain, self.dims = domain, dims
        self.weights = nn.Parameter(self.draw(torch.Generator().manual_seed(0)))

    @abstractmethod
    def draw(self, generator: torch.Generator) -> Tensor:
        """Random starting weights."""

    @abstractmethod
    def batched(self, t: Tensor) -> Batched:
        """This architecture at the scaled nodes `t`."""

    def forward(self, t: Tensor) -> Tensor:
        if self.domain is None:
            raise InputError(f"{type(self).__name__} gets its weights from a Kernel or a Potential; wrap it in one.")
        return self.batched(t).values(self.weights[None])[0]
