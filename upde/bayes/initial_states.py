"""The prior of each series' initial state: a Gaussian process, which that series' own evidence chooses."""

import torch
from torch import Tensor

from upde.bayes.evidence import SCALES, evidence_by_scale
from upde.bayes.priors import Shape
from upde.bayes.smoothness import spectrum
from upde.losses.initial_states import InitialStateSystem
from upde.numerics.schur import Elimination

SHAPES = [Shape(decay, knee) for decay in (1.25, 2, 4, 8) for knee in (1, 2, 3.5, 6, 12)]
"""From the sharp edge of a scratch to an analytic function."""

MEAN_WIDTH = 10.0
"""Of a state's mean or its logarithm, in units of the data's mean. It only keeps the prior proper."""

LEAST_WIDTH = 1e-6
"""No data show a smaller mode, and a coefficient's rounding error stays far below it."""


def best_widths(system: InitialStateSystem, numbers: Tensor) -> Tensor:
    """The prior widths (series, count) of highest evidence, for coefficients of modes with these `numbers`."""
    matrix = system.data.matrix[0, :, system.terms :, system.terms :]
    gradient = system.data.gradient[0, :, system.terms :]
    vector = (matrix @ system.coefficients[..., None])[..., 0] - gradient
    mean = numbers == 0
    # The means are integrated out first.
    of_means = matrix[:, mean][:, :, mean] + torch.diag(torch.ones_like(numbers[mean])) / MEAN_WIDTH**2
    reduction = Elimination.of(torch.linalg.cholesky(of_means), vector[:, mean], matrix[:, mean]).reduction()
    matrix = matrix - reduction.matrix
    vector = vector - reduction.gradient

    spectra = torch.stack([spectrum(numbers, shape) * ~mean for shape in SHAPES])
    spectra = spectra / spectra.norm(dim=-1, keepdim=True) * 2**0.5
    scores = [evidence_by_scale(matrix * widths * widths[:, None], vector * widths) for widths in spectra]
    best = torch.cat(scores, dim=1).argmax(-1)
    widths = spectra[best // len(SCALES)] * spectra.new_tensor(SCALES)[best % len(SCALES), None]
    return torch.where(mean, MEAN_WIDTH, widths.clamp_min(LEAST_WIDTH))
