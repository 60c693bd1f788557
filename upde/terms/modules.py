"""A user's own nn.Module as the source of a term: its dtype, its mode, and its derivatives by autograd."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from upde.errors import InputError
from upde.numerics.derivatives import linearize
from upde.numerics.isolation import outside_inference_mode
from upde.terms.approximator import Pullback

FEW_WEIGHTS = 16
"""Up to this many, a Jacobian takes one pass for each weight. With more, one batched pass over the nodes is faster."""


def trainable(module: nn.Module) -> dict[str, nn.Parameter]:
    """The parameters that a fit changes, in the order of the flat weights."""
    return {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}


def weights_of(module: nn.Module) -> Tensor:
    """The trainable numbers as one vector, without autograd's history."""
    return nn.utils.parameters_to_vector(trainable(module).values()).detach()


def set_weights(module: nn.Module, weights: Tensor) -> None:
    """The inverse of `weights_of`. The parameters stay the same objects, so an optimiser can go on with them."""
    parameters = list(trainable(module).values())
    with torch.no_grad():
        for parameter, share in zip(parameters, weights.split([p.numel() for p in parameters]), strict=True):
            parameter.copy_(share.view_as(parameter))


@outside_inference_mode()
def adopt(module: nn.Module) -> nn.Module:
    """Convert a module to float64 in place, with the tensors that it keeps as plain attributes."""
    if trainable(module) and any(isinstance(layer, torch.jit.ScriptModule) for layer in module.modules()):
        raise InputError("A scripted or traced module cannot be learned. Pass the nn.Module that it was made from.")
    _renew_inference_tensors(module)
    for layer in module.modules():
        for name, value in list(vars(layer).items()):
            if isinstance(value, Tensor) and value.is_floating_point():
                setattr(layer, name, value.double())
    return module.double()


def _renew_inference_tensors(module: nn.Module) -> None:
    """Those that were made in inference mode cannot be differentiated, but their copies can."""
    copies: dict[int, object] = {}  # So tied weights stay tied.
    for layer in module.modules():
        for name, value in (vars(layer) | layer._parameters | layer._buffers).items():
            if isinstance(value, Tensor) and not nn.parameter.is_lazy(value) and value.is_inference():
                setattr(layer, name, copy.deepcopy(value, copies))


@contextmanager
def eval_mode(module: nn.Module) -> Iterator[None]:
    """Switch dropout and batch statistics off for a while: a term is one function, wherever it is evaluated."""
    training = [layer for layer in module.modules() if layer.training]
    for layer in training:
        layer.training = False
    try:
        yield
    finally:
        for layer in training:
            layer.training = True


def try_once(module: nn.Module, nodes: Tensor) -> None:
    """Give a lazy module its weights, and refuse a module that cannot take the nodes."""
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]), eval_mode(module):
            torch.default_generator.manual_seed(0)
            module(nodes).reshape(len(nodes))
    except (RuntimeError, TypeError, IndexError, ValueError, AttributeError) as error:
        raise InputError(
            f"A module must map float64 coordinates of shape (n, {nodes.shape[1]}) to n values, "
            f"but this one says: {str(error).splitlines()[0]}"
        ) from error


class AnyModule:
    """The generic path, for any nn.Module: derivatives by autograd, and batches by `torch.vmap` if it allows that."""

    def __init__(self, module: nn.Module, nodes: Tensor) -> None:
        self.module = copy.deepcopy(module).eval()
        self.nodes = nodes
        self.shapes = {name: parameter.shape for name, parameter in trainable(self.module).items()}
        self.vectorised = self._can_vectorise()

    def _one(self, weights: Tensor) -> Tensor:
        parts = weights.split([shape.numel() for shape in self.shapes.values()])
        named = {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
        return torch.func.functional_call(self.module, named, (self.nodes,)).reshape(len(self.nodes))

    def _can_vectorise(self) -> bool:
        """Not if the module branches on its weights, for example."""
        try:
            with warnings.catch_warnings(action="error"):  # Torch warns where it would loop itself.
                torch.vmap(self._one)(weights_of(self.module).expand(2, -1))
        except (RuntimeError, Warning):
            return False
        return True

    def values(self, weights: Tensor) -> Tensor:
        if self.vectorised and len(weights) > 1:
            return torch.vmap(self._one)(weights)
        return torch.stack([self._one(row) for row in weights])

    def jacobian(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        if weights.shape[1] > FEW_WEIGHTS:
            rows = [torch.autograd.functional.jacobian(self._one, row, vectorize=True).T for row in weights]
            return self.values(weights), torch.stack(rows)
        derivative = linearize(self.values, weights)
        columns = [derivative(unit.expand_as(weights)) for unit in torch.diag(torch.ones_like(weights[0]))]
        return self.values(weights), torch.stack(columns, dim=1)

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
        return weights_of(module)
