"""Open a figure's runs, state claims about them, and save the figure."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import matplotlib as mpl
import yaml

import upde
from experiments.figures.criteria import AGREE, ENOUGH_SHOWN, ENOUGH_STARTS
from experiments.figures.run import Run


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

    def claim(self, claim: str, paper: str, measured: str, holds: object, runs: Sequence[Run]) -> None:
        """Record a claim about some runs. `holds` is None where they cannot decide it.

        It counts for or against the paper only if all of them used the paper's method.
        """
        decided = holds is not None and min(len(run.fit.ensemble) for run in runs) >= ENOUGH_STARTS
        counts = all(run.by_the_papers_method for run in runs)
        self.claims.append(
            {
                "figure": self.figure,
                "claim": claim,
                "paper": paper if counts else "not tried",
                "measured": measured,
                "holds": bool(holds) if decided else None,
                "counts": counts,
            }
        )

    def recovery(self, what: str, runs: Sequence[Run], *, limit: float | None = None, expected: bool = True) -> None:
        """Claim that every run's error is under the `limit`, or that none is. The default is each run's own."""
        limits = [limit or run.limit for run in runs]
        stated = percent(*limits) if len(set(limits)) > 1 else percent(limits[0])
        self.claim(
            f"{what}: error {'under' if expected else 'over'} {stated}",
            "recovered" if expected else "fails",
            percent(*(run.error for run in runs)),
            all((run.error < highest) == expected for run, highest in zip(runs, limits, strict=True)),
            runs,
        )

    def regeneration(self, what: str, runs: Sequence[Run], *, expected: bool = True) -> None:
        """Claim that the fitted models have every observed state, or that each lacks one."""
        counts = [(len(run.fit.data) - len(run.comparison.missing), len(run.fit.data)) for run in runs]
        self.claim(
            f"{what}: the fitted model {'has every' if expected else 'lacks an'} observed state",
            "all" if expected else "not all",
            ", ".join(f"{found} of {total}" for found, total in counts),
            all((found == total) == expected for found, total in counts),
            runs,
        )

    def collapse(self, what: str, runs: Sequence[Run], factor: float, *, expected: bool = True) -> None:
        """Claim that the starts that an ensemble plot shows agree, or that they do not.

        A plot of very few starts can show that they differ, but not that they agree.
        """
        counts = [len(run.fit.best_starts(factor)) for run in runs]
        spreads = [run.spread(factor) for run in runs]
        outcomes = [
            None if spread < AGREE and count < ENOUGH_SHOWN else (spread < AGREE) == expected
            for spread, count in zip(spreads, counts, strict=True)
        ]
        self.claim(
            f"{what}: the best starts (factor {factor:g}) differ by {'under' if expected else 'over'} {percent(AGREE)}",
            "they agree" if expected else "they differ",
            ", ".join(f"{percent(spread)} ({count} shown)" for spread, count in zip(spreads, counts, strict=True)),
            False if False in outcomes else None if None in outcomes else True,
            runs,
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
