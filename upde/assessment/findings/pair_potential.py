"""The pair potential in kT and its force, with their bands, and the verdict on it."""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from upde.assessment.estimates import Estimate, Pair
from upde.assessment.findings.bands import band
from upde.assessment.findings.curves import Reporter, Sample
from upde.assessment.trust.verdict import Limitations, judge
from upde.inference.datasets.individuals import Individuals
from upde.models.mixture import Mixture


def pair_potentials(reporter: Reporter, individuals: Individuals, estimate: Sample, draws: Sample) -> tuple[Pair, ...]:
    """The only one, or one for each ordered pair of types that has enough pairs."""
    model, names = individuals.model, individuals.data.type_names
    if not isinstance(model, Mixture):
        return (_of_kernel(reporter, individuals, "W", (), estimate, draws),)
    return tuple(
        _of_kernel(reporter, individuals, model.felt_by(a).kernels[b], (names[a], names[b]), estimate, draws)
        for a, b in product(range(len(names)), repeat=2)
        if (a, b) not in model.unseen or len(model.unseen) == len(names) ** 2
    )


def _of_kernel(
    reporter: Reporter, individuals: Individuals, name: str, types: tuple[str, ...], estimate: Sample, draws: Sample
) -> Pair:
    """As a kernel is reported: at the conditions' mean strength, or else the reference's."""
    r, count = individuals.forces.distances, individuals.experiments[0].count
    closest = individuals.closest(name)

    def under(place: int | None) -> Pair:
        potential, drawn = (reporter.effective_kernel(name, sample, place) / count for sample in (estimate, draws))
        force, forces = (-torch.gradient(curves, spacing=r[1], dim=-1)[0] for curves in (potential, drawn))
        return Pair(r, *_with_band(potential[0], drawn), *_with_band(force[0], forces), count, closest, {}, name, types)

    if not reporter.differs(name):
        return under(None)
    conditions = reporter.layout.conditions
    places = np.unique(conditions.groups[individuals.states]).tolist()  # In a joint fit, some have only profiles.
    whole = under(None if len(places) == len(conditions) else places[0])
    return replace(whole, per_condition={conditions.names[place]: under(place) for place in places})


def _with_band(curve: Tensor, draws: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lower, upper = band(curve, draws, float(curve.std())).cpu().numpy()
    return curve.cpu().numpy(), lower, upper


def with_verdict(kernel: Estimate, pair: Pair, limits: Limitations, *, free: bool) -> Estimate:
    """The kernel, judged by the pair potential at the distances that were seen."""
    if not kernel.learned:
        return kernel
    ends = (pair.closest, float(pair.r[-1]))
    by_distance = Estimate("U", True, "offset", pair.r.shape, pair.r, pair.U, pair.U, covered=ends)
    verdict, reason = judge(by_distance, np.stack([pair.lower, pair.upper]), None, limits, free=free)
    copies = {
        name: with_verdict(of_condition, pair.per_condition[name], limits, free=free)
        for name, of_condition in kernel.per_condition.items()
    }
    first = next(iter(copies.values()), None)
    verdict, reason = (verdict, reason) if first is None else (str(first.verdict), str(first.reason))
    return replace(kernel, verdict=verdict, reason=reason, per_condition=copies)
