"""The posterior over functions, as quadratic losses that a network can be trained on."""

import torch
from torch import Tensor

from upde.bayes.gaussian import Posterior, Tuned
from upde.losses.term import Outside, Quadratic
from upde.parameters.layout import Unknowns

NUGGET = 3e-3
"""How far a network may stray from the prior's range at each node, relative to the function's size."""


def _nuggets(unknowns: Unknowns, tuned: Tuned) -> list[float]:
    found = unknowns.split(unknowns.expand(Posterior.of(tuned.information, tuned.prior).mean))
    return [NUGGET * float(own.std(correction=0).clamp_min(0.1)) for own in found.values()]


def _prior_root(tuned: Tuned, nuggets: list[float]) -> Tensor:
    """R, with −log prior = ½ |coefficients @ R|²."""
    roots = []
    for factor, nugget in zip(tuned.prior.factors, nuggets, strict=True):
        variances, vectors = torch.linalg.eigh(factor @ factor.T)
        roots.append(vectors / (variances.clamp_min(0) + nugget**2).sqrt())
    return torch.block_diag(*roots)


def _on_values(unknowns: Unknowns, root: Tensor, centre: Tensor, nuggets: list[float], offset: float) -> Quadratic:
    """½ |(coefficients − centre) @ root|² + offset, and the nuggets' penalty on what no coefficient describes."""
    outside = tuple(
        Outside(place, part.basis, 1 / nugget)
        for place, (part, nugget) in enumerate(zip(unknowns.parts, nuggets, strict=True))
        if len(part.basis) < len(part.centre) and not part.initial
    )
    matrix = unknowns.basis.T @ root
    return Quadratic(matrix, unknowns.expand(centre) @ matrix, offset, outside, tuple(unknowns.value_counts))


def prior_loss(unknowns: Unknowns, tuned: Tuned) -> Quadratic:
    """−log prior."""
    nuggets = _nuggets(unknowns, tuned)
    return _on_values(unknowns, _prior_root(tuned, nuggets), torch.zeros_like(tuned.information.vector), nuggets, 0.0)


def posterior_losses(unknowns: Unknowns, tuned: Tuned) -> tuple[Quadratic, Quadratic]:
    """The Gauss–Newton model of −log posterior, and a guide with the same minimiser.

    The guide weights no direction above the nugget's precision. That removes the narrow valleys in which networks
    crawl, and spreads a network's own error evenly instead of pushing it into what the data barely see.
    """
    information, nuggets = tuned.information, _nuggets(unknowns, tuned)
    prior = _prior_root(tuned, nuggets)
    curvatures, vectors = torch.linalg.eigh(information.matrix + prior @ prior.T)
    roots = curvatures.clamp_min(1e-15 * curvatures[-1]).sqrt()
    pull = information.vector @ vectors / roots
    minimiser, offset = vectors @ (pull / roots), information.constant - float(pull.square().sum()) / 2
    gentle = roots.clamp_max(
        1
        / min(
            n for n, part in zip(nuggets, unknowns.parts, strict=True) if part in (unknowns.functions or unknowns.parts)
        )
    )
    return (
        _on_values(unknowns, vectors * roots, minimiser, nuggets, offset),
        _on_values(unknowns, vectors * gentle, minimiser, nuggets, 0.0),
    )
