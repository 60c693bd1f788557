"""Choose the method for an objective."""

from upde.errors import InputError, require_choice
from upde.inference.ensemble.plan import Optimizer
from upde.inference.gp.method import GaussianProcess
from upde.inference.method import Method
from upde.inference.multistart.method import Multistart
from upde.inference.objective import Objective

METHODS = ("auto", "multistart", "gp")


def require_compatible(method: str, residual: str, optimizer: Optimizer) -> None:
    """Refuse what the names alone rule out, before any data are looked at."""
    require_choice("method", method, METHODS)
    if method == "gp" and residual in ("fp", "pde"):
        raise InputError(f"method=gp needs a likelihood, not objective={residual}. Leave out one of the two.")
    if method == "gp" and optimizer.name == "paper":
        raise InputError(
            "optimizer=paper trains independent starts, which method=gp does not. Leave out one of the two."
        )


def choose_method(method: str, objective: Objective, optimizer: Optimizer) -> Method:
    """`auto` is `gp` for a likelihood with a free function, and otherwise `multistart`.

    `gp` on exact data takes their likelihood, unless a residual was asked for.
    """
    require_compatible(method, objective.requested, optimizer)
    likelihood = objective.residual == "likelihood"
    free = bool(objective.layout.free_functions)
    if method == "gp" and not free:
        raise InputError(
            "method=gp learns free functions, and this model has none. Use method=multistart, or W=mlp or V=mlp."
        )
    if method == "gp" and not likelihood:
        return GaussianProcess(Objective(objective.model, objective.observations, residual="likelihood"))
    if method == "gp" or (method == "auto" and likelihood and free and optimizer.name == "lm"):
        return GaussianProcess(objective)
    return Multistart(objective)
