"""Priors for a potential between individuals that has several scales: a sharp, strong core, and a broad, faint tail.

A stationary process that fades within one distance takes the core's for all. It then cuts the tail off, and its band
collapses there. These processes are stationary in asinh(distance / core), and fade as a power of the distance. Half of
them add a faint one that lasts to the end of the range, since a core that the data show says nothing about a tail.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from upde.bayes.priors import Shape

CORES = np.geomspace(0.04, 0.6, 8).tolist()
"""As shares of the range, from under three nodes on."""

FAINT = 0.1
"""The size of a lasting part, beside the core's. Among cells and molecules, wells are about that much weaker."""

TAILS = ((1, 0.0), (2, 0.0), (4, 0.0), (1, FAINT), (2, FAINT), (4, FAINT))
"""The power of the fading, and the size of any lasting part. At the first power, a tail is as important as the core."""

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
        ending = 1 - shares**2
        lasting = ending[:, None] * smooth[1][2] * ending
        matern = 3**0.5 * lag / KINKED_LENGTH
        for decay, length, correlation in (*smooth, (2, KINKED_LENGTH, (1 + matern) * (-matern).exp())):
            for power, faint in TAILS:
                envelope = (1 + (shares / core) ** 2) ** (-power / 2) * ending
                knee = 1 / (torch.pi * length * core)
                yield Shape(decay, knee, core), envelope[:, None] * correlation * envelope + faint**2 * lasting
