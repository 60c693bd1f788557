"""`warm_start`: the first step of a training loop of your own."""

import torch
from torch import Tensor

from upde.errors import ConvergenceError, InputError
from upde.inference.datasets.profiles import Profiles
from upde.inference.ensemble.plan import Optimizer
from upde.inference.ensemble.recorder import Recorder
from upde.inference.multistart.method import Multistart
from upde.inference.objective import Objective
from upde.models.mistakes import naming_mistakes
from upde.numerics.isolation import isolated
from upde.parameters.unknowns import LearnedFunction, PositiveScalar
from upde.terms import Scalar
from upde.terms.modules import set_weights


@isolated()
@torch.no_grad()
@naming_mistakes
def warm_start(objective: Objective) -> Tensor:
    """Train the objective's model in place, from its present weights, until it has states near the data.

    This is what one start of `method=multistart` does. It returns those states on `objective.model.grid`, as guesses
    for `steady_state`. Raises `ConvergenceError`, and leaves the model as it was, if it finds none.
    """
    if not isinstance(objective, Objective):
        raise InputError("warm_start takes an Objective, as in upde.warm_start(upde.Objective(model, data)).")
    profiles = objective.datasets[0]
    if not isinstance(profiles, Profiles):
        raise InputError("The loss of individuals or of readings has no warm start. Train on objective() at once.")
    method = Multistart(objective)
    plan = method.plan(1, 0, Optimizer())
    model = objective.model
    try:
        found, levels = method.trainer().descend(
            objective.layout.current_weights()[None], plan.optimizer, Recorder(plan, 0, range(1), None)
        )
    except torch.linalg.LinAlgError as error:
        raise ConvergenceError(_LOST) from error
    if not found.loss.isfinite().all():
        raise ConvergenceError(_LOST)
    _install(objective, found.x[0])
    if levels is None:
        return profiles.diagnosis.states.clamp_min(0) if model.nonnegative else profiles.diagnosis.states.clone()
    return model.decode(levels[0].unflatten(-1, model.state_shape))


_LOST = "From these weights, no states near the data were found. Check that each module gives finite values."


def _install(objective: Objective, weights: Tensor) -> None:
    """A model holds one value of a scalar, so of several conditions it gets their mean, and the first's function."""
    layout = objective.layout
    values = objective.layout.by_weights.values(weights[None])[0]
    objective.nuisance_values = values[len(values) - len(objective.nuisance_values) :]
    for unknown, share in zip(layout.terms, layout.by_weights.split(weights), strict=False):
        term = objective.model.terms[unknown.name]
        if isinstance(unknown, LearnedFunction):
            set_weights(term, share[unknown.places[0]])
        elif isinstance(unknown, PositiveScalar) and isinstance(term, Scalar):
            term.assign(float(unknown.levels(share).mean()), float(share.mean()))
