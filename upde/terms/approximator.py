"""Evaluate one module at fixed nodes for a whole batch of weight vectors."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal, Protocol

import torch
from torch import Tensor, nn

from upde.errors import InputError

Domain = Literal["even", "periodic", "open", "symmetric"]
"""What lies beyond the ends of a function's axis: its mirror image, its other end, or nothing.

A `symmetric` function on a torus is periodic, and the same at x and −x.
"""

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


class AnyModule:
    """The generic path, for any nn.Module: one call per weight vector, and derivatives by autograd."""

    def __init__(self, module: nn.Module, nodes: Tensor) -> None:
        self.module, self.nodes = copy.deepcopy(module).eval(), nodes
        self.shapes = {name: p.shape for name, p in self.module.named_parameters() if p.requires_grad}

    def _one(self, weights: Tensor) -> Tensor:
        parts = weights.split([shape.numel() for shape in self.shapes.values()])
        named = {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
        return torch.func.functional_call(self.module, named, (self.nodes,)).reshape(len(self.nodes))

    def values(self, weights: Tensor) -> Tensor:
        return torch.stack([self._one(row) for row in weights])

    def jacobian(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        rows = [torch.autograd.functional.jacobian(self._one, row, vectorize=True).T for row in weights]
        return self.values(weights), torch.stack(rows)

    def pullback(self, weights: Tensor) -> tuple[Tensor, Pullback]:
        with torch.enable_grad():
            weights = weights.detach().requires_grad_()
            values = self.values(weights)
        return values.detach(), lambda gradient: torch.autograd.grad(values, weights, gradient)[0]

    def draw(self, generator: torch.Generator) -> Tensor:
        """Layers reset themselves; parameters that nothing resets are scattered by 30% around the given ones."""
        module = copy.deepcopy(self.module).cpu()
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(int(torch.randint(1 << 62, (), generator=generator, device="cpu")))
            for p in module.parameters():
                p.add_(torch.where(p == 0, 0.1, 0.3 * p.abs()) * torch.randn_like(p))
            for layer in module.modules():
                if callable(reset := getattr(layer, "reset_parameters", None)):
                    reset()
        return nn.utils.parameters_to_vector(p for p in module.parameters() if p.requires_grad).detach()
