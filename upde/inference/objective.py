"""`Objective`: a model, its data, and the loss that compares them."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from upde.bayes.gaussian import Tuned, tune
from upde.data import Observations, read
from upde.errors import InputError, require_choice
from upde.inference.exactness import MISFIT_LIMIT, NOISE_LIMIT, SHARP_LIMIT, on_grid, visible_noise
from upde.inference.gp.networks import posterior_losses, prior_loss
from upde.inference.gp.search import Survey, first_prior, survey
from upde.inference.smoothing import Smoothed, smooth
from upde.losses.likelihood import Likelihood
from upde.losses.linear_system import Direct, solve_directly
from upde.losses.residuals import Gibbs, Residual
from upde.losses.term import Loss, Quadratic
from upde.models import Model
from upde.numerics.threads import one_thread
from upde.parameters.arrangement import arranged
from upde.parameters.layout import Unknowns
from upde.terms import Function

RESIDUALS = ("auto", "fp", "pde", "likelihood")
MAX_POINTS = {1: 16_384, 2: 128}
MAX_LIKELIHOOD_POINTS = {1: 1024, 2: 128}
MASS_TOLERANCE = 0.1


@dataclass(frozen=True)
class Problem:
    """What a start needs: the `exact` loss, and perhaps a `cheap` one that agrees with it near the minimum.

    A `guide` leads to the posterior's mode, and is so well conditioned that a start gets there in a few steps.
    `scale` turns a residual's loss into the data's units. It is None for a likelihood, whose loss is in nats.
    """

    unknowns: Unknowns
    exact: Loss
    cheap: Quadratic | None
    scale: float | None
    guide: Quadratic | None = None

    def reported(self, loss: Tensor) -> Tensor:
        """The loss as users see it."""
        return loss if self.scale is None else self.scale * (2 * loss.clamp_min(0)).sqrt()


class Objective:
    """Compares `model` with `data`, from `upde.read` or anything that it takes, by one of these residuals.

    - `fp`: T(u) − u at the observed profiles u. `pde`: the equation's right-hand side there. Noise biases both.
    - `likelihood`: the data against the model's own steady states, with a smoothness prior that the data choose.
    - `auto`: `fp` for exact densities, else `likelihood`. `residual` and `reason` then tell the choice.

    Calling it gives the loss at the model's current weights, differentiably.
    """

    @one_thread()
    @torch.no_grad()
    def __init__(self, model: Model, data: Any, *, residual: str = "auto") -> None:
        began = time.process_time()
        require_choice("objective", residual, RESIDUALS)
        data = _checked(model, data, residual)
        self.model, self.data = model.replace(model.grid.like(origin=data.origins)), data
        self._require_points(MAX_POINTS, "A fit takes")
        self.unknowns = Unknowns(self.model, data)
        self._noise = visible_noise(data)
        self._prepare(noise_free=self._noise < SHARP_LIMIT)
        if self.noise_free:
            # Sharp peaks can pass for noise. Real noise would not solve many more equations than there are unknowns.
            if self.direct.misfit < NOISE_LIMIT and self.states.numel() >= 3 * len(self.direct.target):
                self._noise = min(self._noise, self.direct.misfit)
            if self._noise >= NOISE_LIMIT:
                self._prepare(noise_free=False)
        self.exact = self.noise_free and self.direct.misfit < MISFIT_LIMIT * self._amplification**0.5
        automatic = "likelihood" if not self.exact else "fp" if model.has("fixed_point") else "pde"
        self.residual = residual if residual != "auto" else automatic
        self.reason = "as requested" if residual != "auto" else self._reason()
        if self.residual == "fp":
            model.require("fixed_point", "objective=fp")
        if self.residual == "likelihood":
            self._require_small_grid()
        elif not self.states.isfinite().all():
            raise InputError(f"The data cannot be put on the grid for objective={self.residual}.")
        self.cpu_seconds = time.process_time() - began

    def _prepare(self, *, noise_free: bool) -> None:
        for name in ("states", "direct"):
            vars(self).pop(name, None)
        self.noise_free = noise_free
        self.totals = self._totals()
        if self.data.mass == "relative":
            self.unknowns = Unknowns(self.model, self.data, self._masses())

    def _reason(self) -> str:
        if self.exact:
            return "the data are exact densities"
        if self.data.timed:
            return "the data hold time series"
        if self.noise_free:
            return "the data show no noise, but no functions make them exact steady states"
        return f"the data are {'not exact' if self.data.kind == 'density' else self.data.kind}"

    def _require_points(self, limits: dict[int, int], what: str) -> None:
        if max(self.model.grid.shape) > (limit := limits[self.model.grid.dims]):
            raise InputError(f"{what} at most grid.points={limit}.")

    def _require_small_grid(self) -> None:
        self._require_points(MAX_LIKELIHOOD_POINTS, "Data that are not exact steady states take")

    @property
    def _amplification(self) -> float:
        """By how much the direct solution's residual magnifies noise: not at all, unless it takes derivatives."""
        return 1.0 if self.model.has("linear_residual") else max(self.model.grid.shape) ** 2 / 9

    def _masses(self) -> np.ndarray:
        """Each state's amount. A series has one, as its mass is conserved."""
        if not (self.model.unit_mass and self.model.amplitudes):
            raise InputError(f"data.mass=relative scales κ, which {type(self.model).__name__} does not have.")
        masses = self.totals.reshape(-1, self.unknowns.species).sum(1)
        for series in self.unknowns.series:
            masses[series.states] = masses[series.states].mean()
        return masses

    def _totals(self) -> np.ndarray:
        """What each profile is divided by: its integral, for a model of unit mass.

        Where the integrals differ and the profiles interact, the user must say what that means.
        """
        model, data = self.model, self.data
        if not model.unit_mass:
            return np.ones(len(data))
        if self.noise_free:
            totals, errors = model.grid.integrate(self._on_grid).cpu().numpy(), np.zeros(len(data))
        else:
            self._require_small_grid()
            totals, errors = self.smoothed.totals, self.smoothed.errors
        margin = (2 + math.sqrt(2 * math.log(len(data))) / 2) * errors
        low, high = ((totals * np.exp(sign * margin)).reshape(-1, self.unknowns.species) for sign in (-1, 1))
        differ = (low.max(0) > (1 + MASS_TOLERANCE) * high.min(0)).any()
        if model.interacts() and differ and data.mass is None:
            raise InputError(
                f"The profiles' totals differ, from {totals.min():.4g} ({data.names[totals.argmin()]}) to "
                f"{totals.max():.4g} ({data.names[totals.argmax()]}), and interaction depends on amount. Set "
                "data.mass=same if that is an artefact of measuring, or data.mass=relative if they really differ."
            )
        return totals

    @cached_property
    def _on_grid(self) -> Tensor:
        return on_grid(self.data, self.model.grid)

    @cached_property
    def states(self) -> Tensor:
        """The observed states on the grid, with unit mass if the model has it."""
        grid = self.model.grid
        return (self._on_grid / grid.field(grid.tensor(self.totals))).reshape(-1, *self.model.state_shape)

    @cached_property
    def smoothed(self) -> Smoothed:
        """The data, smoothed without the model."""
        return smooth(self.data, self.unknowns)

    @cached_property
    def direct(self) -> Direct:
        """The steady-state equation, solved as a linear system."""
        method = "linear_residual" if self.model.has("linear_residual") else "rhs"
        return solve_directly(Residual(self.unknowns, self.states, method))

    @cached_property
    def exact_posterior(self) -> Tuned:
        """The direct solution under the smoothness prior that the evidence chooses."""
        noise = max(self.direct.misfit, self._amplification * self._noise / self.model.grid.size**0.5, 1e-10)
        return tune(self.direct.information(noise), first_prior(self.unknowns))

    @cached_property
    def survey(self) -> Survey:
        """The basins of the posterior."""
        return survey(self.unknowns, self.smoothed, known_noise=self.data.profiles[0].sigma is not None)

    @cached_property
    @one_thread()
    @torch.no_grad()
    def problem(self) -> Problem:
        """The losses for the starts. For a likelihood, this first searches the posterior."""
        began = time.process_time()
        problem = self._likelihood() if self.residual == "likelihood" else self._residual()
        self.cpu_seconds += time.process_time() - began
        return problem

    def _likelihood(self) -> Problem:
        best = self.survey.basins[0]
        cheap, guide = posterior_losses(self.unknowns, best.tuned)
        prior = prior_loss(self.unknowns, best.tuned)
        exact = Likelihood(self.unknowns, self.survey.blocks, best.point.level, best.shooting, prior)
        return Problem(self.unknowns, exact, cheap, None, guide)

    def _residual(self) -> Problem:
        unknowns, u = self.unknowns, self.states
        if self.residual == "fp":
            exact = Gibbs(unknowns, u) if Gibbs.suits(unknowns, u) else Residual(unknowns, u, "fixed_point")
            direct = self.direct if self.model.has("linear_residual") else solve_directly(exact)
        else:
            logarithms = (False, True) if self.noise_free and self.model.has("potential") and u.min() > 0 else (False,)
            forms = [Residual(unknowns, u, "rhs", logarithmic=choice) for choice in logarithms]
            direct, exact = min(((solve_directly(form), form) for form in forms), key=lambda pair: pair[0].misfit)
        cheap = direct.compressed(self.unknowns.basis) if direct.affine and len(direct.target) else None
        guide = posterior_losses(self.unknowns, self.exact_posterior)[1] if self.exact else None
        complete = len(unknowns.basis) == len(unknowns.centre)
        lossless = cheap if self.residual == "pde" and complete else None  # The PDE residual is linear already.
        return Problem(unknowns, lossless or exact, cheap, exact.scale, guide)

    def __call__(self) -> Tensor:
        unknowns, shares = self.unknowns, []
        for part in unknowns.parts[: unknowns.shared]:
            term = part.term
            shares.append(
                term.evaluate(self.model.grid)
                if isinstance(term, Function)
                else term.tabulate(self.model.grid).log().expand_as(part.centre)
            )
        if unknowns.series:  # The model holds no initial states, so they are the posterior's.
            shares += unknowns.expand(self.survey.basins[0].point.c).split(unknowns.value_counts)[unknowns.shared :]
        values = torch.cat(shares)[None]
        with torch.no_grad():
            loss, gradient = self.problem.exact.gradient(values)
        return self.problem.reported(loss + ((values - values.detach()) * gradient).sum())[0]


def _checked(model: Model, data: Any, residual: str) -> Observations:
    if not isinstance(model, Model):
        raise InputError("Objective takes a model, and then its data.")
    if not isinstance(data, Observations):
        data = read(data, period=model.grid.lengths, boundary=model.grid.boundary, dims=model.grid.dims)
    if residual in ("fp", "pde") and (data.kind == "samples" or data.timed):
        what = "time series" if data.timed else "raw samples"
        raise InputError(f"objective={residual} needs steady densities, not {what}. Use objective=likelihood.")
    return arranged(model, data)
