"""The known potentials in which the states were observed, as a change of the model's tables."""

import torch
from torch import Tensor

from upde.data import Observations
from upde.data.potentials import potential_on
from upde.data.series import find_series
from upde.errors import InputError
from upde.models import Model
from upde.terms import Potential


def known_potentials(model: Model, data: Observations) -> dict[str, Tensor]:
    """What each state adds to the table of the model's potential, (states, *grid.shape), under that term's name."""
    given = [profile.potential for profile in data.profiles if profile.potential is not None]
    if not given:
        return {}
    names = [name for name, term in model.terms.items() if isinstance(term, Potential)]
    if len(names) != 1:
        raise InputError(
            f"data.potential adds to a model's one Potential, and {type(model).__name__} has {len(names)}."
        )
    if len(given) < len(data):
        raise InputError("Only some profiles have a potential. Where there is none, give 0.")
    tables = torch.stack([potential_on(model.grid, potential, data) for potential in given])
    tables = (tables - tables.mean(model.grid.axes, keepdim=True)).unflatten(0, (-1, model.components))
    if not torch.allclose(tables, tables[:, :1]):
        raise InputError("The species of one state must lie in the same data.potential.")
    for series in find_series(data, model.components):
        if not torch.allclose(tables[series.states], tables[series.states.start]):
            name = data.profiles[series.states.start * model.components].series
            raise InputError(f"The potential of the time series {name!r} changes in time, which a fit cannot follow.")
    return {names[0]: tables[:, 0]} if tables.abs().max() > 1e-12 else {}
