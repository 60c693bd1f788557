"""What a fit returns. Everything but the model is plain numbers and text, so that it can be stored."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from torch import Tensor, nn

from upde.assessment import statements
from upde.assessment.answers import Contrast, Experiment, Interaction, Range, Scenarios
from upde.assessment.labels import LABELS, Labels
from upde.data import Observations
from upde.errors import InputError
from upde.grid import Grid
from upde.inference.ensemble.chunks import GUIDED
from upde.models import Model
from upde.parameters.conditions import Conditions
from upde.terms import Function, Scalar

VERDICTS = (None, "unidentified", "partial", "identified")
"""From the weakest to the strongest."""


@dataclass(frozen=True)
class Modes:
    """For Fourier modes 1, 2, …: the RMS amplitude, its 95% uncertainty, and whether the data see the mode at all."""

    amplitude: np.ndarray
    uncertainty: np.ndarray
    determined: np.ndarray


@dataclass(frozen=True)
class Estimate:
    """A function at the points `x`: a vector, or (nx × ny, 2) on a plane of that `shape`. The arrays are flat.

    `axis` says what x is: an `offset`, a `position` or the `state`. `values` is the normalised function. `effective`
    is what the equation feels: κW without its mean for a kernel, and `values` otherwise. The 95% band `lower` to
    `upper` belongs to `effective`. A known function has neither band nor verdict, and nor has one fitted by a loss
    that noise biases. `spread` holds the posterior's principal directions on the fit's grid.

    A function that was learned `per_condition` has an estimate for each, and is itself the reference's. Each of those
    has its `table` on the fit's grid.
    """

    label: str
    learned: bool
    axis: str
    shape: tuple[int, ...]
    x: np.ndarray
    values: np.ndarray
    effective: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    verdict: str | None = None
    reason: str | None = None
    modes: Modes | None = None
    spread: np.ndarray | None = None
    per_condition: Mapping[str, "Estimate"] = field(default_factory=dict)
    table: np.ndarray | None = None

    @property
    def weakest_verdict(self) -> str | None:
        """Of all conditions."""
        return min((own.verdict for own in (self, *self.per_condition.values())), key=VERDICTS.index)


@dataclass(frozen=True)
class Number:
    """A scalar's value with its 95% interval; the mean, where it differs between profiles or conditions.

    `per_profile` has each profile's value, and `per_condition` the value and interval of each learned condition. The
    value that belongs to a function with a copy for each condition is the reference's, as that function is.
    """

    value: float
    learned: bool
    interval: tuple[float, float] | None
    per_profile: np.ndarray
    per_condition: Mapping[str, tuple[float, float | None, float | None]] = field(default_factory=dict)
    unit: str = ""
    meaning: str = ""


@dataclass(frozen=True)
class FitTest:
    """The test of whether the model explains the data."""

    p_value: float
    rejected: bool
    reason: str


@dataclass(frozen=True)
class Ensemble:
    """Every member: its `status`, `loss` (NaN if it failed), `steps` and `weights`.

    `curves` holds each member's effective functions and `scalars` its scalars. The `trace_` fields hold the same for
    the best point so far at each of `trace_steps`. Curves may keep only every n-th point of an estimate's `x`.
    The member `estimate` is the one that is reported. The data cannot tell one from it whose loss is up to `tied_loss`.
    """

    status: np.ndarray
    loss: np.ndarray
    steps: np.ndarray
    weights: np.ndarray
    curves: Mapping[str, np.ndarray]
    scalars: Mapping[str, np.ndarray]
    trace_steps: np.ndarray
    trace_loss: np.ndarray
    trace_curves: Mapping[str, np.ndarray]
    trace_scalars: Mapping[str, np.ndarray]
    estimate: int | None = None
    tied_loss: float = -math.inf

    def __len__(self) -> int:
        return len(self.loss)

    @property
    def best(self) -> int:
        """The start with the least loss, or the posterior's mode."""
        return int(np.nanargmin(self.loss)) if self.estimate is None else self.estimate

    def best_share(self, share: float = 0.1) -> np.ndarray:
        """That share of the starts with the least loss."""
        return np.argsort(self.loss)[: max(1, min(round(share * len(self)), int(np.isfinite(self.loss).sum())))]


@dataclass(frozen=True)
class Fitted:
    """The fitted profiles: `totals` × `states` (profiles, points) is the expected amount per unit length.

    `unstable` counts the unstable directions of each profile's state, or is −1 for a snapshot and where that was not
    computed. `noise` is each profile's typical standard deviation, or for counts the variance over the mean.
    `observed` holds the data on the same nodes and scale, smoothed without the model, and `uncertainty` their
    relative error.
    """

    states: np.ndarray
    totals: np.ndarray
    unstable: np.ndarray
    noise: np.ndarray
    observed: np.ndarray
    uncertainty: np.ndarray


Array = TypeVar("Array", np.ndarray, Tensor)


def thinned(curve: Array, count: int) -> Array:
    """Every n-th point along the last axis, with the least n that leaves at most `count`."""
    return curve[..., :: -(-curve.shape[-1] // count)]


def relative_error(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """‖d − mean d‖ / ‖f − mean f‖ along the last axis, with f the truth and d the estimate's difference from it."""
    truth = thinned(truth, estimate.shape[-1])
    return np.std(estimate - truth, axis=-1) / np.std(truth)


def effective_functions(model: Model, grid: Grid) -> dict[str, np.ndarray]:
    """A known model's functions on `grid` as the equation feels them, flat. Constant ones are left out."""
    curves = {}
    for name, term in model.terms.items():
        if isinstance(term, Function):
            curve = term.sample(grid).detach().flatten()
            if name in model.amplitudes:
                curve = curve * model.terms[model.amplitudes[name]].tabulate(grid).detach()
            if curve.std() > 1e-12:
                curves[name] = term.centre(curve).cpu().numpy()
    return curves


@dataclass(frozen=True, repr=False)
class Fit:
    """The answer of one `method`, how far to trust it, and its whole ensemble. Print it for a summary.

    `functions` and `scalars` are keyed by the terms' names, and a family's parameters by names such as `W.w`. The
    functions lie on `fine`, a refinement of `grid`. `modules` holds trained copies of the learned terms.

    `interactions` has the finding on each fitted kernel. `common` has a p-value for each quantity that the conditions
    were made to share, and `differing` a reason for those that plainly differ. `experiments` are the replicates and
    snapshots that would help, best first.
    """

    data: Observations
    objective: str
    objective_reason: str
    loss: float
    functions: Mapping[str, Estimate]
    scalars: Mapping[str, Number]
    test: FitTest | None
    cautions: tuple[str, ...]
    fitted: Fitted
    ensemble: Ensemble
    cpu_seconds: float
    grid: Grid
    fine: Grid
    equation: Model | None
    modules: Mapping[str, nn.Module] = field(default_factory=dict)
    method: str = GUIDED
    interactions: Mapping[str, Interaction] = field(default_factory=dict)
    contrasts: tuple[Contrast, ...] = ()
    common: Mapping[str, float] = field(default_factory=dict)
    differing: Mapping[str, str] = field(default_factory=dict)
    experiments: tuple[Experiment, ...] = ()
    log_evidence: float | None = None
    scenarios: Scenarios | None = None

    @property
    def labels(self) -> Labels:
        """What to call the method and its members."""
        return LABELS[self.method]

    @property
    def model(self) -> Model:
        """The fitted model, with every term known: each scalar's mean, and the reference condition's functions."""
        if self.equation is None:
            raise InputError("A run folder holds no code. Pass your own equation to upde.load as `model`.")
        return self.equation

    @property
    def conditions(self) -> Conditions:
        """The data's conditions."""
        return Conditions.of(self.data, self.model.components)

    @property
    def varying(self) -> list[str]:
        """The terms that differ between the conditions: as learned, or as the data give them."""
        known = [profile.known for profile in self.data.profiles]
        given = {name for name in known[0] if len({own[name] for own in known}) > 1}
        learned = {name for terms in (self.functions, self.scalars) for name in terms if terms[name].per_condition}
        return [name for name in self.model.terms if name in given | learned]

    def model_under(self, condition: str) -> Model:
        """The fitted model under one of the data's conditions."""
        model, place = self.model, self.conditions.place(condition)
        name, states = self.conditions.names[place], self.conditions.states(place)
        scalars = {
            key: Scalar(own.per_profile[states].mean()) for key, own in self.scalars.items() if key in model.terms
        }
        functions = {
            key: term.fixed(self.grid, self.grid.tensor(self.functions[key].per_condition[name].table))
            for key, term in model.terms.items()
            if isinstance(term, Function) and self.functions[key].per_condition
        }
        return model.replace(**scalars, **functions)

    @property
    def rejected(self) -> bool:
        """Whether the fit test says that the model does not explain the data."""
        return self.test is not None and self.test.rejected

    @property
    def interaction(self) -> Interaction | None:
        """The finding on the first fitted kernel. There is none without bands."""
        return next(iter(self.interactions.values()), None)

    @property
    def onset(self) -> float | None:
        """The κ at which the uniform state gives way under the fitted W; infinite if it never does."""
        found = self.interaction
        return None if found is None or found.instability is None else self._at_onset(found.instability)

    @property
    def onset_interval(self) -> Range | None:
        """The fitted κ times the interval of the factor that takes κW to the onset."""
        if self.interaction is None or self.interaction.instability_interval is None:
            return None
        least, most = self.interaction.instability_interval
        return self._at_onset(most), self._at_onset(least)

    def _at_onset(self, instability: float) -> float:
        return self.kappa / instability if instability > 0 else math.inf

    @property
    def kappa(self) -> float:
        """∫|κW|."""
        return self.scalars["kappa"].value

    @property
    def verdict(self) -> dict[str, str | None]:
        """`identified`, `partial` or `unidentified` for each learned function; None where the loss is biased."""
        return {name: estimate.weakest_verdict for name, estimate in self.functions.items() if estimate.learned}

    def best_starts(self, factor: float = 2) -> np.ndarray:
        """The members that an ensemble plot shows, best first. Under `gp` that is all.

        They are within `factor` of the best loss, or for a likelihood of the best posterior density, or so good that
        the data cannot tell them from the best.
        """
        loss, best = self.ensemble.loss, self.ensemble.best
        limit = self.loss + np.log(factor) if self.objective == "likelihood" else self.loss * factor
        ranked = np.argsort(np.where(np.arange(len(loss)) == best, -np.inf, loss), kind="stable")
        return ranked[: int((loss <= max(limit, self.ensemble.tied_loss)).sum())]

    def true_functions(self, truth: Model) -> dict[str, np.ndarray]:
        """A true model's functions, to compare with each estimate's `effective`. Constant ones are left out."""
        return effective_functions(truth, self.fine)

    def errors(self, truth: Model) -> dict[str, float]:
        """The relative error of each learned function against a true model."""
        true = effective_functions(truth, self.fine)
        return {
            name: float(relative_error(self.functions[name].effective, true[name]))
            for name in self.verdict
            if name in true
        }

    def statements(self) -> list[str]:
        """The answer in plain words, then the cautions, then what it rests on."""
        return [*statements.answer(self), *self.cautions, *statements.support(self)]

    def __str__(self) -> str:
        statuses, counts = np.unique(self.ensemble.status, return_counts=True)
        outcomes = ", ".join(f"{count} {status}" for status, count in zip(statuses, counts, strict=True))
        method = f"Method: {self.method}. {self.labels.describe(len(self.ensemble))}"
        loss = f"Loss {self.loss:.4g} ({self.objective}). {self.labels.trained.capitalize()}: {outcomes}."
        evidence = [] if self.log_evidence is None else [f"Log evidence {self.log_evidence:.1f}."]
        return "\n".join([*self.statements(), method, " ".join([*evidence, loss])])

    __repr__ = __str__
