"""A small fully connected network, and its derivatives for a batch of weights."""

import math
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import softplus

from upde.errors import require_choice, require_count
from upde.grid.modes import Domain
from upde.terms.approximator import Approximator, Pullback

ACTIVATIONS = ("softplus", "relu", "mixed")
SHARP = 40.0
"""Above this input softplus equals its input to rounding. Torch's default of 20 leaves a step of 2e-9."""


class MLP(Approximator):
    """`depth` hidden layers of `width` units: by default 20 for a kernel, 40 otherwise, and 8 if there are several.

    `activation` is softplus, relu, or mixed (half of each layer each). The output is linear, or with `nonnegative`
    passes through the activation too, as in the paper. With `negated`, the function is minus that output, as the
    paper's kernels are. A periodic function is fed cos πt and sin πt.
    """

    def __init__(
        self,
        width: int | None = None,
        depth: int = 1,
        *,
        activation: str = "softplus",
        nonnegative: bool = False,
        negated: bool = False,
    ) -> None:
        super().__init__()
        if width is not None:
            require_count("width", width, 1, 256)
        require_count("depth", depth, 1, 8)
        require_choice("activation", activation, ACTIVATIONS)
        self._width, self.depth, self.activation, self.nonnegative = width, depth, activation, nonnegative
        self.negated = negated

    def extra_repr(self) -> str:
        return f"width={self.width}, depth={self.depth}, activation={self.activation}"

    @property
    def width(self) -> int:
        """The units in each hidden layer."""
        if self._width is not None:
            return self._width
        return 8 if self.depth > 1 else 20 if self.domain == "even" else 40

    @property
    def sizes(self) -> list[int]:
        """The inputs, the units of each hidden layer, and the output."""
        return [len(_features(torch.zeros(1, self.dims, device="cpu"), self.domain)), *[self.width] * self.depth, 1]

    def draw(self, generator: torch.Generator) -> Tensor:
        """First-layer kinks are spread over the whole domain, and steep enough to tell neighbours apart."""

        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, device="cpu", dtype=torch.float64)

        order = torch.randperm(self.width, generator=generator, device="cpu")
        place = 2 * (order + 0.2 + 0.6 * uniform(self.width)) / self.width - 1
        slope = (0.7 + 0.6 * uniform(self.width)) * max(self.width * 0.55, 3)
        if self.dims > 1:
            through = _features(2 * uniform(self.width, self.dims) - 1, self.domain).T
            normal = 2 * uniform(*through.shape) - 1
            slope = slope / slope.mean() * 3
            first = torch.cat([normal, -(normal * through).sum(1, keepdim=True)], dim=1) * slope[:, None]
        elif self.domain == "periodic":
            columns = [torch.cos(math.pi * place), torch.sin(math.pi * place), -0.9 * uniform(self.width)]
            first = torch.stack(columns, dim=1) * slope[:, None] / 2
        else:
            slope = torch.where(uniform(self.width) < 0.5, slope, -slope)
            first = torch.stack([slope, -slope * place * 1.05], dim=1)
        layers = [first]
        for inputs, outputs in pairwise(self.sizes[1:]):
            layers.append((2 * uniform(outputs, inputs + 1) - 1) * (3 / inputs) ** 0.5)
        layers[1] = layers[1] / slope.abs().mean()
        if self.nonnegative:
            layers[-1][:, -1] = 2
        return torch.cat([layer.flatten() for layer in layers])

    def batched(self, t: Tensor) -> "BatchedMLP":
        return BatchedMLP(self, t)


class BatchedMLP:
    """Each layer is a matrix (outputs, inputs + 1) whose last column is the bias. Activations are (batch, units, n)."""

    def __init__(self, network: MLP, t: Tensor) -> None:
        self.network, self.draw = network, network.draw
        self.features = _features(t, network.domain)
        self._scratch: Tensor | None = None
        self._with_ones = torch.cat([self.features, torch.ones_like(self.features[:1])])
        self.shapes = [(outputs, inputs + 1) for inputs, outputs in pairwise(network.sizes)]

    def _activate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The activation and its slope."""
        sharp = {"softplus": 0, "relu": x.shape[1], "mixed": x.shape[1] // 2}[self.network.activation]
        if sharp == 0:
            return _softplus(x)
        low = x[:, :sharp].relu(), (x[:, :sharp] > 0).to(x.dtype)
        if sharp == x.shape[1]:
            return low
        value, slope = _softplus(x[:, sharp:])
        return torch.cat([low[0], value], dim=1), torch.cat([low[1], slope], dim=1)

    def _forward(self, weights: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor], list[Tensor | None]]:
        """The output, and each layer's matrix, input and activation slope."""
        parts = weights.split([math.prod(shape) for shape in self.shapes], dim=1)
        layers = [part.reshape(-1, *shape) for part, shape in zip(parts, self.shapes, strict=True)]
        x = self.features.expand(len(weights), -1, -1)
        inputs: list[Tensor] = []
        slopes: list[Tensor | None] = []
        for layer in layers:
            inputs.append(x)
            # The first layer's inputs are shared, so one matrix product serves the whole batch.
            x = (
                layer.contiguous() @ self._with_ones
                if layer is layers[0]
                else torch.baddbmm(layer[..., -1:], layer[..., :-1], x)
            )
            slope = None
            if layer is not layers[-1] or self.network.nonnegative:
                x, slope = self._activate(x)
            slopes.append(slope)
        return -x[:, 0] if self.network.negated else x[:, 0], layers, inputs, slopes

    def _backward(self, delta: Tensor, layers: list[Tensor], slopes: list[Tensor | None]) -> list[Tensor]:
        """Carry `delta` (batch, 1, n) back to each layer's pre-activation."""
        deltas = []
        delta = -delta if self.network.negated else delta
        for layer, slope in zip(reversed(layers), reversed(slopes), strict=True):
            delta = delta if slope is None else delta * slope
            deltas.append(delta)
            if layer is not layers[0]:
                back = layer[..., :-1].mT
                delta = back * delta if layer is layers[-1] else back @ delta
        return deltas[::-1]

    def values(self, weights: Tensor) -> Tensor:
        return self._forward(weights)[0]

    def jacobian(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        values, layers, inputs, slopes = self._forward(weights)
        jacobian = weights.new_empty(*weights.shape, values.shape[-1])
        blocks = jacobian.split([math.prod(shape) for shape in self.shapes], dim=1)
        deltas = self._backward(torch.ones_like(values[:, None]), layers, slopes)
        for block, shape, delta, x in zip(blocks, self.shapes, deltas, inputs, strict=True):
            block = block.unflatten(1, shape)
            torch.mul(delta[:, :, None], x[:, None], out=block[:, :, :-1])
            block[:, :, -1] = delta
        return values, jacobian

    def _shallow_pullback(self, weights: Tensor) -> tuple[Tensor, Pullback]:
        """For one softplus layer, which Adam calls a million times. The map holds only until the next call.

        The output weights factor out of the sums over the nodes, and the two large arrays are reused.
        """
        count = len(weights)
        (width, inputs) = self.shapes[0]
        first, last, bias = weights.split_with_sizes([width * inputs, width, 1], dim=1)
        kind = count * width, torch.is_inference_mode_enabled()
        if self._scratch is None or (self._scratch.shape[1], self._scratch.is_inference()) != kind:
            self._scratch = weights.new_empty(2, count * width, self.features.shape[1])
        x = torch.mm(first.reshape(-1, inputs), self._with_ones, out=self._scratch[0])
        hidden, slope = (v.view(count, width, -1) for v in _softplus(x, self._scratch[1]))

        def apply(gradient: Tensor) -> Tensor:
            row = gradient.unsqueeze(1)
            inner = torch.bmm(row * self._with_ones, slope.mT).mul_(last.unsqueeze(1)).mT
            return torch.cat([inner.flatten(1), torch.bmm(row, hidden.mT)[:, 0], gradient.sum(-1, keepdim=True)], dim=1)

        return torch.bmm(last.unsqueeze(1), hidden)[:, 0].add_(bias), apply

    def pullback(self, weights: Tensor) -> tuple[Tensor, Pullback]:
        plain_output = not (self.network.nonnegative or self.network.negated)
        if len(self.shapes) == 2 and self.network.activation == "softplus" and plain_output:
            return self._shallow_pullback(weights.detach())
        values, layers, inputs, slopes = self._forward(weights)

        def apply(gradient: Tensor) -> Tensor:
            pairs = zip(self._backward(gradient[:, None], layers, slopes), inputs, strict=True)
            blocks = [torch.cat([delta @ x.mT, delta.sum(-1, keepdim=True)], dim=-1) for delta, x in pairs]
            return torch.cat([block.flatten(1) for block in blocks], dim=1)

        return values, apply


def _softplus(x: Tensor, out: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Softplus and its slope. Outside autograd they share one exponential, which overwrites x, unless it overflows."""
    if x.requires_grad or not x.max() < 700:
        return softplus(x, threshold=SHARP), x.sigmoid()
    value = torch.add(x.clamp_min_(-SHARP).exp_(), 1, out=out)
    slope = x.div_(value)
    return value.log_(), slope


def _features(t: Tensor, domain: Domain | None) -> Tensor:
    """The inputs (features, n), which have the domain's symmetry."""
    if domain not in ("periodic", "symmetric"):
        return t.T.contiguous()
    cosines, sines = torch.cos(math.pi * t.T), torch.sin(math.pi * t.T)
    return torch.cat([cosines, sines if domain == "periodic" else sines.prod(0, keepdim=True)])
