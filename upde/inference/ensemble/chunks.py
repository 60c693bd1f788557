"""Run one chunk of an ensemble's starts. A chunk depends on the plan and its own index alone."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from upde.errors import require_choice, require_count, require_positive
from upde.inference.objective import Problem
from upde.losses.residuals import Gibbs
from upde.losses.term import Loss, OfWeights, Quadratic
from upde.numerics.adam import adam
from upde.numerics.lbfgs import lbfgs
from upde.numerics.lm import levenberg_marquardt
from upde.numerics.minima import FAILED, Minima, Stall
from upde.numerics.threads import one_thread
from upde.terms.fourier import Linear
from upde.terms.mlp import BatchedMLP

MAX_STARTS = 20_000
SNAPSHOTS = 24
GUIDE_FLOOR = 0.1
"""The guide's loss per direction at which a start has arrived: an error of about half the nugget."""

POLISH_STEPS = 30


@dataclass(frozen=True)
class Optimizer:
    """`lm`: up to `steps` of Levenberg–Marquardt. `paper`: `adam_steps` of Adam at `rate`, then L-BFGS.

    A start has converged early once its residual, relative to the data, is below `tolerance`. With `patience`, the
    paper's recipe ends once that many Adam steps lower the residual by under 1%, which curbs its bias on noisy data.
    """

    name: str = "lm"
    steps: int = 400
    adam_steps: int = 50_000
    rate: float = 0.01
    lbfgs_steps: int = 5_000
    tolerance: float = 1e-5
    patience: int | None = None

    def __post_init__(self) -> None:
        require_choice("optimizer", self.name, ("lm", "paper"))
        require_count("optimizer.steps", self.steps, 1, 10**6)
        require_count("optimizer.adam_steps", self.adam_steps, 1, 10**8)
        require_count("optimizer.lbfgs_steps", self.lbfgs_steps, 0, 10**7)
        require_count("optimizer.patience", 1 if self.patience is None else self.patience, 1, 10**8)
        require_positive("optimizer.rate", self.rate)
        require_positive("optimizer.tolerance", self.tolerance)

    @property
    def budget(self) -> int:
        """The most steps that a start takes on one loss."""
        return self.steps if self.name == "lm" else self.adam_steps + self.lbfgs_steps


@dataclass(frozen=True)
class Plan:
    """An ensemble, cut into chunks of `size` starts."""

    starts: int
    seed: int
    optimizer: Optimizer
    size: int

    @classmethod
    def of(cls, problem_size: int, starts: int, seed: int, optimizer: Optimizer) -> "Plan":
        """At least two chunks, so that two workers can share them, and none larger than the cache.

        `problem_size` is the number of entries in one start's Jacobian.
        """
        require_count("ensemble.starts", starts, 1, MAX_STARTS)
        require_count("seed", seed, 0, 2**63 - 1)
        most = 50 if optimizer.name == "paper" else min(50, max(4, 1_000_000 // problem_size))
        chunks = 2 * -(-starts // (2 * most))
        return cls(starts, seed, optimizer, -(-starts // chunks))

    @property
    def chunks(self) -> int:
        """How many chunks there are."""
        return -(-self.starts // self.size)

    def members(self, chunk: int) -> range:
        """The starts of one chunk."""
        return range(chunk * self.size, min((chunk + 1) * self.size, self.starts))

    @property
    def snapshot_steps(self) -> np.ndarray:
        """The steps at which progress is recorded: evenly spaced in their logarithm, and last of all the end."""
        budget = self.optimizer.budget
        steps = np.geomspace(max(1, budget / 2000), budget, SNAPSHOTS).round().astype(int)
        return np.unique(np.r_[steps, budget])


@dataclass(frozen=True)
class Chunk:
    """Some starts' final weights, loss, status and steps, and their best weights and loss at the snapshot steps."""

    index: int
    weights: np.ndarray
    loss: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    trace_weights: np.ndarray
    trace_loss: np.ndarray
    cpu_seconds: float


@dataclass(frozen=True)
class Update:
    """News from a running chunk: the share that is done, and perhaps its weights and losses at one snapshot."""

    index: int
    share: float
    snapshot: tuple[int, np.ndarray, np.ndarray] | None = None


Progress = Callable[[Update], None]


@dataclass
class _Recorder:
    """Takes the snapshots, across the phases of a run."""

    problem: Problem
    index: int
    due: list[int]
    progress: Progress | None
    offset: int = 0
    taken: list[tuple[Tensor, Tensor]] = field(default_factory=list)
    telling: float = 0.0
    """The CPU time spent in `progress`, which is logging and not fitting."""

    def __call__(self, step: int, record: Minima, measure: Callable[[Tensor], Tensor] | None = None) -> None:
        """`measure` gives the loss of a phase that minimises another one."""
        step += self.offset
        while len(self.taken) < len(self.due) - 1 and step >= self.due[len(self.taken)]:
            x, loss = record.x.clone(), record.loss.clone() if measure is None else measure(record.x)
            self.taken.append((x, loss))
            self._tell(step, (len(self.taken) - 1, x.cpu().numpy(), self.problem.reported(loss).cpu().numpy()))
        if step % max(1, self.due[-1] // 50) == 0:
            self._tell(step, None)

    def _tell(self, step: int, snapshot: tuple[int, np.ndarray, np.ndarray] | None) -> None:
        if self.progress is not None:
            began = time.process_time()
            self.progress(Update(self.index, min(step / self.due[-1], 0.99), snapshot))
            self.telling += time.process_time() - began


@one_thread()
@torch.no_grad()
def run_chunk(problem: Problem, plan: Plan, index: int, progress: Progress | None = None) -> Chunk:
    """Optimise the chunk's starts."""
    began = time.process_time()
    optimizer, unknowns = plan.optimizer, problem.unknowns
    weights = torch.stack([unknowns.draw(plan.seed, start) for start in plan.members(index)])
    recorder = _Recorder(problem, index, plan.snapshot_steps.tolist(), progress)
    recipe = _levenberg_marquardt if optimizer.name == "lm" else _paper
    result = recipe(problem, optimizer, weights, recorder)
    result.status[~result.loss.isfinite()] = FAILED
    result.loss[result.status == FAILED] = torch.nan
    snapshots = recorder.taken + [(result.x, result.loss)] * (len(recorder.due) - len(recorder.taken))
    arrays = (
        result.x,
        problem.reported(result.loss),
        result.status,
        result.steps,
        torch.stack([x for x, _ in snapshots], dim=1),
        problem.reported(torch.stack([loss for _, loss in snapshots], dim=1)),
    )
    x, loss, status, steps, trace_weights, trace_loss = (array.cpu().numpy() for array in arrays)
    return Chunk(
        index, x, loss, status, steps, trace_weights, trace_loss, time.process_time() - began - recorder.telling
    )


def _stall(problem: Problem, optimizer: Optimizer, window: int) -> Stall:
    if problem.scale is None:
        return Stall(window, atol=0.02)
    return Stall(window, rtol=0.02, floor=optimizer.tolerance**2 / 2)


def _levenberg_marquardt(problem: Problem, optimizer: Optimizer, weights: Tensor, recorder: _Recorder) -> Minima:
    """Follow the guide if there is one, then the cheap loss if there is one, and finish on the exact loss."""
    unknowns, guide = problem.unknowns, problem.guide
    loss: Loss = problem.cheap or problem.exact
    measure, earlier = OfWeights(loss, unknowns).value, weights.new_zeros(len(weights), dtype=torch.long)

    def run(target: Loss, start: Tensor, steps: int, stall: Stall) -> Minima:
        # With a guide, little damping is safe, and lets the first step solve for the output layer at once.
        watch, damping = partial(recorder, measure=measure), 1e-3 if guide is None else 1e-7
        normal = OfWeights(target, unknowns).normal
        found = levenberg_marquardt(normal, start, max_steps=steps, stall=stall, damping=damping, watch=watch)
        recorder.offset += int(found.steps.max())
        return found

    anchored = guide is not None and problem.scale is not None
    if guide is not None:
        led = run(guide, weights, optimizer.steps * 3 // 4, Stall(4, rtol=0.05, floor=GUIDE_FLOOR * len(guide.target)))
        weights, earlier = led.x, led.steps
        if anchored and problem.cheap is not None:
            # Alone, a residual would trade the network's own error for large errors in what the data barely see.
            # With this weight, a start's distance from the guide can about double.
            ratio = (measure(weights) / led.loss.clamp_min(GUIDE_FLOOR * len(guide.target))).nanmedian()
            loss = problem.cheap.plus(guide, float(ratio.nan_to_num()))
    stall = _stall(problem, optimizer, 10)
    if anchored:
        stall = replace(stall, window=2, rtol=0.3)
    result = run(loss, weights, optimizer.steps - recorder.offset, stall)
    result.steps.add_(earlier)
    return result if problem.cheap is None else _finish(problem, optimizer, result, polish=not anchored)


def _paper(problem: Problem, optimizer: Optimizer, weights: Tensor, recorder: _Recorder) -> Minima:
    """Adam, then L-BFGS, on the paper's own loss. Only a likelihood, which needs a start near its states, gets help."""
    cheap = problem.cheap if problem.scale is None else None
    function = OfWeights(cheap or problem.exact, problem.unknowns)
    early = None if optimizer.patience is None or cheap is not None else Stall(optimizer.patience, rtol=0.02)
    written = isinstance(function.loss, Gibbs | Quadratic) and all(
        isinstance(part.network, BatchedMLP | Linear) for part in problem.unknowns.functions
    )
    with torch.inference_mode(written):  # Where no derivative needs autograd, this saves a fifth of the time.
        found = adam(
            function.gradient, weights, steps=optimizer.adam_steps, rate=optimizer.rate, stall=early, watch=recorder
        )
    first = Minima(*(value.clone() for value in vars(found).values()))
    if early is not None:
        return first
    recorder.offset, stall = optimizer.adam_steps, _stall(problem, optimizer, 200)
    second = lbfgs(function.gradient, first.x, max_steps=optimizer.lbfgs_steps, stall=stall, watch=recorder)
    second.steps.add_(first.steps)
    second.status[first.status == FAILED] = FAILED
    return second if cheap is None else _finish(problem, optimizer, second, polish=True)


def _finish(problem: Problem, optimizer: Optimizer, result: Minima, *, polish: bool) -> Minima:
    """Recompute each loss exactly. With `polish`, go on with the exact loss wherever the cheap one misjudged it."""
    function = OfWeights(problem.exact, problem.unknowns)
    loss = function.value(result.x)
    tolerance = 0.3 if problem.scale is None else 0.05 * loss + optimizer.tolerance**2 / 2
    todo = (loss - result.loss).abs() > tolerance
    result.loss.copy_(loss)
    costly = problem.scale is None and problem.unknowns.costly
    if costly:
        todo &= loss == loss.nan_to_num(torch.inf).min()
    if polish and todo.any():
        steps = min(optimizer.budget, 3 if costly else POLISH_STEPS) if problem.scale is None else optimizer.budget
        stall = Stall(5, atol=0.2) if problem.scale is None else _stall(problem, optimizer, 10)
        if optimizer.name == "lm":
            more = levenberg_marquardt(function.normal, result.x[todo], max_steps=steps, stall=stall, damping=1e-5)
        else:
            more = lbfgs(function.gradient, result.x[todo], max_steps=steps, stall=stall)
        result.x[todo], result.loss[todo], result.status[todo] = more.x, more.loss, more.status
        result.steps[todo] += more.steps
    return result
