"""Evolve a model in time."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from upde import progress
from upde.analysis.flows import exponential_step
from upde.analysis.gummel import Gummel
from upde.analysis.implicit import Rosenbrock, implicit_step
from upde.analysis.resolution import unresolved_species
from upde.analysis.schemes import choose_scheme
from upde.analysis.step_control import MAX_STEPS, StepControl, StepDoubling
from upde.analysis.stiff import has_stiff_part
from upde.errors import AccuracyWarning, ConvergenceError, InputError, require_choice, require_positive
from upde.expressions.duals import Dual
from upde.grid import Grid
from upde.models import Model, Tables
from upde.models.mistakes import naming_mistakes
from upde.numerics.isolation import isolated
from upde.terms.tables import at_time

Advance = Callable[[Tensor, float, float], Tensor]
"""Takes a state from one time to another."""

METHODS = ("auto", "spectral", "positive", "rosenbrock", "dopri5")

MAX_VALUES = 250_000_000
"""Of all snapshots together, which then take 2 GB."""

FIRST_STEP = 1e-4
"""As a share of the time that diffusion takes across the domain."""


TAIL, NEGATIVE = 1e-6, 1e-4
"""A state is resolved while its spectrum's top is under this share, and it dips below 0 by under this share of that."""


@dataclass(frozen=True)
class Trajectory:
    """The states `u` (times, *batch, *state_shape), their free energy if the model has one, and the method used.

    `observed` holds what each entry under a posed model's `observe` measures, with the times first.
    """

    grid: Grid
    t: Tensor
    u: Tensor
    free_energy: Tensor | None
    method: str
    observed: Mapping[str, Tensor] = field(default_factory=dict)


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
    greatest length. The first states under a posed model's `initial` stand in for `u0` if that is None.
    """
    require_choice("method", method, METHODS)
    require_positive("tol", tol)
    if dt is not None:
        require_positive("dt", dt)
    u = stated_first_state(model) if u0 is None else model.as_states(u0, "The initial state")
    t = model.grid.tensor(times).reshape(-1)
    if len(t) == 0 or not t.isfinite().all() or t[0] < 0 or (t.diff() <= 0).any():
        raise InputError("The times must be finite, not negative, and increasing.")
    if (values := len(t) * u.numel()) > MAX_VALUES:
        raise InputError(f"The snapshots would hold {values:,} values, and the limit is {MAX_VALUES:,}.")
    if method == "auto" and model.grid.closed and model.has("potential") and model.posing is None:
        method = "positive"  # Between walls, only that scheme ends exactly at the states that `steady_states` lists.
    tables = model.tabulate()
    trajectory = evolve_under(model, tables, u, t, method=method, tol=tol, dt=dt)
    if model.posing is None:
        return trajectory
    if species := unresolved_species(model, trajectory.u[t > 0 if t[-1] else 0].reshape(-1, *model.state_shape)):
        warnings.warn(f"The grid hardly resolves {' and '.join(species)}. Use more grid points.", AccuracyWarning, 4)
    at_times = at_time(tables, t.view(-1, *[1] * (trajectory.u.ndim - 1 - len(model.state_shape))))
    observed = model.posing.observe(list(model.posing.specification.observe), trajectory.u, at_times)
    return replace(trajectory, observed=observed)


def stated_first_state(model: Model, others: Tensor | None = None) -> Tensor:
    """The state that a posed model's `initial` gives. Species that it leaves out are taken from `others`."""
    stated = () if model.posing is None else model.posing.specification.initial
    if others is None and (missing := [name for name in model.species_names if name not in stated]):
        raise InputError(f"The equation gives {missing[0]} no first state under initial, so pass one to evolve.")
    state = model.typical_state() if others is None else others
    return state if model.posing is None else model.posing.complete(Dual(state), model.tabulate()).value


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
    start: float = 0.0,
) -> Trajectory:
    """`evolve` with other tables than the model's own, such as one for each member of the batch u.

    `auto` takes the scheme that a fit takes. The spectral method gives up once the top of a state's spectrum
    exceeds the share `tail`. The times `t` count from the moment `start` on the equation's own clock.
    """
    chosen = choose_scheme(model, tables, u) if method == "auto" else method
    if chosen != "rosenbrock" and (model.depends_on_time or model.posing is not None):
        raise InputError(f"An equation in text, or with a time or boundary conditions, needs rosenbrock, not {method}.")
    if chosen == "spectral":
        try:
            states = _spectral(model, tables, u, t, tol, dt, tail)
        except ConvergenceError:
            if method != "auto" or not model.has("potential"):
                raise
            chosen = "positive"
    if chosen == "positive":
        states = _positive(model, tables, u, t, 100 * tol, dt)
        if (states[-1] * model.grid.volumes > 0.25**model.grid.dims).any():
            warnings.warn("The final state spans only a few cells. Use more grid points.", AccuracyWarning, 5)
    if chosen == "rosenbrock":
        states = _rosenbrock(model, tables, u, t, 100 * tol, dt, start)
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


def _fixed(step: Callable[[Tensor, float, float], Tensor], dt: float) -> Advance:
    """Equal steps of at most the length dt. A `step` takes a state, its time and a length."""

    def advance(u: Tensor, begin: float, end: float) -> Tensor:
        count = math.ceil((end - begin) / dt - 1e-9)
        for taken in range(count):
            u = step(u, begin + taken * (end - begin) / count, (end - begin) / count)
        return u

    return advance


def _spectral(model: Model, tables: Tables, u: Tensor, t: Tensor, tol: float, dt: float | None, tail: float) -> Tensor:
    """The states must stay resolved."""
    step = exponential_step(model, tables)
    check = partial(_require_resolved, model, tail=tail)
    doubling = StepDoubling(
        model, tables, step, accuracy=4, tol=tol, first_length=_first_length(model, tables), check=check
    )
    implicit = StepControl(Rosenbrock(model, tables, tol)) if has_stiff_part(model) else None
    fixed = _fixed(lambda u, _, length: step(u, length), dt or math.inf)
    advance = fixed if dt else StepControl(doubling, fallback=implicit).advance

    def checked(u: Tensor, begin: float, end: float) -> Tensor:
        check(u := advance(u, begin, end), smooth=end > 0)
        return u

    return _march(checked, u, t)


def _positive(model: Model, tables: Tables, u: Tensor, t: Tensor, tol: float, dt: float | None) -> Tensor:
    fluxes = Gummel(model)
    step = partial(fluxes.patankar_step, tables)
    doubling = StepDoubling(model, tables, step, accuracy=2, tol=tol, first_length=_first_length(model, tables))
    control = StepControl(doubling, fallback=StepControl(Rosenbrock(fluxes, tables, tol)))
    advance = _fixed(lambda u, _, length: step(u, length), dt) if dt else control.advance
    return _march(advance, u.clamp_min(0), t)


def _first_length(model: Model, tables: Tables) -> float:
    diffusivity = float(model.stiffness(tables).detach().max()) or 1.0
    return FIRST_STEP * min(model.grid.lengths) ** 2 / diffusivity


def _rosenbrock(
    model: Model, tables: Tables, u: Tensor, t: Tensor, tol: float, dt: float | None, start: float
) -> Tensor:
    rates = model.bind_rates(tables)

    def step(u: Tensor, time: float, length: float) -> Tensor:
        return implicit_step(rates, model.spread(u, tables)[None], time, length)[0]

    advance = _fixed(step, dt) if dt else StepControl(Rosenbrock(model, tables, tol, float(t[-1]))).advance
    return _march(lambda u, begin, end: advance(u, start + begin, start + end), u, t)


def _tail(grid: Grid, u: Tensor) -> float:
    """The largest amplitude in the top tenth of the spectrum, relative to the largest of all."""
    amplitudes = grid.to_modes(u).abs()
    high = -grid.laplacian_symbol > (0.9 * math.pi / max(grid.spacings)) ** 2
    return float((amplitudes * high).max() / amplitudes.max().clamp_min(1e-300))


def _require_resolved(model: Model, u: Tensor, tail: float, *, smooth: bool = True) -> None:
    """Only a density of unit mass has another scheme to turn to. A first state need not be `smooth`."""
    u = u.detach()
    negative = u.min() < -NEGATIVE * tail * u.max()
    if not u.isfinite().all() or (model.unit_mass and (negative or (smooth and _tail(model.grid, u) > tail))):
        raise ConvergenceError(
            "The grid or the step is too coarse for the spectral method. Use more points, or `positive`."
        )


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
