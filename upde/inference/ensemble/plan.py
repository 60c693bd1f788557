"""An ensemble's size, seed and optimiser, and how it is cut into chunks."""

from dataclasses import dataclass

import numpy as np

from upde.errors import require_choice, require_count, require_positive, require_seed

MAX_STARTS = 20_000
SNAPSHOTS = 24
"""Enough for a smooth trace on a logarithmic axis."""

LEAST_CHUNK, MAX_CHUNK, NUMBERS_IN_CACHE = 4, 50, 1_000_000
"""A batch repays Python's overhead from a few starts on, and slows down once its Jacobians leave the cache."""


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
    """The ensemble of one `method`: the `starts` that are trained, in chunks of `size`, and any posterior `draws`.

    Its starts may have `held` a known strength.
    """

    method: str
    starts: int
    seed: int
    optimizer: Optimizer
    size: int
    held: bool = False
    draws: int = 0

    @classmethod
    def of(cls, method: str, problem_size: int, starts: int, seed: int, optimizer: Optimizer) -> "Plan":
        """At least two chunks, so that two workers can share them, and none larger than the cache.

        `problem_size` is the number of entries in one start's Jacobian.
        """
        require_count("ensemble.starts", starts, 1, MAX_STARTS)
        require_seed("seed", seed)
        cached = max(LEAST_CHUNK, NUMBERS_IN_CACHE // problem_size)
        most = MAX_CHUNK if optimizer.name == "paper" else min(MAX_CHUNK, cached)
        chunks = 2 * -(-starts // (2 * most))
        return cls(method, starts, seed, optimizer, -(-starts // chunks))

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
