"""Do the data agree with a strength κ that was given? The posterior with the kernel's size set free tells."""

import math
from dataclasses import replace

from scipy.special import ndtr
from torch import Tensor

from upde.assessment.bands import NORMAL_QUANTILE, interval
from upde.assessment.curves import Reporter, Sample
from upde.assessment.draws import draw
from upde.assessment.estimates import FitTest
from upde.assessment.quantities import symbol
from upde.bayes.posterior import Posterior
from upde.losses.term import DataTerm

DRAWS = 400
"""They fix the width of a 95% interval to about 5%."""

PLAIN, SUSPECT = 1e-3, 0.05
"""The levels of the test. Alone, it adds to the false rejections of the residuals' test, so it gets a tenth of their
level. Where the residuals have already rejected the fit, it only names the cause.
"""

GRID_ERROR = 0.005
"""The relative error that the grid alone gives κ, as when the kernel's maximum lies between two nodes."""


def strength_test(
    reporter: Reporter, posterior: Posterior, term: DataTerm, estimate: Sample, *, already_rejected: bool
) -> FitTest | None:
    """A rejection if the data plainly ask for another strength than one that is held, or else None.

    The residuals may not show that: a kernel can reach any strength by a narrow spike, which barely moves the states.
    """
    if not reporter.layout.held:
        return None
    released = reporter.layout.released()
    by_mode = draw(Reporter(released), replace(posterior, layout=released), term, estimate, DRAWS)
    draws = Sample.joined([mode.sample for mode in by_mode])

    tests = []
    for kernel, strength in reporter.layout.held.items():
        name = reporter.model.amplitudes[kernel]
        by_copy = draws.levels.get(name, draws.numbers[name][:, None])
        tests += [_rejection(name, strength.kappa, kappas) for kappas in by_copy.T]
    gravest = min(tests, key=lambda test: test.p_value)
    return gravest if gravest.p_value < (SUSPECT if already_rejected else PLAIN) else None


def _rejection(name: str, given: float, draws: Tensor) -> FitTest:
    """The message gives no estimate: far from a held value, the Laplace approximation tells only the direction."""
    p_value = _p_value(given, draws)
    direction = "larger" if draws.median() > given else "smaller"
    reason = (
        f"{symbol(name)} is held at {given:.4g}, but the data ask for a {direction} one "
        f"(p = {max(p_value, 1e-16):.1g}). Check the value and its unit, or fit it with {name}=learn."
    )
    return FitTest(p_value, True, reason)


def _p_value(given: float, draws: Tensor) -> float:
    """Two-sided, where log κ is normal on each side of the draws' median, with the width of the interval there."""
    median = float(draws.median())
    low, high = interval(median, draws)
    if not 0 < low < high < math.inf:
        return 1.0
    deviation = abs(math.log((high if given > median else low) / median)) / NORMAL_QUANTILE
    return 2 * float(ndtr(-abs(math.log(given / median)) / math.hypot(deviation, GRID_ERROR)))
