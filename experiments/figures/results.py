"""Open runs, state claims about them, and save a figure. The criteria here were fixed from the captions."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import yaml

import upde

EXACT = {"tri": 0.02, "exp": 0.02, "tophat": 0.15, "mixed": 0.15}
SMOOTH = 0.01
"""The error below which exact data have recovered a function: by kernel with kinks or jumps, and for any other."""

FOLLOWS = 0.1
"""The error below which a fitted curve follows the true one in a plot."""

FOLLOWS_JUMP = 0.3
AGREE = 0.05
"""An ensemble has collapsed if each member is this close to the best one."""

ENOUGH_STARTS = 10


@dataclass(frozen=True)
class Run:
    """A fit, and the settings that it was made with."""

    fit: upde.Fit
    settings: dict[str, Any]

    def model_at(self, kappa: float) -> upde.AggregationDiffusion:
        """The true model at some κ."""
        W, V = ({k: v for k, v in self.settings["truth"][key].items() if v is not None} for key in "WV")
        kernel, potential = upde.Kernel(W.pop("name"), **W), upde.Potential(V.pop("name"), **V)
        return upde.AggregationDiffusion(self.fit.grid, W=kernel, V=potential, kappa=kappa)

    @property
    def kappa(self) -> float:
        """The true κ; the mean, where the profiles differ."""
        return float(np.mean(self.settings["data"]["kappa"] or self.settings["truth"]["kappa"]))

    @cached_property
    def truth(self) -> upde.AggregationDiffusion:
        return self.model_at(self.kappa)

    @cached_property
    def true(self) -> dict[str, np.ndarray]:
        return self.fit.true_functions(self.truth)

    @cached_property
    def errors(self) -> dict[str, float]:
        return self.fit.errors(self.truth)

    @property
    def error(self) -> float:
        """The largest of the learned functions' errors."""
        return max(self.errors.values())

    @property
    def limit(self) -> float:
        """The error that counts as recovery, for this kernel and these data."""
        name = self.settings["truth"]["W"]["name"]
        if self.settings["data"]["noise"]:
            return FOLLOWS_JUMP if name in ("tophat", "mixed") else FOLLOWS
        return EXACT.get(name, SMOOTH)

    @property
    def recovered(self) -> bool:
        return self.error < self.limit

    @cached_property
    def comparison(self) -> Any:
        return upde.compare(self.fit)

    def start_errors(self, name: str, *, traced: bool = False) -> np.ndarray:
        """Each start's error: at the end, or at each recorded step."""
        curves = (self.fit.ensemble.trace_curves if traced else self.fit.ensemble.curves)[name]
        true = self.true[name][:: len(self.true[name]) // curves.shape[-1]]
        return np.std(curves - true, axis=-1) / true.std()

    def spread(self, factor: float) -> float:
        """The largest relative distance from the best start, among those within `factor` of its loss or as good."""
        record = self.fit.ensemble
        chosen = self.fit.best_starts(factor)
        return max(
            float((np.std(c[chosen] - c[record.best], axis=1) / c[record.best].std()).max())
            for c in record.curves.values()
        )


def percent(*values: float) -> str:
    """Shares, to two digits."""
    return ", ".join(f"{float(f'{100 * value:.2g}'):g}%" for value in values)


@dataclass
class Results:
    """Gives a figure its runs, and collects its claims."""

    figure: str
    folder: Path
    claims: list[dict[str, Any]] = field(default_factory=list)

    def cases(self, experiment: str) -> dict[str, Run]:
        """An experiment's cases by name. A lone case's name is empty."""
        cases = yaml.safe_load((self.folder / experiment / "config.yaml").read_text(encoding="utf-8"))["cases"]
        return {name: Run(upde.load(self.folder / experiment / name), settings) for name, settings in cases.items()}

    def one(self, experiment: str) -> Run:
        return self.cases(experiment)[""]

    def claim(self, claim: str, paper: str, measured: str, holds: object, starts: int | Sequence[Run]) -> None:
        """`starts` is how many starts the claim rests on, or the runs whose whole ensembles it does."""
        count = starts if isinstance(starts, int) else min(len(run.fit.ensemble) for run in starts)
        verdict = bool(holds) if count >= ENOUGH_STARTS else None
        self.claims.append(
            {"figure": self.figure, "claim": claim, "paper": paper, "measured": measured, "holds": verdict}
        )

    def recovery(self, what: str, runs: Sequence[Run], *, expected: bool = True, paper: str | None = None) -> None:
        """Claim that these runs recover their functions, or that none does."""
        limits = percent(
            *(
                dict.fromkeys(run.limit for run in runs)
                if len({r.limit for r in runs}) == 1
                else [r.limit for r in runs]
            )
        )
        holds = all(run.recovered == expected for run in runs)
        claim = f"{what}: error {'under' if expected else 'over'} {limits}"
        self.claim(
            claim, paper or ("recovered" if expected else "fails"), percent(*(run.error for run in runs)), holds, runs
        )

    def regeneration(self, what: str, runs: Sequence[Run], *, expected: bool = True, paper: str | None = None) -> None:
        """Claim that the fitted models have every observed state, or that each lacks one."""
        counts = [(len(run.fit.data) - len(run.comparison.missing), len(run.fit.data)) for run in runs]
        holds = all((found == total) == expected for found, total in counts)
        claim = f"{what}: the fitted model {'has every' if expected else 'lacks an'} observed state"
        self.claim(
            claim, paper or ("all" if expected else "not all"), ", ".join(f"{a} of {b}" for a, b in counts), holds, runs
        )

    def collapse(self, what: str, runs: Sequence[Run], factor: float, *, expected: bool = True) -> None:
        """Claim that the starts that an ensemble plot shows agree, or that they do not."""
        counts, spreads = [len(run.fit.best_starts(factor)) for run in runs], [run.spread(factor) for run in runs]
        self.claim(
            f"{what}: the best starts (factor {factor:g}) differ by {'under' if expected else 'over'} {percent(AGREE)}",
            "they agree" if expected else "they differ",
            ", ".join(f"{percent(spread)} ({count} starts)" for spread, count in zip(spreads, counts, strict=True)),
            all((spread < AGREE) == expected for spread in spreads),
            min(counts),
        )


def draw(name: str, module: str, runs: Path, out: Path) -> list[dict[str, Any]]:
    """Save one figure as PNG and PDF, and return its claims."""
    results = Results(name, runs)
    out.mkdir(parents=True, exist_ok=True)
    with mpl.rc_context(upde.plot.STYLE), warnings.catch_warnings(action="ignore", category=upde.AccuracyWarning):
        figure = getattr(import_module(f"experiments.figures.{module}"), name)(results)
        for kind in ("png", "pdf"):
            figure.savefig(out / f"{name}.{kind}", dpi=130)
    return results.claims
