"""Follow a mode of the posterior to wider and wider blurs.

A blur widens peaks, and so does a flatter kernel. The two lie in a long, curved valley, which one Gaussian cannot
follow. So the blur's axis is cut into overlapping Gaussian *windows*, which add up to 1 from the first centre on. The
posterior times one window is short enough for Laplace's approximation, and their sum is the posterior again. The
*plain* mode, which the search has found without a window, stands for no blur and for the faintest ones. In molecular
simulation, this is called umbrella sampling.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import LinAlgError

from upde.bayes.evidence import UNDETECTED
from upde.bayes.gaussian import nearest_white
from upde.errors import ConvergenceError
from upde.experiments.base import Experiment, Latent, Linearization
from upde.experiments.point import Point
from upde.inference.checkpoints import NO_CHECKPOINTS, Checkpoints, Stored
from upde.inference.continuation.state import ContinuationState
from upde.inference.descent import adapt_prior, descend
from upde.inference.gp.modes import LocalOptimum
from upde.losses.term import Normal
from upde.parameters.instrument import Blur
from upde.parameters.layout import Layout

CENTRES = (1, 2, 3, 4, 5, 6, 7)
"""The windows' centres, in hundredths of the domain. Its prior leaves 1% beyond them."""

WIDTH = 0.5
"""Each window's standard deviation. Gaussians that lie twice this far apart add up to a constant within 2%."""

HOPELESS = 6.0
"""The windows end after one that trails the best by so many nats. The next would hardly get a draw."""

APPROACH_STEPS = 3
"""Steps towards the next window's mode, before the evidence chooses its prior."""


@dataclass(frozen=True, eq=False)
class Window(Experiment):
    """A Gaussian of the standard deviation `WIDTH` around the `centre`, as a factor of the likelihood."""

    layout: Layout
    blur: Blur
    centre: float

    has_evidence = True

    def _residuals(self, values: Tensor) -> Tensor:
        return (self.blur.first + self.layout.split(values)[self.blur.name] - self.centre) / WIDTH

    def value(self, values: Tensor, latent: Latent) -> Tensor:
        return self._residuals(values).square().sum(-1) / 2

    def linearize(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> Linearization:
        pairs = zip(self.layout.unknowns, directions, strict=True)
        slopes = [along[..., :1] * (1 / WIDTH if unknown is self.blur else 0) for unknown, along in pairs]
        return Linearization(Normal.of(self._residuals(values), torch.cat(slopes, dim=1)), latent)

    def normaliser(self, values: Tensor, directions: Sequence[Tensor], latent: Latent) -> float:
        """−log of the factor that makes the windows add up to 2.

        The blur's Gaussian prior has half of its mass below zero, which means no blur. The plain mode's evidence leaves
        out that factor of a half, so the windows' must too.
        """
        return math.log(WIDTH * math.sqrt(2 * math.pi) / 2)


def blurred_modes(layout: Layout, start: LocalOptimum, checkpoints: Checkpoints = NO_CHECKPOINTS) -> list[LocalOptimum]:
    """The modes in successive windows, from the plain one on. The list is empty if no blur is learned.

    Each one's problem has its window as the last experiment.
    """
    if (blur := layout.blur) is None:
        return []
    found = [start]
    for centre in CENTRES:
        point = _in_window(found[-1].state.point, Window(layout, blur, centre))

        def follow(_: Checkpoints, point: Point = point) -> Stored:
            try:
                near = adapt_prior(descend(point, APPROACH_STEPS))
                return LocalOptimum.near(ContinuationState(near, early_misfit=0.0)).stored()
            except (ConvergenceError, LinAlgError):
                return {}

        if not (stored := checkpoints.stage(f"blur-{centre}", follow)):
            continue  # The states were lost on the way there. The next window is tried from the last mode.
        found.append(LocalOptimum.restore(stored, point.problem))
        past_the_start = centre > blur.first + float(layout.split(start.state.point.values)[blur.name])
        if past_the_start and found[-1].mode.evidence < max(other.mode.evidence for other in found) - HOPELESS:
            break
    return found[1:]


def _in_window(point: Point, window: Window) -> Point:
    """The point under this window alone. A blur of zero, on which nothing pulls, is moved to its centre."""
    point = without_window(point)
    layout, blur = window.layout, window.blur
    coordinates = point.coordinates.clone()
    of_blur = point.problem.parametrisation.split(coordinates)[layout.unknowns.index(blur)]
    if not blur.measure(of_blur).any():
        of_blur.fill_(window.centre - blur.first)
    problem = replace(point.problem, experiments=(*point.problem.experiments, window))
    latents = (*point.latents, window.start(point.values))
    return Point.at(problem, nearest_white(problem.prior.factor, coordinates), latents)


def without_window(point: Point) -> Point:
    """The same point of the problem itself."""
    if not point.problem.select(Window):
        return point
    problem = replace(point.problem, experiments=point.problem.experiments[:-1])
    return Point(problem, point.coordinates, point.white, point.values, point.latents[:-1])


def estimate_first(plain: Sequence[LocalOptimum], blurred: Sequence[LocalOptimum]) -> list[LocalOptimum]:
    """All modes. The best `plain` one leads, unless the `blurred` ones together make it improbable."""
    scores = torch.tensor([optimum.score for optimum in (plain[0], *blurred)], device="cpu")
    if scores.softmax(0)[0] > UNDETECTED:
        return [*plain, *blurred]
    return [*sorted(blurred, key=lambda optimum: -optimum.score), *plain]


def without_idle_blur(layout: Layout, centre: Tensor, drawn: Tensor) -> Tensor:
    """Gaussian draws (count, k) around a mode at `centre`. They have no blur if it has none, as other modes do."""
    if (blur := layout.blur) is None:
        return drawn
    place, drawn = layout.unknowns.index(blur), drawn.clone()
    of_centre, of_draws = (layout.by_coefficients.split(coefficients)[place] for coefficients in (centre, drawn))
    if not blur.measure(of_centre).any():
        of_draws.copy_(of_centre)
    return drawn
