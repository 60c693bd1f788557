"""The panels that the paper's figures share, in its colours and line styles."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import upde
from experiments.figures.results import percent
from experiments.figures.run import Run

COLOURS = upde.plot.COLOURS
METHODS = {"paper": "paper's method", "likelihood": "Gaussian process"}
Sheet = tuple[Figure, np.ndarray]


def sheet(rows: int, columns: int, width: float = 3.3, height: float = 2.5) -> Sheet:
    """A figure, and its axes as a matrix."""
    figure = Figure(figsize=(width * columns, height * rows))
    return figure, figure.subplots(rows, columns, squeeze=False)


def title(ax: Axes, letter: str, text: str) -> None:
    ax.set_title(rf"$\bf{{{letter}}}$  {text}" if letter else text)


def function(ax: Axes, run: Run, letter: str, text: str = "", name: str = "W") -> None:
    """The true function solid, and the fitted one dashed with its band."""
    upde.plot.function(run.fit, name, run.truth, ax=ax)
    verdict = run.fit.verdict[name]
    title(
        ax, letter, f"{text}{chr(10) if text else ''}error {percent(run.errors[name])}" + f", {verdict}" * bool(verdict)
    )


def ensemble(ax: Axes, run: Run, letter: str, text: str, factor: float, name: str = "W") -> None:
    """The starts within `factor` of the best loss."""
    upde.plot.ensemble(run.fit, name, run.truth, factor=factor, ax=ax)
    title(ax, letter, f"{text}{chr(10) if text else ''}{ax.get_title('left').splitlines()[0]}")


def data(ax: Axes, run: Run, letter: str, text: str) -> None:
    """The observed profiles, solid green."""
    for i, profile in enumerate(run.fit.data.profiles):
        width, alpha = (0.9, 1.0) if run.settings["data"]["noise"] else (3.0, 0.6)
        ax.plot(
            profile.x, profile.values, color=COLOURS["data"], lw=width, alpha=alpha, label=None if i else "observed"
        )
    ax.set(xlabel="x", ylabel="u")
    title(ax, letter, text)


def states(ax: Axes, run: Run, letter: str, text: str = "", comparison: Any = None) -> None:
    """The observed profiles, and dashed purple the fitted model's closest states."""
    comparison = comparison or run.comparison
    count = len(comparison.matches)
    data(
        ax,
        run,
        letter,
        f"{text}{chr(10) if text else ''}{count - len(comparison.missing)} of {count} states found again",
    )
    for i, match in enumerate(comparison.matches):
        ax.plot(
            run.fit.grid.x, match.u, "--", color=COLOURS["fitted state"], lw=1.2, label=None if i else "fitted model"
        )
    ax.legend()


def papers_kernel() -> upde.Kernel:
    """An untrained kernel with the network of conf/experiment/paper/kernel.yaml."""
    return upde.Kernel(upde.MLP(4, 2, nonnegative=True, negated=True))


def optimiser(run: Run) -> str:
    """What trained the starts."""
    return "Adam, then L-BFGS" if run.settings["optimizer"]["name"] == "paper" else "Whitened Levenberg–Marquardt"


def describe(run: Run) -> str:
    """The true model in a few letters."""
    terms = [run.settings["truth"][key] for key in "WV" if run.settings["truth"][key]["name"] != "zero"]
    values = [
        ", ".join(f"{term[key]:g}" for key in ("a", "m", "n", "d", "w", "cut") if term.get(key) is not None)
        for term in terms
    ]
    return ", ".join(
        [*(term["name"] + f"({v})" * bool(v) for term, v in zip(terms, values, strict=True)), f"κ = {run.kappa:g}"]
    )


def kernels_and_states(runs: dict[str, Run]) -> Figure:
    """A column for each case: its kernel above, its states below."""
    figure, axes = sheet(2, len(runs), height=2.8)
    for (letter, run), (top, bottom) in zip(runs.items(), axes.T, strict=True):
        function(top, run, letter, describe(run))
        states(bottom, run, "")
    return figure


def true_states(run: Run) -> np.ndarray:
    """All steady states of the true model on the fit's grid, in order of free energy."""
    found = upde.steady_states(run.truth)
    return found.grid.resample(found.u, run.fit.grid).numpy()
