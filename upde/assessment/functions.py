"""The functions of a fit, with their bands and verdicts."""

from dataclasses import replace

import torch
from torch import Tensor

from upde.assessment.bands import band
from upde.assessment.curves import Reporter, Sample
from upde.assessment.result import Estimate, Modes
from upde.assessment.verdict import Limitations, judge, measure_modes
from upde.bayes.evidence import marginal
from upde.bayes.posterior import Posterior
from upde.models import Model
from upde.parameters.unknowns import FreeFunction, LearnedFunction
from upde.terms import Function, Kernel, Response

SPREAD_RANK, SPREAD_STRIDE = 40, 3
"""The posterior's principal directions that are kept: the rest hardly add to a band. They come from every third
draw, a stride that meets each of the priors, which the draws take in turn.
"""


def estimate_functions(
    reporter: Reporter,
    fitted: Model,
    estimate: Sample,
    draws: Sample | None,
    posterior: Posterior | None,
    limits: Limitations,
) -> dict[str, Estimate]:
    """Every function of the model. The learned ones get bands and verdicts if there is a posterior."""
    functions = {name: term for name, term in reporter.model.terms.items() if isinstance(term, Function)}
    estimates = {name: _plain(reporter, name, term, fitted, estimate) for name, term in functions.items()}
    if draws is None or posterior is None:
        return estimates
    for name, spread in _spreads(reporter, draws).items():
        ends = band(estimate.curves[name][0], draws.curves[name]).cpu().numpy()
        modes = _modes(reporter.functions[name], estimate, draws, posterior)
        verdict, reason = judge(estimates[name], ends, modes, limits)
        estimates[name] = replace(
            estimates[name],
            lower=ends[0],
            upper=ends[1],
            verdict=verdict,
            reason=reason,
            modes=modes,
            spread=spread.cpu().numpy(),
        )
    return estimates


def _plain(reporter: Reporter, name: str, term: Function, fitted: Model, estimate: Sample) -> Estimate:
    fine, scalar = reporter.fine, fitted.amplitudes.get(name)
    strength = 1.0 if scalar is None else float(fitted.terms[scalar].tabulate(fine))
    if term.learned:
        effective = estimate.curves[name][0]
        values = -reporter.depth(name, effective) / (strength or 1) if isinstance(term, Kernel) else effective
    else:
        values = term.sample(fine).flatten()
        effective = strength * term.centre(values)
    support = term.support(fine)
    return Estimate(
        label=name if scalar is None else f"{'κ' if scalar == 'kappa' else scalar}{name}",
        learned=term.learned,
        axis="offset" if isinstance(term, Kernel) else "state" if isinstance(term, Response) else "position",
        shape=support.shape,
        x=support.nodes.flatten(0, -2).squeeze(-1).cpu().numpy(),
        values=values.cpu().numpy(),
        effective=effective.cpu().numpy(),
    )


def _spreads(reporter: Reporter, draws: Sample) -> dict[str, Tensor]:
    """Each learned function's share of the joint principal directions, on the fit's grid."""
    if not reporter.functions:
        return {}
    tables = reporter.layout.tables(draws.values[::SPREAD_STRIDE])
    flat = [function.term.centre(tables[name].flatten(1)) for name, function in reporter.functions.items()]
    joint = torch.cat(flat, dim=1)
    _, singular, directions = torch.linalg.svd((joint - joint.mean(0)) / len(joint) ** 0.5, full_matrices=False)
    spreads = (singular[:, None] * directions)[:SPREAD_RANK].split([table.shape[1] for table in flat], dim=1)
    return dict(zip(reporter.functions, spreads, strict=True))


def _modes(function: LearnedFunction, estimate: Sample, draws: Sample, posterior: Posterior) -> Modes | None:
    """A family's Fourier modes follow from its parameters, so the data need not see them one by one."""
    if not isinstance(function, FreeFunction):
        return None
    layout, mode = posterior.layout, posterior.modes[0]
    information = marginal(mode.information, mode.prior, layout.unknowns.index(function))[0]
    values, drawn = (layout.split(sample.values)[function.name] for sample in (estimate, draws))
    return measure_modes(function, information, values, drawn)
