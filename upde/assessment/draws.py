"""Joint draws of everything that is reported, from the posterior."""

from collections.abc import Iterable

import torch
from torch import Tensor

from upde.assessment.curves import Reporter, Sample
from upde.bayes.posterior import Posterior
from upde.parameters.unknowns import Family, FreeFunction, Parametric
from upde.terms import Kernel

DRAWS = 2000
"""Fifty lie beyond each end of a 95% band, which fixes that end to about 3% of the band's width."""


def draw(reporter: Reporter, posterior: Posterior, estimate: Sample) -> Sample:
    """The same draws on every call."""
    by_mode = posterior.draw(DRAWS, torch.Generator().manual_seed(0))
    samples = [_around(reporter, mode.coefficients, coefficients, estimate) for mode, coefficients in by_mode]
    return Sample(
        torch.cat([own.values for own in samples]),
        {name: torch.cat([own.curves[name] for own in samples]) for name in estimate.curves},
        {name: torch.cat([own.numbers[name] for own in samples]) for name in estimate.numbers},
    )


def _around(reporter: Reporter, mode: Tensor, coefficients: Tensor, estimate: Sample) -> Sample:
    """The draws of one mode."""
    layout, values, curves, weights = reporter.layout, [], {}, {}
    shares: Iterable = zip(layout.unknowns, *map(layout.by_coefficients.split, (mode, coefficients)), strict=True)
    for unknown, centre, own in shares:
        if isinstance(unknown, Parametric):
            weights[unknown.name] = unknown.centre + own
        if isinstance(unknown, Family):
            drawn, curves[unknown.name] = _of_family(reporter, unknown, unknown.centre + centre, unknown.centre + own)
        elif isinstance(unknown, FreeFunction):
            drawn, curves[unknown.name] = _of_free_function(reporter, unknown, own, estimate)
        else:
            drawn = unknown.by_coefficients.values(own)
        values.append(drawn)
    return Sample(torch.cat(values, dim=1), curves, reporter.numbers(weights, curves))


def _of_free_function(
    reporter: Reporter, function: FreeFunction, coefficients: Tensor, estimate: Sample
) -> tuple[Tensor, Tensor]:
    """The values and the curves. Only the difference from the estimate is interpolated, so that this adds no width."""
    values = function.by_coefficients.values(coefficients)
    if isinstance(function.term, Kernel) and function.term.monotone:
        values = _rising(values, function.term)
    difference = values - reporter.layout.split(estimate.values)[function.name]
    return values, estimate.curves[function.name] + reporter.interpolated(function, difference)


def _rising(rows: Tensor, kernel: Kernel) -> Tensor:
    """A Gaussian process knows nothing of `monotone`, so its draws are projected."""
    from scipy.optimize import isotonic_regression  # It is slow to import.

    rising = rows.new_tensor([isotonic_regression(row).x.tolist() for row in rows.cpu().numpy()])
    return rising if kernel.range is None else rising.clamp_max(0)


def _of_family(reporter: Reporter, family: Family, mode: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The values and the curves: the family at the drawn parameters, or its tangent at the mode if that spreads less.

    The two agree to first order, and each overshoots where the other holds. Parameters that make up for each other lie
    in a curved valley, which Gaussian draws leave. A jump that moves has a spike for a tangent.
    """
    value, jacobian = family.by_weights.jacobian(mode[None])
    curve, slopes = family.term.batched_samples(reporter.fine).jacobian(mode[None])
    tangent = reporter.flat(family, curve + (weights - mode) @ slopes[0])
    exact = reporter.curve(family, weights)
    if exact.var(0).sum() <= tangent.var(0).sum():
        return torch.cat([family.by_weights.values(own) for own in weights.split(256)]), exact
    return value + (weights - mode) @ jacobian[0], tangent
