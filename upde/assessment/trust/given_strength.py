"""Do the data agree with a strength κ that was given? The evidence that holding it costs tells."""

from dataclasses import replace

from scipy.special import chdtrc
from torch import Tensor

from upde.assessment.estimates import FitTest
from upde.assessment.findings.curves import Reporter
from upde.assessment.findings.strength import depth
from upde.assessment.text.quantities import probability, symbol
from upde.bayes.evidence import chosen_shortfalls, weigh_priors
from upde.bayes.gaussian import Gaussian
from upde.bayes.posterior import Mode, Posterior
from upde.bayes.strengths import knowing_strength
from upde.numerics.ceilings import Ceiling

PLAIN, SUSPECT = 1e-3, 0.05
"""The levels of the test. Alone, it adds to the false rejections of the residuals' test, so it gets a tenth of their
level. Where the residuals have already failed their test, it only names the cause.
"""


def strength_test(reporter: Reporter, posterior: Posterior, *, already_failed: bool) -> FitTest | None:
    """A rejection if the data plainly ask for another strength than one that is held, or else None.

    The residuals may not show that: a kernel can reach any strength by a narrow spike, which barely moves the states.
    """
    tests = [_rejection(reporter, kernel, posterior.modes[0]) for kernel in posterior.layout.held]
    gravest = min(tests, key=lambda test: test.p_value, default=None)
    return gravest if gravest and gravest.p_value < (SUSPECT if already_failed else PLAIN) else None


def _rejection(reporter: Reporter, kernel: str, mode: Mode) -> FitTest:
    """Twice the log evidence that holding the strength costs, over all priors, is taken as χ².

    The message gives no estimate: far from a held value, the Laplace approximation tells only the direction.
    """
    layout, information = reporter.layout, mode.information
    strength = layout.held[kernel]
    name = layout.model.amplitudes[kernel]
    place = layout.unknowns.index(strength.kernel)
    offered = knowing_strength(mode.prior, layout, kernel, mode.coefficients).candidates[place]
    free = weigh_priors(information, mode.prior.with_candidates(place, replace(offered, ceilings=())))

    shares = _shares_without_ringing(reporter, kernel, Gaussian.of(information, free.prior.factor).mean)
    pairs = zip(shares, offered.ceilings, strict=True)
    ceilings = [Ceiling(share * heights, share * slopes) for share, (heights, slopes) in pairs]
    held = free.prior.with_candidates(place, replace(offered, ceilings=ceilings))
    cost = max(free.evidence - weigh_priors(information, held).evidence, 0)
    p_value = float(chdtrc(strength.kernel.copies, 2 * cost))

    direction = "smaller" if chosen_shortfalls(information, held, place).sum() > 0 else "larger"
    reason = (
        f"{symbol(name)} is held at {strength.kappa:.4g}, but the data ask for a {direction} one "
        f"({probability(p_value)}). Check the value and its unit, or fit it with {name}=learn."
    )
    if strength.kernel in layout.families:
        reason += f" If it is right, the form of {kernel} is wrong: try {kernel}=mlp."
    return FitTest(p_value, True, reason)


def _shares_without_ringing(reporter: Reporter, kernel: str, coefficients: Tensor) -> Tensor:
    """For each copy of the kernel, the share of its size that is left if an overshoot beside a jump does not count."""
    layout = reporter.layout
    function = reporter.functions[kernel]
    values = layout.split(layout.by_coefficients.values(coefficients[None]))[kernel]
    curves = reporter.interpolated(function, values)[0]
    whole = (curves.amax(-1, keepdim=True) - curves).sum(-1)
    return (depth(function.term, reporter.grid, reporter.fine, curves).sum(-1) / whole).nan_to_num(1)
