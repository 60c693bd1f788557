"""A fit in a sentence or two, without numbers."""

from upde.assessment.answers import CLUSTERING, NONE_DETECTED, UNDECIDED
from upde.assessment.result import Fit
from upde.assessment.text.caveats import caveat, is_in_doubt
from upde.assessment.text.quantities import symbol
from upde.assessment.text.statements import subject, told_contrasts

_FINDINGS = {
    "attraction": "The individuals attract each other.",
    "repulsion": "The individuals repel each other.",
    "mixed": "The individuals both attract and repel each other.",
    CLUSTERING: "The individuals cluster.",
    UNDECIDED: "The data do not decide whether the individuals interact.",
    NONE_DETECTED: "No interaction is detected.",
}
_VERDICTS = {
    "identified": "The data determine {}.",
    "partial": "The data determine {} only in part.",
    "unidentified": "The data do not determine {}.",
    None: "There is no verdict on {}, as noise biases this fit.",
}
MAX_CHANGES = 3
"""With more, only their conditions are named, or counted."""


def headline(fit: Fit) -> str:
    """Only what needs no caveat is stated. The rest is left to the sentences below it."""
    if fit.rejected:
        return "The model does not explain these data."
    if fit.differing:
        return f"The conditions differ in {' and '.join(map(symbol, fit.differing))}, which this fit holds common."
    numbers = ", ".join(symbol(name) for name, number in fit.scalars.items() if number.learned)
    rough = ["The model describes these data only roughly."] if fit.test and fit.test.rough else []
    return " ".join([*rough, *_finding(fit), *_changes(fit), *_verdicts(fit)]) or f"Estimates of {numbers}"


def _finding(fit: Fit) -> list[str]:
    """A finding needs one kind under all conditions, and no caveat."""
    if len(fit.interactions) != 1:
        return []
    ((name, found),) = fit.interactions.items()
    kinds = (
        {finding.kind for finding in found.per_condition.values()}
        if fit.functions[name].per_condition
        else {found.kind}
    )
    if kinds == {NONE_DETECTED}:
        return [_FINDINGS[NONE_DETECTED]] if found.depth_interval[1] < float("inf") else []
    if kinds in ({CLUSTERING}, {UNDECIDED}):  # These claim no more than their caveats allow.
        return [_FINDINGS[found.kind]]
    return [_FINDINGS[found.kind]] if len(kinds) == 1 and not found.caveat and not caveat(fit, [name]) else []


def _changes(fit: Fit) -> list[str]:
    tested = [contrast for contrast in told_contrasts(fit) if contrast.changed is not None]
    sound = [contrast for contrast in tested if not is_in_doubt(fit, contrast)]
    changed = [contrast for contrast in sound if contrast.changed]
    if not changed:
        unchanged = sound and not any(contrast.changed for contrast in tested)
        return ["No change between the conditions is detected."] if unchanged else []
    if len(changed) > MAX_CHANGES:
        names = list(dict.fromkeys(contrast.condition for contrast in changed))
        which = f"Under {names[0]}, the fit differs" if len(names) == 1 else f"{len(names)} conditions differ"
        return [f"{which} from {changed[0].reference}."]
    return [
        f"Under {contrast.condition}, {subject(fit, contrast.name)} is "
        f"{'different' if contrast.name in fit.functions else 'higher' if contrast.ratio > 1 else 'lower'}."
        for contrast in changed
    ]


def _verdicts(fit: Fit) -> list[str]:
    """That no interaction is detected, or decided, says all about its kernel."""
    told = list(fit.interactions) if _finding(fit) in ([_FINDINGS[NONE_DETECTED]], [_FINDINGS[UNDECIDED]]) else []
    return [_VERDICTS[verdict].format(name) for name, verdict in fit.verdict.items() if name not in told]
