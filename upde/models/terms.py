"""The part of a model that holds its grid and its named terms."""

import copy
import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Self

import numpy as np
from torch import Tensor, nn

from upde.errors import InputError
from upde.grid import Grid
from upde.numerics.isolation import outside_inference_mode
from upde.terms import Kernel, Scalar, Term


def require_positive_strength(scalar: str, kernel: str, value: float) -> None:
    """Refuse a known strength at which a learned kernel would have no effect, or could not have its maximum at 0."""
    if not 0 < value < math.inf:
        raise InputError(
            f"Beside a learned kernel, {scalar} must be a positive number, not {value:g}. It is the size "
            f"∫|{scalar} {kernel}|, whether {kernel} attracts or repels. To fit it, set {scalar}=learn; for no "
            f"interaction, set {kernel}=zero."
        )


class TermsOnGrid(nn.Module):
    """Named `terms` that are bound to a `grid`. It tabulates them, and gives copies with other terms or grids."""

    amplitudes: Mapping[str, str] = MappingProxyType({})
    """Kernels that enter only in a product with a scalar, each mapped to the name of that scalar."""

    def __init__(self, grid: Grid, **terms: Term | float) -> None:
        super().__init__()
        if not isinstance(grid, Grid):
            raise InputError(f"A model's first argument is its grid, such as upde.Torus(128), not {grid!r}.")
        self._adopt(grid, terms)

    @outside_inference_mode()
    def _adopt(self, grid: Grid, terms: Mapping[str, Term | float]) -> None:
        if unfit := [name for name in terms if not name or "." in name]:
            raise InputError(f"A term cannot be named {unfit[0]!r}: a dot stands between a term and its parameter.")
        if bare := [name for name, term in terms.items() if callable(term) and not isinstance(term, Term)]:
            raise InputError(
                f"The term {bare[0]} does not say what it is a function of. Wrap it in upde.Response(…, limits=…) for "
                "the state, upde.Field(…) for the position, or upde.Kernel(…) for the distance."
            )
        self.grid = grid
        self.terms: dict[str, Term] = {
            name: term if isinstance(term, Term) else Scalar(term) for name, term in terms.items()
        }
        for term in self.terms.values():
            term.bind(grid)
        registered = {f"{name}_" if hasattr(nn.ModuleDict(), name) else name: term for name, term in self.terms.items()}
        self._registered = nn.ModuleDict(registered).to(grid.device)  # It refuses the names of its own attributes.
        for kernel, scalar in self.held.items():
            require_positive_strength(scalar, kernel, float(self.terms[scalar].tabulate(grid)))

    def tabulate(self) -> dict[str, Tensor]:
        """Every term's table, differentiable in the weights. A `held` kernel is scaled to ∫|W| = 1."""
        tables = {name: term.tabulate(self.grid) for name, term in self.terms.items()}
        return tables | {name: tables[name] / self.kernel(name).size(self.grid) for name in self.held}

    def given_name(self, name: str) -> str:
        """The name of the term that the user gave, of which the term `name` may be one of several copies."""
        return name

    def kernel(self, name: str) -> Kernel:
        """The term of this name, which is a kernel."""
        term = self.terms[name]
        assert isinstance(term, Kernel)
        return term

    @property
    def held(self) -> dict[str, str]:
        """The learned kernels whose strength is a known number, each mapped to the name of that scalar."""
        known = {name for name, term in self.terms.items() if isinstance(term, Scalar) and term.stated}
        learned = {name for name, term in self.terms.items() if isinstance(term, Kernel) and term.learned}
        return {kernel: scalar for kernel, scalar in self.amplitudes.items() if kernel in learned and scalar in known}

    @outside_inference_mode()
    def replace(self, grid: Grid | None = None, /, **terms: Term | float) -> Self:
        """The same equation on another grid or with other terms. It shares the remaining terms with this one."""
        if unknown := set(terms) - set(self.terms):
            raise InputError(f"{type(self).__name__} has no term {unknown.pop()!r}; it has {', '.join(self.terms)}.")
        other = copy.copy(self)
        other._modules = dict(self._modules)
        old = self.grid
        grid = grid or self.grid
        if (grid.shape, grid.origins) != (old.shape, old.origins):
            self._require_no_fields()
        # A network's inputs depend on the kind of grid, so it cannot be shared across kinds.
        kept = (
            self.terms
            if (grid.boundary, grid.dims, grid.device) == (old.boundary, old.dims, old.device)
            else copy.deepcopy(self.terms)
        )
        other._adopt(grid, kept | terms)
        return other

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`to`, `cpu` and `cuda` move the grid along."""
        super()._apply(fn, recurse)
        device = fn(self.grid.tensor([])).device
        if device != self.grid.tensor([]).device:
            self._adopt(self.grid.like(device=device), self.terms)
        return self

    def _require_no_fields(self) -> None:
        for name, value in (vars(self) | self._buffers).items():
            if isinstance(value, Tensor | np.ndarray) and value.shape[-self.grid.dims :] == self.grid.shape:
                raise InputError(
                    f"{type(self).__name__} keeps `{name}` on its grid, but upde moves models to other grids. "
                    "Compute it from self.grid in `rhs`, or make it a known term: upde.Field(lambda x: …)."
                )
