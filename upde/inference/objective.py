"""`Objective`: a model, its data, and the loss that compares them."""

import math
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from upde.data import Observations
from upde.errors import InputError, require_choice
from upde.inference.bayes.basins import Survey, first_prior, survey
from upde.inference.bayes.likelihood import Likelihood
from upde.inference.bayes.posterior import Tuned, tune
from upde.inference.bayes.smoothing import Smoothed, smooth
from upde.inference.bayes.surrogates import posterior_losses, prior_loss
from upde.inference.direct import Direct, solve_directly
from upde.inference.exactness import MISFIT_LIMIT, NOISE_LIMIT, on_grid, visible_noise
from upde.inference.losses import Loss, Quadratic
from upde.inference.residuals import Residual
from upde.inference.unknowns import Unknowns
from upde.models import Model
from upde.numerics.threads import one_thread
from upde.terms import Function

RESIDUALS = ("auto", "fp", "pde", "likelihood")
MAX_LIKELIHOOD_POINTS = 1024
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
    """Compares `model` with `data` by one of these residuals.

    - `fp`: T(u) − u at the observed profiles u. `pde`: the equation's right-hand side there. Noise biases both.
    - `likelihood`: the data against the model's own steady states, with a smoothness prior that the data choose.
    - `auto`: `fp` for exact densities, else `likelihood`. `residual` and `reason` then tell the choice.

    Calling it gives the loss at the model's current weights, differentiably.
    """

    @one_thread()
    @torch.no_grad()
    def __init__(self, model: Model, data: Observations, *, residual: str = "auto") -> None:
        began = time.process_time()
        require_choice("objective", residual, RESIDUALS)
        _check(model, data, residual)
        self.model, self.data = model.replace(model.grid.like(origin=data.origin)), data
        self.unknowns = Unknowns(self.model, data)
        self._noise = visible_noise(data)
        self.noise_free = self._noise < NOISE_LIMIT
        self.totals = self._totals()
        if data.mass == "relative":
            self.unknowns = Unknowns(self.model, data, self.totals)
        self.exact = self.noise_free and self.direct.misfit < MISFIT_LIMIT
        self.residual = residual if residual != "auto" else "fp" if self.exact else "likelihood"
        self.reason = "as requested" if residual != "auto" else self._reason()
        if self.residual == "fp":
            model.require("fixed_point", "objective=fp")
        if self.residual == "likelihood":
            self._require_small_grid()
        self.cpu_seconds = time.process_time() - began

    def _reason(self) -> str:
        if self.exact:
            return "the data are exact densities"
        if self.noise_free:
            return "the data show no noise, but no functions make them exact steady states"
        return f"the data are {'not exact' if self.data.kind == 'density' else self.data.kind}"

    def _require_small_grid(self) -> None:
        if self.model.grid.size > MAX_LIKELIHOOD_POINTS:
            raise InputError(f"Data that are not exact take at most grid.points={MAX_LIKELIHOOD_POINTS}.")

    def _totals(self) -> np.ndarray:
        """Each profile's integral. Where they differ and the profiles interact, the user must say what that means."""
        model, data = self.model, self.data
        if self.noise_free:
            totals, errors = np.array([p.values.mean() * data.period for p in data.profiles]), np.zeros(len(data))
        else:
            self._require_small_grid()
            totals, errors = self.smoothed.totals, self.smoothed.errors
        margin = (2 + math.sqrt(2 * math.log(len(data))) / 2) * errors
        differ = (totals * np.exp(-margin)).max() > (1 + MASS_TOLERANCE) * (totals * np.exp(margin)).min()
        if model.interacts() and differ and data.mass is None:
            raise InputError(
                f"The profiles' totals differ, from {totals.min():.4g} ({data.names[totals.argmin()]}) to "
                f"{totals.max():.4g} ({data.names[totals.argmax()]}), and interaction depends on the amount. Set "
                "data.mass=same if that is an artefact of measuring, or data.mass=relative if the amounts really differ."
            )
        return totals

    @cached_property
    def states(self) -> Tensor:
        """The observed profiles on the grid, with unit mass."""
        grid = self.model.grid
        return on_grid(self.data, grid) / grid.field(grid.tensor(self.totals))

    @cached_property
    def smoothed(self) -> Smoothed:
        """The data, smoothed without the model."""
        jump = any(isinstance(term, Function) and term.may_jump(self.model.grid) for term in self.model.terms.values())
        return smooth(self.data, self.model.grid, jump=jump)

    @cached_property
    def direct(self) -> Direct:
        """The steady-state equation, solved as a linear system."""
        method = "linear_residual" if self.model.has("linear_residual") else "rhs"
        return solve_directly(Residual(self.unknowns, self.states, method))

    @cached_property
    def exact_posterior(self) -> Tuned:
        """The direct solution under the smoothness prior that the evidence chooses."""
        noise = max(self.direct.misfit, self._noise / self.model.grid.size**0.5, 1e-10)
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
        prior = prior_loss(self.unknowns, best.tuned)
        cheap, guide = posterior_losses(self.unknowns, best.tuned, prior)
        exact = Likelihood(self.unknowns, self.survey.blocks, best.point.level, self.model.shift_invariant(), prior)
        return Problem(self.unknowns, exact, cheap, None, guide)

    def _residual(self) -> Problem:
        exact = Residual(self.unknowns, self.states, "fixed_point" if self.residual == "fp" else "rhs")
        direct = self.direct if self.residual == "fp" else solve_directly(exact)
        cheap = direct.compressed(self.unknowns.basis) if direct.affine and len(direct.target) else None
        guide = None
        if self.exact:
            tuned = self.exact_posterior
            guide = posterior_losses(self.unknowns, tuned, prior_loss(self.unknowns, tuned))[1]
        return Problem(self.unknowns, exact, cheap, exact.scale, guide)

    def __call__(self) -> Tensor:
        grid = self.model.grid
        values = torch.cat(
            [
                part.term.evaluate(grid)
                if isinstance(part.term, Function)
                else part.term.log_value.expand_as(part.centre)
                for part in self.unknowns.parts
            ]
        )[None]
        with torch.no_grad():
            loss, gradient = self.problem.exact.gradient(values)
        return self.problem.reported(loss + ((values - values.detach()) * gradient).sum())[0]


def _check(model: Model, data: Observations, residual: str) -> None:
    if not isinstance(model, Model) or not isinstance(data, Observations):
        raise InputError("Objective takes a model and then data from upde.read.")
    if model.grid.dims != 1 or model.state_shape != model.grid.shape or not model.unit_mass:
        raise InputError("Fits need a model of one density, with unit mass, in one dimension.")
    if not math.isclose(model.grid.lengths[0], data.period, rel_tol=1e-6):
        raise InputError(
            f"The model's grid has the period {model.grid.lengths[0]:.6g}, but the data have {data.period:.6g}. "
            "Build the grid with period=data.period."
        )
    if data.kind == "samples" and residual in ("fp", "pde"):
        raise InputError(
            f"objective={residual} needs densities, and the data are raw samples. Use objective=likelihood."
        )
