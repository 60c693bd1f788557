"""The learned terms as vectors.

Three spaces meet here. *Weights* are what an ensemble optimises. *Values* are the functions at their nodes and the
logarithms of the scalars, side by side. *Coefficients* expand the values in a fixed basis; priors and bands live there.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from upde.data import Observations
from upde.errors import InputError
from upde.models import Model
from upde.terms import Function, Scalar
from upde.terms.approximator import Batched, Pullback
from upde.terms.fourier import fourier_modes

MAX_MODES = 128
MAX_WEIGHTS = 2_000


class _Logarithms:
    """Learned scalars, whose weights are their values."""

    def __init__(self, centre: Tensor, spread: float) -> None:
        self.centre, self.spread = centre, spread

    def values(self, weights: Tensor) -> Tensor:
        return weights

    def jacobian(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        return weights, torch.diag_embed(torch.ones_like(weights))

    def pullback(self, weights: Tensor) -> tuple[Tensor, Pullback]:
        return weights, lambda gradient: gradient

    def draw(self, generator: torch.Generator) -> Tensor:
        return self.centre.cpu() + self.spread * torch.randn((), generator=generator, dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class Part:
    """One learned term. Its values are `centre` + coefficients @ `basis`, whose rows are orthonormal."""

    name: str
    term: Function | Scalar
    network: Batched
    weight_count: int
    centre: Tensor
    basis: Tensor


def _basis(term: Function, model: Model) -> Tensor:
    t = term.scaled_nodes(model.grid)
    if len(t) <= MAX_MODES * (1 if term.domain == "even" else 2) + 1:
        return torch.eye(len(t), dtype=t.dtype, device=t.device)
    return torch.linalg.qr(fourier_modes(t, term.domain, MAX_MODES - 1)[1].T).Q.T.contiguous()


class Unknowns:
    """What a fit of `model` to `data` has to find. Profile i feels each amplitude scalar times `masses[i]`."""

    def __init__(self, model: Model, data: Observations, masses: np.ndarray | None = None) -> None:
        self.model, grid = model, model.grid
        self.relative = {scalar for kernel, scalar in model.amplitudes.items() if model.terms[kernel].learned}
        """Scalars whose size has moved into a learned kernel, so that only their ratios remain."""
        self.conditions = list(dict.fromkeys(data.conditions))
        places = {name: place for place, name in enumerate(self.conditions)}
        self._condition = torch.tensor([places[name] for name in data.conditions], device=grid.device)
        self.parts: list[Part] = []
        self._known: dict[str, Tensor] = {}
        self.factors: dict[str, Tensor] = {}
        """For each scalar, what each profile's value is multiplied by."""
        for name, term in model.terms.items():
            if isinstance(term, Scalar):
                self._add_scalar(name, term, data, masses)
            elif isinstance(term, Function) and term.learned:
                count = sum(p.numel() for p in term.parameters() if p.requires_grad)
                centre = torch.zeros_like(term.evaluate(grid).detach())
                self.parts.append(Part(name, term, term.batched(grid), count, centre, _basis(term, model)))
            else:
                self._known[name] = term.tabulate(grid).detach()[None, None]
        if not self.parts:
            raise InputError(
                "There is nothing to learn: every term is known. Set W=mlp, V=mlp or kappa=learn (with a W that is "
                "not zero), or use upde.solve to analyse a known model."
            )
        self.weight_counts = [part.weight_count for part in self.parts]
        self.value_counts = [len(part.centre) for part in self.parts]
        self.coefficient_counts = [len(part.basis) for part in self.parts]
        if sum(self.weight_counts) > MAX_WEIGHTS:
            raise InputError(f"The terms have {sum(self.weight_counts):,} weights, and the limit is {MAX_WEIGHTS:,}.")

    def _add_scalar(self, name: str, term: Scalar, data: Observations, masses: np.ndarray | None) -> None:
        grid, given = self.model.grid, name in data.profiles[0].known
        if given and term.per_condition:
            raise InputError(f"{name} is given for each profile, so it cannot also be learned per_condition.")
        relative = name in self.relative
        learned = term.learned and not given and (term.per_condition or not relative)
        factor = [p.known[name] if given else 1.0 if learned or relative else term.value for p in data.profiles]
        factors = grid.tensor(factor)
        if masses is not None and name in self.model.amplitudes.values():
            factors = factors * grid.tensor(masses / masses.mean())
        if relative and not factors.any():
            raise InputError(f"{name} is 0 for every profile, so the kernel has no effect and cannot be learned.")
        self.factors[name] = factors / factors.mean() if relative else factors
        if learned:
            count = len(self.conditions) if term.per_condition else 1
            centre = term.log_value.detach().expand(count) * (not relative)
            identity = torch.eye(count, dtype=centre.dtype, device=grid.device)
            self.parts.append(Part(name, term, _Logarithms(centre, 0.7), count, centre, identity))

    @property
    def functions(self) -> list[Part]:
        """The parts that are functions."""
        return [part for part in self.parts if isinstance(part.term, Function)]

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """Each part's share of `values`."""
        return {p.name: v for p, v in zip(self.parts, values.split(self.value_counts, dim=-1), strict=True)}

    def levels(self, name: str, logarithms: Tensor) -> Tensor:
        """A learned scalar's value under each condition; with mean 1 if only the ratios count."""
        return logarithms.softmax(-1) * logarithms.shape[-1] if name in self.relative else logarithms.exp()

    def _per_profile(self, levels: Tensor, block: slice) -> Tensor:
        return levels if levels.shape[-1] == 1 else levels[..., self._condition[block]]

    def tables(self, values: Tensor, block: slice = slice(None)) -> dict[str, Tensor]:
        """The tables for values (batch, n) and a block of profiles, with the leading dimensions (batch, profile).

        A dimension along which a table does not vary has length 1.
        """
        tables = self._known | {name: factors[None, block] for name, factors in self.factors.items()}
        for part, own in zip(self.parts, values.split(self.value_counts, dim=-1), strict=True):
            if isinstance(part.term, Function):
                tables[part.name] = part.term.assemble(self.model.grid, own)[:, None]
            else:
                tables[part.name] = tables[part.name] * self._per_profile(self.levels(part.name, own), block)
        return tables

    def changes(self, values: Tensor, directions: Sequence[Tensor], block: slice) -> Iterator[dict[str, Tensor]]:
        """For each part, how its table changes along its `directions` (batch, p, n), as (p, batch, profile, …)."""
        for part, own, direction in zip(self.parts, values.split(self.value_counts, dim=-1), directions, strict=True):
            direction = direction.transpose(0, 1)
            if isinstance(part.term, Function):
                yield {part.name: part.term.assemble(self.model.grid, direction)[:, :, None]}
                continue
            levels = self.levels(part.name, own)
            if part.name in self.relative:
                direction = direction - (levels * direction).mean(-1, keepdim=True)
            yield {part.name: self.factors[part.name][block] * self._per_profile(levels * direction, block)}

    # Weights

    def draw(self, seed: int, start: int) -> Tensor:
        """The starting weights of one start, which depend on nothing else."""
        state = int(np.random.SeedSequence([seed, start]).generate_state(1, np.uint64)[0] >> np.uint64(1))
        generator = torch.Generator().manual_seed(state)
        return self.model.grid.tensor(torch.cat([part.network.draw(generator) for part in self.parts]))

    def _shares(self, weights: Tensor) -> Iterator[tuple[Batched, Tensor]]:
        return zip((part.network for part in self.parts), weights.split(self.weight_counts, dim=1), strict=True)

    def values(self, weights: Tensor) -> Tensor:
        """The values for weights (batch, p)."""
        return torch.cat([network.values(own) for network, own in self._shares(weights)], dim=1)

    def jacobian(self, weights: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The values, and each part's derivatives by its weights."""
        pairs = [network.jacobian(own) for network, own in self._shares(weights)]
        return torch.cat([values for values, _ in pairs], dim=1), [jacobian for _, jacobian in pairs]

    def pullback(self, weights: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The values, and the map from a gradient by the values to one by the weights."""
        pairs = [network.pullback(own) for network, own in self._shares(weights)]

        def apply(gradient: Tensor) -> Tensor:
            shares = gradient.split(self.value_counts, dim=1)
            return torch.cat([back(share) for (_, back), share in zip(pairs, shares, strict=True)], dim=1)

        return torch.cat([values for values, _ in pairs], dim=1), apply

    # Coefficients

    @cached_property
    def centre(self) -> Tensor:
        """The values at zero coefficients."""
        return torch.cat([part.centre for part in self.parts])

    @cached_property
    def basis(self) -> Tensor:
        """All parts' bases, (coefficients, values)."""
        return torch.block_diag(*(part.basis for part in self.parts))

    @property
    def basis_directions(self) -> list[Tensor]:
        """The bases as directions for `changes`, for a batch of one."""
        return [part.basis[None] for part in self.parts]

    def expand(self, coefficients: Tensor) -> Tensor:
        """The values with these coefficients."""
        return self.centre + coefficients @ self.basis
