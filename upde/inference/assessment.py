"""From the finished starts to a `Fit`: the best one's functions, their bands and verdicts, and the cautions."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from upde.analysis.solver import Balance
from upde.analysis.stability import spectrum
from upde.errors import ConvergenceError
from upde.inference.bands import Draws, band, draw_posterior, interval
from upde.inference.bayes.likelihood import Likelihood
from upde.inference.bayes.posterior import marginal
from upde.inference.bayes.smoothing import FLAT
from upde.inference.curves import Reporter, support_points
from upde.inference.goodness import exact_test, noisy_test
from upde.inference.objective import Objective
from upde.inference.residuals import Residual
from upde.inference.result import Estimate, Fit, Fitted, FitTest, Number
from upde.inference.starts import Chunk, Plan
from upde.inference.verdict import Situation, count_shapes, judge, measure_modes
from upde.numerics.threads import one_thread
from upde.terms import Function, Scalar

MAX_STABILITY_CHECKS = 100
SPREAD_RANK = 40


@one_thread()
@torch.no_grad()
def assess(objective: Objective, plan: Plan, chunks: Sequence[Chunk]) -> Fit:
    """Raises `ConvergenceError` if every start failed."""
    began = time.process_time()
    reporter = Reporter(objective.unknowns)
    ensemble = reporter.ensemble(plan, sorted(chunks, key=lambda chunk: chunk.index))
    if np.isnan(ensemble.loss).all():
        raise ConvergenceError(
            f"All {len(ensemble)} starts failed: their loss was not a number. Check that each learned module gives "
            "finite values, or lower optimizer.rate."
        )
    best = _Best(objective, reporter, reporter.grid.tensor(ensemble.weights[ensemble.best])[None])
    functions, scalars = best.functions(), best.scalars()
    return Fit(
        data=objective.data,
        objective=objective.residual,
        objective_reason=objective.reason,
        loss=float(ensemble.loss[ensemble.best]),
        functions=functions,
        scalars=scalars,
        test=best.test,
        cautions=tuple(best.cautions(scalars)),
        fitted=best.fitted,
        ensemble=ensemble,
        cpu_seconds=objective.cpu_seconds + sum(c.cpu_seconds for c in chunks) + time.process_time() - began,
        grid=reporter.grid,
        fine=reporter.fine,
        equation=best.model,
        modules=reporter.modules(best.weights[0]),
    )


class _Best:
    """The best start, beside the posterior."""

    def __init__(self, objective: Objective, reporter: Reporter, weights: Tensor) -> None:
        self.objective, self.reporter, self.weights = objective, reporter, weights
        self.unknowns, self.grid = objective.unknowns, reporter.grid
        self.values, self.curves = self.unknowns.values(weights), reporter.of_weights(weights)
        self.model = reporter.frozen(weights)
        self.draws = draw_posterior(objective)
        self.drawn = {} if self.draws is None else self._drawn_curves(self.draws)
        exact = objective.problem.exact
        self.fitted, self.test = self._likely(exact) if isinstance(exact, Likelihood) else self._imaged()
        self.situation = self._situation()

    def _drawn_curves(self, draws: Draws) -> dict[str, Tensor]:
        """Only the draws' differences from the estimate are interpolated, so interpolation adds no width."""
        return {name: self.curves[name] + d for name, d in self.reporter.of_values(draws.values - self.values).items()}

    def _system(self, profile: int) -> Balance:
        tables = self.unknowns.tables(self.values, slice(profile, profile + 1))
        return Balance(
            self.objective.model, {n: t[0, 0] for n, t in tables.items()}, self.objective.model.shift_invariant()
        )

    def _fitted(self, states: Tensor, totals: np.ndarray, noise: np.ndarray, *, steady: bool) -> Fitted:
        unstable = np.full(len(states), -1)
        for i in range(min(len(states), MAX_STABILITY_CHECKS) if steady else 0):
            system = self._system(i)
            unstable[i] = spectrum(system, system.coordinates(states[i])).unstable
        return Fitted(states.cpu().numpy(), totals, unstable, noise)

    def _likely(self, likelihood: Likelihood) -> tuple[Fitted, FitTest]:
        objective, level = self.objective, likelihood.levels(self.values)[0]
        smoothed, data = objective.smoothed, objective.data
        estimated = data.kind == "density" and data.profiles[0].sigma is None
        count = sum(int(block.present.sum()) for block in smoothed.blocks)
        test = noisy_test(
            smoothed.blocks, level, max(count - float(smoothed.used.sum()), 1) if estimated else 1e9, data.names
        )
        variance = torch.cat([block.present.sum(-1) / block.precision.sum(-1) for block in likelihood.blocks])
        noise = (variance.sqrt() if data.kind == "density" else variance).cpu().numpy()
        totals = self.grid.integrate(level.exp()).cpu().numpy()
        return self._fitted(self.grid.softmax(level), totals, noise, steady=True), test

    def _imaged(self) -> tuple[Fitted, FitTest | None]:
        """For `fp` and `pde` the fitted profile is T(u)."""
        objective, model, u = self.objective, self.objective.model, self.objective.states
        image, method = u, "rhs"
        if model.has("fixed_point"):
            image, method = model.fixed_point(u[None], self.unknowns.tables(self.values))[0], "fixed_point"
        misfit = float((2 * Residual(self.unknowns, u, method).value(self.values)).sqrt())
        test = exact_test(misfit, u.numel(), objective.exact) if objective.noise_free else None
        noise = max(misfit, 1e-6) * objective.totals * u.square().mean(-1).sqrt().cpu().numpy()
        return self._fitted(image, objective.totals, noise, steady=objective.exact), test

    def _situation(self) -> Situation:
        objective, learned = self.objective, {part.name for part in self.unknowns.functions}
        if objective.noise_free:
            states, tolerance = objective.states, 1e-4
            flat = bool((states.std(-1) < 1e-6 * states.mean(-1)).all())
        else:
            states, tolerance = self.grid.tensor(self.fitted.states), 0.05
            flat = all(repeats == FLAT for repeats in objective.smoothed.repeats)
        kernels = learned & set(objective.model.amplitudes)
        shapes = 1 if flat else count_shapes(self._system(0), states, tolerance)
        return Situation(bool(self.test and self.test.rejected), flat, shapes, bool(kernels and learned - kernels))

    def functions(self) -> dict[str, Estimate]:
        """Every function of the model."""
        fine, estimates = self.reporter.fine, {}
        for name, term in self.objective.model.terms.items():
            if not isinstance(term, Function):
                continue
            scalar = self.model.amplitudes.get(name)
            size = 1.0 if scalar is None else float(self.model.terms[scalar].tabulate(fine))
            if term.learned:
                effective = self.curves[name][0]
                values = effective if scalar is None else -self.reporter.depth(name, effective) / (size or 1)
            else:
                values = term.sample(fine)
                effective = size * (values - values.mean())
            label = name if scalar is None else f"{'κ' if scalar == 'kappa' else scalar}{name}"
            arrays = values.cpu().numpy(), effective.cpu().numpy()
            estimates[name] = Estimate(label, term.learned, support_points(term, fine), *arrays)
        return estimates if self.draws is None else self._judged(estimates, self.draws)

    def _judged(self, estimates: dict[str, Estimate], draws: Draws) -> dict[str, Estimate]:
        if not self.drawn:
            return estimates
        tables = self.unknowns.tables(draws.values)
        joint = torch.cat(
            [tables[name][:, 0] - tables[name][:, 0].mean(-1, keepdim=True) for name in self.drawn], dim=1
        )
        _, singular, directions = torch.linalg.svd((joint - joint.mean(0))[:400] / 20, full_matrices=False)
        spreads = (singular[:, None] * directions)[:SPREAD_RANK].chunk(len(self.drawn), dim=1)
        for (name, drawn), spread in zip(self.drawn.items(), spreads, strict=True):
            place = [part.name for part in self.unknowns.parts].index(name)
            matrix, _ = marginal(draws.tuned.information, draws.tuned.prior, place)
            modes = measure_modes(self.unknowns.parts[place], self.grid, matrix, self.curves[name][0], drawn)
            limits = band(self.curves[name][0], drawn).cpu().numpy()
            verdict, reason = judge(
                name in self.model.amplitudes, estimates[name].effective, limits, modes, self.situation
            )
            judged = {"verdict": verdict, "reason": reason, "modes": modes, "spread": spread.cpu().numpy()}
            estimates[name] = replace(estimates[name], lower=limits[0], upper=limits[1], **judged)
        return estimates

    def scalars(self) -> dict[str, Number]:
        """Every scalar of the model."""
        unknowns, shares = self.unknowns, self.unknowns.split(self.values)
        means, tables = self.reporter.scalars(self.values, self.curves), unknowns.tables(self.values)
        drawn = {} if self.draws is None else self.reporter.scalars(self.draws.values, self.drawn)
        numbers = {}
        for name, mean in means.items():
            value, learned = float(mean), name in shares or name in unknowns.relative
            unit = value if name in unknowns.relative else 1.0
            conditions: dict[str, tuple[float, float | None, float | None]] = {}
            if name in shares and shares[name].shape[1] > 1:
                levels = (unit * unknowns.levels(name, shares[name])[0]).tolist()
                limits: list[tuple[float | None, float | None]] = [(None, None)] * len(levels)
                if self.draws is not None:
                    ratios = unknowns.levels(name, unknowns.split(self.draws.values)[name])
                    own = ratios * drawn[name][:, None] if name in unknowns.relative else ratios
                    limits = [interval(level, column) for level, column in zip(levels, own.T, strict=True)]
                conditions = {c: (v, *ends) for c, v, ends in zip(unknowns.conditions, levels, limits, strict=True)}
            ends = interval(value, drawn[name]) if learned and drawn else None
            numbers[name] = Number(value, learned, ends, (unit * tables[name][0]).cpu().numpy(), conditions)
        return numbers

    def cautions(self, scalars: dict[str, Number]) -> list[str]:
        """What a reader must know before the numbers."""
        objective, model, data, lines = self.objective, self.objective.model, self.objective.data, []
        kernel_learned = bool(self.unknowns.relative) or any(
            name in self.unknowns.split(self.values) for name in scalars
        )
        if kernel_learned and model.interacts() and self.situation.shapes == 1 and not self.situation.flat:
            lines.append(
                "The data hold only one distinct shape, which a potential alone, with no interaction, explains equally well."
            )
        if self.draws is None and not objective.noise_free:
            lines.append(
                f"The data are not exact, and noise biases objective={objective.residual}, often badly. "
                "There are no bands and no verdict; objective=likelihood gives both."
            )
        if unstable := [name for name, count in zip(data.names, self.fitted.unstable, strict=True) if count > 0]:
            lines.append(
                f"Unstable in the fitted model, so not expected to persist in an experiment: {', '.join(unstable[:8])}"
                f"{' and more' * (len(unstable) > 8)}."
            )
        if objective.residual == "likelihood":
            best, *rivals = objective.survey.basins
            if any(
                best.tuned.evidence - rival.tuned.evidence < 3
                and (rival.point.c - best.point.c).norm() > 0.3 * best.point.c.norm()
                for rival in rivals
            ):
                lines.append("A quite different answer explains the data almost as well. The bands cover both.")
        for name in self.unknowns.relative:
            term, number = model.terms[name], scalars[name]
            stated = [profile.known[name] for profile in data.profiles if name in profile.known]
            given = np.mean(stated) if stated else term.value if isinstance(term, Scalar) and term.stated else None
            low, high = number.interval or (number.value, number.value)
            if given is not None and not 0.95 * low <= given <= 1.05 * high:
                lines.append(
                    f"{name} was given as {given:.4g}, but the data ask for {number.value:.4g}. "
                    "A learned kernel's size is always fitted."
                )
        return lines
