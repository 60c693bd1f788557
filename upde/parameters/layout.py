"""The parameter layout: all unknowns of a fit as one flat vector of values, and the model's tables from it."""

import copy
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from upde.data import Observations
from upde.data.series import find_series
from upde.data.tracks import typical_diffusivity
from upde.errors import InputError
from upde.models import Model
from upde.numerics.ceilings import Ceiling
from upde.parameters.conditions import Conditions
from upde.parameters.effects import Effect
from upde.parameters.instrument import Background, Blur, InstrumentSetting, known_instrument
from upde.parameters.known_strength import KnownStrength, padded
from upde.parameters.landscapes import known_potentials
from upde.parameters.parametrisations import JointParametrisation
from upde.parameters.unknowns import (
    Family,
    FreeFunction,
    LearnedFunction,
    LearnedTerm,
    ParametricScalar,
    PositiveScalar,
    RelativeScalar,
    Unknown,
)
from upde.terms import Function, Scalar
from upde.terms.coefficient import Coefficient

MAX_WEIGHTS = 2_000
"""Levenberg–Marquardt factorises a matrix of this size at every step of every start."""

MANY_STATES = 40
"""With more, one Jacobian of the likelihood takes a noticeable time."""


class FeltDirections(NamedTuple):
    """Each unknown's `directions` along which some states change, and their `rows` among all, or None for all."""

    directions: Sequence[Tensor]
    rows: Tensor | None


class Layout:
    """The unknowns of a fit of `model` to some `datasets`, as one flat vector of values.

    Its `unknowns` are the learned `terms` in the model's order, and then the `nuisances`: the `effects` that alter the
    terms' tables, the instrument's `settings`, and any fluctuations of individuals.

    A *state* is one profile of each species, or one movie of individuals. The datasets' states follow each other, and
    only the first dataset may hold profiles. Its state i feels each kernel's strength times `masses[i]` over their
    mean.
    """

    def __init__(
        self,
        model: Model,
        datasets: Sequence[Observations],
        masses: np.ndarray | None = None,
        nuisances: Sequence[Unknown] = (),
    ) -> None:
        self.model, self._datasets, self.masses = model, datasets, masses
        together = replace(datasets[0], profiles=tuple(profile for data in datasets for profile in data.profiles))
        self._leaders = together.leaders(model.components)
        self.series = find_series(datasets[0], model.components)
        self.conditions = Conditions.of(together, model.components)
        self.potentials = {name: self._padded(added, 0) for name, added in known_potentials(model, datasets[0]).items()}
        self.symmetric = model.shift_invariant() and not self.potentials
        self.carried = {scalar for kernel, scalar in model.amplitudes.items() if model.terms[kernel].learned}
        """The scalars whose size a learned kernel carries, so that only their ratios remain."""
        scalars = {name: term for name, term in model.terms.items() if isinstance(term, Scalar)}
        self.factors = {name: self._factors(name, term, masses) for name, term in scalars.items()}
        """For each scalar, what is known of each state's value."""
        self.terms = list(self._learned_terms())
        self._require_workable()
        self.held = {
            kernel.name: self._known_strength(kernel) for kernel in self.functions if kernel.name in model.held
        }
        """The learned kernels whose strength is known."""
        self.effects = [unknown for unknown in nuisances if isinstance(unknown, Effect)]
        self.settings = [unknown for unknown in nuisances if isinstance(unknown, InstrumentSetting)]
        self.background = next((setting for setting in self.settings if isinstance(setting, Background)), None)
        self.blur = next((setting for setting in self.settings if isinstance(setting, Blur)), None)
        others = [unknown for unknown in nuisances if unknown not in (*self.effects, *self.settings)]
        self.unknowns: list[Unknown] = [*self.terms, *self.effects, *self.settings, *others]
        self.sizes = [unknown.size for unknown in self.unknowns]
        self._known_instrument = known_instrument(model, datasets[0])
        functions = {n: t for n, t in model.terms.items() if isinstance(t, Function) and not t.learned}
        self._known = {name: term.tabulate(model.grid).detach()[None, None] for name, term in functions.items()}

    def _padded(self, by_state: Tensor, fill: float) -> Tensor:
        """Rows for the first dataset's states, and then this value for all other states."""
        missing = self.state_count - len(by_state)
        return torch.cat([by_state, by_state.new_full((missing, *by_state.shape[1:]), fill)])

    def without_known_strengths(self) -> "Layout":
        """The same unknowns, with the size of every kernel free."""
        other = copy.copy(self)
        other.held = {}
        return other

    def _known_strength(self, kernel: LearnedFunction) -> KnownStrength:
        kappa = self.model.terms[self.model.held[kernel.name]]
        return KnownStrength(kernel, float(kappa.tabulate(self.model.grid)))

    def _is_learned(self, name: str, term: Scalar) -> bool:
        given = name in self._leaders[0].known
        if given and term.per_condition:
            raise InputError(f"{name} is given for each profile, so it cannot also be learned per_condition.")
        if name == self.model.rate:
            moving = any(data.moving for data in self._datasets)
            if term.per_condition and not moving:
                raise InputError(
                    f"{name}=per_condition needs time series or tracks: a steady profile does not show {name}."
                )
            return moving and not (term.stated or given)
        if name in self.carried:  # A kernel for each condition has a size for each.
            kernels = [self.model.terms[kernel] for kernel, scalar in self.model.amplitudes.items() if scalar == name]
            return term.per_condition and not all(isinstance(kernel, Function) and kernel.varies for kernel in kernels)
        return term.learned and not given

    def _factors(self, name: str, term: Scalar, masses: np.ndarray | None) -> Tensor:
        common = 1.0 if self._is_learned(name, term) or name in self.carried else term.value
        factors = self.model.grid.tensor([profile.known.get(name, common) for profile in self._leaders])
        if masses is not None and name in self.model.amplitudes.values():
            factors = factors * self._padded(self.model.grid.tensor(masses / masses.mean()), 1)
        if name not in self.carried:
            return factors
        if not factors.any():
            raise InputError(f"{name} is 0 for every profile, so the kernel has no effect and cannot be learned.")
        return factors / factors.mean()

    def _learned_terms(self) -> Iterator[LearnedTerm]:
        grid = self.model.grid
        groups = torch.tensor(self.conditions.groups, device=grid.device)
        for name, term in self.model.terms.items():
            if isinstance(term, Function) and term.is_family:
                strength = self.model.amplitudes.get(name)
                separate_sizes = strength is not None and (
                    self.model.terms[strength].per_condition or name in self.model.held
                )
                yield Family(name, term, grid, groups, separate_sizes=separate_sizes)
            elif isinstance(term, Function) and term.learned:
                yield FreeFunction(name, term, grid, groups, per_condition=term.per_condition)
            elif isinstance(term, Scalar) and self._is_learned(name, term):
                yield self._scalar(name, term, groups if term.per_condition else torch.zeros_like(groups))

    def _scalar(self, name: str, term: Scalar, groups: Tensor) -> PositiveScalar:
        grid = self.model.grid
        if name in self.carried:
            return RelativeScalar(name, 1.0, groups, self.factors[name], grid)
        if isinstance(term, Coefficient):
            return ParametricScalar(name, term.parameter, groups, self.factors[name], grid)
        typical = self._typical_rate() if name == self.model.rate else float(term.tabulate(grid).detach())
        return PositiveScalar(name, typical, groups, self.factors[name], grid)

    def _typical_rate(self) -> float:
        """So that the slowest mode decays by about 1/e in the course of a series, or as the steps of tracks show."""
        if not self.series:
            return typical_diffusivity(self._datasets[-1].profiles)
        duration = float(np.mean([series.times[-1] - series.times[0] for series in self.series]))
        return (max(self.model.grid.lengths) / (2 * math.pi)) ** 2 / duration

    def _require_workable(self) -> None:
        if not self.terms:
            raise InputError(
                "There is nothing to learn: every term is known. Set W=mlp, V=mlp or kappa=learn (with a W that is "
                "not zero, and no kappa in the data), or use upde.solve to analyse a known model."
            )
        if (count := sum(term.weight_count for term in self.terms)) > MAX_WEIGHTS:
            raise InputError(f"The terms have {count:,} weights, and the limit is {MAX_WEIGHTS:,}.")

    @property
    def state_count(self) -> int:
        """How many states were observed."""
        return len(self._leaders)

    @property
    def times(self) -> Tensor:
        """That of each state, or 0 if it has none."""
        return self.model.grid.tensor([profile.time or 0.0 for profile in self._leaders])

    @cached_property
    def wells(self) -> np.ndarray:
        """Each state's well. A steady profile or a movie has its own, and a series has one for all its snapshots."""
        begins = np.ones(self.state_count, dtype=bool)
        for series in self.series:
            begins[series.states.start + 1 : series.states.stop] = False
        return begins.cumsum() - 1

    @cached_property
    def well_conditions(self) -> np.ndarray:
        """Each well's condition, by its place."""
        return self.conditions.groups[np.unique(self.wells, return_index=True)[1]]

    @property
    def compared(self) -> list[LearnedTerm]:
        """The terms that are learned for each condition."""
        return [term for term in self.terms if term.copies > 1]

    @property
    def costly(self) -> bool:
        """Whether one Jacobian of the likelihood takes a noticeable time."""
        evolved = bool(self.series) or self._datasets[0].of_readings
        return evolved or self.model.grid.dims > 1 or self.state_count > MANY_STATES

    @property
    def functions(self) -> list[LearnedFunction]:
        """The learned functions, free or not."""
        return [term for term in self.terms if isinstance(term, LearnedFunction)]

    @property
    def free_functions(self) -> list[FreeFunction]:
        """The learned functions of no given form."""
        return [term for term in self.terms if isinstance(term, FreeFunction)]

    @property
    def families(self) -> list[Family]:
        """The learned functions of a given form."""
        return [term for term in self.terms if isinstance(term, Family)]

    # Parametrisations

    @cached_property
    def by_free_weights(self) -> JointParametrisation:
        """The values as a function of the weights, where each kernel has the size that its module gives it."""
        counts = [unknown.weight_count for unknown in self.unknowns]
        return JointParametrisation([unknown.by_weights for unknown in self.unknowns], counts, self.sizes)

    @property
    def by_weights(self) -> JointParametrisation:
        """The values as a function of the weights, where each `held` kernel is normalised to its known strength."""
        parametrisations = [self.held.get(unknown.name, unknown).by_weights for unknown in self.unknowns]
        return JointParametrisation(parametrisations, self.by_free_weights.counts, self.sizes)

    @cached_property
    def by_coefficients(self) -> JointParametrisation:
        """The values as a function of the coefficients."""
        return self._by_coefficients(self.unknowns)

    def unrestricted(self) -> JointParametrisation:
        """Like `by_coefficients`, with every family set free to take any form."""
        return self._by_coefficients(
            [unknown.as_free_function() if isinstance(unknown, Family) else unknown for unknown in self.unknowns]
        )

    def _by_coefficients(self, unknowns: Sequence[Unknown]) -> JointParametrisation:
        counts = [unknown.coefficient_count for unknown in unknowns]
        return JointParametrisation([unknown.by_coefficients for unknown in unknowns], counts, self.sizes)

    def coefficients(self, weights: Tensor) -> Tensor:
        """The coefficients (batch, k) that describe what these weights do."""
        pairs = zip(self.unknowns, self.by_weights.split(weights), strict=True)
        return torch.cat([self.held.get(unknown.name, unknown).coefficients(share) for unknown, share in pairs], dim=1)

    def resize(self, weights: Tensor) -> Tensor:
        """Weights (batch, p) with the same values, at which each held family has its known strength as written."""
        shares = dict(zip((unknown.name for unknown in self.unknowns), self.by_weights.split(weights), strict=True))
        shares |= {name: strength.resize(shares[name]) for name, strength in self.held.items()}
        return torch.cat(list(shares.values()), dim=1)

    def ceilings_to_reach(self, weights: Tensor) -> list[Ceiling]:
        """The constraints on a step of the free weights that brings each held kernel to its known strength."""
        return self._ceilings(KnownStrength.ceilings_to_reach, self.by_weights, weights)

    def ceilings_to_keep(self, weights: Tensor) -> list[Ceiling]:
        """The constraints on a step of the weights under which the Jacobian of `by_weights` holds."""
        return self._ceilings(KnownStrength.ceilings_to_keep, self.by_weights, weights)

    def ceilings_of_coefficients(self, coefficients: Tensor) -> list[Ceiling]:
        """The constraints on a step of the coefficients that brings each held kernel to its known strength."""
        return self._ceilings(KnownStrength.ceilings_of_coefficients, self.by_coefficients, coefficients)

    def _ceilings(
        self,
        of_kernel: Callable[[KnownStrength, Tensor], list[Ceiling]],
        parametrisation: JointParametrisation,
        points: Tensor,
    ) -> list[Ceiling]:
        ceilings = []
        for strength in self.held.values():
            place = self.terms.index(strength.kernel)
            ceilings += padded(of_kernel(strength, parametrisation.split(points)[place]), parametrisation.counts, place)
        return ceilings

    def draw(self, seed: int, start: int) -> Tensor:
        """The starting weights of one start, which depend on nothing else."""
        generator = generator_of(seed, start)
        return self.model.grid.tensor(torch.cat([unknown.draw(generator) for unknown in self.unknowns]))

    def current_weights(self) -> Tensor:
        """The weights that the model holds now. What it has no place for is at its prior's centre."""
        return torch.cat([unknown.current_weights() for unknown in self.unknowns])

    # Values

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """Each unknown's values."""
        return {u.name: share for u, share in zip(self.unknowns, values.split(self.sizes, dim=-1), strict=True)}

    def tables(
        self, values: Tensor, states: slice = slice(None), only: Collection[str] | None = None
    ) -> dict[str, Tensor]:
        """The model's tables for values (batch, n) and some states, with the leading dimensions (batch, state).

        A dimension along which a table does not vary has length 1. Learned terms beyond `only` may be missing.
        """
        tables = self._term_tables(values, states, None if self.effects or self.potentials else only)
        return tables | {name: tables[name] + potential[None, states] for name, potential in self.potentials.items()}

    def _term_tables(self, values: Tensor, states: slice, only: Collection[str] | None = None) -> dict[str, Tensor]:
        """The tables without the potentials that the data give."""
        shares = self.split(values)
        scalars = {name: factors[None, states] for name, factors in self.factors.items()}
        wanted = [term for term in self.terms if only is None or term.name in only]
        tables = self._known | scalars | {term.name: term.table(shares[term.name], states) for term in wanted}
        for effect in self.effects:
            tables[effect.target] = effect.alter(tables[effect.target], shares[effect.name], states)
        return tables

    def felt_by(self, states: slice, directions: Sequence[Tensor]) -> FeltDirections:
        """Without the directions of other wells' effects. So the cost of a plate is linear in its wells."""
        masks = [
            unknown.felt(along, states)
            if isinstance(unknown, Effect)
            else along.new_ones(along.shape[1], dtype=torch.bool)
            for unknown, along in zip(self.unknowns, directions, strict=True)
        ]
        if (felt := torch.cat(masks)).all():
            return FeltDirections(directions, None)
        return FeltDirections(
            [along[:, mask] for along, mask in zip(directions, masks, strict=True)], felt.nonzero()[:, 0]
        )

    def of_tables(self, directions: Sequence[Tensor]) -> Sequence[Tensor]:
        """Of all unknowns' directions, those that change a table."""
        return directions[: len(self.terms) + len(self.effects)]

    def instrument_rows(self, counts: Sequence[int]) -> slice:
        """Where the instrument's settings are in a vector that has `counts[i]` entries for unknown i."""
        first = len(self.terms) + len(self.effects)
        return slice(sum(counts[:first]), sum(counts[: first + len(self.settings)]))

    def changes(self, values: Tensor, directions: Sequence[Tensor], states: slice) -> list[dict[str, Tensor]]:
        """How the tables change along the `directions` `of_tables`, (batch, p, n), as (p, batch, state, …)."""
        shares = self.split(values)
        directions = [of_unknown.transpose(0, 1) for of_unknown in directions]
        pairs = zip(self.terms, directions[: len(self.terms)], strict=True)
        changes = [{term.name: term.table_changes(shares[term.name], along, states)} for term, along in pairs]
        tables = self._term_tables(values, states) if self.effects else {}
        for effect, along in zip(self.effects, directions[len(self.terms) :], strict=False):
            for change in changes[: len(self.terms)]:
                if effect.target in change:
                    change[effect.target] = effect.alter_changes(change[effect.target], shares[effect.name], states)
            changes.append({effect.target: effect.table_changes(tables[effect.target], along, states)})
        return changes

    def instrument(self, values: Tensor) -> dict[str, Tensor]:
        """The instrument's settings for values (..., n): those that the data state, and those that are learned."""
        shares = self.split(values)
        return self._known_instrument | {
            unknown.setting: unknown.measure(shares[unknown.name]) for unknown in self.settings
        }

    def instrument_changes(self, values: Tensor, directions: Sequence[Tensor]) -> dict[str, Tensor]:
        """How each learned setting changes along its own among all `directions`, as (batch, size, p)."""
        shares = self.split(values)
        pairs = zip(self.settings, directions[len(self.of_tables(directions)) :], strict=False)
        return {unknown.setting: unknown.slope(shares[unknown.name])[..., None] * along.mT for unknown, along in pairs}


def generator_of(seed: int, member: int) -> torch.Generator:
    """The random numbers of one member of an ensemble."""
    state = np.random.SeedSequence([seed, member]).generate_state(1, np.uint64)[0]
    return torch.Generator().manual_seed(int(state >> np.uint64(1)))
