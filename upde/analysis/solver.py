"""Solve for steady states from given guesses, differentiably."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from upde.errors import AccuracyWarning, ConvergenceError, InputError
from upde.grid import Torus
from upde.models import Model, Tables
from upde.models.mistakes import naming_mistakes
from upde.models.probing import require_no_hidden_weights
from upde.numerics.gmres import Operator
from upde.numerics.implicit import differentiable_root
from upde.numerics.isolation import isolated
from upde.numerics.newton import along, newton_krylov, rms
from upde.terms import Scalar

UNIFORM, PATTERNED = 1e-6, 0.05
"""The relative variation below which a state is uniform to the solver's accuracy, and above which a guess is not."""


@dataclass(frozen=True)
class Balance:
    """A model's steady-state equations for the batched solvers, on flat coordinates (batch, n).

    The tables named in `varying` have a leading batch dimension; all members share the others.
    """

    model: Model
    tables: Tables
    symmetric: bool
    varying: frozenset[str] = frozenset()

    @classmethod
    def of(cls, model: Model) -> "Balance":
        """The equations with the model's current terms."""
        with torch.no_grad():
            return cls(model, model.tabulate(), model.shift_invariant())

    @property
    def torus(self) -> Torus:
        """The grid of a symmetric model."""
        assert isinstance(self.model.grid, Torus)
        return self.model.grid

    def with_tables(self, **tables: Tensor) -> "Balance":
        """The same equations with some tables replaced by one per member."""
        return replace(self, tables={**self.tables, **tables}, varying=self.varying | set(tables))

    def shaped(self, z: Tensor) -> Tensor:
        """Flat vectors as fields."""
        return z.unflatten(-1, self.model.state_shape)

    def flat(self, field: Tensor) -> Tensor:
        """Fields as flat vectors."""
        return field.flatten(-len(self.model.state_shape))

    def state(self, z: Tensor) -> Tensor:
        """The states with the flat coordinates z."""
        return self.model.decode(self.shaped(z))

    def coordinates(self, u: Tensor) -> Tensor:
        """The flat coordinates of states."""
        return self.flat(self.model.encode(u, self.tables))

    def residual(self, z: Tensor) -> Tensor:
        return self.flat(self.model.balance(self.shaped(z), self.tables))

    def derivative(self, z: Tensor) -> Operator:
        apply = self.model.balance_derivative(self.shaped(z), self.tables)
        return lambda v: self.flat(apply(self.shaped(v)))

    def sensitivity(self, z: Tensor, changes: Tables) -> Tensor:
        """The change of the residual along changes to the tables."""
        return self.flat(self.model.balance_sensitivity(self.shaped(z), self.tables, changes))

    def neutral(self, z: Tensor) -> Tensor:
        if not self.symmetric:
            return z.new_zeros(len(z), 0, z.shape[-1])
        slopes = self.flat(self.torus.gradient(self.shaped(z))) * max(self.torus.lengths)
        rows: list[Tensor] = []
        for slope in slopes:
            for row in rows:
                slope = slope - along(row[:, None], slope)
            present = rms(slope) > 1e-7 * (1 + rms(z))
            rows.append(torch.where(present[:, None], slope / slope.norm(dim=-1, keepdim=True), 0))
        return torch.stack(rows, dim=1)

    def select(self, members: Tensor) -> "Balance":
        return self.with_tables(**{name: self.tables[name][members] for name in self.varying})

    def shifted(self, z: Tensor, by: Tensor) -> Tensor:
        """Flat coordinates moved by (*batch, dims)."""
        return self.flat(self.torus.shift(self.shaped(z), by[..., None, :] if self.model.species else by))

    def by_species(self, z: Tensor) -> Tensor:
        """Flat vectors as (..., species, nodes)."""
        return z.unflatten(-1, (-1, self.model.grid.size))

    def copies(self, field: Tensor, *, mirror: bool = True) -> list[Tensor]:
        """A field and its mirror images; on a square, also those with the axes exchanged."""
        grid = self.torus
        images = [field]
        for axis in range(grid.dims if mirror else 0):
            images += [grid.mirror(image, axis) for image in images]
        if mirror and grid.dims == 2 and len({*zip(grid.shape, grid.lengths, strict=True)}) == 1:
            images += [image.mT for image in images]
        return images

    def aligned(self, z: Tensor, target: Tensor, *, mirror: bool = True) -> Tensor:
        """The copy of each z under the model's symmetries whose state is closest to the state `target`."""
        if not self.symmetric:
            return z
        best = z
        least = torch.full_like(z[..., 0], torch.inf)
        for image in map(self.flat, self.copies(self.shaped(z), mirror=mirror)):
            copy = self.shifted(
                image, self.torus.best_shift(self.state(image), target, jointly=bool(self.model.species))
            )
            gap = rms(self.flat(self.state(copy) - target))
            closer = gap < 0.999 * least
            best = torch.where(closer[..., None], copy, best)
            least = torch.where(closer, gap, least)
        return best


def known_scalar(model: Model, name: str) -> float:
    """The value of a scalar term."""
    term = model.terms.get(name)
    if not isinstance(term, Scalar):
        raise InputError(f"{type(model).__name__} has no scalar term {name!r}.")
    return float(term.tabulate(model.grid).detach())


def _variation(model: Model, states: Tensor) -> Tensor:
    """The largest relative standard deviation of any species of each state."""
    fields = states.reshape(len(states), model.components, -1)
    return (fields.std(-1) / fields.abs().mean(-1).clamp_min(1e-300)).amax(-1)


def warn_of_collapse(model: Model, states: Tensor, patterned: Tensor) -> None:
    """Warn where a state that should be `patterned` is uniform, if there is anything to train."""
    collapsed = int((patterned & (_variation(model, states) < UNIFORM)).sum())
    if collapsed and torch.is_grad_enabled() and any(term.learned for term in model.terms.values()):
        warnings.warn(
            f"{collapsed} of {len(states)} states collapsed to the uniform one, which no kernel moves, so they give no "
            "gradient. Start near the data with upde.warm_start(objective), or lower the learning rate.",
            AccuracyWarning,
            stacklevel=5,
        )


@isolated()
@naming_mistakes
def steady_state(model: Model, guess: object, *, tol: float = 1e-12, max_steps: int = 100) -> Tensor:
    """The steady states, stable or not, that Newton–Krylov reaches from `guess` (*batch, *state_shape).

    The result is differentiable to any order in the terms' weights, by the implicit function theorem. Where shifted
    states are steady too, it is the copy closest to the guess. Raises `ConvergenceError` if any guess fails. While a
    model is being trained, a patterned guess that ends on the uniform state issues an `AccuracyWarning`.
    """
    guess = model.as_states(guess, "The guess").detach()
    tables = model.tabulate()
    require_no_hidden_weights(model, tables)
    system = Balance(model, {name: table.detach() for name, table in tables.items()}, model.shift_invariant())
    targets = guess.reshape(-1, *model.state_shape)
    roots = newton_krylov(system, system.coordinates(targets), tol=tol, max_steps=max_steps)
    if not roots.converged.all():
        raise ConvergenceError(
            f"Newton's method failed for {int((~roots.converged).sum())} of {len(targets)} guesses (residual "
            f"{float(roots.residual.max()):.1e}). Start closer, use more grid points, or let steady_states search."
        )
    z = system.aligned(roots.z, targets, mirror=False)
    warn_of_collapse(model, system.state(z), patterned=_variation(model, targets) > PATTERNED)
    neutral = system.neutral(z)
    slopes = system.neutral(system.flat(targets))
    # The closest copy keeps ⟨u, guess′⟩ = 0. A guess that does not see the shift leaves the state's own slope.
    state_slopes = system.neutral(system.flat(system.state(z)))
    slopes = torch.where((slopes * state_slopes).sum(-1, keepdim=True).abs() > 1e-3, slopes, state_slopes)
    reference = system.flat(system.state(z))

    def residual(point: Tensor, *values: Tensor) -> Tensor:
        moved = (system.flat(system.state(point)) - reference) / rms(reference)[:, None]
        phase = ((slopes * moved[:, None]).sum(-1, keepdim=True) * neutral).sum(1)
        return replace(system, tables=dict(zip(tables, values, strict=True))).residual(point) + phase

    return system.state(differentiable_root(residual, z, *tables.values())).reshape(guess.shape)
