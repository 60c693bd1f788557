"""Evolve a model in time."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from upde.analysis.solver import as_states
from upde.errors import AccuracyWarning, ConvergenceError, InputError, require_choice, require_positive
from upde.grid import Grid
from upde.models import Model, Tables
from upde.numerics.steppers import etdrk4, patankar
from upde.numerics.threads import one_thread

Stepper = Callable[[Tensor, float], Tensor]
MAX_STEPS = 200_000

FIRST_STEP, SHORTEST_STEP = 1e-4, 1e-13
"""As shares of the time that diffusion takes across the domain, and of the time gone by, where less rounds off."""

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


@one_thread()
def evolve(
    model: Model, u0: object, times: object, *, method: str = "auto", tol: float = 1e-8, dt: float | None = None
) -> Trajectory:
    """Evolve `u0` (*batch, *state_shape) from t = 0, and return the states at `times`. Differentiable.

    `spectral` is exponential time differencing of order 4. `positive` is a finite-volume scheme of order 2 in space
    and time, which keeps densities positive across jumps and has the same steady states. `dopri5` serves models with
    no stiff part. `auto` takes the first of these that the model and its states allow; between walls,
    `positive` if it can.

    Steps adapt to a local relative error of `tol` (100 `tol` for `positive`), unless `dt` fixes their greatest length.
    """
    require_choice("method", method, ("auto", "spectral", "positive", "dopri5"))
    require_positive("tol", tol)
    if dt is not None:
        require_positive("dt", dt)
    u, t = as_states(model, u0, "The initial state"), model.grid.tensor(times).reshape(-1)
    if len(t) == 0 or not t.isfinite().all() or t[0] < 0 or (t.diff() <= 0).any():
        raise InputError("The times must be finite, not negative, and increasing.")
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
        chosen = "spectral" if model.stiffness(tables).max() > 0 else "dopri5"
    if chosen == "spectral":
        try:
            states = _march(model, tables, spectral_stepper(model, tables), u, t, tol, dt, order=4, tail=tail)
        except _Unresolved:
            if method != "auto" or not model.has("potential"):
                raise
            chosen = "positive"
    if chosen == "positive":
        states = _march(model, tables, _positive_stepper(model, tables), u.clamp_min(0), t, 100 * tol, dt, order=2)
        if (states[-1].amax(model.grid.axes) * model.grid.cell > 0.25**model.grid.dims).any():
            warnings.warn("The final state spans only a few cells. Use more grid points.", AccuracyWarning, 4)
    if chosen == "dopri5":
        states = _dopri5(model, tables, u, t, tol, dt)
    return Trajectory(model.grid, t, states, model.energy(states, tables) if model.has("energy") else None, chosen)


def spectral_stepper(model: Model, tables: Tables, rhs: Callable[[Tensor], Tensor] | None = None) -> Stepper:
    """ETDRK4 steps, exact in the model's diffusion. `rhs` replaces the model's own, and must diffuse alike."""
    grid, rhs = model.grid, rhs or (lambda u: model.rhs(u, tables))
    linear = model.stiffness(tables) * grid.laplacian_symbol
    moving = grid.laplacian_symbol < 0 if model.unit_mass else 1

    def nonlinear(modes: Tensor) -> Tensor:
        return (grid.to_modes(rhs(grid.from_modes(modes))) - linear * modes) * moving

    step = cache(partial(etdrk4, linear, nonlinear))
    return lambda u, dt: grid.from_modes(step(dt)(grid.to_modes(u)))


def _positive_stepper(model: Model, tables: Tables) -> Stepper:
    """Scharfetter–Gummel fluxes, which vanish exactly where u ∝ exp(−Φ). Axes take turns, by Strang splitting."""
    model.require("potential", "The positive method")
    grid = model.grid

    def rates(index: int, u: Tensor) -> tuple[Tensor, Tensor]:
        axis, potential = grid.axes[index], model.potential(u, tables)
        rise = potential.roll(-1, axis) - potential
        speed = model.stiffness(tables) * grid.open_faces(index) / grid.spacings[index] ** 2
        return speed * _bernoulli(rise), (speed * _bernoulli(-rise)).roll(1, axis)

    outer = [(index, 0.5) for index in range(grid.dims - 1)]

    def step(u: Tensor, dt: float) -> Tensor:
        for index, share in [*outer, (grid.dims - 1, 1.0), *outer]:
            u = patankar(partial(rates, index), u, share * dt, grid.axes[index])
        return u

    return step


def _bernoulli(x: Tensor) -> Tensor:
    """x / (eˣ − 1)."""
    near = x.abs() < 1e-5
    safe = torch.where(near, 1, x).clamp_max(300)
    return torch.where(near, 1 - x / 2 + x * x / 12, safe / safe.expm1())


def _march(
    model: Model,
    tables: Tables,
    step: Stepper,
    u: Tensor,
    times: Tensor,
    tol: float,
    dt: float | None,
    order: int,
    tail: float | None = None,
) -> Tensor:
    """Step from one output time to the next. With a `tail`, the states must stay resolved."""

    def check(state: Tensor, *, smooth: bool = True) -> None:
        if tail is not None:
            _require_resolved(model, state.detach(), tail, smooth=smooth)

    adaptive, states, now = _Adaptive(model, tables, step, check, tol, order), [], 0.0
    for end in times.tolist():
        if dt is None:
            u = adaptive.advance(u, now, end)
        else:
            count = math.ceil((end - now) / dt - 1e-9)
            for _ in range(count):
                u = step(u, (end - now) / count)
        check(u, smooth=end > 0)
        states.append(u)
        now = end
    return torch.stack(states)


class _Adaptive:
    """Steps whose error, by Richardson's estimate from two half steps, is within `tol` of the state's size."""

    def __init__(
        self, model: Model, tables: Tables, step: Stepper, check: Callable[[Tensor], None], tol: float, order: int
    ) -> None:
        self.model, self.tables, self.step, self.check, self.tol, self.order = model, tables, step, check, tol, order
        diffusivity = float(model.stiffness(tables).detach().max()) or 1.0
        self.first = self.length = FIRST_STEP * min(model.grid.lengths) ** 2 / diffusivity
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
        while done < 1:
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
                    "otherwise use more grid points, a larger `tol` or a shorter time."
                )
        return u


def _tail(grid: Grid, u: Tensor) -> float:
    """The largest amplitude in the top tenth of the spectrum, relative to the largest of all."""
    amplitudes = grid.to_modes(u).abs()
    high = -grid.laplacian_symbol > (0.9 * math.pi / max(grid.spacings)) ** 2
    return float((amplitudes * high).max() / amplitudes.max().clamp_min(1e-300))


def _require_resolved(model: Model, u: Tensor, tail: float, *, smooth: bool = True) -> None:
    """A first state need not be `smooth`, as diffusion may soon make it so."""
    negative = model.unit_mass and u.min() < -NEGATIVE * tail * u.max()
    if not u.isfinite().all() or negative or (smooth and model.unit_mass and _tail(model.grid, u) > tail):
        raise _Unresolved("The grid or the step is too coarse for the spectral method. Use more points, or `positive`.")


def _dopri5(model: Model, tables: Tables, u: Tensor, times: Tensor, tol: float, dt: float | None) -> Tensor:
    from torchdiffeq import odeint

    padded = times if times[0] == 0 else torch.cat([times.new_zeros(1), times])
    scale = float(u.detach().abs().max()) or 1.0
    try:
        states = odeint(
            lambda _, v: model.rhs(v, tables),
            u,
            padded,
            rtol=tol,
            atol=tol * scale,
            options={"max_num_steps": MAX_STEPS, "max_step": dt or math.inf},
        )
    except AssertionError as error:  # torchdiffeq reports a collapsed step this way.
        raise ConvergenceError(
            f"dopri5 failed ({error}). The solution may blow up, or need the spectral method."
        ) from error
    return states[-len(times) :]
