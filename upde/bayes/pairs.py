"""Priors for a potential between individuals that has several scales: a sharp, strong core, and a broad, faint tail.

A stationary process that fades within one distance takes the core's for all. It then cuts the tail off, and its band
collapses there. These processes are stationary in asinh(distance / core), and fade as a power of the distance.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from upde.bayes.priors import Shape

CORES = np.geomspace(0.04, 0.6, 8).tolist()
"""As shares of the range, from under three nodes on."""

POWERS = (1, 2, 4)
"""From a tail that is as important as the core to one that is nearly none."""

SMOOTH_LENGTHS, KINKED_LENGTH = (0.3, 0.55, 1.0), 1.0
"""In the stretched distance. The shortest resolves a shell of neighbours, and the longest allows one change of sign."""


def processes(shares: Tensor) -> Iterator[tuple[Shape, Tensor]]:
    """Each with the shape that it is most like, and its covariance at these shares of the range."""
    for core in CORES:
        stretched = torch.asinh(shares / core)
        lag = (stretched[:, None] - stretched).abs()
        mirrored = stretched[:, None] + stretched
        smooth = [
            (8, length, (-((lag / length) ** 2) / 2).exp() + (-((mirrored / length) ** 2) / 2).exp())
            for length in SMOOTH_LENGTHS
        ]
        matern = 3**0.5 * lag / KINKED_LENGTH
        for decay, length, correlation in (*smooth, (2, KINKED_LENGTH, (1 + matern) * (-matern).exp())):
            for power in POWERS:
                envelope = (1 + (shares / core) ** 2) ** (-power / 2) * (1 - shares**2)
                knee = 1 / (torch.pi * length * core)
                yield Shape(decay, knee, core), envelope[:, None] * correlation * envelope
