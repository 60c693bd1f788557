"""Find the posterior's basins: from several first priors, through the relaxed fit, to exact steady states."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from upde.bayes.gaussian import Information, Posterior, Prior, Tuned, tune
from upde.bayes.smoothness import family
from upde.errors import ConvergenceError
from upde.inference.penalty.relaxation import Point, Relaxed
from upde.inference.smoothing import FLAT, Smoothed
from upde.losses.evolved import Shooting
from upde.losses.likelihood import Likelihood
from upde.losses.weak import WeakForm
from upde.measurement.blocks import Block
from upde.measurement.noise_levels import reestimate
from upde.parameters.layout import Unknowns
from upde.terms import Kernel

FIRST_PRIORS = (
    (4, 3.0, 1.0, True),
    (4, 0.8, 0.33, True),
    (2, 2.0, 1.0, False),
    (4, 6.0, 1.0, True),
    (2, 1.0, 0.27, True),
    (4, 1.5, 0.55, False),
)
"""(decay, knee, reach) of the first prior, and whether profiles are held to the symmetry that they seem to have."""

SLACKS = (0.3, 0.1, 0.03, 0.01)
LEADING_BLOCKS = 4
PARSIMONY = 1.5
"""The nats by which each further degree of freedom must raise the evidence."""


@dataclass(frozen=True)
class Basin:
    """A local maximum of the posterior, the steady states' levels there, and the priors' probabilities."""

    point: Point
    tuned: Tuned
    shooting: Shooting


@dataclass(frozen=True)
class Survey:
    """The distinct basins, best first, and the data with their final noise level."""

    basins: list[Basin]
    blocks: list[Block]

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Random coefficients. A rival basin's evidence is a rough estimate, so its lag is discounted."""
        lag = torch.tensor([basin.tuned.evidence for basin in self.basins], dtype=torch.float64, device="cpu")
        shares = ((0.75 * lag).softmax(0) * count).round().int().tolist()
        return torch.cat([b.tuned.draw(n, generator) for b, n in zip(self.basins, shares, strict=True) if n])


def first_prior(unknowns: Unknowns) -> Prior:
    """Each part's family, with a choice that is soon replaced."""
    families = [family(part, unknowns.model.grid) for part in unknowns.parts]
    return Prior(families, tuple((own.nearest(3, 3), 1.0) for own in families))


class _Search:
    """The basins found so far, and why the last attempt failed."""

    def __init__(self, unknowns: Unknowns, smoothed: Smoothed) -> None:
        self.unknowns, self.smoothed, self.cause = unknowns, smoothed, ""
        self.level = smoothed.level.view(-1, unknowns.species * unknowns.model.grid.size)
        self.unit = 1.0 if unknowns.model.unit_mass else float(self.level.square().mean().sqrt())
        self.basins: list[Basin] = []
        self.lost = False
        """Whether an attempt ended far from the data, although its relaxed fit had been close."""

    def attempt(self, prior: Prior, *, hold: bool, retune: bool = True) -> None:
        unknowns, blocks, holding = (
            self.unknowns,
            self.smoothed.blocks,
            self.unknowns.symmetric and not self.unknowns.model.species,
        )
        repeats = [m if holding and (hold or m == FLAT) else 1 for m in self.smoothed.repeats[:: unknowns.species]]
        try:
            point, tuned, shooting = _relax(
                Relaxed(unknowns, blocks, repeats, self.unit), blocks, prior, self.level, retune
            )
            if not any(_same(basin, point) and basin.tuned.prior.choices == tuned.choices for basin in self.basins):
                self.basins.append(basin := _finish(Likelihood(unknowns, blocks, point.level, shooting), point, tuned))
                self.basins.sort(key=_rank)
                self.lost |= _misfit(blocks, basin.point) > 2 * _misfit(blocks, point) + 10 and basin is self.basins[0]
        except (ConvergenceError, torch.linalg.LinAlgError) as error:
            self.cause = f" The last one said: {error}"

    def run(self) -> list[Basin]:
        unknowns, prior = self.unknowns, first_prior(self.unknowns)
        size = max(1.0, float(self.smoothed.level.std(-1).max()) / self.unit)
        wanted = (
            1
            if not unknowns.model.interacts() or len(self.level) > 200
            else 2
            if unknowns.costly
            else len(FIRST_PRIORS)
        )
        for tried, (decay, knee, reach, hold) in enumerate(FIRST_PRIORS):
            if self.basins and tried >= wanted:
                break
            self.attempt(_like(prior, size, decay, knee, reach), hold=hold)
        # A rough prior can make a state so degenerate that it follows the noise, and then no exact one is near.
        for knee in (2.0, 3.5, 5.5) if self.lost or not self.basins else ():
            self.attempt(_like(prior, 3 * size, 8, knee), hold=True, retune=False)
        if self.lost or not self.basins:  # Under a weak kernel a state always exists, and a potential may explain it.
            weak = _like(prior, size, 2, 2.0)
            for place, part in enumerate(unknowns.parts):
                if isinstance(part.term, Kernel):
                    weak = weak.choosing(place, weak.choices[place][0], 0.3)
            self.attempt(weak, hold=True, retune=False)
        if not self.basins:
            raise ConvergenceError(
                "No start of the likelihood led to states near the data. The model may not suit them at all; "
                f"check the period, and try more grid points.{self.cause}"
            )
        if wanted > 2:
            # Tuning can feed on itself: one more mode fits some noise, and seems to justify the prior that let it.
            best = self.basins[0].tuned.prior
            for smoother in {own.choices: own for own in (best.smoother(1.3), best.smoother(1.7))}.values():
                if smoother.choices != best.choices:
                    self.attempt(smoother, hold=True, retune=False)
        return self.basins


def _like(prior: Prior, size: float, decay: float, knee: float, reach: float = 1.0) -> Prior:
    """Each function's shape that is most like this description."""
    for place, own in enumerate(prior.families):
        if own.tunable:
            prior = prior.choosing(place, own.nearest(decay, knee, reach), size)
    return prior


def _misfit(blocks: list[Block], point: Point) -> float:
    """Of the steady blocks."""
    return sum(float(block.loss(point.level[block.states]).sum()) for block in blocks if block.series is None)


def _rank(basin: Basin) -> float:
    """Among basins of about equal evidence, the one that spends fewer degrees of freedom comes first."""
    return PARSIMONY * Posterior.of(basin.tuned.information, basin.tuned.prior).used - basin.tuned.evidence


def survey(unknowns: Unknowns, smoothed: Smoothed, *, known_noise: bool) -> Survey:
    """Search the coefficients. Nothing here is random."""
    model, blocks, basins = unknowns.model, smoothed.blocks, _Search(unknowns, smoothed).run()
    best = basins[0]
    used = torch.full_like(
        smoothed.used, Posterior.of(best.tuned.information, best.tuned.prior).used / len(smoothed.used)
    )
    means = [block.mean(best.point.level[block.states]) for block in blocks]
    final = reestimate(blocks, means, used + model.unit_mass + unknowns.symmetric, known=known_noise)
    ratio = torch.cat([(new.precision / old.precision)[old.present] for new, old in zip(final, blocks, strict=True)])
    if ratio.log().square().mean() > 0.01:
        basins = [
            _finish(Likelihood(unknowns, final, b.point.level, b.shooting), b.point, b.tuned.prior) for b in basins
        ]
        basins.sort(key=_rank)
        blocks = final
    distinct = [basin for i, basin in enumerate(basins) if not any(_same(other, basin.point) for other in basins[:i])]
    return Survey(distinct, blocks)


def _same(basin: Basin, point: Point) -> bool:
    """Whether the data cannot tell a point from a basin's own."""
    gap = point.c - basin.point.c
    return bool(gap @ basin.tuned.information.matrix @ gap < 1 and gap.norm() < 0.1 * basin.point.c.norm() + 1e-9)


def _relax(
    relaxed: Relaxed, blocks: list[Block], prior: Prior, level: Tensor, retune: bool
) -> tuple[Point, Prior, Shooting]:
    """Raise the penalty under the first prior, and only then let the evidence choose one.

    Time series go through the same stages: from the weak form, by multiple shooting, to whole trajectories. Of many
    steady blocks, a few lead the way, and the others join at the end.
    """
    unknowns, model = relaxed.unknowns, relaxed.unknowns.model
    states = model.decode(level.unflatten(-1, model.state_shape))
    shooting, series = Shooting.of(unknowns), [block for block in blocks if block.series is not None]

    def shoot(restarts: Tensor | None) -> Shooting:
        steps = replace(shooting, restarts=restarts).calibrated(unknowns.expand(point.c)[None])
        relaxed.extra = Likelihood(unknowns, series, level, steps) if series else None
        return steps

    point = Point(level.new_zeros(len(prior.factor)), level.new_zeros(prior.factor.shape[1]), level)
    steady, step = relaxed.blocks, -(-len(relaxed.blocks) // LEADING_BLOCKS)
    relaxed.blocks = steady[:: step or 1]
    relaxed.extra = WeakForm(unknowns, states) if series else None
    point = point if series else relaxed.adopt(point, prior, SLACKS[0])
    for slack in SLACKS[:-2]:
        point = relaxed.descend(point, prior, slack, 8)
    for slack, restarts in zip(SLACKS[-2:], (states, None), strict=True):
        shooting = shoot(restarts)
        point = relaxed.descend(point, prior, slack, 8)
    last = min(SLACKS[-1] / 5, 0.2 / max([_sharpness(block, level) * relaxed.unit for block in relaxed.blocks] or [1]))
    for stage, slack in enumerate((math.sqrt(last * SLACKS[-1]), last, last)):
        if stage == 2 and step > 1:
            relaxed.blocks = steady
            for loose in (SLACKS[1], SLACKS[-1], last):
                point = relaxed.descend(point, prior, loose, 3)
        chosen = tune(relaxed.information(point, slack), prior).prior if retune else prior
        if chosen.choices != prior.choices:
            prior = chosen
            point = relaxed.descend(relaxed.adopt(point, prior, slack), prior, max(slack, SLACKS[-1]), 4)
        point = relaxed.descend(point, prior, slack, 12)
    return point, prior, shoot(None)


def _sharpness(block: Block, level: Tensor) -> float:
    """The highest precision with which the data give the level at one node."""
    jacobian = block.linearized(level[block.states], level.new_ones(level.shape[-1], 1))[2]
    return float(jacobian.abs().max()) * math.sqrt(max(1, block.y.shape[1] / block.nodes))


def _finish(likelihood: Likelihood, point: Point, prior: Prior) -> Basin:
    """Gauss–Newton on exact steady states. The prior stays, but all priors are weighed again at the end."""
    unknowns = likelihood.unknowns

    def solved(c: Tensor, white: Tensor, source: Likelihood) -> tuple[float, Point]:
        level = source.levels(unknowns.expand(c)[None])[0]
        loss = sum(float(block.loss(level[block.states]).sum()) for block in source.blocks)
        return loss + float(white.square().sum()) / 2, Point(c, white, level)

    merit, point = solved(point.c, point.white, likelihood)
    if not math.isfinite(merit):
        raise ConvergenceError("The relaxed fit has no steady states.")
    for _ in range(15):
        likelihood = replace(likelihood, anchor=point.level)
        pieces = likelihood.normal(unknowns.expand(point.c)[None], unknowns.basis_directions)
        information = Information.at(point.c, *(piece[0] for piece in pieces))
        fit = Posterior.of(information, prior)
        if (fit.lower.T @ (fit.white - point.white)).square().sum() < 0.02:
            break
        for length in (1, 0.4, 0.1, 0.02):
            reached, trial = solved(point.c.lerp(fit.mean, length), point.white.lerp(fit.white, length), likelihood)
            if reached < merit:
                break
        else:
            break
        merit, point = reached, trial
    # The quadratic model may promise more than the line search found, or than this prior gives.
    # Only what was reached counts as evidence.
    promised = information.constant + float(
        fit.mean @ (information.matrix @ fit.mean / 2 - information.vector) + fit.white.square().sum() / 2
    )
    tuned = tune(information, prior)
    promised -= max(Posterior.of(information, tuned.prior).evidence - fit.evidence, 0)
    return Basin(
        point, replace(tuned, prior=prior, evidence=tuned.evidence - max(merit - promised, 0)), likelihood.shooting
    )
