"""The posterior over functions, as quadratic losses that a network can be trained on."""

import torch
from torch import Tensor

from upde.inference.bayes.posterior import Posterior, Tuned
from upde.inference.losses import Quadratic
from upde.inference.unknowns import Unknowns

NUGGET = 3e-3
"""How far a network may stray from the prior's range at each node, relative to the function's size."""


def _nuggets(unknowns: Unknowns, tuned: Tuned) -> list[float]:
    found = unknowns.split(unknowns.expand(Posterior.of(tuned.information, tuned.prior).mean))
    return [NUGGET * float(own.std(correction=0).clamp_min(0.1)) for own in found.values()]


def prior_loss(unknowns: Unknowns, tuned: Tuned) -> Quadratic:
    """−log prior."""
    roots = []
    for part, factor, nugget in zip(unknowns.parts, tuned.prior.factors, _nuggets(unknowns, tuned), strict=True):
        spread = part.basis.T @ factor
        variances, vectors = torch.linalg.eigh(spread @ spread.T)
        roots.append(vectors / (variances.clamp_min(0) + nugget**2).sqrt())
    root = torch.block_diag(*roots)
    return Quadratic(root, unknowns.centre @ root)


def posterior_losses(unknowns: Unknowns, tuned: Tuned, prior: Quadratic) -> tuple[Quadratic, Quadratic]:
    """The Gauss–Newton model of −log posterior, and a guide with the same minimiser.

    The guide weights no direction above the nugget's precision. That removes the narrow valleys in which networks
    crawl, and spreads a network's own error evenly instead of pushing it into what the data barely see.
    """
    information, basis = tuned.information, unknowns.basis
    curvatures, vectors = torch.linalg.eigh(basis.T @ information.matrix @ basis + prior.matrix @ prior.matrix.T)
    roots = curvatures.clamp_min(1e-15 * curvatures[-1]).sqrt()
    pull = (information.vector @ basis) @ vectors / roots
    minimiser = unknowns.centre + vectors @ (pull / roots)

    def around(weights: Tensor, offset: float) -> Quadratic:
        return Quadratic(vectors * weights, minimiser @ vectors * weights, offset)

    offset = information.constant - float(pull.square().sum()) / 2
    return around(roots, offset), around(roots.clamp_max(1 / min(_nuggets(unknowns, tuned))), 0.0)
