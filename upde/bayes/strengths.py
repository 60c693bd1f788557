"""How far a kernel's known strength lies from what a prior and the data together make of it.

A prior under which the kernel ends at a short distance may suit the data, and yet rule out the known strength, which
the kernel then has to reach where the data see nothing. So the choice among priors must count that strength.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from upde.bayes.priors import Prior
from upde.numerics.ceilings import Ceiling
from upde.parameters.layout import Layout

GRID_ERROR = 0.005
"""The relative error that the grid alone gives κ, as when the kernel's maximum lies between two nodes."""


def knowing_strength(prior: Prior, layout: Layout, kernel: str, near: Tensor) -> Prior:
    """The prior with the ceilings of this held kernel, linearised at the coefficients `near` of all unknowns."""
    strength = layout.held[kernel]
    place = layout.unknowns.index(strength.kernel)
    coefficients = layout.by_coefficients.split(near)[place][None]
    ceilings = [
        Ceiling(heights - coefficients @ slopes[0], slopes)
        for heights, slopes in strength.ceilings_of_coefficients(coefficients)
    ]
    return prior.with_candidates(place, replace(prior.candidates[place], ceilings=ceilings))


def shortfalls(ceilings: Sequence[Ceiling], matrix: Tensor, vector: Tensor, factors: Tensor, scales: Tensor) -> Tensor:
    """By how many standard deviations the posterior falls short of each ceiling: (candidates, scales, ceilings).

    The data's information on the kernel is `matrix` and `vector`. A prior is one of `factors` times one of `scales`.
    A shortfall is that of the height which reaches 1 most easily. It is negative if some height is above 1.
    """
    curvatures, vectors = torch.linalg.eigh(factors.mT @ matrix @ factors)
    directions = factors @ vectors
    variances = 1 / (scales[:, None] ** -2 + curvatures.clamp_min(0)[:, None])
    means = variances * (vector @ directions)[:, None]

    by_ceiling = []
    for heights, slopes in ceilings:
        effects = directions.mT @ slopes[0]
        deviations = (variances @ effects.square() + GRID_ERROR**2).sqrt()
        by_ceiling.append(((1 - heights - means @ effects) / deviations).amin(-1))
    return torch.stack(by_ceiling, dim=-1)
