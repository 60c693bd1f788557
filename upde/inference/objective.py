"""`Objective`: a model, its data, and the data term that compares them. Any method can estimate from it."""

import time
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from upde.analysis.solver import warn_of_collapse
from upde.data import Observations, read
from upde.errors import AccuracyWarning, InputError, require_choice
from upde.inference.diagnosis import diagnose, smoothed_data
from upde.inference.individuals.preparation import prepare
from upde.inference.smoothing import FLAT, Smoothed
from upde.inference.wells import replicate_effects
from upde.losses.gibbs import GibbsResidual
from upde.losses.individuals.cohorts import Individuals
from upde.losses.likelihood import Likelihood
from upde.losses.linear_system import LinearSystem
from upde.losses.residuals import FixedPointResidual, LogPdeResidual, PdeResidual, Residual
from upde.models import Model
from upde.models.mistakes import naming_mistakes
from upde.models.probing import require_declared_weights, require_no_captured_weights
from upde.numerics.isolation import isolated
from upde.parameters.arrangement import arranged
from upde.parameters.instrument import instrument_unknowns
from upde.parameters.layout import Layout
from upde.terms import Function, Scalar
from upde.terms.term import ScalarFromData

RESIDUALS = ("auto", "fp", "pde", "likelihood")
_OF_INDIVIDUALS = {
    "positions": "a pseudo-likelihood, of each individual given the others",
    "tracks": "a quasi-likelihood, of the steps given the forces",
}


class Objective:
    """Compares `model` with `data`, from `upde.read` or anything that it takes, by one of these residuals.

    - `fp`: T(u) − u at the observed profiles u. `pde`: the equation's right-hand side there. Noise biases both.
    - `likelihood`: the data against the model's own states, which Newton–Krylov or time steps give.
    - `auto`: `fp` for exact densities, else `likelihood`. `residual` and `reason` then tell the choice.

    Positions and tracks of individuals have a likelihood of their own, which needs no states.

    Calling it gives the loss at the model's current weights, differentiably. It holds no prior and no estimate.
    """

    @isolated()
    @torch.no_grad()
    @naming_mistakes
    def __init__(self, model: Model, data: Any, *, residual: str = "auto") -> None:
        began = time.process_time()
        require_choice("objective", residual, RESIDUALS)
        self.data, self.requested = _checked(model, data, residual), residual
        require_declared_weights(model)
        model = model.replace(model.grid.like(origin=self.data.origins), **_scalars_from_data(model, self.data))
        self.term: Likelihood | Residual | Individuals
        if self.data.of_individuals:
            self._of_individuals(model)
        else:
            self._of_profiles(model, data)
        require_no_captured_weights(self.model)
        self.nuisance_values = self.model.grid.tensor([0.0] * sum(self.layout.sizes[len(self.layout.terms) :]))
        """Those of the unknowns that the model has no place for. `warm_start` sets them."""
        self.cpu_seconds = time.process_time() - began

    def _of_individuals(self, model: Model) -> None:
        self.individuals = prepare(model, self.data)
        self.term, self.layout = self.individuals.term, self.individuals.term.layout
        self.model, self.residual, self.reason = self.layout.model, "likelihood", _OF_INDIVIDUALS[self.data.kind]
        new = (note for note in self.individuals.notes if note not in self.data.notes)
        self.data = replace(self.data, notes=(*self.data.notes, *new))

    def _of_profiles(self, model: Model, data: Any) -> None:
        residual = self.requested
        self.diagnosis = diagnose(model, self.data, by_residual=residual in ("fp", "pde"))
        self.layout, self.model, self.data = self.diagnosis.layout, self.diagnosis.layout.model, self.diagnosis.data
        if self.diagnosis.trend and self.diagnosis.trend not in getattr(data, "warnings", ()):
            warnings.warn(self.diagnosis.trend, AccuracyWarning, stacklevel=6)
        self.residual = self._automatic() if residual == "auto" else residual
        self.reason = self.diagnosis.reason if residual == "auto" else "as requested"
        if self.residual == "likelihood":
            self.layout = self._with_flaws()
            self.term = Likelihood.near(self.layout, self.smoothed.channels, self.smoothed.level)
        else:
            self.term = self._fixed_point() if self.residual == "fp" else self._pde()

    def _automatic(self) -> str:
        if not self.diagnosis.exact:
            return "likelihood"
        return "fp" if self.model.has("fixed_point") else "pde"

    def _with_flaws(self) -> Layout:
        """With the unknowns of the instrument and of the replicates."""
        exact = self.diagnosis.exact
        effects = [] if exact else replicate_effects(self.layout, self.smoothed)
        return self.layout.allowing(effects, instrument_unknowns(self.model, self.data, exact=exact))

    @cached_property
    def smoothed(self) -> Smoothed:
        """The data, smoothed without the model."""
        return self.diagnosis.smoothed or smoothed_data(self.model, self.data)

    def _observed_states(self) -> Tensor:
        if not self.diagnosis.states.isfinite().all():
            raise InputError(f"The data cannot be put on the grid for objective={self.residual}.")
        return self.diagnosis.states

    def _fixed_point(self) -> Residual:
        self.model.require("fixed_point", "objective=fp")
        u = self._observed_states()
        affine = self.model.has("linear_residual") and self.diagnosis.system.affine
        return (GibbsResidual if affine and GibbsResidual.suits(self.layout, u) else FixedPointResidual)(self.layout, u)

    def _pde(self) -> Residual:
        """Of the two forms of the diffusion, the one that the data can satisfy better."""
        u = self._observed_states()
        if not (self.diagnosis.noise_free and self.model.has("potential") and u.min() > 0):
            return PdeResidual(self.layout, u)
        forms = PdeResidual(self.layout, u), LogPdeResidual(self.layout, u)
        return min(forms, key=lambda form: LinearSystem.of(form).misfit)

    @isolated()
    def __call__(self) -> Tensor:
        values = self._live_values()
        if isinstance(self.term, Residual):
            return self.term.in_data_units(self.term.value(values))[0]
        if isinstance(self.term, Individuals):
            return self.term.value(values)[0]
        likelihood = self.term.calibrated(values.detach())  # A series begins at its smoothed first snapshot.
        levels = likelihood.levels(values)
        self._check_for_collapse(levels[0].detach())
        return torch.stack(
            [channel.loss(levels[0, channel.states]).sum() for channel in likelihood.seen(values[0])]
        ).sum()

    def _live_values(self) -> Tensor:
        """The values (1, n) that the model's terms give now."""
        grid, shares = self.model.grid, []
        for unknown in self.layout.terms:
            term = self.model.terms[unknown.name]
            values = term.evaluate(grid) if isinstance(term, Function) else term.tabulate(grid).log()
            if unknown.name in self.layout.held:
                values = values * self.layout.held[unknown.name].kappa / self.model.kernel(unknown.name).size(grid)
            shares.append(values.repeat(unknown.size // values.numel()))  # The same under every condition.
        return torch.cat([*shares, self.nuisance_values])[None]

    def _check_for_collapse(self, levels: Tensor) -> None:
        states = self.model.decode(levels.unflatten(-1, self.model.state_shape))
        repeats = torch.tensor(self.smoothed.repeats, device=levels.device).view(len(states), -1)
        warn_of_collapse(self.model, states, patterned=(repeats != FLAT).any(1))


def _scalars_from_data(model: Model, data: Observations) -> dict[str, Scalar]:
    """The mean over the profiles, for each scalar that the model takes from the data."""
    scalars = {}
    for name, term in model.terms.items():
        given = [profile.known[name] for profile in data.profiles if name in profile.known]
        if isinstance(term, ScalarFromData) and not given:
            raise InputError(
                f"{name}=known takes {name} from the data, which give none. "
                f"Set data.{name}, or give a number, as in {name}=8."
            )
        if given and (isinstance(term, ScalarFromData) or name in model.held.values()):
            scalars[name] = Scalar(float(np.mean(given)))
    return scalars


def _checked(model: Model, data: Any, residual: str) -> Observations:
    if not isinstance(model, Model):
        raise InputError("Objective takes a model, and then its data.")
    if not isinstance(data, Observations):
        data = read(data, period=model.grid.lengths, boundary=model.grid.boundary, dims=model.grid.dims)
    if residual in ("fp", "pde") and (data.kind == "samples" or data.timed or data.of_individuals):
        what = "time series" if data.timed else "raw samples" if data.kind == "samples" else data.kind
        raise InputError(f"objective={residual} needs steady densities, not {what}. Use objective=likelihood.")
    if residual in ("fp", "pde") and data.describes_instrument:
        raise InputError(
            f"objective={residual} cannot allow for data.background or data.blur. Use objective=likelihood."
        )
    if residual in ("fp", "pde") and data.noise_model != "auto":
        raise InputError(f"objective={residual} has no use for data.noise_model. Use objective=likelihood.")
    return arranged(model, data)
