"""A fit in plain words."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

from upde.assessment.answers import NONE_DETECTED, Contrast, Interaction, most_telling
from upde.assessment.text.quantities import measured, rounded, symbol, unit_of
from upde.parameters.conditions import LISTED

if TYPE_CHECKING:
    from upde.assessment.result import Fit

Item = TypeVar("Item")

_KINDS = {"attraction": "attraction", "repulsion": "repulsion", "mixed": "both attraction and repulsion (mixed)"}


def answer(fit: "Fit") -> list[str]:
    """The finding and the contrasts. Only a failed fit test comes before them."""
    lines = []
    if fit.test and (fit.rejected or fit.test.rough):
        outcome = "does not explain the data" if fit.rejected else "describes the data only roughly"
        lines.append(f"The model {outcome}: {fit.test.reason}")
    for name, interaction in fit.interactions.items():
        lines += _finding(fit, name, interaction)
    lines += _extremes(fit)
    lines += [line for name in fit.verdict for line in _course(fit, name)]
    lines += [_difference(fit, name, reason) for name, reason in fit.differing.items()]
    lines += [_contrast(fit, contrast) for contrast in most_telling(fit.contrasts, LISTED)]
    if (count := len({contrast.condition for contrast in fit.contrasts})) > LISTED:
        lines.append(
            f"These are the {LISTED} of {count} conditions that changed most, and other lists stop after {LISTED}. "
            "contrasts.csv and summary.json have all. Of contrasts without an effect, one in twenty shows a change."
        )
    return lines


def support(fit: "Fit") -> list[str]:
    """The verdicts, the numbers and the fit test."""
    lines = [line for name in fit.verdict for line in _verdicts(fit, name)]
    told = [name for name, number in fit.scalars.items() if number.learned and not _is_idle(fit, name)]
    lines += [line for name in told for line in _numbers(fit, name)]
    lines += [_held(fit, name) for name in fit.scalars if _is_held(fit, name)]
    if fit.test and not (fit.rejected or fit.test.rough):
        outcome = "passes" if fit.test.reason else "finds nothing amiss"
        lines.append(f"The fit test {outcome} (p = {fit.test.p_value:.2g}). {fit.test.reason}".strip())
    return lines


def _is_held(fit: "Fit", name: str) -> bool:
    """Whether this scalar is the known strength of a learned kernel."""
    return not fit.scalars[name].learned and any(fit.functions[kernel].learned for kernel in sources(fit, name))


def _held(fit: "Fit", name: str) -> str:
    values = fit.scalars[name].per_profile
    least, greatest = f"{min(values):.6g}", f"{max(values):.6g}"
    described = least if least == greatest else f"each profile's value, from {least} to {greatest}"
    return f"{symbol(name)} is held at {described}, as given."


def _is_idle(fit: "Fit", name: str) -> bool:
    """Where the equation for the density does not describe the individuals, a learned kernel's κ means nothing."""
    beyond = fit.pair is not None and fit.interaction is not None and fit.interaction.instability is None
    return name == "kappa" and beyond and "W" in fit.verdict


def flaws(fit: "Fit") -> list[str]:
    """The flaws of the measurement that were allowed for."""
    return [flaw.description for flaw in fit.flaws.values()]


def _course(fit: "Fit", name: str) -> Iterator[str]:
    """A free function of the state, at the two ends of what the data cover. A family's parameters say more."""
    estimate = fit.functions[name]
    if any(scalar.startswith(f"{name}.") for scalar in fit.scalars) or estimate.covered is None:
        return
    copies = {f"{name} under {condition}": copy for condition, copy in _listed(estimate.per_condition)}
    for title, law in (copies or {name: estimate}).items():
        if law.lower is not None and law.upper is not None and law.judged.sum() > 1:
            first, last = (
                f"{measured(law.values[i], (law.lower[i], law.upper[i]), law.unit)} "
                f"at {law.argument} = {rounded(law.x[i])}"
                for i in law.judged.nonzero()[0][[0, -1]]
            )
            yield f"{title} goes from {first} to {last}.{caveat(fit, [name])}"


def _verdicts(fit: "Fit", name: str) -> list[str]:
    estimate = fit.functions[name]
    copies = {f"{name} under {condition}": copy for condition, copy in _listed(estimate.per_condition)}
    return [
        f"{title} is {copy.verdict}: {copy.reason}"
        for title, copy in (copies or {name: estimate}).items()
        if copy.verdict
    ]


def _numbers(fit: "Fit", name: str) -> Iterator[str]:
    number = fit.scalars[name]
    levels = {condition: (value, (low, high)) for condition, (value, low, high) in _listed(number.per_condition)}
    for condition, (value, interval) in levels.items() or [("", (number.value, number.interval))]:
        unknown = _unidentified(fit, sources(fit, name), [condition])
        note = f", which is no more reliable than {unknown[0]}." if unknown else ""
        title = f"{symbol(name)} under {condition}" if condition else symbol(name)
        yield f"{title} = {measured(value, interval, number.unit)}{note}"


def _unidentified(fit: "Fit", functions: Sequence[str], conditions: Sequence[str]) -> list[str]:
    """A function with a copy for each condition counts under these, or with none named, under any."""

    def verdicts(name: str) -> list[str | None]:
        copies = fit.functions[name].per_condition
        return [copies[condition].verdict for condition in conditions if condition in copies] or [fit.verdict.get(name)]

    return [name for name in functions if "unidentified" in verdicts(name)]


def _listed(by_condition: Mapping[str, Item]) -> Sequence[tuple[str, Item]]:
    return list(by_condition.items())[:LISTED]


def caveat(fit: "Fit", functions: Sequence[str], conditions: Sequence[str] = ()) -> str:
    """A sentence, with a space before it, on what undermines a number that rests on these functions; or nothing."""
    if fit.rejected:
        return " This rests on a model that does not explain the data."
    if fit.differing:
        return f" This assumes one {symbol(next(iter(fit.differing)))} for all conditions, which the data contradict."
    if unknown := _unidentified(fit, functions, conditions):
        return f" This rests on {' and '.join(unknown)}, which the data leave unidentified."
    return " This rests on a rough model." if fit.test and fit.test.rough else ""


def whose_model(fit: "Fit", given: Sequence[str] = ()) -> str:
    """What `fit.model` is where the conditions differ in terms that are not `given`; or nothing."""
    functions = [name for name in fit.varying if name in fit.functions]
    owned = {name for name in fit.varying for source in sources(fit, name) if source in functions}
    means = [symbol(name) for name in fit.varying if name not in (*owned, *given)]
    parts = [f"the mean {' and '.join(means)} of all conditions"] if means else []
    parts += [f"the {' and '.join(functions)} of {fit.conditions.names[0]}"] if functions else []
    return f"This is for {', and '.join(parts)}." if parts else ""


def sources(fit: "Fit", name: str) -> list[str]:
    """The functions on which a quantity rests: the one that it is or belongs to, or the kernel that it scales."""
    stem = name.partition(".")[0]
    return [
        function
        for function, estimate in fit.functions.items()
        if function == stem or estimate.label == symbol(name) + function
    ]


def _finding(fit: "Fit", name: str, found: Interaction) -> Iterator[str]:
    """Depth and onset are given for each condition where those differ, and never for their mean."""
    title = "Interaction" if len(fit.interactions) == 1 else f"Interaction {name}"

    def note(finding: Interaction, *conditions: str) -> str:
        if not finding.detected:
            return caveat(fit, [])
        return f"{caveat(fit, [name], conditions)} {found.caveat}".rstrip()

    if fit.functions[name].per_condition:
        for condition, local in _listed(found.per_condition):
            yield f"{title} under {condition}: {_what(fit, name, local)}{_onset(local)}{note(local, condition)}"
    elif found.per_condition and found.detected:
        yield f"{title}: {_KINDS[found.kind]}, up to a distance of {_reach(fit, name, found)}.{note(found)}"
        for condition, local in _listed(found.per_condition):
            depth = (
                f"{NONE_DETECTED}. {_limit(fit, local)}"
                if local.reach is None
                else f"its depth is {_depth(fit, local)}."
            )
            yield f"Under {condition}, {depth}{_onset(local)}{caveat(fit, [])}"
    elif found.per_condition:
        weakest_limit = max(found.per_condition.values(), key=lambda finding: finding.depth_interval[1])
        yield f"{title}: {NONE_DETECTED} under any condition. {_limit(fit, weakest_limit)}{note(found)}"
    else:
        yield f"{title}: {_what(fit, name, found)}{_onset(found)}{note(found)}"


def _what(fit: "Fit", name: str, found: Interaction) -> str:
    if not found.detected:
        return f"{NONE_DETECTED}. {_limit(fit, found)}"
    return (
        f"{_KINDS[found.kind]}, up to a distance of {_reach(fit, name, found)}, with a depth of {_depth(fit, found)}."
    )


def _reach(fit: "Fit", name: str, found: Interaction) -> str:
    reach = found.reach or 0.0
    unit = unit_of(fit.data, length=1)
    return measured(reach, found.reach_interval, unit) if name in fit.verdict else f"{rounded(reach)} {unit}".strip()


def _unit_of_depth(fit: "Fit") -> tuple[float, str]:
    """A depth is that of all individuals together. Where only single ones were seen, it is given for one pair."""
    return (1.0, "") if fit.pair is None or fit.fitted is not None else (fit.pair.count, "kT for one pair")


def _depth(fit: "Fit", found: Interaction) -> str:
    (size, unit) = _unit_of_depth(fit)
    (low, high) = found.depth_interval
    return measured(found.depth / size, (low / size, high / size), unit)


def _limit(fit: "Fit", found: Interaction) -> str:
    if math.isinf(limit := found.depth_interval[1]):
        return "These data could not show one, so they set no upper limit."
    size, unit = _unit_of_depth(fit)
    return f"If there is one, its depth is under {f'{rounded(limit / size)} {unit}'.strip()} (95% upper limit)."


def _extremes(fit: "Fit") -> Iterator[str]:
    """Where the pair potential is clearly highest and lowest, among the distances that were seen."""
    if (pair := fit.pair) is None or pair.per_condition or fit.interaction is None or fit.interaction.reach is None:
        return
    seen = (pair.r >= pair.closest).nonzero()[0]
    parts = []
    for sign, word in ((1, "highest"), (-1, "lowest")):
        place = seen[(sign * pair.U[seen]).argmax()]
        if min(sign * pair.lower[place], sign * pair.upper[place]) > 0:
            value = measured(pair.U[place], (pair.lower[place], pair.upper[place]), "kT")
            distance = f"{rounded(pair.r[place])} {unit_of(fit.data, length=1)}".strip()
            at_the_edge = " (the shortest seen)" if place == seen[0] else ""
            parts.append(f"{word} at a distance of {distance}{at_the_edge}, with {value}")
    if parts:
        yield f"Where pairs were seen, their potential is {', and '.join(parts)}.{caveat(fit, ['W'])}"


def _onset(found: Interaction) -> str:
    if found.instability is None or found.instability_interval is None:
        return ""
    low, high = found.instability_interval
    if low > 1:
        where = "The population is above the onset of patterns, so an even spread would break up"
    elif high < 1:
        where = "The population is below the onset of patterns, so an even spread would not break up"
    else:
        where = "The data cannot tell if the population is above or below the onset of patterns"
    if low <= 0 or not found.detected:
        return f" {where}."
    return f" {where}: it interacts {measured(found.instability, (low, high), 'times as strongly as that takes')}."


def _difference(fit: "Fit", name: str, reason: str) -> str:
    key = f"{name}.per_condition=true" if name in fit.functions else f"{name}=per_condition"
    return (
        f"{symbol(name)} is held common, but plainly differs between the conditions ({reason}). Fit again with {key}."
    )


def subject(fit: "Fit", name: str) -> str:
    """What a contrast compares, in words."""
    if name in fit.scalars and (meaning := fit.scalars[name].meaning):
        return f"{meaning} ({symbol(name)})"
    if name not in fit.scalars and name not in fit.functions:
        kernel, _, measure = name.rpartition(".")
        return f"the {measure} of {kernel}"
    return symbol(name)


def contrast_caveat(fit: "Fit", contrast: Contrast) -> str:
    """The `caveat` on one contrast."""
    return caveat(fit, sources(fit, contrast.name), [contrast.reference, contrast.condition])


def _contrast(fit: "Fit", contrast: Contrast) -> str:
    what = subject(fit, contrast.name)
    ratio = measured(contrast.ratio, contrast.interval, f"times that under {contrast.reference}")
    note = contrast_caveat(fit, contrast)
    outcome = f"{what} {'seems to have' if note else 'has'} changed"
    if not contrast.changed:
        outcome = f"no change is detected in {what}"
    elif contrast.name not in fit.functions:
        outcome += f", and is {'higher' if contrast.ratio > 1 else 'lower'}"
    measure = "its size" if contrast.name in fit.functions else "it"
    return f"Under {contrast.condition}, {outcome}: {measure} is {ratio}.{note}"
