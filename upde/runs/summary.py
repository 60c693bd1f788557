"""summary.json."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from upde.analysis.states import States
from upde.assessment.result import Fit
from upde.models import Model
from upde.runs.files import write_json
from upde.runs.records import FORMAT

_KEYS = (
    *("cases", "interaction", "onset", "onset_interval", "contrasts", "rivals"),
    *(
        "method",
        "objective",
        "loss",
        "log_evidence",
        "kappa",
        "kappa_interval",
        "D",
        "D_interval",
        "verdict",
        "fit_test",
    ),
    *("error_W", "error_V", "fit_cpu_seconds", "states", "special_points"),
)
"""Every summary has these, if only as null."""


def write_summary(folder: Path, entries: dict[str, Any]) -> None:
    """summary.json, which is written last and so marks a finished run."""
    write_json(folder / "summary.json", {"format": FORMAT} | dict.fromkeys(_KEYS) | entries)


def fit_summary(fit: Fit, truth: Model | None) -> dict[str, Any]:
    """A fit's entries of the summary."""
    entries: dict[str, Any] = {}
    for name, number in fit.scalars.items():
        if number.learned or name != fit.model.rate or fit.data.moving:
            entries |= {name: number.value, f"{name}_interval": number.interval}
        if number.per_condition:
            conditions = number.per_condition.items()
            entries[f"{name}_per_condition"] = {c: {"value": v[0], "interval": v[1:]} for c, v in conditions}
    entries |= {f"error_{name}": error for name, error in ({} if truth is None else fit.errors(truth)).items()}
    test = fit.test and {key: value for key, value in asdict(fit.test).items() if key != "reason"}
    if len(fit.interactions) > 1:
        entries["interactions"] = {name: asdict(finding) for name, finding in fit.interactions.items()}
    return entries | {
        "interaction": fit.interaction and asdict(fit.interaction),
        "onset": fit.onset,
        "onset_interval": fit.onset_interval,
        "contrasts": [asdict(contrast) for contrast in fit.contrasts],
        "flaws": {name: asdict(flaw) for name, flaw in fit.flaws.items()},
        "rivals": [asdict(rival) for rival in fit.rivals],
        "differing": fit.differing,
        "log_evidence": fit.log_evidence,
        "measurements": fit.data.measurements(),
        "method": fit.method,
        "objective": fit.objective,
        "loss": fit.loss,
        "verdict": fit.verdict,
        "fit_test": test,
        "fit_cpu_seconds": fit.cpu_seconds,
        "statements": fit.statements(),
    }


def states_summary(states: States) -> list[dict[str, Any]]:
    """Each state's entry of the summary."""
    keys = ("free_energy", "distance", "height", "unstable", "degenerate")
    return [{key: getattr(states, key)[i].item() for key in keys} for i in range(len(states))]
