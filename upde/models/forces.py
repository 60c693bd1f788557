"""The potential Φ = κ W∗u + V, down which the built-in equations' individuals drift."""

import math
from numbers import Real

from torch import Tensor

from upde.errors import InputError
from upde.grid import Grid
from upde.models.terms import require_positive_strength
from upde.terms import Kernel, Potential, Scalar
from upde.terms.tables import Tables
from upde.terms.term import ScalarFromData

PER_CONDITION = {"auto": None, "learn": False, "per_condition": True}
"""The words for a scalar that is learned, and what each says of `Scalar.per_condition`."""


def kernel_and_potential(W: Kernel | None, V: Potential | None) -> tuple[Kernel, Potential]:
    """Each is zero unless given. A potential that is not given is only assumed to be."""
    if W is None:
        W = Kernel("zero")
    if V is None:
        V = Potential("zero")
        V.assumed = True
    if not (isinstance(W, Kernel) and isinstance(V, Potential)):
        raise InputError("W must be a upde.Kernel and V a upde.Potential, as in W=upde.Kernel(my_module).")
    return W, V


def strength(kappa: float | str | Scalar, W: Kernel, grid: Grid) -> Scalar:
    """κ as a term."""
    if isinstance(kappa, Scalar):
        return kappa
    if kappa == "known":
        return ScalarFromData()
    if isinstance(kappa, str) and kappa in PER_CONDITION:
        if W.is_constant(grid):
            return Scalar(0)
        if W.learned:
            return Scalar(1, per_condition=PER_CONDITION[kappa], stated=False)
        return Scalar(2 * math.prod(grid.lengths), learn=True, per_condition=PER_CONDITION[kappa])
    if isinstance(kappa, bool) or not isinstance(kappa, Real):
        raise InputError(
            f"kappa must be a number, auto, learn, per_condition or known, not {kappa!r}. "
            "Give one value for each profile as data.kappa, with kappa=known. "
            "In Python, a trainable one is upde.Scalar(8, learn=True)."
        )
    if W.learned:
        require_positive_strength("kappa", "W", float(kappa))
    if not 0 <= float(kappa) < float("inf"):
        raise InputError(
            f"kappa must be a number that is not negative, not {kappa!r}. "
            "For repulsion, give a kernel that is highest at offset 0, such as a table."
        )
    return Scalar(float(kappa))


def potential_change(grid: Grid, u: Tensor, tables: Tables, changes: Tables) -> Tensor | None:
    """The change of Φ along changes to the tables, if any of them enters it."""
    parts = [changes["V"]] if "V" in changes else []
    if "W" in changes:
        parts.append(grid.convolve(changes["W"], grid.field(tables["kappa"]) * u))
    if "kappa" in changes:
        parts.append(grid.field(changes["kappa"]) * grid.convolve(tables["W"], u))
    return sum(parts[1:], parts[0]) if parts else None
