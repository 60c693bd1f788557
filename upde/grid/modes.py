"""The Fourier bases in which priors, initial states and smoothed profiles are expanded."""

import math
from itertools import product
from typing import Literal

import torch
from torch import Tensor

Domain = Literal["even", "periodic", "open", "symmetric", "polynomial", "chebyshev"]
"""What lies beyond the ends of a function's axis: its mirror image, its other end, or nothing.

A `symmetric` function on a torus is periodic, and the same at x and −x. A `polynomial` one is open, and so
smooth that a few polynomials describe it. A `chebyshev` one takes more of them, and may have two arguments.
"""

PLANE_MODES = 10
"""The highest mode that priors and bands describe on a plane."""

HIGHEST_DEGREE = 11
"""Of a polynomial function. No noisy series shows a law in more detail, and each degree costs a tangent."""
CHEBYSHEV_DEGREES = {1: 23, 2: 10}
"""The highest degree with one argument, which follows about seven waves, and with two, which makes 90 products."""


def fourier_modes(t: Tensor, domain: Domain, count: int) -> tuple[Tensor, Tensor]:
    """Modes 0 to `count` at the scaled nodes `t` (n, dims): their mode numbers (rows,) and values (rows, n).

    An even or symmetric function has cosines only. An open one has the periodic modes, and then t and t², which carry
    a jump and a kink at the seam. In two dimensions a mode's number is the length of its wave vector.
    A polynomial function has Chebyshev's polynomials, which are cosines of arccos t.
    """
    if domain == "chebyshev":
        return _polynomials(t, min(count, CHEBYSHEV_DEGREES[t.shape[1]]))
    if t.shape[1] == 2 and domain == "open":
        return _standing_waves(t, count)
    if t.shape[1] == 2:
        return _plane_waves(t, count, sines=domain != "symmetric")
    if domain == "polynomial":
        return _polynomials(t, min(count, HIGHEST_DEGREE))
    k = torch.arange(count + 1, dtype=t.dtype, device=t.device)
    if domain == "even":
        return k, torch.cos(math.pi * k[:, None] * (t.T + 1) / 2)
    angle = math.pi * k[:, None] * t.T
    numbers = [k, k[1:]]
    rows = [angle.cos(), angle[1:].sin()]
    if domain == "open":
        numbers.append(k[1:2].expand(2))
        rows += [t.T, t.T.square()]
    return torch.cat(numbers), torch.cat(rows)


def _polynomials(t: Tensor, highest: int) -> tuple[Tensor, Tensor]:
    """Products of one of Chebyshev's polynomials for each axis. A product's number is the length of its degrees."""
    degrees = t.new_tensor(sorted(product(range(highest + 1), repeat=t.shape[1]), key=lambda pair: math.hypot(*pair)))
    degrees = degrees[degrees.norm(dim=1) <= highest]
    return degrees.norm(dim=1), torch.cos(degrees[:, None] * t.acos()).prod(-1)


def _plane_waves(t: Tensor, count: int, *, sines: bool) -> tuple[Tensor, Tensor]:
    half = [(i, j) for i in range(count + 1) for j in range(-count * (i > 0), count + 1) if i * i + j * j <= count**2]
    vectors = t.new_tensor(sorted(half, key=lambda vector: math.hypot(*vector)))
    k = vectors.norm(dim=1)
    angle = math.pi * vectors @ t.T
    return (torch.cat([k, k[1:]]), torch.cat([angle.cos(), angle[1:].sin()])) if sines else (k, angle.cos())


def _standing_waves(t: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Products of one factor for each axis: a half wave of a cosine, or t or t², which give a slope at the walls."""
    halves = torch.arange(2 * count + 1, dtype=t.dtype, device=t.device) / 2
    numbers = torch.cat([halves, t.new_tensor([0.5, 1])])
    along_x, along_y = (
        torch.cat([torch.cos(math.pi * halves[:, None] * (axis + 1)), axis[None], axis[None] ** 2]) for axis in t.T
    )
    k, order = numbers[:, None].hypot(numbers).flatten().sort(stable=True)
    kept = order[k <= count]
    return k[k <= count], along_x[kept // len(numbers)] * along_y[kept % len(numbers)]
