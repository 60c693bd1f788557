"""The learned terms as vectors.

Three spaces meet here. *Weights* are what an ensemble optimises. *Values* are the functions at their nodes and the
logarithms of the scalars, side by side. *Coefficients* expand the values in a fixed basis; priors and bands live there.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from upde.data import Observations
from upde.errors import InputError
from upde.models import Model
from upde.numerics.derivatives import linearize_batched
from upde.parameters.arrangement import find_series
from upde.terms import Field, Fourier, Function, Potential, Scalar
from upde.terms.approximator import Batched, Pullback
from upde.terms.fourier import PLANE_MODES, fourier_modes

MAX_MODES = {1: 127, 2: PLANE_MODES}
"""The highest mode that coefficients describe, on a line and on a plane."""

INITIAL_MODES = {1: 24, 2: 6}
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
        return self.centre.cpu() + self.spread * torch.randn((), generator=generator, device="cpu", dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class Part:
    """One learned term. Its values are `centre` + coefficients @ `basis`, whose rows are orthonormal.

    A part that is `initial` is no term of the model, but the first state of a time series.
    """

    name: str
    term: Function | Scalar
    network: Batched
    weight_count: int
    centre: Tensor
    basis: Tensor
    initial: bool = False


def _function_part(name: str, term: Function, model: Model, *, initial: bool = False) -> Part:
    t = term.scaled_nodes(model.grid)
    modes = fourier_modes(t, term.domain, term.source.modes if initial else MAX_MODES[t.shape[1]])[1]
    if len(t) <= len(modes) + 2 and not initial:
        basis = torch.eye(len(t), dtype=t.dtype, device=t.device)
    else:
        basis = torch.linalg.qr(modes.T).Q.T.contiguous()
    count = sum(p.numel() for p in term.parameters() if p.requires_grad)
    centre = torch.zeros_like(term.evaluate(model.grid).detach())
    return Part(name, term, term.batched(model.grid), count, centre, basis, initial)


class Unknowns:
    """What a fit of `model` to `data` has to find. State i feels each amplitude scalar times `masses[i]`.

    A state is one profile of each species. The model's learned terms are the first `shared` parts.
    """

    def __init__(self, model: Model, data: Observations, masses: np.ndarray | None = None) -> None:
        self.model, grid = model, model.grid
        self.species, self.symmetric = model.components, model.shift_invariant()
        self.series, self._leaders = find_series(data, self.species), data.profiles[:: self.species]
        self.relative = {scalar for kernel, scalar in model.amplitudes.items() if model.terms[kernel].learned}
        """Scalars whose size has moved into a learned kernel, so that only their ratios remain."""
        labels = [p.condition or (p.name if p.series is None else p.series or "the series") for p in self._leaders]
        self.conditions = list(dict.fromkeys(labels))
        places = {name: place for place, name in enumerate(self.conditions)}
        self._condition = torch.tensor([places[name] for name in labels], device=grid.device)
        self.parts: list[Part] = []
        self._known: dict[str, Tensor] = {}
        self.factors: dict[str, Tensor] = {}
        """For each scalar, what each state's value is multiplied by."""
        for name, term in model.terms.items():
            if isinstance(term, Scalar):
                self._add_scalar(name, term, masses)
            elif isinstance(term, Function) and term.learned:
                self.parts.append(_function_part(name, term, model))
            else:
                self._known[name] = term.tabulate(grid).detach()[None, None]
        if not self.parts:
            raise InputError(
                "There is nothing to learn: every term is known. Set W=mlp, V=mlp or kappa=learn (with a W that is "
                "not zero, and no kappa in the data), or use upde.solve to analyse a known model."
            )
        self.shared, self._sizes = len(self.parts), self._add_initial_states(data)
        self.weight_counts = [part.weight_count for part in self.parts]
        self.value_counts = [len(part.centre) for part in self.parts]
        self.coefficient_counts = [len(part.basis) for part in self.parts]
        if sum(self.weight_counts) > MAX_WEIGHTS:
            raise InputError(f"The terms have {sum(self.weight_counts):,} weights, and the limit is {MAX_WEIGHTS:,}.")

    def _add_initial_states(self, data: Observations) -> list[Tensor]:
        """Returns the typical size of each series' species, which is the unit of their initial states."""
        grid, sizes = self.model.grid, []
        modes = min(INITIAL_MODES[grid.dims], min(grid.shape) // 2 - 2)
        for index, series in enumerate(self.series):
            for species in range(self.species):
                term = (Potential if self.model.unit_mass else Field)(Fourier(modes))
                term.bind(grid)
                self.parts.append(
                    _function_part(f"initial {index} {species}", term.to(grid.device), self.model, initial=True)
                )
            profiles = data.profiles[series.states.start * self.species :][: self.species]
            amounts = [len(p.x) / grid.volume if p.y is None else np.abs(p.y).mean() for p in profiles]
            sizes.append(grid.field(grid.tensor(amounts)) / (math.prod(data.bin_widths) or 1))
        return sizes

    def _add_scalar(self, name: str, term: Scalar, masses: np.ndarray | None) -> None:
        grid, given = self.model.grid, name in self._leaders[0].known
        if given and term.per_condition:
            raise InputError(f"{name} is given for each profile, so it cannot also be learned per_condition.")
        relative = name in self.relative
        learned = term.learned and not given and (term.per_condition or not relative)
        if name == self.model.rate:
            learned = bool(self.series) and not (term.stated or given)
        factor = [p.known[name] if given else 1.0 if learned or relative else term.value for p in self._leaders]
        factors = grid.tensor(factor)
        if masses is not None and name in self.model.amplitudes.values():
            factors = factors * grid.tensor(masses / masses.mean())
        if relative and not factors.any():
            raise InputError(f"{name} is 0 for every profile, so the kernel has no effect and cannot be learned.")
        self.factors[name] = factors / factors.mean() if relative else factors
        if learned:
            count = len(self.conditions) if term.per_condition else 1
            centre = term.tabulate(grid).detach().log().expand(count) * (not relative)
            if (
                name == self.model.rate
            ):  # In any unit of time, diffusion crosses the domain in roughly a series' length.
                span = float(np.mean([series.times[-1] - series.times[0] for series in self.series]))
                centre = torch.full_like(centre, math.log((max(grid.lengths) / (2 * math.pi)) ** 2 / span))
            identity = torch.eye(count, dtype=centre.dtype, device=grid.device)
            self.parts.append(Part(name, term, _Logarithms(centre, 0.7), count, centre, identity))

    @property
    def costly(self) -> bool:
        """Whether one Jacobian of the likelihood takes a noticeable time."""
        return bool(self.series) or self.model.grid.dims > 1 or len(self._leaders) > 40

    @property
    def functions(self) -> list[Part]:
        """The model's learned functions."""
        return [part for part in self.parts[: self.shared] if isinstance(part.term, Function)]

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """Each part's share of `values`."""
        return {p.name: v for p, v in zip(self.parts, values.split(self.value_counts, dim=-1), strict=True)}

    def levels(self, name: str, logarithms: Tensor) -> Tensor:
        """A learned scalar's value under each condition; with mean 1 if only the ratios count."""
        return logarithms.softmax(-1) * logarithms.shape[-1] if name in self.relative else logarithms.exp()

    def _per_profile(self, levels: Tensor, block: slice) -> Tensor:
        return levels if levels.shape[-1] == 1 else levels[..., self._condition[block]]

    def tables(self, values: Tensor, block: slice = slice(None)) -> dict[str, Tensor]:
        """The tables for values (batch, n) and a block of states, with the leading dimensions (batch, state).

        A dimension along which a table does not vary has length 1.
        """
        tables = self._known | {name: factors[None, block] for name, factors in self.factors.items()}
        for part, own in zip(self.parts[: self.shared], values.split(self.value_counts, dim=-1), strict=False):
            if isinstance(part.term, Function):
                tables[part.name] = part.term.assemble(self.model.grid, own)[:, None]
            else:
                tables[part.name] = tables[part.name] * self._per_profile(self.levels(part.name, own), block)
        return tables

    def changes(self, values: Tensor, directions: Sequence[Tensor], block: slice) -> Iterator[dict[str, Tensor]]:
        """How each learned term's table changes along its `directions` (batch, p, n), as (p, batch, state, …)."""
        shares = values.split(self.value_counts, dim=-1)
        for part, own, direction in zip(self.parts[: self.shared], shares, directions, strict=False):
            direction = direction.transpose(0, 1)
            if isinstance(part.term, Function):
                yield {part.name: part.term.assemble(self.model.grid, direction)[:, :, None]}
                continue
            levels = self.levels(part.name, own)
            if part.name in self.relative:
                direction = direction - (levels * direction).mean(-1, keepdim=True)
            yield {part.name: self.factors[part.name][block] * self._per_profile(levels * direction, block)}

    # Initial states

    def initial_parts(self, index: int) -> range:
        """The places among the parts of one series' initial state."""
        return range(self.shared + index * self.species, self.shared + (index + 1) * self.species)

    def rows(self, directions: Sequence[Tensor], index: int | None) -> Tensor:
        """Which of all parts' directions move a steady state (None) or one series."""
        counts = [direction.shape[1] for direction in directions]
        rows = torch.arange(sum(counts), device=self.model.grid.device).split(counts)
        return torch.cat(
            [rows[i] for i in (*range(self.shared), *(() if index is None else self.initial_parts(index)))]
        )

    def initial_values(self, values: Tensor, index: int) -> Tensor:
        """A series' share of the values: its first state, or that state's logarithm if it must be positive."""
        shares = values.split(self.value_counts, dim=-1)
        return torch.cat([shares[place] for place in self.initial_parts(index)], dim=-1)

    def initial_target(self, u: Tensor, index: int) -> Tensor:
        """The `initial_values` of the state u."""
        model, u = self.model, (u.reshape(self.species, *self.model.grid.shape) / self._sizes[index]).flatten(1)
        if model.unit_mass or model.positive:
            u = u.maximum(1e-4 * u.amax(-1, keepdim=True)).log()
        return (u - model.unit_mass * u.mean(-1, keepdim=True)).flatten()

    def _initial_state(self, own: Tensor, index: int) -> Tensor:
        model, fields = self.model, own.unflatten(-1, (self.species, *self.model.grid.shape))
        u = (
            model.grid.softmax(fields)
            if model.unit_mass
            else self._sizes[index] * (fields.exp() if model.positive else fields)
        )
        return u.reshape(*own.shape[:-1], *model.state_shape)

    def initial_state(self, values: Tensor, index: int) -> Tensor:
        """A series' first state (batch, *state_shape)."""
        return self._initial_state(self.initial_values(values, index), index)

    def initial_changes(self, values: Tensor, directions: Sequence[Tensor], index: int) -> tuple[Tensor, Tensor]:
        """The first state, and its changes (p, batch, *state_shape) along its own parts' directions."""
        own, size = self.initial_values(values, index), self.model.grid.size
        moves = [
            pad(directions[place].transpose(0, 1), (species * size, (self.species - 1 - species) * size))
            for species, place in enumerate(self.initial_parts(index))
        ]
        derivative = linearize_batched(lambda point: self._initial_state(point, index), own)
        return self._initial_state(own, index), derivative(torch.cat(moves))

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

    def logarithms(self, weights: Tensor) -> dict[str, Tensor]:
        """Each learned scalar's values, which are its weights."""
        shares = zip(self.parts, weights.split(self.weight_counts, dim=1), strict=True)
        return {part.name: own for part, own in shares if isinstance(part.term, Scalar)}

    def jacobian(self, weights: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The values, and each part's derivatives by its weights."""
        pairs = [network.jacobian(own) for network, own in self._shares(weights)]
        return torch.cat([values for values, _ in pairs], dim=1), [jacobian for _, jacobian in pairs]

    def pullback(self, weights: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The values, and the map from a gradient by the values to one by the weights."""
        if len(self.parts) == 1:
            return self.parts[0].network.pullback(weights)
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
