"""The words of the paper's captions as numbers. They were fixed from the captions, before any fit was measured.

An error is the root mean square of the difference from the true function, as a share of that function's own. The paper
judges its fits by eye, from plots in which a curve's line is about 3% of that size thick.
"""

REPLICATES = 0.03
"""The fitted curve "replicates" the true one, or is "identical" to it: the two lines lie on each other."""

FOLLOWS = 0.1
"""The fitted curve "follows" the true one, is "very close" to it, or has "recovered" it. Above this, a fit "fails"."""

FOLLOWS_A_JUMP = 0.3
"""The same for a function with a jump, which no continuous curve can follow closely in the mean square."""

GOOD_APPROXIMATION = 0.2
"""The fit is "a good approximation", with "slight differences"."""

SOME_FEATURES = 1.0
"""The fit has "some qualitative features" of the true function: it is closer to it than a constant is."""

SIMILAR_KERNEL = 0.05
"""A kernel is "slightly perturbed"."""

AGREE = FOLLOWS
"""The starts of an ensemble plot "converge to the same function": each follows the best one."""

FLAT_SHARE, FLAT_GAIN, MOST_STARTS = 0.2, 0.1, 0.9
"""The traces are "flattening out": for most starts, this last share of the steps brings under this share of the whole
fall in the logarithm of the loss.
"""

KAPPA_FOUND, KAPPA_GATHERS, KAPPA_ALIGNS = 0.05, 0.1, 0.11
"""Relative errors of κ in Figures 5, S17 and S18. The paper's own are 2.6% in the first, and up to 11% in the last."""

ENOUGH_STARTS, ENOUGH_SHOWN = 10, 3
"""A claim is inconclusive if its fits have fewer starts, or if it is about an ensemble plot that shows fewer."""
