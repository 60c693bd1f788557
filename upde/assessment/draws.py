"""Joint draws of everything that is reported, from the posterior."""

from collections.abc import Mapping

import torch
from torch import Tensor

from upde.assessment.curves import Reporter, Sample
from upde.bayes.posterior import Posterior
from upde.bayes.valleys import Valley
from upde.losses.term import DataTerm
from upde.parameters.unknowns import Family, FreeFunction
from upde.terms import Kernel

DRAWS = 2000
"""Fifty lie beyond each end of a 95% band, which fixes that end to about 3% of the band's width."""


def draw(reporter: Reporter, posterior: Posterior, term: DataTerm, estimate: Sample) -> Sample:
    """The same draws on every call. `term` is the data term at the estimate."""
    by_mode = posterior.draw(DRAWS, torch.Generator().manual_seed(0))
    valleys = {own.name: Valley.of(own, posterior, term, estimate.values) for own in reporter.layout.families}
    samples = [_around(reporter, valleys, mode.coefficients, drawn, estimate) for mode, drawn in by_mode]
    return Sample(
        torch.cat([own.values for own in samples]),
        {name: torch.cat([own.curves[name] for own in samples]) for name in estimate.curves},
        {name: torch.cat([own.numbers[name] for own in samples]) for name in estimate.numbers},
    )


def _around(reporter: Reporter, valleys: Mapping[str, Valley], mode: Tensor, drawn: Tensor, estimate: Sample) -> Sample:
    """The draws of one mode, from their coefficients."""
    layout, values, curves, weights = reporter.layout, [], {}, {}
    chart = layout.by_coefficients
    for unknown, centre, own in zip(layout.unknowns, chart.split(mode), chart.split(drawn), strict=True):
        if isinstance(unknown, FreeFunction):
            own_values, curves[unknown.name] = _of_free_function(reporter, unknown, own, estimate)
        elif isinstance(unknown, Family):
            weights[unknown.name] = valleys[unknown.name].bent(unknown.centre + centre, unknown.centre + own)
            curves[unknown.name] = reporter.curve(unknown, weights[unknown.name])
            own_values = unknown.by_weights.values(weights[unknown.name])
        else:  # A scalar's values are its weights.
            own_values = weights[unknown.name] = unknown.by_coefficients.values(own)
        values.append(own_values)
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
