"""Train starts on a residual.

Under Levenberg–Marquardt a start first trains on the whitened residual, in which every direction that the data see
counts alike. That removes the narrow valleys in which networks crawl. The weights depend on the data alone, and a
direction that the data do not see gets none, so nothing brings the starts together there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from upde.inference.datasets.profiles import ProfilesByResidual
from upde.inference.ensemble.chunks import Trained
from upde.inference.ensemble.plan import Optimizer, Plan
from upde.inference.ensemble.recorder import Measure, Recorder
from upde.inference.multistart.optimizers import adam_then_lbfgs
from upde.losses.gibbs import GibbsResidual
from upde.losses.linear_system import LinearSystem
from upde.losses.residuals import Residual
from upde.losses.term import Composed, DataTerm, Normal
from upde.numerics.ceilings import Ceilings, no_ceilings
from upde.numerics.lm import levenberg_marquardt
from upde.numerics.minima import Minima, Stall
from upde.parameters.known_strength import Normalised
from upde.parameters.parametrisations import Parametrisation
from upde.terms.fourier import Linear
from upde.terms.mlp import BatchedMLP

ACCURACY, LEAST_SIZE = 3e-3, 0.1
"""A direction is seen if the data fix it to this share of the functions' size, which is taken as at least 0.1."""

ARRIVED = 0.01
"""The whitened loss per direction at which a network has arrived: an error of a seventh of that accuracy."""

NETWORK_DAMPING, FAMILY_DAMPING = 1e-7, 1.0
"""A network's first step solves for its output layer at once. A family's long first step could leap anywhere."""

MISJUDGED = 0.05
"""A start goes on with the residual itself if its linear system is off by more than this share."""

CRAWLING, SETTLED = Stall(4, rtol=0.05), Stall(2, rtol=0.3)
"""Where the whitened and the tempered stage end. Slower gains only move a network's own error about."""

LBFGS_WINDOW, LM_WINDOW, LEAST_GAIN = 200, 10, 0.02
"""A start has converged once so many steps lower its loss by under 2%, which is 1% of the residual."""


@dataclass(frozen=True)
class ResidualTrainer:
    """Each row of the residual's linear `system` may be off by `error`. The data may be `exact`."""

    residual: Residual
    system: LinearSystem
    error: float
    exact: bool
    together = True

    @classmethod
    def of(cls, profiles: ProfilesByResidual) -> "ResidualTrainer":
        diagnosis, residual = profiles.diagnosis, profiles.term
        linear = profiles.residual == "fp" and profiles.model.has("linear_residual")
        system = diagnosis.system if linear else LinearSystem.of(residual)
        spare_rows = max(residual.u.numel() - len(system.target), 1)
        error = diagnosis.row_error(system.misfit / spare_rows**0.5, 1.0 if linear else diagnosis.amplification)
        return cls(residual, system, error, diagnosis.exact)

    def train(self, plan: Plan, members: range, recorder: Recorder) -> Trained:
        weights = torch.stack([self.residual.layout.draw(plan.seed, start) for start in members])
        return self.descend(weights, plan.optimizer, recorder)

    def descend(self, weights: Tensor, optimizer: Optimizer, recorder: Recorder) -> Trained:
        """From these weights. The loss that is reported is the residual's own, whatever was minimised."""
        recipe = self._levenberg_marquardt if optimizer.name == "lm" else self._paper
        found = recipe(weights, optimizer, recorder)
        return Trained(replace(found, loss=self.residual.in_data_units(found.loss)))

    def _of_weights(self, term: DataTerm) -> Composed:
        return Composed(term, self.residual.layout.by_weights)

    def _measure(self, term: DataTerm) -> Measure:
        return lambda record: (record.x, self.residual.in_data_units(self._of_weights(term).value(record.x)))

    def _paper(self, weights: Tensor, optimizer: Optimizer, recorder: Recorder) -> Minima:
        """The residual as it is, with no help."""
        parametrisations = self.residual.layout.by_weights.parametrisations
        by_hand = isinstance(self.residual, GibbsResidual) and all(map(_needs_no_autograd, parametrisations))
        mode = torch.inference_mode() if by_hand else None  # Without autograd's bookkeeping, a step is a fifth faster.
        stall = Stall(LBFGS_WINDOW, rtol=LEAST_GAIN, floor=optimizer.tolerance**2 / 2)
        loss, measure = self._of_weights(self.residual), self._measure(self.residual)
        return adam_then_lbfgs(loss, weights, optimizer, stall, recorder, measure, adam_mode=mode)

    def _levenberg_marquardt(self, weights: Tensor, optimizer: Optimizer, recorder: Recorder) -> Minima:
        """Half of the steps are for the whitened residual, and a quarter for each stage after it.

        In the first stage every kernel's size is free, so that the residual is linear in a network's output layer.
        """
        layout = self.residual.layout
        compressed = self.system.as_quadratic()
        quarter = max(1, optimizer.steps // 4)
        converged = Stall(LM_WINDOW, rtol=LEAST_GAIN, floor=optimizer.tolerance**2 / 2)

        free = bool(layout.free_functions)
        damping = NETWORK_DAMPING if free else FAMILY_DAMPING

        def minimise(
            normal: Callable[..., Normal],
            *rows: Tensor,
            steps: int,
            stall: Stall,
            ceilings: Ceilings = layout.ceilings_to_keep,
        ) -> Minima:
            watch = recorder.watch(self._measure(compressed)) if len(rows[0]) == len(weights) else None
            return levenberg_marquardt(
                normal, *rows, max_steps=steps, stall=stall, damping=damping, ceilings=ceilings, watch=watch
            )

        plain, whitened = (self._of_weights(system) for system in (compressed, self.system.reweight(self.whitening())))
        arrived = replace(CRAWLING, floor=ARRIVED * len(self.system.target) * free)
        unheld = Composed(whitened.term, layout.by_free_weights)
        first = minimise(unheld.normal, weights, steps=2 * quarter, stall=arrived, ceilings=no_ceilings)
        if free and self.exact:
            shares = (
                compressed.value(layout.by_free_weights.values(first.x)) / first.loss.clamp_min(arrived.floor)
            ).nan_to_num(posinf=0)
            settled = replace(SETTLED, floor=converged.floor)
            second = minimise(self._blended_normal(plain, whitened), first.x, shares, steps=quarter, stall=settled)
        else:
            second = minimise(plain.normal, first.x, steps=quarter, stall=converged)

        found = replace(second, loss=self._of_weights(self.residual).value(second.x), steps=first.steps + second.steps)
        error = (found.loss - plain.value(found.x)).abs()
        misjudged = error > MISJUDGED * found.loss + converged.floor
        if misjudged.any() and not (free and self.exact and self.system.affine):  # That would undo the tempering.
            third = minimise(self._of_weights(self.residual).normal, found.x[misjudged], steps=quarter, stall=converged)
            found.x[misjudged], found.loss[misjudged], found.status[misjudged] = third.x, third.loss, third.status
            found.steps[misjudged] += third.steps
        return found

    def _accuracy(self) -> float:
        """What a coefficient should be known to."""
        return ACCURACY * max(self.system.size(self.error) / len(self.system.centre) ** 0.5, LEAST_SIZE)

    def whitening(self) -> Tensor:
        """The weights that measure each direction in units of the accuracy, or of its own error if that is larger."""
        return ((self.system.singular * self._accuracy()) ** 2 + self.error**2).rsqrt()

    def _blended_normal(self, plain: Composed, whitened: Composed) -> Callable[[Tensor, Tensor], Normal]:
        """The normal equations of the residual plus each start's own share of the whitened one.

        Alone, the residual would trade a module's own error for far larger errors in what the data barely see. With
        both parts equal at first, a start's whitened loss can at most double.
        """

        def normal(weights: Tensor, shares: Tensor) -> Normal:
            values, directions = plain.parametrisation.jacobian(weights)
            loss, gradient, matrix = whitened.term.normal(values, directions)
            share = Normal(shares * loss, shares[:, None] * gradient, shares[:, None, None] * matrix)
            return Normal.total([plain.term.normal(values, directions), share])

        return normal


def _needs_no_autograd(parametrisation: Parametrisation) -> bool:
    return isinstance(
        parametrisation.module if isinstance(parametrisation, Normalised) else parametrisation, BatchedMLP | Linear
    )
