"""The paper's kernels and potentials by name, before normalisation. x and every parameter are in the data's units."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from upde.errors import InputError, require_positive


def zero(x: Tensor, period: float) -> Tensor:
    return torch.zeros_like(x)


def mm(x: Tensor, period: float, n: float = 3, d: float = 1) -> Tensor:
    """The paper prints cos²(nx/2), but only cos²(nx) gives the steady states that it describes."""
    return -torch.exp(-d * x**2) * torch.cos(n * x) ** 2


def tri(x: Tensor, period: float, w: float = 0.6) -> Tensor:
    return (x - w).clamp_max(0)


def tophat(x: Tensor, period: float, w: float = 0.5) -> Tensor:
    return (torch.sign(x - w) - 1) / 2


def exp(x: Tensor, period: float) -> Tensor:
    return math.exp(-period / 2) - torch.exp(-x)


def mixed(x: Tensor, period: float, cut: float = 0.25) -> Tensor:
    return torch.where(x <= cut, -1, mm(x, period, 3, 1.5))


def cosine(x: Tensor, period: float) -> Tensor:
    return -torch.cos(2 * math.pi * x / period)


def plateau(x: Tensor, period: float, a: float = 2, n: float = 1.5) -> Tensor:
    return torch.tanh(a * torch.sin(2 * n * x))


def sink(x: Tensor, period: float, w: float = 1.5) -> Tensor:
    return -torch.cos(4 / math.pi * torch.tanh(w * x) / math.tanh(w * math.pi / 2))


def wave(x: Tensor, period: float, n: float = 1, d: float = 1) -> Tensor:
    return -torch.cos(2 * n * x) + torch.cos(6 * n * x) / d


def mount(x: Tensor, period: float, m: float = 2, n: float = 2) -> Tensor:
    sine = torch.sin(2 * n * x)
    return sine * sine.abs() ** (2 * m)


def _interpolate(x: Tensor, nodes: np.ndarray, values: np.ndarray) -> Tensor:
    """Shape-preserving, so that a jump in a table makes no new maximum. Repeated nodes share their mean."""
    from scipy.interpolate import PchipInterpolator

    scale = np.abs(nodes).max()
    nodes, where = np.unique((nodes / scale).round(9) * scale, return_inverse=True)
    curve = PchipInterpolator(nodes, np.bincount(where, values) / np.bincount(where))
    return x.new_tensor(curve(x.cpu().numpy().clip(nodes[0], nodes[-1])))


def _columns(points: ArrayLike | None, values: ArrayLike | None, period: float) -> tuple[np.ndarray, np.ndarray]:
    points, values = np.asarray(points, dtype=float), np.asarray(values, dtype=float)
    if points.ndim != 1 or points.shape != values.shape or len(np.unique(points)) < 4:
        raise InputError("A table needs `points` and `values` of equal length, with at least 4 distinct points.")
    if not (np.isfinite(points).all() and np.isfinite(values).all()):
        raise InputError("A table's points and values must all be finite numbers.")
    if np.ptp(points) > period * 1.001:
        raise InputError(
            f"The table spans {np.ptp(points):.6g}, more than the period {period:.6g}. "
            "Set grid.period (or data.period) in the table's units."
        )
    return points, values


def kernel_table(
    x: Tensor, period: float, points: ArrayLike | None = None, values: ArrayLike | None = None, *, walls: bool = False
) -> Tensor:
    """Rows at ±x are averaged, and the last value holds beyond the table's end."""
    period *= 1 + walls
    points, values = _columns(points, values, period)
    distance = np.abs((points + period / 2) % period - period / 2)
    return _interpolate(x, np.r_[-distance, distance], np.r_[values, values])


def potential_table(
    x: Tensor, period: float, points: ArrayLike | None = None, values: ArrayLike | None = None, *, walls: bool = False
) -> Tensor:
    points, values = _columns(points, values, period)
    if np.ptp(points) < period / 2:
        raise InputError(
            f"The table spans {np.ptp(points):.6g}, under half of the period {period:.6g}. "
            "Set grid.period (or data.period) in the table's units."
        )
    if walls:
        return _interpolate(x, points, values)
    points = points % period
    return _interpolate(x % period, np.r_[points - period, points, points + period], np.tile(values, 3))


Catalogue = Mapping[str, Callable[..., Tensor]]
KERNELS: Catalogue = {f.__name__: f for f in (zero, mm, tri, tophat, exp, mixed, cosine)} | {"table": kernel_table}
POTENTIALS: Catalogue = {f.__name__: f for f in (zero, plateau, sink, wave, mount)} | {"table": potential_table}


def parameter_names(function: Callable[..., Tensor]) -> list[str]:
    """The parameters of a catalogue entry, after x and the period."""
    return [name for name in inspect.signature(function).parameters if name != "walls"][2:]


@dataclass(frozen=True)
class Formula:
    """A catalogue entry with its parameters."""

    name: str
    function: Callable[..., Tensor]
    parameters: Mapping[str, Any]

    @classmethod
    def named(cls, catalogue: Catalogue, name: str, parameters: Mapping[str, Any]) -> "Formula":
        """Look `name` up, and check its parameters."""
        if name not in catalogue:
            raise InputError(f"There is no known function {name!r}. Choose from {', '.join(catalogue)}.")
        allowed = parameter_names(catalogue[name])
        for key, value in parameters.items():
            if key not in allowed:
                raise InputError(f"{name} has no parameter {key!r}. It takes: {', '.join(allowed) or 'none'}.")
            if key in ("w", "cut") or (name, key) == ("wave", "d"):
                require_positive(f"The parameter {key} of {name}", value)
            elif name != "table" and not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"The parameter {key} of {name} must be a finite number, not {value!r}.")
        return cls(name, catalogue[name], dict(parameters))

    @property
    def between_walls(self) -> dict[str, bool]:
        """Further arguments on an interval, where a table must not wrap around."""
        return {"walls": True} if self.name == "table" else {}

    def __repr__(self) -> str:
        shown = [f"{key}={value:g}" for key, value in self.parameters.items() if isinstance(value, Real)]
        return f"{self.name}({', '.join(shown)})" if shown else self.name
