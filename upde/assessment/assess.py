"""From the finished starts to a `Fit`: the best one's functions, their bands and verdicts, and the cautions."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from upde.analysis.solver import Balance
from upde.analysis.stability import spectrum
from upde.assessment.bands import Draws, band, draw_posterior, interval
from upde.assessment.cautions import cautions
from upde.assessment.curves import Reporter
from upde.assessment.goodness import exact_test, noisy_test
from upde.assessment.result import Estimate, Fit, Fitted, FitTest, Number
from upde.assessment.verdict import Situation, count_shapes, judge, measure_modes
from upde.bayes.gaussian import marginal
from upde.errors import ConvergenceError
from upde.inference.ensemble.chunks import Chunk, Plan
from upde.inference.exactness import look_blurred
from upde.inference.objective import Objective
from upde.inference.smoothing import FLAT
from upde.losses.likelihood import Likelihood
from upde.numerics.threads import one_thread
from upde.terms import Function, Kernel, Potential, Response

DENSE_STABILITY = 1024
"""Without a `hessian`, stability takes a dense matrix. Above this many unknowns, a fit goes without it."""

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
        cautions=tuple(cautions(objective, best.situation, best.fitted, scalars)),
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

    def _system(self, state: int) -> Balance:
        tables = self.unknowns.tables(self.values, slice(state, state + 1))
        return Balance(
            self.objective.model, {name: table[0, 0] for name, table in tables.items()}, self.unknowns.symmetric
        )

    def _fitted(self, states: Tensor, totals: np.ndarray, noise: np.ndarray, *, steady: bool) -> Fitted:
        species, unstable = self.unknowns.species, np.full(len(states), -1)
        checked = [i for i, profile in enumerate(self.objective.data.profiles[::species]) if profile.time is None]
        affordable = self.objective.model.has("hessian") or states[0].numel() <= DENSE_STABILITY
        for i in checked if steady and affordable else []:
            system = self._system(i)
            unstable[i] = spectrum(system, system.coordinates(states[i])).unstable
        objective, blur = self.objective, np.zeros(len(totals))
        if objective.noise_free:
            observed = objective.states
        else:
            level, blur = objective.smoothed.level, objective.smoothed.blur
            observed = objective.model.decode(level.unflatten(-1, self.grid.shape))
        fitted, seen = (u.reshape(-1, self.grid.size).cpu().numpy() for u in (states, observed))
        return Fitted(fitted, totals, unstable.repeat(species), noise, seen, blur)

    def _likely(self, likelihood: Likelihood) -> tuple[Fitted, FitTest]:
        objective, model, level = self.objective, self.objective.model, likelihood.levels(self.values)[0]
        smoothed, data = objective.smoothed, objective.data
        estimated = data.kind == "density" and data.profiles[0].sigma is None
        count = sum(int(block.present.sum()) for block in smoothed.blocks)
        freedom = max(count - float(smoothed.used.sum()), 1) if estimated else 1e9
        test = noisy_test(smoothed.blocks, level, freedom, data.names)
        variance = torch.cat([block.present.sum(-1) / block.precision.sum(-1) for block in likelihood.blocks])
        noise = (variance.sqrt() if data.kind == "density" else variance).cpu().numpy()
        totals = (
            (level.exp().view(len(data), -1).sum(-1) * self.grid.cell).cpu().numpy()
            if model.unit_mass
            else objective.totals
        )
        return self._fitted(model.decode(level.unflatten(-1, model.state_shape)), totals, noise, steady=True), test

    def _imaged(self) -> tuple[Fitted, FitTest | None]:
        """For `fp` and `pde` the fitted profile is T(u), or u after one step towards balance."""
        objective, model, u = self.objective, self.objective.model, self.objective.states
        tables = self.unknowns.tables(self.values)
        if model.has("fixed_point"):
            image = model.fixed_point(u[None], tables)[0]
        else:
            z = model.encode(u[None], tables)
            image = model.decode(z - model.balance(z, tables))[0]
        misfit = float((image - u).norm() / u.norm())
        test = exact_test(misfit, u.numel(), objective.exact) if objective.noise_free else None
        sizes = u.reshape(-1, self.grid.size).square().mean(-1).sqrt().cpu().numpy()
        return self._fitted(
            image, objective.totals, max(misfit, 1e-6) * objective.totals * sizes, steady=objective.exact
        ), test

    def _situation(self) -> Situation:
        objective, model = self.objective, self.objective.model
        if objective.noise_free:
            states, tolerance = objective.states, 1e-4
            flat = bool((states.std(self.grid.axes) < 1e-6 * states.mean(self.grid.axes).abs()).all())
        else:
            states, tolerance = self.grid.tensor(self.fitted.states).view(-1, *model.state_shape), 0.05
            flat = all(repeats == FLAT for repeats in objective.smoothed.repeats)
        kinds = {type(part.term) for part in self.unknowns.functions}
        shapes = 1 if flat else count_shapes(self._system(0), states, tolerance)
        testable = objective.noise_free and Kernel in kinds and self.grid.boundary == "periodic"
        blurred = testable and model.has("linear_residual") and look_blurred(states, self.grid, objective.direct.misfit)
        return Situation(bool(self.test and self.test.rejected), flat, shapes, {Kernel, Potential} <= kinds, blurred)

    def functions(self) -> dict[str, Estimate]:
        """Every function of the model."""
        fine, estimates = self.reporter.fine, {}
        for name, term in self.objective.model.terms.items():
            if not isinstance(term, Function):
                continue
            scalar, support = self.model.amplitudes.get(name), term.support(fine)
            size = 1.0 if scalar is None else float(self.model.terms[scalar].tabulate(fine))
            if not term.learned:
                values = term.sample(fine).flatten()
                effective = size * term.centre(values)
            else:
                values = effective = self.curves[name][0]
                if isinstance(term, Kernel):
                    values = -self.reporter.depth(name, effective) / (size or 1)
            label = name if scalar is None else f"{'κ' if scalar == 'kappa' else scalar}{name}"
            axis = "offset" if isinstance(term, Kernel) else "state" if isinstance(term, Response) else "position"
            x, plain, felt = (v.cpu().numpy() for v in (support.nodes.flatten(0, -2).squeeze(-1), values, effective))
            estimates[name] = Estimate(label, term.learned, axis, support.shape, x, plain, felt)
        return estimates if self.draws is None else self._judged(estimates, self.draws)

    def _judged(self, estimates: dict[str, Estimate], draws: Draws) -> dict[str, Estimate]:
        if not self.drawn:
            return estimates
        tables, own, drawn_own = (
            self.unknowns.tables(draws.values[::5]),
            *map(self.unknowns.split, (self.values, draws.values)),
        )
        flat = [self.reporter.terms[name].centre(tables[name].flatten(1)) for name in self.drawn]
        joint = torch.cat(flat, dim=1)
        _, singular, directions = torch.linalg.svd((joint - joint.mean(0)) / len(joint) ** 0.5, full_matrices=False)
        spreads = (singular[:, None] * directions)[:SPREAD_RANK].split([table.shape[1] for table in flat], dim=1)
        for (name, drawn), spread in zip(self.drawn.items(), spreads, strict=True):
            place = [part.name for part in self.unknowns.parts].index(name)
            matrix, _ = marginal(draws.tuned.information, draws.tuned.prior, place)
            modes = measure_modes(self.unknowns.parts[place], self.grid, matrix, own[name], drawn_own[name])
            limits = band(self.curves[name][0], drawn).cpu().numpy()
            verdict, reason = judge(
                estimates[name].axis == "offset", estimates[name].effective, limits, modes, self.situation
            )
            judged = {"verdict": verdict, "reason": reason, "modes": modes, "spread": spread.cpu().numpy()}
            estimates[name] = replace(estimates[name], lower=limits[0], upper=limits[1], **judged)
        return estimates

    def scalars(self) -> dict[str, Number]:
        """Every scalar of the model."""
        unknowns, shares = self.unknowns, self.unknowns.split(self.values)
        means, tables = self.reporter.scalars(shares, self.curves), unknowns.tables(self.values)
        drawn = {} if self.draws is None else self.reporter.scalars(unknowns.split(self.draws.values), self.drawn)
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
