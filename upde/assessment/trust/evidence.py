"""The evidence: the probability density of the data under a model, with all its unknowns integrated out."""

import math
from dataclasses import replace

import torch

from upde.assessment.trust.local_analysis import LocalAnalysis
from upde.bayes.evidence import weigh_priors
from upde.bayes.gaussian import Gaussian
from upde.bayes.priors import Prior
from upde.bayes.strengths import knowing_strength


def log_evidence(local: LocalAnalysis) -> float:
    """By Laplace's approximation, with every density normalised, so that any two models of the same data compare.

    A fit that holds a known strength has the evidence of one that learns it, less what holding it costs.
    """
    local = local.at_full_weight()
    information = local.information
    prior = _with_equal_probabilities(local.prior)
    for kernel in local.layout.held:
        prior = knowing_strength(prior, local.layout, kernel, local.point.coordinates)
    weighed = weigh_priors(information, prior)
    released = Gaussian.of(information, weighed.prior.factor)
    posterior = released.given(local.layout.ceilings_of_coefficients, local.point.coordinates)
    # A module that cannot follow the approximation to its best fit, such as a short series, gets no credit for that.
    not_reached = information.loss(local.point.coordinates) - information.loss(posterior.mode)
    return local.point.log_evidence(weighed, not_reached)


def _with_equal_probabilities(prior: Prior) -> Prior:
    """Every shape on offer is equally probable. The search's handicaps are no belief about the function."""
    offered = [
        replace(candidates, log_prior=torch.full_like(candidates.log_prior, -math.log(len(candidates.log_prior))))
        for candidates in prior.candidates
    ]
    return replace(prior, candidates=offered)
