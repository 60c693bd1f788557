"""How much do the replicates disagree on any reported number? The delete-one jackknife tells.

The fit is repeated without each well in turn, by one Gauss–Newton step. The scatter of those answers holds whatever
differs from well to well, whether or not the model has a name for it.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.nn.functional import normalize

from upde.assessment.findings.curves import Reporter, Sample
from upde.assessment.findings.draws import answers_near
from upde.bayes.gaussian import Gaussian, Information
from upde.bayes.posterior import Mode
from upde.experiments.point import GroupNormal, Point
from upde.losses.term import Normal
from upde.parameters.effects import ReplicateEffect
from upde.parameters.layout import Layout

ROUNDING = 1e-9
"""A leverage is the share of the information along some direction that one well holds. This keeps it below 1."""


@dataclass(frozen=True)
class Jackknife:
    """The `answers` without each replicate, and the place of each one's condition, `conditions`.

    A replicate is a well or a movie of a condition that has several.
    """

    answers: Sample
    conditions: np.ndarray

    @classmethod
    def of(cls, reporter: Reporter, point: Point, mode: Mode, estimate: Sample) -> "Jackknife | None":
        """At the estimate's solved point. It is None if nothing is compared, or if there are no replicates."""
        layout = reporter.layout
        if not layout.compared or np.bincount(layout.well_conditions).max() < 2:
            return None
        wells = list(point.normals_by_group(layout.wells))
        total = Normal.zeros(point.values, point.directions)
        for well in wells:
            total.accumulate(well.normal, rows=well.rows)
        conditions = layout.well_conditions[[well.group for well in wells]]
        counts = np.bincount(conditions)[conditions]
        is_replicate = counts > 1
        if not (is_replicate.any() and total.matrix.isfinite().all()):
            return None

        posterior = Gaussian.of(Information.at(point.coordinates, total), mode.prior.factor)
        root = torch.linalg.solve_triangular(posterior.lower, posterior.factor.T, upper=False)
        shared = _shared_directions(layout, root)
        to_mean = posterior.mean - point.coordinates
        # Each of n equal wells has the leverage 1/n. This factor makes its step that of leaving it out altogether.
        steps = [
            math.sqrt(count / (count - 1)) * _step_without(well, root, shared, to_mean)
            for well, count in zip(wells, counts, strict=True)
            if count > 1
        ]
        answers = answers_near(reporter, mode, point.coordinates + torch.stack(steps), estimate, {}, {})
        return cls(answers, conditions[is_replicate])

    def count(self, place: int) -> int:
        """The replicates of one condition."""
        return int((self.conditions == place).sum())

    def departures(self, quantity: Tensor) -> tuple[Tensor, Tensor]:
        """For a quantity (replicates, ...) of the answers: each replicate's pseudovalue less its condition's mean.

        Of a plain mean over n replicates, that is the replicate's own departure from it. The second result is n.
        """
        alike = quantity.new_tensor(self.conditions[:, None] == self.conditions)
        counts = alike.sum(1).view(-1, *[1] * (quantity.ndim - 1))
        return (counts - 1) * (torch.tensordot(alike, quantity, 1) / counts - quantity), counts

    def margin(self, quantity: Tensor, places: tuple[int, ...], level: float = 0.05) -> Tensor:
        """The half-width of Student's interval for a quantity that rests on the conditions at these places."""
        return self.squared_margins(quantity, places, level).sum(0).sqrt()

    def squared_margins(self, quantity: Tensor, places: tuple[int, ...], level: float = 0.05) -> Tensor:
        """What each replicate adds to the square of that half-width.

        The degrees of freedom are Satterthwaite's, if those conditions scatter alike: 2n − 2 for two of n replicates.
        """
        departures, counts = self.departures(quantity)
        sizes = np.array([self.count(place) for place in places])
        freedom = (1 / sizes).sum() ** 2 / (1 / (sizes**2 * (sizes - 1))).sum()
        return float(stdtrit(freedom, 1 - level / 2)) ** 2 * departures.square() / (counts * (counts - 1))


def _shared_directions(layout: Layout, root: Tensor) -> Tensor:
    """An orthonormal basis, in whitened coordinates, for all unknowns but the wells' own effects."""
    blocks = zip(layout.unknowns, layout.by_coefficients.split(root), strict=True)
    columns = torch.cat([block for unknown, block in blocks if not isinstance(unknown, ReplicateEffect)], dim=1)
    basis, sizes, _ = torch.linalg.svd(normalize(columns, dim=0), full_matrices=False)
    return basis[:, sizes > ROUNDING]


def _step_without(well: GroupNormal, root: Tensor, shared: Tensor, to_mean: Tensor) -> Tensor:
    """How the posterior's mean moves without this well, with the correction of Bell and McCaffrey (2002).

    The posterior's covariance is `root`ᵀ `root`, and the work is done in the coordinates that make it the identity.
    The plain step overstates the scatter where one well says more than the others. So it is divided by the square
    root of the covariance that the `shared` unknowns have without the well. The well's own effect stays out of that,
    since no other well says anything about it.
    """
    rows = slice(None) if well.rows is None else well.rows
    curvature = well.normal.matrix[0]
    gradient = well.normal.gradient[0] + curvature @ to_mean[rows]
    basis, triangle = torch.linalg.qr(root[:, rows])
    leverages, rotation = torch.linalg.eigh(triangle @ curvature @ triangle.T)
    leverages = leverages.clamp(0, 1 - ROUNDING)
    directions = shared.T @ basis @ rotation
    plain_step = directions @ (rotation.T @ triangle @ gradient / (1 - leverages))

    added_variance = (directions * leverages / (1 - leverages)) @ directions.T
    variances, axes = torch.linalg.eigh(added_variance)
    step = axes @ (plain_step @ axes / (1 + variances.clamp_min(0)).sqrt())
    return shared @ step @ root
