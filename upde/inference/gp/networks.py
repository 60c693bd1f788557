"""Train the model's modules to represent the posterior's mode, so that the estimate has the form that was asked for."""

from dataclasses import replace

import torch
from torch import Tensor

from upde.bayes.posterior import Posterior
from upde.bayes.priors import Penalty
from upde.inference.ensemble.chunks import Trained
from upde.inference.ensemble.plan import MAX_STARTS, Plan
from upde.inference.ensemble.recorder import Recorder
from upde.inference.holding import at_known_strength
from upde.losses.quadratic import Leftover, Quadratic
from upde.losses.term import Composed, DataTerm, Loss, Sum, Terms
from upde.numerics.ceilings import Ceilings, no_ceilings
from upde.numerics.lm import levenberg_marquardt
from upde.numerics.minima import Minima, Stall
from upde.parameters.layout import Layout
from upde.parameters.parametrisations import JointParametrisation, Shifted
from upde.parameters.unknowns import FreeFunction
from upde.terms.fourier import Linear

NUGGET, LEAST_SIZE = 3e-3, 0.1
"""How far a network may stray at each node, as a share of its function's size, which is taken as at least 0.1."""

CLOSE_ENOUGH = 0.1
"""The loss per coefficient at which a network resembles its target: an error of about half the nugget."""

MODE_ATTEMPTS = 4
"""The mode is the estimate, so it gets the best of several networks."""

DAMPING = 1e-7
"""So little that the first step solves for the output layer at once."""

MISJUDGED = 0.3
"""If the Laplace approximation is off by more nats at the mode's network, that goes on with the exact posterior."""

POLISH_STEPS, COSTLY_POLISH_STEPS = 30, 3
"""It then has only a small error to undo."""

LAPLACE_STALL, POLISH_STALL = Stall(10, atol=0.02), Stall(5, atol=0.2)
"""Gains in nats that no longer matter, over cheap steps and over costly ones."""


class Representer:
    """The trainer of `method=gp`. Its one member is the mode.

    Its losses are functions of a *description*: each free function's values, and the other unknowns' coefficients.
    `laplace` is the −log posterior of the coefficients themselves, in the Laplace approximation.
    """

    together = False

    def __init__(self, posterior: Posterior, likelihood: DataTerm) -> None:
        self.posterior, self.layout = posterior, posterior.layout
        mode = posterior.modes[0]
        self._parametrisation, self._basis = _description(self.layout)
        self._free_parametrisation, _ = _description(self.layout.without_known_strengths())
        values = self.layout.split(self.layout.by_coefficients.values(mode.gaussian.mean[None])[0])
        sizes = {
            function.name: float(values[function.name].std(correction=0)) for function in self.layout.free_functions
        }
        self._nuggets = [NUGGET * max(sizes.get(name, 0), LEAST_SIZE) for name in values]
        root = mode.prior.penalty(self._nuggets, torch.zeros_like(mode.coefficients)).root
        self._exact = Sum([Composed(likelihood, self.layout.by_weights), self._loss(root, 0 * mode.coefficients)])

        curvatures, vectors = torch.linalg.eigh(mode.information.matrix + root @ root.T)
        roots = curvatures.clamp_min(1e-15 * curvatures[-1]).sqrt()
        pull = mode.information.vector @ vectors / roots
        centre = vectors @ (pull / roots)
        self.laplace = Penalty(vectors * roots, centre, mode.information.constant - float(pull @ pull) / 2)
        self._laplace_of_weights = self._loss(self.laplace.root, centre, self.laplace.offset)
        held = mode.gaussian.given(self.layout.ceilings_of_coefficients, mode.coefficients)
        self._target = centre + (held.mode - mode.gaussian.mean)

    def _loss(self, root: Tensor, centre: Tensor, offset: float = 0.0) -> Composed:
        """½ |(coefficients − centre) @ root|² + offset, and the nuggets' penalty on what no coefficient describes."""
        leftovers = [
            Leftover(self._parametrisation.sizes, place, unknown.basis, 1 / self._nuggets[place])
            for place, unknown in enumerate(self.layout.unknowns)
            if isinstance(unknown, FreeFunction) and len(unknown.basis) < unknown.size
        ]
        return Composed(
            Terms([Quadratic(self._basis.T @ root, centre @ root, offset), *leftovers]), self._parametrisation
        )

    def _with_free_sizes(self, loss: Composed) -> Composed:
        """The same loss, where no kernel is normalised to its known strength."""
        return Composed(loss.term, self._free_parametrisation)

    def train(self, plan: Plan, members: range, recorder: Recorder) -> Trained:
        """What a network cannot copy goes where the posterior minds least."""
        similar = self._resemble_mode(plan, recorder)
        steps = plan.optimizer.steps - recorder.steps
        weights = at_known_strength(
            self.layout, self._with_free_sizes(self._laplace_of_weights), self._laplace_of_weights, similar
        )
        ceilings = self.layout.ceilings_to_keep
        attempts = self._minimise(self._laplace_of_weights, weights, steps, LAPLACE_STALL, recorder, ceilings)
        found = _best(replace(attempts, loss=self._exact.value(attempts.x)))
        if (found.loss - self._laplace_of_weights.value(found.x)).abs() > MISJUDGED:
            steps = min(plan.optimizer.steps, COSTLY_POLISH_STEPS if self.layout.costly else POLISH_STEPS)
            found = self._minimise(self._exact, found.x, steps, POLISH_STALL, recorder, ceilings)
        return Trained(replace(found, steps=torch.full_like(found.steps, recorder.steps)))

    def _minimise(
        self, loss: Loss, weights: Tensor, steps: int, stall: Stall, recorder: Recorder, ceilings: Ceilings
    ) -> Minima:
        def measure(record: Minima) -> tuple[Tensor, Tensor]:
            leader = _best(record).x
            return leader, self._laplace_of_weights.value(leader)

        watch = recorder.watch(measure)
        return levenberg_marquardt(
            loss.normal, weights, max_steps=steps, stall=stall, damping=DAMPING, ceilings=ceilings, watch=watch
        )

    def _resemble_mode(self, plan: Plan, recorder: Recorder) -> Tensor:
        """The weights (attempts, p) of least-squares fits to the mode, each from random weights of its own."""
        counts = self._target.new_tensor(self.layout.by_coefficients.counts, dtype=torch.long)
        nuggets = self._target.new_tensor(self._nuggets).repeat_interleave(counts)
        loss = self._loss(torch.diag(1 / nuggets), self._target)
        weights = torch.stack([self.layout.draw(plan.seed, MAX_STARTS * attempt) for attempt in range(MODE_ATTEMPTS)])
        stall = Stall(4, rtol=0.05, floor=CLOSE_ENOUGH * len(self._target))
        steps = max(1, plan.optimizer.steps * 3 // 4)
        free = self._with_free_sizes(loss)
        found = self._minimise(free, weights, steps, stall, recorder, no_ceilings)
        return at_known_strength(self.layout, free, loss, found.x)


def _description(layout: Layout) -> tuple[JointParametrisation, Tensor]:
    """The description as a function of the weights, and the basis that turns it into coefficients."""
    parametrisations, bases = [], []
    for unknown, parametrisation in zip(layout.unknowns, layout.by_weights.parametrisations, strict=True):
        identity = layout.model.grid.tensor(torch.eye(unknown.weight_count, device="cpu"))
        if isinstance(unknown, FreeFunction):
            parametrisations.append(parametrisation)
            bases.append(unknown.basis)
        else:
            parametrisations.append(Shifted(Linear(identity), unknown.coefficients(0 * identity[:1])[0]))
            bases.append(identity)
    sizes = [basis.shape[1] for basis in bases]
    return JointParametrisation(parametrisations, layout.by_weights.counts, sizes), torch.block_diag(*bases)


def _best(record: Minima) -> Minima:
    """The member of least loss, as a batch of one."""
    place = record.loss.nan_to_num(torch.inf).argmin()[None]
    return Minima(*(value[place] for value in vars(record).values()))
