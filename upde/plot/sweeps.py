"""One figure across several runs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from upde.plot.style import COLOURS, styled, text

PANEL_WIDTH, ROW_HEIGHT, LABEL_WIDTH = 2.4, 0.22, 0.07
"""In inches: for each result, for each run, and for each letter of a run's label."""


class Result(NamedTuple):
    """A number, with its 95% interval if it has one."""

    value: float
    interval: Sequence[float] | None = None


@styled
def across_runs(
    labels: Sequence[str], rejected: Sequence[bool], results: Mapping[str, Sequence[Result | None]]
) -> Figure:
    """A panel for each of the `results`, with a row for each run. Runs that the fit test rejects are crosses."""
    names = [text(label, 60) for label in labels]
    width = PANEL_WIDTH * len(results) + LABEL_WIDTH * max(map(len, names)) + 0.4
    figure = Figure(figsize=(width, 1.3 + ROW_HEIGHT * len(names)))
    axes = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for ax, (title, column) in zip(axes, results.items(), strict=True):
        for row, result in enumerate(column):
            marker, colour = ("x", COLOURS["fitted W"]) if rejected[row] else ("o", COLOURS["true W"])
            if result is not None:
                ax.plot(result.value, row, marker, color=colour, markersize=5)
            if result is not None and result.interval is not None:
                ax.plot(result.interval, [row, row], color=colour, lw=1.1)
        ax.set_xlabel(text(title))
        ax.grid(axis="y", color="#eeeeee")
    axes[0].set_yticks(range(len(names)), names)
    axes[0].set_ylim(len(names) - 0.5, -0.5)
    figure.suptitle("Lines are 95% intervals." + " The fit test rejects the crosses." * any(rejected), fontsize=9)
    return figure
