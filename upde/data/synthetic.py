"""Observe known states as the paper does."""

from collections.abc import Sequence

import numpy as np

from upde.data.observations import Observations, Profile


def observe(
    u: np.ndarray, period: float, *, sigma: float = 0.0, seed: int = 0, names: Sequence[str] | None = None
) -> Observations:
    """States (count, points) on [−period/2, period/2), with Gaussian noise whose negative results are set to zero."""
    count, points = u.shape
    x = period * (np.arange(points) / points - 0.5)
    y = (u + sigma * np.random.default_rng(seed).standard_normal(u.shape)).clip(min=0)
    names = names or [f"state {i}" for i in range(1, count + 1)]
    noise = f"Gaussian noise of σ = {sigma:g}, clipped at zero" if sigma else "no noise"
    note = f"{count} synthetic profile{'s' * (count > 1)} at {points} points on a periodic domain, with {noise}."
    profiles = tuple(Profile(name, x, row) for name, row in zip(names, y, strict=True))
    return Observations(profiles, "density", period, -period / 2, notes=(note,))
