"""Learn the unknown functions of a PDE from observed densities, and know how far to trust them.

The names below are the whole public API. Each is imported on first use, so importing upde does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from upde import plot
    from upde.analysis.branches import branches
    from upde.analysis.evolution import evolve
    from upde.analysis.search import steady_states
    from upde.analysis.solver import steady_state
    from upde.assessment.outlook.design import next_measurements
    from upde.assessment.outlook.forecasts import forecast
    from upde.assessment.result import Fit
    from upde.assessment.trust.comparison import compare
    from upde.assessment.trust.ranking import rank
    from upde.data import Observations, read
    from upde.errors import AccuracyWarning, ConvergenceError, InputError
    from upde.fitting import fit
    from upde.grid import Disc, Interval, Rectangle, Sphere, Torus
    from upde.holdout import hold_out
    from upde.inference.ensemble.plan import Optimizer
    from upde.inference.objective import Objective
    from upde.inference.sampling.sampler import Sampler
    from upde.inference.warm_start import warm_start
    from upde.models import AggregationDiffusion, Equation, Model, Population
    from upde.runs.outputs import save
    from upde.runs.store import load
    from upde.terms import (
        MLP,
        Coefficient,
        Diffusion,
        Field,
        Fourier,
        Growth,
        Kernel,
        Mobility,
        Potential,
        Relation,
        Response,
        Scalar,
    )

__version__ = "0.1.0"

_HOMES = {
    "analysis.branches": ["branches"],
    "analysis.evolution": ["evolve"],
    "analysis.search": ["steady_states"],
    "analysis.solver": ["steady_state"],
    "data": ["Observations", "read"],
    "errors": ["AccuracyWarning", "ConvergenceError", "InputError"],
    "grid": ["Disc", "Interval", "Rectangle", "Sphere", "Torus"],
    "assessment.trust.comparison": ["compare"],
    "assessment.outlook.design": ["next_measurements"],
    "assessment.outlook.forecasts": ["forecast"],
    "assessment.trust.ranking": ["rank"],
    "fitting": ["fit"],
    "holdout": ["hold_out"],
    "inference.objective": ["Objective"],
    "assessment.result": ["Fit"],
    "inference.ensemble.plan": ["Optimizer"],
    "inference.sampling.sampler": ["Sampler"],
    "inference.warm_start": ["warm_start"],
    "models": ["AggregationDiffusion", "Equation", "Model", "Population"],
    "runs.outputs": ["save"],
    "runs.store": ["load"],
    "terms": [
        "MLP",
        "Coefficient",
        "Diffusion",
        "Field",
        "Fourier",
        "Growth",
        "Kernel",
        "Mobility",
        "Potential",
        "Relation",
        "Response",
        "Scalar",
    ],
}

__all__ = [
    "MLP",
    "AccuracyWarning",
    "AggregationDiffusion",
    "Coefficient",
    "ConvergenceError",
    "Diffusion",
    "Disc",
    "Equation",
    "Field",
    "Fit",
    "Fourier",
    "Growth",
    "InputError",
    "Interval",
    "Kernel",
    "Mobility",
    "Model",
    "Objective",
    "Observations",
    "Optimizer",
    "Population",
    "Potential",
    "Rectangle",
    "Relation",
    "Response",
    "Sampler",
    "Scalar",
    "Sphere",
    "Torus",
    "branches",
    "compare",
    "evolve",
    "fit",
    "forecast",
    "hold_out",
    "load",
    "next_measurements",
    "plot",
    "rank",
    "read",
    "save",
    "steady_state",
    "steady_states",
    "warm_start",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("upde.plot")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"upde.{home}"), name)
    raise AttributeError(f"module 'upde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
