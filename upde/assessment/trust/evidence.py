"""The evidence: the probability density of the data under a model, with all its unknowns integrated out."""

import math
from dataclasses import replace

import torch

from upde.assessment.trust.linearised import Linearised
from upde.bayes.evidence import weigh_priors
from upde.bayes.gaussian import Gaussian
from upde.bayes.priors import Prior
from upde.bayes.strengths import knowing_strength
from upde.data import Observations
from upde.losses.likelihood import Likelihood


def log_evidence(local: Linearised, data: Observations) -> float:
    """By Laplace's approximation, with every density normalised, so that any two models of the same data compare.

    A fit that holds a known strength has the evidence of one that learns it, less what holding it costs.
    """
    information, likelihood = local.information, local.likelihood
    prior = _even_handed(local.prior)
    for kernel in local.layout.held:
        prior = knowing_strength(prior, local.layout, kernel, local.coefficients)
    weighed = weigh_priors(information, prior)
    released = Gaussian.of(information, weighed.prior.factor)
    posterior = released.given(local.layout.ceilings_of_coefficients, local.coefficients)
    # A module that cannot follow the approximation to its best fit, such as a short series, gets no credit for that.
    not_reached = max(information.loss(local.coefficients) - information.loss(posterior.mode), 0)
    unbinned = _without_bins(likelihood, data) if data.kind == "samples" else 0.0
    nuisances = likelihood.occam_of_nuisances(local.values) + local.occam_of_starts
    return weighed.evidence - not_reached - likelihood.normaliser(local.values) - nuisances + unbinned


def _even_handed(prior: Prior) -> Prior:
    """Every shape on offer is equally probable. The search's handicaps are no belief about the function."""
    offered = [
        replace(candidates, log_prior=torch.full_like(candidates.log_prior, -math.log(len(candidates.log_prior))))
        for candidates in prior.candidates
    ]
    return replace(prior, candidates=offered)


def _without_bins(likelihood: Likelihood, data: Observations) -> float:
    """From the probability of counts, whose bins depend on the grid, to the density of the samples themselves."""
    total = 0.0
    for channel in likelihood.channels:
        bin_size = math.prod(data.lengths) / channel.y.shape[1]
        total += float(((channel.y + 1).lgamma() - channel.y * math.log(bin_size)).sum())
    return total
