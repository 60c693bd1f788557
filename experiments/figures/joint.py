"""W, V and κ together: Figure 5, and S17 to S19."""

import numpy as np
from matplotlib.figure import Figure

from experiments.figures import criteria, panels
from experiments.figures.panels import sheet, title
from experiments.figures.results import Results, percent
from experiments.figures.run import Run


def _kappa_claim(results: Results, runs: list[Run], paper: str, limit: float) -> None:
    errors = [abs(run.fit.scalars["kappa"].value / run.kappa - 1) for run in runs]
    measured = f"{', '.join(f'{run.fit.kappa:.3f}' for run in runs)} ({percent(*errors)} off)"
    results.claim(f"κ is within {percent(limit)}", paper, measured, max(errors) < limit, runs)


def fig5(results: Results) -> Figure:
    run, (figure, axes) = results.one("figS17_ensemble"), sheet(1, 3, 3.8, 3.1)
    panels.function(axes[0, 0], run, "A", f"κ = {run.fit.kappa:.4f} (true: {run.kappa:g})")
    panels.function(axes[0, 1], run, "B", name="V")
    panels.states(axes[0, 2], run, "C")
    results.recovery("W and V from three exact states", [run])
    _kappa_claim(results, [run], "4.87", criteria.KAPPA_FOUND)
    results.regeneration("Joint fit", [run])
    return figure


def figS17(results: Results) -> Figure:
    run, (figure, axes) = results.one("figS17_ensemble"), sheet(1, 3, 3.9, 3.1)
    panels.ensemble(axes[0, 0], run, "A", "", 3)
    panels.ensemble(axes[0, 1], run, "B", "", 3, "V")
    record, ax = run.fit.ensemble, axes[0, 2]
    kappas = record.scalars["kappa"][run.fit.best_starts(3)]
    ax.hist(kappas, bins=25, histtype="step", color="#E69F00", lw=1.8, label="starts")
    ax.axvline(run.kappa, ls=":", color="black", label="true")
    ax.set(xlabel="κ", ylabel="starts")
    ax.locator_params(axis="x", nbins=4)
    ax.legend()
    title(ax, "C", "Their κ")
    results.collapse("Joint fit", [run], 3)
    worst = float(np.abs(kappas / run.kappa - 1).max())
    holds = worst < criteria.KAPPA_GATHERS if len(kappas) >= criteria.ENOUGH_SHOWN else None
    claim = f"Their κ are all within {percent(criteria.KAPPA_GATHERS)}"
    results.claim(claim, "they gather at 5", f"at most {percent(worst)} off", holds, [run])
    return figure


def figS18(results: Results) -> Figure:
    runs, (figure, axes) = results.cases("figS18_models"), sheet(4, 3, 3.8, 2.8)
    for (letter, run), row in zip(runs.items(), axes, strict=True):
        panels.function(row[0], run, letter, panels.describe(run))
        panels.function(row[1], run, "", f"fitted κ = {run.fit.kappa:.3f}", "V")
        panels.states(row[2], run, "")
    all_runs = list(runs.values())
    results.recovery("W and V, A to D", all_runs)
    _kappa_claim(results, all_runs, "6.1, 10.9, 17.8, 20.1", criteria.KAPPA_ALIGNS)
    results.regeneration("A to D", all_runs)
    return figure


def figS19(results: Results) -> Figure:
    runs, (figure, axes) = results.cases("figS19_partial"), sheet(3, 4, 3.5, 2.8)
    for i, (case, run) in enumerate(runs.items()):
        left, right = axes[i % 3, 2 * (i // 3) :][:2]
        panels.ensemble(left, run, "ABCDEF"[i], f"State {' and '.join(case[1:])}: W {run.fit.verdict['W']}", 3)
        panels.ensemble(right, run, "", f"V {run.fit.verdict['V']}", 3, "V")
    singles, pairs = list(runs.values())[:3], list(runs.values())[3:]
    results.collapse("One state", singles, 3, expected=False)
    results.recovery("Any two states", pairs)
    results.collapse("Any two states", pairs, 3)
    return figure
