"""W and V from two states on the branches: Figure 6, S20 and S21."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import upde
from experiments.figures import criteria, panels
from experiments.figures.panels import COLOURS, sheet, title
from experiments.figures.results import Results, percent
from experiments.figures.run import Run

PAIRS = {
    "k4.02": "κ = 4.02",
    "k4.1": "κ = 4.1",
    "k4.5": "κ = 4.5",
    "k5": "κ = 5",
    "k6": "κ = 6",
    "other": "other branch",
}
MARKERS, DASHES = "osD^vP", ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
EXPERIMENTS = ("fig6_recipe", "fig6_branches")


def _marker(case: str | None) -> dict:
    """The reference state's marker for None, else that of a pair's second state."""
    place = None if case is None else list(PAIRS).index(case)
    face, shape = ("white", "o") if place is None else (f"C{place}", MARKERS[place])
    return {"marker": shape, "markerfacecolor": face, "markeredgecolor": "black", "markersize": 7, "ls": ""}


def _profile(runs: dict[str, Run], case: str | None) -> tuple[np.ndarray, np.ndarray, float]:
    profile = runs[case or "other"].fit.data.profiles[case is not None]
    return profile.x, profile.values, profile.known["kappa"]


def _state(ax: Axes, runs: dict[str, Run], case: str | None, letter: str) -> None:
    ax.plot(*_profile(runs, case)[:2], color=COLOURS["data"])
    ax.plot(0.94, 0.94, transform=ax.transAxes, **_marker(case))
    ax.set(xlabel="x", ylabel="u", ylim=(-0.1, 3.6))
    title(ax, letter, "reference, κ = 4" if case is None else PAIRS[case])


def _squared_errors(run: Run) -> np.ndarray:
    """The paper's ∫(W* − W)² + ∫(V* − V)², with κ known: the mean over the starts at each recorded step."""
    sizes = {name: true.std() / (run.kappa if name == "W" else 1) for name, true in run.true.items()}
    return np.nanmean(
        sum(np.pi * (run.start_errors(name, traced=True) * size) ** 2 for name, size in sizes.items()), axis=0
    )


def _ensembles(axes: np.ndarray, run: Run, letter: str, text: str) -> None:
    panels.ensemble(axes[0], run, letter, text, 3)
    panels.ensemble(axes[1], run, "", f"best start: error {percent(run.error)}", 3, "V")


def _noise_panel(ax: Axes, results: Results) -> None:
    runs = results.cases("fig6_noise")
    levels = sorted({run.settings["data"]["noise"] for run in runs.values()})
    errors = {case: [runs[f"{case}_s{level:g}"].errors["W"] for level in levels] for case in PAIRS}
    for place, (case, by_case) in enumerate(errors.items()):
        ax.loglog(levels, by_case, color=f"C{place}", **_marker(case) | {"ls": DASHES[place]})
    ax.set(xlabel="noise σ", ylabel="error of W")
    title(ax, "", "With noise, by the Gaussian process")
    rows = zip(levels, errors["k4.02"], errors["k6"], errors["other"], strict=True)
    pattern = [level for level, near, far, other in rows if near > criteria.FOLLOWS > max(far, other)]
    measured = "; ".join(
        f"σ = {level:g}: {percent(*(errors[c][i] for c in ('k4.02', 'k6', 'other')))}" for i, level in enumerate(levels)
    )
    claim = "At some noise level, W is over 10% off for κ = 4.02, but under it for κ = 6 and the other branch"
    results.claim(claim, "so on exact data", measured, pattern, list(runs.values()))


def fig6(results: Results) -> Figure:
    runs, figure = results.cases("fig6_recipe"), Figure(figsize=(14, 12))
    top, middle, bottom = figure.subfigures(3, height_ratios=(1.4, 1, 2.2), squeeze=False)[:, 0]
    diagram, *traces, noise = top.subplots(1, 4)
    upde.plot.branches(upde.branches(runs["other"].model_at(4), 7), ax=diagram)
    for case in (*PAIRS, None):
        _, u, kappa = _profile(runs, case)
        diagram.plot(kappa, np.pi * u.var(), **_marker(case))
    title(diagram, "A", "Branches, and the states used")
    for ax, experiment in zip(traces, EXPERIMENTS, strict=True):
        by_case = results.cases(experiment)
        for place, (case, run) in enumerate(by_case.items()):
            ax.loglog(
                run.fit.ensemble.trace_steps,
                _squared_errors(run),
                ls=DASHES[place],
                color=f"C{place}",
                label=PAIRS[case],
            )
        ax.set(xlabel="step", ylabel="mean of ∫(W* − W)² + ∫(V* − V)²")
        ax.legend()
        optimiser = panels.optimiser(by_case["other"])
        title(ax, "B" * (ax is traces[0]), f"{optimiser},\n{len(by_case['other'].fit.ensemble)} starts")
        finals = [float(_squared_errors(run)[-1]) for run in by_case.values()]
        measured, steady = ", ".join(f"{v:.1e}" for v in finals[:5]), all(a > b for a, b in pairwise(finals[:5]))
        results.claim(
            f"{optimiser}: the mean error falls with each step in κ",
            "it falls",
            measured,
            steady,
            list(by_case.values()),
        )
        results.recovery(f"{optimiser}, κ = 4.02", [by_case["k4.02"]], expected=False)
        results.recovery(f"{optimiser}, κ = 6 and the other branch", [by_case["k6"], by_case["other"]])
    _noise_panel(noise, results)
    for ax, case, letter in zip(middle.subplots(1, 4), (None, "k4.02", "k6", "other"), "CDEF", strict=True):
        _state(ax, runs, case, letter)
    for column, case, letter in zip(bottom.subplots(2, 3).T, ("k4.02", "k6", "other"), "GHI", strict=True):
        _ensembles(column, runs[case], letter, f"With {PAIRS[case]}")
    return figure


def figS20(results: Results) -> Figure:
    runs, (figure, axes) = results.cases("fig6_recipe"), sheet(2, 4, 3, 2.4)
    for ax, case, letter in zip(axes.flat, (None, *PAIRS), "ABCDEFG", strict=False):
        _state(ax, runs, case, letter)
    axes[-1, -1].axis("off")
    reference = _profile(runs, None)[1]
    gaps = [float(np.linalg.norm(_profile(runs, case)[1] - reference) / np.linalg.norm(reference)) for case in PAIRS]
    claim = "The distance from the reference grows along the branch, and is largest on the other one"
    results.claim(claim, "the profiles vary", percent(*gaps), gaps == sorted(gaps), list(runs.values()))
    return figure


def figS21(results: Results) -> Figure:
    figure, axes = sheet(6, 4, 3.6, 2.7)
    for half, experiment in zip((axes[:, :2], axes[:, 2:]), EXPERIMENTS, strict=True):
        runs = results.cases(experiment)
        optimiser = panels.optimiser(runs["other"])
        for row, (case, run), letter in zip(half, runs.items(), "ABCDEF", strict=True):
            _ensembles(row, run, letter, f"{PAIRS[case]}\n{optimiser}")
        results.recovery(f"{optimiser}, κ = 4.5, 5, 6 and the other branch", list(runs.values())[2:])
    return figure
