"""Bands and intervals from the posterior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from upde.bayes.gaussian import Tuned
from upde.inference.objective import Objective
from upde.numerics.sorting import sorted_rows
from upde.terms import Kernel

DRAWS = 2000
FLOOR = 2e-3
"""The least relative half-width of a band or an interval. It stands for the grid's and the network's own error."""


@dataclass(frozen=True)
class Draws:
    """Values (count, n) drawn from the posterior, and the best basin's information and prior."""

    values: Tensor
    tuned: Tuned


def draw_posterior(objective: Objective) -> Draws | None:
    """None where there is no posterior: for `fp` or `pde` on data that are not exact."""
    unknowns, generator = objective.unknowns, torch.Generator().manual_seed(0)
    if objective.residual == "likelihood":
        tuned, coefficients = objective.survey.basins[0].tuned, objective.survey.draw(DRAWS, generator)
    elif objective.exact:
        tuned = objective.exact_posterior
        coefficients = tuned.draw(DRAWS, generator)
    else:
        return None
    values = unknowns.expand(coefficients)
    for part, own in zip(unknowns.parts, values.split(unknowns.value_counts, dim=1), strict=True):
        if isinstance(part.term, Kernel) and part.term.monotone:
            from scipy.optimize import isotonic_regression  # It is slow to import.

            projected = own.new_tensor([isotonic_regression(row).x.tolist() for row in own.cpu().numpy()])
            own.copy_(projected if part.term.range is None else projected.clamp_max(0))
    return Draws(values, tuned)


def band(estimate: Tensor, draws: Tensor) -> Tensor:
    """The central 95% of the draws (2, points), widened to hold the same spread around the estimate."""
    ordered = sorted_rows(draws.T).T
    low, middle, high = (ordered[round(share * (len(draws) - 1))] for share in (0.025, 0.5, 0.975))
    offset, floor = estimate - middle, FLOOR * estimate.std()
    low, high = low.minimum(middle - floor), high.maximum(middle + floor)
    return torch.stack([low + offset.clamp_max(0), high + offset.clamp_min(0)])


def interval(estimate: float, draws: Tensor) -> tuple[float, float]:
    """A 95% interval for a positive number that hangs on a maximum, and so is biased upwards in rough draws.

    It holds the central 95% of the draws and their mirror image about the estimate, on a logarithmic scale.
    """
    low, middle, high = (float(draws.quantile(share)) for share in (0.025, 0.5, 0.975))
    if min(low, estimate) <= 0:
        return 0.0, max(high, estimate)
    low, high = min(low, middle / (1 + FLOOR)), max(high, middle * (1 + FLOOR))
    factor = max(high / estimate, estimate / low)
    return estimate / factor, estimate * factor
