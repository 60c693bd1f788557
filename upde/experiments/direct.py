"""The experiment of a data term that needs no states, such as the paper's residuals at the observed profiles."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from upde.experiments.base import Experiment, Latent, Linearization
from upde.losses.term import DataTerm


@dataclass(frozen=True, eq=False)
class DirectExperiment(Experiment):
    """Its loss is that of the `term`. It passes any latent variables on unchanged."""

    term: DataTerm

    costly = True

    def value(self, values: Tensor, latent: Latent) -> Tensor:
        return self.term.value(values)

    def linearize(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> Linearization:
        return Linearization(self.term.normal(values, directions), latent)
