"""Evolve a model in time."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from upde import progress
from upde.analysis.flows import flow_of
from upde.analysis.gummel import Gummel
from upde.analysis.implicit import MAX_STEPS, SHORTEST_STEP, ImplicitSteps, implicit_step
from upde.analysis.schemes import choose_scheme
from upde.analysis.solver import as_states
from upde.analysis.stiff import has_stiff_part
from upde.errors import AccuracyWarning, ConvergenceError, InputError, require_choice, require_positive
from upde.grid import Grid
from upde.models import Model, Tables
from upde.models.mistakes import naming_mistakes
from upde.numerics.isolation import isolated

Stepper = Callable[[Tensor, float], Tensor]
Advance = Callable[[Tensor, float, float], Tensor]
"""Takes a state from one time to another."""

METHODS = ("auto", "spectral", "positive", "rosenbrock", "dopri5")

MAX_VALUES = 250_000_000
"""Of all snapshots together, which then take 2 GB."""

FIRST_STEP = 1e-4
"""As a share of the time that diffusion takes across the domain."""

TEDIOUS = 200
"""After so many steps towards one output time, with as many again ahead, the state changes slowly beside the steps.

Their explicit part is what limits them, so implicit ones go on.
"""

MAX_RISE = 1e-12
"""A step that raises the free energy by more than this, relative to its size, is taken again at half the length."""

TAIL, NEGATIVE = 1e-6, 1e-4
"""A state is resolved while its spectrum's top is under this share, and it dips below 0 by under this share of that."""


@dataclass(frozen=True)
class Trajectory:
    """The states `u` (times, *batch, *state_shape), their free energy if the model has one, and the method used."""

    grid: Grid
    t: Tensor
    u: Tensor
    free_energy: Tensor | None
    method: str


class _Unresolved(ConvergenceError):
    """The spectral method cannot represent this state."""


@isolated()
@naming_mistakes
def evolve(
    model: Model, u0: object, times: object, *, method: str = "auto", tol: float = 1e-8, dt: float | None = None
) -> Trajectory:
    """Evolve `u0` (*batch, *state_shape) from t = 0, and return the states at `times`. Differentiable.

    `spectral` is exponential time differencing of order 4. `positive` is a finite-volume scheme of order 2 in space
    and time, which keeps densities positive across jumps and has the same steady states. `rosenbrock` is linearly
    implicit and of order 3, for any other stiffness than constant diffusion. `dopri5` serves models with no stiff
    part. `auto` takes the first of these that the model and its states allow; between walls, `positive` if it can.

    Steps adapt to a local relative error of `tol`, or 100 `tol` at the orders below 4, unless `dt` fixes their
    greatest length.
    """
    require_choice("method", method, METHODS)
    require_positive("tol", tol)
    if dt is not None:
        require_positive("dt", dt)
    u, t = as_states(model, u0, "The initial state"), model.grid.tensor(times).reshape(-1)
    if len(t) == 0 or not t.isfinite().all() or t[0] < 0 or (t.diff() <= 0).any():
        raise InputError("The times must be finite, not negative, and increasing.")
    if (values := len(t) * u.numel()) > MAX_VALUES:
        raise InputError(f"The snapshots would hold {values:,} values, and the limit is {MAX_VALUES:,}.")
    return evolve_under(model, model.tabulate(), u, t, method=method, tol=tol, dt=dt)


def evolve_under(
    model: Model,
    tables: Tables,
    u: Tensor,
    t: Tensor,
    *,
    method: str = "auto",
    tol: float,
    dt: float | None = None,
    tail: float = TAIL,
) -> Trajectory:
    """`evolve` with other tables than the model's own, such as one for each member of the batch u.

    The spectral method gives up once the top of a state's spectrum exceeds the share `tail`.
    """
    chosen = method
    if method == "auto" and model.grid.boundary == "walls" and model.has("potential"):
        chosen = "positive"
    elif method == "auto":
        chosen = choose_scheme(model, tables, u)
    if chosen == "spectral":
        try:
            states = _spectral(model, tables, u, t, tol, dt, tail)
        except _Unresolved:
            if method != "auto" or not model.has("potential"):
                raise
            chosen = "positive"
    if chosen == "positive":
        states = _positive(model, tables, u, t, 100 * tol, dt)
        if (states[-1].amax(model.grid.axes) * model.grid.cell > 0.25**model.grid.dims).any():
            warnings.warn("The final state spans only a few cells. Use more grid points.", AccuracyWarning, 5)
    if chosen == "rosenbrock":
        states = _rosenbrock(model, tables, u, t, 100 * tol, dt)
    if chosen == "dopri5":
        states = dopri5(lambda v: model.rhs(v, tables), u, t, tol, dt)
    return Trajectory(model.grid, t, states, model.energy(states, tables) if model.has("energy") else None, chosen)


def _march(advance: Advance, u: Tensor, times: Tensor) -> Tensor:
    """From one output time to the next."""
    states = [u]
    with progress.phase("Evolving") as phase:
        for place, (begin, end) in enumerate(pairwise([0.0, *times.tolist()])):
            phase.share = place / len(times)
            states.append(advance(states[-1], begin, end))
    return torch.stack(torch.broadcast_tensors(*states[1:]))


def _fixed(step: Stepper, dt: float) -> Advance:
    def advance(u: Tensor, begin: float, end: float) -> Tensor:
        count = math.ceil((end - begin) / dt - 1e-9)
        for _ in range(count):
            u = step(u, (end - begin) / count)
        return u

    return advance


def _spectral(model: Model, tables: Tables, u: Tensor, t: Tensor, tol: float, dt: float | None, tail: float) -> Tensor:
    """The states must stay resolved."""
    flow, check = flow_of(model, tables), partial(_require_resolved, model, tail=tail)

    def step(u: Tensor, length: float) -> Tensor:
        return flow.advance(model.spread(u, tables)[None], length)[0]

    implicit = ImplicitSteps(model, tables, tol).advance if has_stiff_part(model) else None
    advance = (
        _fixed(step, dt) if dt else _Adaptive(model, tables, step, tol, order=4, check=check, relief=implicit).advance
    )

    def checked(u: Tensor, begin: float, end: float) -> Tensor:
        check(u := advance(u, begin, end), smooth=end > 0)
        return u

    return _march(checked, u, t)


def _positive(model: Model, tables: Tables, u: Tensor, t: Tensor, tol: float, dt: float | None) -> Tensor:
    fluxes = Gummel(model)
    step, implicit = partial(fluxes.patankar_step, tables), ImplicitSteps(fluxes, tables, tol).advance
    advance = _fixed(step, dt) if dt else _Adaptive(model, tables, step, tol, order=2, relief=implicit).advance
    return _march(advance, u.clamp_min(0), t)


def _rosenbrock(model: Model, tables: Tables, u: Tensor, t: Tensor, tol: float, dt: float | None) -> Tensor:
    def step(u: Tensor, length: float) -> Tensor:
        return implicit_step(model, tables, lambda v: model.rhs(v, tables), model.spread(u, tables)[None], length)[0]

    return _march(_fixed(step, dt) if dt else ImplicitSteps(model, tables, tol).advance, u, t)


@dataclass
class _Adaptive:
    """Steps whose error, by Richardson's estimate from two half steps, is within `tol` of the state's size.

    Each state that is reached must pass `check`. Where the steps become tedious, `relief` goes on.
    """

    model: Model
    tables: Tables
    step: Stepper
    tol: float
    order: int
    check: Callable[[Tensor], None] = lambda _: None
    relief: Advance | None = None

    def __post_init__(self) -> None:
        diffusivity = float(self.model.stiffness(self.tables).detach().max()) or 1.0
        self.first = self.length = FIRST_STEP * min(self.model.grid.lengths) ** 2 / diffusivity
        self.taken = 0

    def _energy(self, u: Tensor) -> Tensor:
        return self.model.energy(u, self.tables).detach() if self.model.has("energy") else u.new_zeros(())

    def _tried(self, u: Tensor, length: float) -> tuple[Tensor, float]:
        """The state after a step, and its error in units of the tolerance."""
        with torch.no_grad():
            coarse = self.step(u, length)
        fine = self.step(self.step(u, length / 2), length / 2)
        error = (fine - coarse).abs().max() / fine.abs().max().clamp_min(torch.finfo(fine.dtype).tiny)
        return fine, float(error.detach()) / (2**self.order - 1) / self.tol

    def _growth(self, error: float) -> int:
        """The factor on the length that should leave the next error under a third of the tolerance."""
        return next((factor for factor in (4, 2) if error * factor ** (self.order + 1) < 0.3), 1)

    def advance(self, u: Tensor, begin: float, end: float) -> Tensor:
        """Each length is the interval over a power of two, so that a stepper's coefficients serve many steps."""
        interval, done, level = end - begin, float(end == begin), self._energy(u)
        tedious = self.taken + TEDIOUS
        while done < 1:
            progress.step()
            if self.relief is not None and self.taken > tedious and (1 - done) * interval > TEDIOUS * self.length:
                return self.relief(u, begin + done * interval, end)
            wanted = 2.0 ** math.floor(math.log2(self.length / interval))
            share = min(wanted, 1 - done)
            (reached, error), self.taken = self._tried(u, share * interval), self.taken + 1
            if error <= 1:
                self.check(reached)
            if error <= 1 and ((energy := self._energy(reached)) <= level + MAX_RISE * level.abs().clamp(1, 10)).all():
                u, level, done = reached, energy, done + share
                if share == wanted:  # A step that an output time cut short says nothing of longer ones.
                    self.length = share * interval * self._growth(error)
            else:
                self.length = share * interval / 2
            if self.taken > MAX_STEPS or self.length < SHORTEST_STEP * max(done * interval, min(self.first, interval)):
                raise _Unresolved(
                    f"The evolution stalls at t = {begin + done * interval:.6g}. The solution may blow up; "
                    "otherwise use more grid points or a shorter time, or in Python a larger `tol`."
                )
        return u


def _tail(grid: Grid, u: Tensor) -> float:
    """The largest amplitude in the top tenth of the spectrum, relative to the largest of all."""
    amplitudes = grid.to_modes(u).abs()
    high = -grid.laplacian_symbol > (0.9 * math.pi / max(grid.spacings)) ** 2
    return float((amplitudes * high).max() / amplitudes.max().clamp_min(1e-300))


def _require_resolved(model: Model, u: Tensor, tail: float, *, smooth: bool = True) -> None:
    """A first state need not be `smooth`, as diffusion may soon make it so."""
    u = u.detach()
    negative = model.unit_mass and u.min() < -NEGATIVE * tail * u.max()
    if not u.isfinite().all() or negative or (smooth and model.unit_mass and _tail(model.grid, u) > tail):
        raise _Unresolved("The grid or the step is too coarse for the spectral method. Use more points, or `positive`.")


def dopri5(
    rhs: Callable[[Tensor], Tensor],
    u: Tensor,
    times: Tensor,
    tol: float,
    dt: float | None = None,
    *,
    max_steps: int = MAX_STEPS,
) -> Tensor:
    """torchdiffeq's explicit steps from t = 0. Raises `ConvergenceError` if they collapse."""
    from torchdiffeq import odeint

    padded = times if times[0] == 0 else torch.cat([times.new_zeros(1), times])
    scale = float(u.detach().abs().max()) or 1.0
    try:
        states = odeint(
            lambda _, v: rhs(v),
            u,
            padded,
            rtol=tol,
            atol=tol * scale,
            options={"max_num_steps": max_steps, "max_step": dt or math.inf},
        )
    except AssertionError as error:  # torchdiffeq reports a collapsed step this way.
        raise ConvergenceError(f"dopri5 failed ({error}). The solution may blow up, or be stiff.") from error
    return states[-len(times) :]
