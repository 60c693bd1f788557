"""Have the chains mixed? R̂ and the effective sample size, by Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each function takes draws (chains, length, quantities), and gives one number for each quantity.
"""

import numpy as np
from scipy.special import ndtri


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The greater of those of the ranks, which tells chains apart by their place, and of the ranks of the departures
    from the median, which tells them apart by their width.
    """
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    variances = (_variances(_normal_scores(_halves(one))) for one in (draws, folded))
    return np.max([np.sqrt(pooled / within.clip(min=1e-300)) for within, pooled in variances], axis=0)


def effective_size(draws: np.ndarray) -> np.ndarray:
    """How many independent draws would tell the bulk of the distribution as well."""
    scores = _normal_scores(_halves(draws))
    count, length, _ = scores.shape
    within, pooled = _variances(scores)
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length, axis=1)) ** 2
    autocovariance = np.fft.irfft(spectrum.mean(0), axis=0)[: length // 2 * 2] / length
    correlation = 1 - (within - autocovariance) / pooled.clip(min=1e-300)
    # Geyer's initial monotone sequence: sums of two lags count while they are positive, and may only fall.
    pairs = np.minimum.accumulate(correlation[::2] + correlation[1::2]).clip(min=0)
    return count * length / (2 * pairs.sum(0) - 1).clip(min=1)


def _halves(draws: np.ndarray) -> np.ndarray:
    """Each chain as two, which disagree if it still drifts."""
    length = draws.shape[1] // 2
    return np.concatenate([draws[:, :length], draws[:, -length:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Blom's, from the ranks among all chains."""
    from scipy.stats import rankdata  # It is slow to import.

    ranks = rankdata(draws.reshape(-1, draws.shape[-1]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That within a chain, and that of all together."""
    length = draws.shape[1]
    within = draws.var(1, ddof=1).mean(0)
    return within, within * (length - 1) / length + draws.mean(1).var(0, ddof=1)
