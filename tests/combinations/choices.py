"""The documented choices of a fit, and a few cases in which every two of them meet."""

import random
from itertools import combinations, product

INDIVIDUALS = ("positions", "tracks")
SERIES = ("series", "counted series")
LAWS = ("diffusion", "growth", "mobility")

CHOICES = {
    "kind": {name: [] for name in ("exact", "density", "counts", "samples", *SERIES, *INDIVIDUALS)},
    "dims": {1: [], 2: []},
    "boundary": {name: [f"grid.boundary={name}"] for name in ("periodic", "walls", "open")},
    "equation": {name: [f"equation={name}"] for name in ("aggregation", "population")},
    "W": {
        "zero": ["W=zero"],
        "known": ["W=gaussian", "W.w=1"],
        "family": ["W=gaussian", "W.w=learn"],
        "network": ["W=mlp", "W.width=6"],
        "series": ["W=fourier", "W.modes=3"],
    },
    "V": {
        "open": [],
        "zero": ["V=zero"],
        "known": ["V=plateau", "V.a=0.5", "V.n=0.5"],
        "family": ["V=plateau", "V.a=learn", "V.n=0.5"],
        "network": ["V=mlp", "V.width=6"],
    },
    "diffusion": {
        "default": [],
        "known": ["diffusion=constant", "diffusion.value=0.3"],
        "family": ["diffusion=power"],
    },
    "growth": {"default": [], "known": ["growth=zero"], "family": ["growth=logistic"]},
    "mobility": {"default": [], "family": ["mobility=saturating"]},
    "kappa": {
        "open": [],
        "learn": ["kappa=learn"],
        "number": ["kappa=2"],
        "from data": ["kappa=known", "data.kappa=2"],
        "per condition": ["kappa=per_condition"],
    },
    "method": {
        "auto": [],
        "gp": ["method=gp"],
        "multistart": ["method=multistart"],
        "paper": ["optimizer=paper", "optimizer.adam_steps=20", "optimizer.lbfgs_steps=5"],
    },
    "noise": {"default": [], "student": ["data.noise_model=student"]},
    "light": {"default": [], "learned": ["data.light=learn"]},
    "conditions": {1: [], 2: ["data.condition=drug"]},
    "suits": {True: [], False: []},
}
"""For each choice, its values with the words that select them. The data follow the choices that have no words."""


def is_excluded(case):
    """Whether the docs rule out some of these choices together. A case may be incomplete."""

    def has(choice, *values):
        return case.get(choice) in values

    def has_other(choice, *values):
        return choice in case and case[choice] not in values

    return (
        (has("boundary", "open") and has_other("kind", *INDIVIDUALS))
        or (has("equation", "population") and has_other("kind", *SERIES))
        or (has("equation", "aggregation") and any(has_other(law, "default") for law in LAWS))
        or (has("W", "zero") and (has_other("kappa", "open", "learn") or has_other("mobility", "default")))
        or (has("kappa", "from data") and (has("kind", *INDIVIDUALS) or has("boundary", "open")))
        or (has("noise", "student") and (has_other("kind", "exact", "density", "series") or has("boundary", "open")))
        or (has("light", "learned") and (has("kind", *INDIVIDUALS) or has("boundary", "open")))
        or (has("kappa", "per condition") and has("conditions", 1))
        or (has("method", "gp") and has_other("W", "network", "series") and has_other("V", "network"))
    )


def pairs_of(case):
    return {frozenset(pair) for pair in combinations(case.items(), 2)}


def _random_case(generator, given, tries=50):
    """A case with the `given` choices that is not excluded, or None if there seems to be none."""
    for _ in range(tries):
        case = dict(given)
        for choice in generator.sample(list(CHOICES), len(CHOICES)):
            allowed = [value for value in CHOICES[choice] if not is_excluded(case | {choice: value})]
            if not allowed:
                break
            case.setdefault(choice, generator.choice(allowed))
        else:
            if not is_excluded(case):
                return {choice: case[choice] for choice in CHOICES}
    return None


def all_pairs():
    return [
        {first: a, second: b}
        for first, second in combinations(CHOICES, 2)
        for a, b in product(CHOICES[first], CHOICES[second])
    ]


def covering_cases(seed, candidates=20):
    """Cases that hold every pair of choices that the docs allow. Each is the candidate with the most new pairs."""
    generator, cases, covered = random.Random(seed), [], set()
    pairs = [pair for pair in all_pairs() if not is_excluded(pair)]
    for pair in pairs:
        if pairs_of(pair) <= covered or _random_case(generator, pair) is None:
            continue
        offered = filter(None, (_random_case(generator, pair) for _ in range(candidates)))
        cases.append(max(offered, key=lambda case: len(pairs_of(case) - covered)))
        covered |= pairs_of(cases[-1])
    return cases


def words_of(case):
    return [word for choice, value in case.items() for word in CHOICES[choice][value]]
