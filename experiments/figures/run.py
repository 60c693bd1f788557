"""One fit of the paper's data, beside the true model that made them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import upde
from experiments.figures.criteria import FOLLOWS, FOLLOWS_A_JUMP

KERNELS_WITH_JUMPS = ("tophat", "mixed")


@dataclass(frozen=True)
class Run:
    """A fit, and the settings that it was made with."""

    fit: upde.Fit
    settings: dict[str, Any]

    def model_at(self, kappa: float) -> upde.AggregationDiffusion:
        """The true model at some κ."""
        W, V = ({k: v for k, v in self.settings["truth"][key].items() if v is not None} for key in "WV")
        kernel, potential = upde.Kernel(W.pop("name"), **W), upde.Potential(V.pop("name"), **V)
        return upde.AggregationDiffusion(self.fit.grid, W=kernel, V=potential, kappa=kappa)

    @property
    def kappa(self) -> float:
        """The true κ; the mean, where the profiles differ."""
        return float(np.mean(self.settings["data"]["kappa"] or self.settings["truth"]["kappa"]))

    @cached_property
    def truth(self) -> upde.AggregationDiffusion:
        return self.model_at(self.kappa)

    @cached_property
    def true(self) -> dict[str, np.ndarray]:
        return self.fit.true_functions(self.truth)

    @cached_property
    def errors(self) -> dict[str, float]:
        return self.fit.errors(self.truth)

    @property
    def error(self) -> float:
        """The largest of the learned functions' errors."""
        return max(self.errors.values())

    @property
    def limit(self) -> float:
        """The error under which the fit follows this kernel."""
        return FOLLOWS_A_JUMP if self.settings["truth"]["W"]["name"] in KERNELS_WITH_JUMPS else FOLLOWS

    @property
    def recovered(self) -> bool:
        return self.error < self.limit

    @property
    def by_the_papers_method(self) -> bool:
        """Whether the fit used one of the paper's losses, its optimiser, and its network or Fourier series."""
        functions = [self.settings[name] for name, estimate in self.fit.functions.items() if estimate.learned]
        return (
            self.fit.objective in ("fp", "pde")
            and self.settings["optimizer"]["name"] == "paper"
            and all(function["name"] == "fourier" or function.get("nonnegative") for function in functions)
        )

    @cached_property
    def comparison(self) -> Any:
        return upde.compare(self.fit)

    def start_errors(self, name: str, *, traced: bool = False) -> np.ndarray:
        """Each start's error: at the end, or at each recorded step."""
        curves = (self.fit.ensemble.trace_curves if traced else self.fit.ensemble.curves)[name]
        true = self.true[name][:: len(self.true[name]) // curves.shape[-1]]
        return np.std(curves - true, axis=-1) / true.std()

    def spread(self, factor: float) -> float:
        """The largest relative distance from the best start, among those within `factor` of its loss or as good."""
        record = self.fit.ensemble
        chosen = self.fit.best_starts(factor)
        return max(
            float((np.std(c[chosen] - c[record.best], axis=1) / c[record.best].std()).max())
            for c in record.curves.values()
        )
