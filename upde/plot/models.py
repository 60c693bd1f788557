"""Figures of a model: its steady states, its branches and its evolution."""

from itertools import groupby

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from upde.analysis.branches import Diagram
from upde.analysis.evolution import Trajectory
from upde.analysis.states import States
from upde.grid import Grid
from upde.plot.style import COLOURS, canvas, heat_map, panels, styled, text

MAX_SHOWN = 9


def _heat_maps(grid: Grid, fields: np.ndarray, titles: list[str]) -> Figure:
    """Each state's first species."""
    figure, axes = panels(len(titles))
    for ax, field, title in zip(axes, fields, titles, strict=False):
        heat_map(ax, grid.nodes.reshape(-1, 2).cpu().numpy(), field.reshape(-1, grid.size)[0])
        ax.set(title=title, xlabel="x", ylabel="y")
    return figure


@styled
def states(found: States, *, xlabel: str = "x", ax: Axes | None = None) -> Figure:
    """The steady states of least free energy: stable solid, unstable dashed. On a plane, one heat map each."""
    u = found.u[:MAX_SHOWN].cpu().numpy()
    grid = found.grid
    labels = [f"{i + 1}: {'unstable' if found.unstable[i] else 'stable'}" for i in range(len(u))]
    if grid.dims == 2:
        return _heat_maps(grid, u, labels)
    figure, ax = canvas(ax)
    for i, label in enumerate(labels):
        for species, curve in enumerate(u[i].reshape(-1, grid.size)):
            style = "--" if found.unstable[i] else "-"
            ax.plot(grid.x.cpu(), curve, style, color=f"C{i}", lw=1.6 / (1 + species), label=None if species else label)
    ax.update_datalim([(0, 0)], updatex=False)  # A uniform state alone must not magnify its rounding error.
    ax.set(
        title="Steady states" + (f" ({len(u)} of {len(found)})" if len(u) < len(found) else ""),
        xlabel=text(xlabel),
        ylabel="u",
    )
    ax.legend()
    return figure


@styled
def branches(diagram: Diagram, *, ax: Axes | None = None) -> Figure:
    """The bifurcation diagram: stable solid, unstable dashed, with its folds and branch points."""
    figure, ax = canvas(ax)
    looks = {True: ("-", COLOURS["true W"], "stable"), False: ("--", COLOURS["fitted W"], "unstable")}
    for branch in diagram.branches:
        kappa, distance, unstable = (v.cpu().numpy() for v in (branch.kappa, branch.distance, branch.unstable))
        # A special point has the lesser count of its two sides, so a piece is stable only if both its ends are.
        first = 0
        for stable, run in groupby(((unstable[1:] + unstable[:-1]) == 0).tolist()):
            piece = slice(first, (first := first + len(list(run))) + 1)
            ax.plot(kappa[piece], distance[piece], looks[stable][0], color=looks[stable][1], label=looks[stable][2])
    for point in diagram.special_points:
        marker, label = ("o", "fold") if point.kind == "fold" else ("s", "branch point")
        ax.plot(point.kappa, point.distance, marker, color="black", markersize=4, label=label)
    handles = {str(line.get_label()): line for line in ax.lines}
    ax.legend(handles.values(), handles.keys())
    ax.set(title="Branches", xlabel="κ" if diagram.parameter == "kappa" else diagram.parameter, ylabel="∫(u − mean u)²")
    return figure


@styled
def evolution(trajectory: Trajectory, *, ax: Axes | None = None) -> Figure:
    """The states in time, from dark to light. On a plane, heat maps at three times."""
    grid = trajectory.grid
    t = trajectory.t.cpu().numpy()
    u = trajectory.u.detach().cpu().numpy()
    if grid.dims == 2:
        chosen = sorted({0, len(t) // 2, len(t) - 1})
        return _heat_maps(grid, u[chosen], [f"t = {t[i]:.4g}" for i in chosen])
    figure, ax = canvas(ax)
    scale = mpl.cm.ScalarMappable(mpl.colors.Normalize(t[0], t[-1]), "viridis")
    for colour, state in zip(scale.to_rgba(t), u, strict=True):
        ax.plot(grid.x.cpu(), state.reshape(-1, grid.size).T, color=colour, lw=1.1)
    figure.colorbar(scale, ax=ax, label="t")
    ax.set(title="Evolution", xlabel="x", ylabel="u")
    return figure
