"""Run the chains in rounds, each of which is a checkpoint, until they have mixed."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from functools import partial
from itertools import count

import numpy as np
import torch
from torch import Tensor

from upde import progress
from upde.errors import require_count
from upde.inference.checkpoints import NO_CHECKPOINTS, Checkpoints, Stored, to_arrays, to_tensors
from upde.inference.sampling.chains import Chains
from upde.inference.sampling.diagnostics import effective_size, r_hat
from upde.inference.sampling.target import Target

MIXED_R_HAT, LEAST_DRAWS = 1.05, 200
"""Chains have mixed below this R̂, once they are worth so many independent draws. Those fix a band's width to 7%."""

ROUND, WARM_UP = 50, 2
"""The steps of a round, and the rounds in which the stride is tuned."""

TUNING = 0.3
"""The rate of that. A stride that is ten times too long is then mended in 30 steps."""

FORGOTTEN = 0.2
"""The share of the draws that is left out at first, since a chain may take longer than the warm-up to settle."""

WATCHED = 12
"""So many of each unknown's values are watched, evenly spread. A function's neighbouring values move together."""


@dataclass(frozen=True)
class Sampler:
    """So many `chains` run as a batch. They stop once they have mixed and are worth so many independent `draws`, or
    else after so many `steps`.
    """

    chains: int = 8
    draws: int = LEAST_DRAWS
    steps: int = 5000

    def __post_init__(self) -> None:
        require_count("sampler.chains", self.chains, 4, 256)
        require_count("sampler.draws", self.draws, LEAST_DRAWS, 10**5)
        require_count("sampler.steps", self.steps, ROUND * (WARM_UP + 1), 10**6)


@dataclass(frozen=True)
class Sampling:
    """The worst `r_hat` and the least effective sample size `ess` of so many `chains`, after so many `steps`."""

    r_hat: float
    ess: float
    chains: int
    steps: int

    @property
    def mixed(self) -> bool:
        """Whether the draws can be trusted."""
        return self.r_hat < MIXED_R_HAT and self.ess >= LEAST_DRAWS

    @classmethod
    def worst(cls, runs: Sequence["Sampling"]) -> "Sampling":
        """That of several runs, each with its own chains."""
        r_hats, sizes, chains, steps = zip(*map(astuple, runs), strict=True)
        return cls(max(r_hats), min(sizes), sum(chains), max(steps))


Watch = Callable[[Sampling], None]


def sample(
    target: Target, sampler: Sampler, seed: int, checkpoints: Checkpoints = NO_CHECKPOINTS, watch: Watch | None = None
) -> tuple[Tensor, Sampling]:
    """The coefficients (chains, length, k), and how well they have mixed. `watch` hears that after each round."""
    device = target.point.coordinates.device
    chains, rounds, watched = None, [], []
    with progress.phase("Sampling the posterior") as sampling_phase:
        for number in count():
            stored = checkpoints.stage(f"round-{number}", partial(_round, target, chains, sampler, seed, number))
            state = to_tensors(stored, device)
            chains = Chains(**state["chains"])
            if number < WARM_UP:
                continue
            rounds.append(state["coefficients"])
            watched.append(_watched(target, rounds[-1]))
            first = int(FORGOTTEN * len(rounds))
            found = _diagnosis(np.concatenate(watched[first:], axis=1), ROUND * (number + 1))
            done = max(found.ess / sampler.draws, found.steps / sampler.steps, sampling_phase.share or 0)
            sampling_phase.share = min(done, 0.99)
            if watch is not None:
                watch(found)
            if (found.mixed and found.ess >= sampler.draws) or found.steps >= sampler.steps:
                break
    return torch.cat(rounds[first:], dim=1), found


def _round(target: Target, chains: Chains | None, sampler: Sampler, seed: int, number: int, _: Checkpoints) -> Stored:
    """Each has random numbers of its own, so that a resumed run goes on as if it had never stopped."""
    generator = torch.Generator().manual_seed(int(np.random.SeedSequence([seed, number]).generate_state(1)[0]))
    chains = chains or Chains.begin(target, sampler.chains, generator)
    drawn = []
    for _step in range(ROUND):
        progress.step()
        chains = chains.sweep(target, generator, tuning=TUNING * (number < WARM_UP))
        drawn.append(target.coefficients(chains.picks, chains.noise))
    return to_arrays({"chains": vars(chains), "coefficients": torch.stack(drawn, dim=1)})


def _watched(target: Target, coefficients: Tensor) -> np.ndarray:
    """Some of each unknown's values (chains, length, count)."""
    parametrisation = target.point.problem.parametrisation
    shares = parametrisation.values(coefficients.flatten(0, 1)).split(list(parametrisation.sizes), dim=1)
    thinned = [share[:, :: -(-share.shape[1] // WATCHED)] for share in shares if share.shape[1]]
    return torch.cat(thinned, dim=1).unflatten(0, coefficients.shape[:2]).cpu().numpy()


def _diagnosis(draws: np.ndarray, steps: int) -> Sampling:
    """A value that is pinned is left out."""
    draws = draws[..., np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws).max()]
    if not draws.size:
        return Sampling(np.inf, 0.0, len(draws), steps)
    return Sampling(float(r_hat(draws).max()), float(effective_size(draws).min()), len(draws), steps)
