"""The kernel from exact data: Figure 2, and S1, S2 and S4 to S9."""

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import upde
from experiments.figures import criteria, panels
from experiments.figures.panels import COLOURS, sheet, title
from experiments.figures.results import Results, percent
from experiments.figures.run import Run


def fig2(results: Results) -> Figure:
    run, (figure, axes) = results.one("fig2_recipe"), sheet(2, 2, 4, 2.9)
    x = run.fit.functions["W"].x
    axes[0, 0].plot(x, run.truth.terms["W"].sample(run.fit.fine), color=COLOURS["true W"], lw=2.2)  # type: ignore[operator]
    axes[0, 0].set(xlabel="offset in x", ylabel="W")
    title(axes[0, 0], "A", f"True kernel: {panels.describe(run)}")
    panels.data(axes[0, 1], run, "B", "Its four unstable steady states")
    panels.function(axes[1, 0], run, "C")
    panels.states(axes[1, 1], run, "D")
    results.recovery("W from four exact states", [run], limit=criteria.REPLICATES)
    results.regeneration("Exact data", [run])
    count = len(upde.steady_states(run.truth))
    results.claim("The true model has four steady states", "4", f"{count}, with the stable one", count == 4, [run])
    return figure


def _gallery(results: Results, experiment: str, what: str) -> Figure:
    runs = results.cases(experiment)
    results.recovery(what, list(runs.values()))
    results.regeneration(what, list(runs.values()))
    return panels.kernels_and_states(runs)


def figS1(results: Results) -> Figure:
    return _gallery(results, "figS1_pde", "PDE residual, A to D")


def figS9(results: Results) -> Figure:
    return _gallery(results, "figS9_kernels", "Other kernels, A to D")


def figS2(results: Results) -> Figure:
    return _gallery(results, "figS2_fourier", "Cosine series, A to D")


def _fit_directly(run: Run, seed: int) -> np.ndarray:
    """The least-squares fit of a new network of the paper's kind to the true κW. Its weights go nowhere else."""
    kernel = panels.papers_kernel()
    weights = next(kernel.parameters())

    def curve(values: np.ndarray, grid: upde.Torus) -> np.ndarray:
        with torch.no_grad():
            weights.copy_(torch.from_numpy(values))
            table = kernel.tabulate(grid).numpy()
        return table - table.mean()

    start = kernel.source.draw(torch.Generator().manual_seed(seed)).numpy()
    true = run.true["W"][::4]
    found = least_squares(lambda values: curve(values, run.fit.grid) - (true - true.mean()), start, max_nfev=100)  # type: ignore[arg-type]
    return curve(found.x, run.fit.fine)  # type: ignore[arg-type]


def figS4(results: Results) -> Figure:
    run, (figure, axes) = results.one("fig2_recipe"), sheet(1, 1, 4.8, 3.4)
    true, x = run.true["W"], run.fit.functions["W"].x
    curves = [_fit_directly(run, seed) for seed in range(min(criteria.ENOUGH_STARTS, len(run.fit.ensemble)))]
    best = min(curves, key=lambda curve: np.std(curve - true))
    error, ax = float(np.std(best - true) / true.std()), axes[0, 0]
    ax.plot(x, true, color=COLOURS["true W"], lw=2.2, label="true")
    ax.plot(x, best, "--", color=COLOURS["fitted W"], label="network")
    ax.set(
        title=f"The network fitted to the true kernel itself: error {percent(error)}",
        xlabel="offset in x",
        ylabel="κW − mean",
    )
    ax.legend()
    claim = f"The network can represent W: error under {percent(criteria.REPLICATES)}"
    results.claim(claim, "it can", percent(error), error < criteria.REPLICATES, [run])
    return figure


def _late_gains(run: Run) -> np.ndarray:
    """For each start, the share of the whole fall in its log loss that the last of its own steps bring."""
    record = run.fit.ensemble
    gains = []
    for steps, trace, final in zip(record.steps, np.log(record.trace_loss), np.log(record.loss), strict=True):
        before = np.interp((1 - criteria.FLAT_SHARE) * steps, record.trace_steps, trace)
        gains.append((before - final) / (trace[0] - final))
    return np.array(gains)


def figS5(results: Results) -> Figure:
    run, (figure, axes) = results.one("fig2_recipe"), sheet(1, 2, 4.4, 3.4)
    for ax, letter, shown in zip(axes[0], "AB", (run, results.one("fig2_kernel")), strict=True):
        upde.plot.traces(shown.fit, ax=ax)
        title(ax, letter, f"{panels.optimiser(shown)}, {len(shown.fit.ensemble)} starts")
    gains = _late_gains(run)
    flat = np.mean(gains < criteria.FLAT_GAIN)
    claim = (
        f"For {criteria.MOST_STARTS:.0%} of the starts, the last {criteria.FLAT_SHARE:.0%} of the steps "
        f"bring under {criteria.FLAT_GAIN:.0%} of the fall in log loss"
    )
    measured = f"{flat:.0%} of the starts; the median share is {percent(np.median(gains))}"
    results.claim(claim, "they flatten", measured, flat >= criteria.MOST_STARTS, [run])
    return figure


def figS6(results: Results) -> Figure:
    run, (figure, axes) = results.one("fig2_recipe"), sheet(1, 2, 4.2, 3.2)
    upde.plot.ensemble(run.fit, "W", run.truth, factor=2, ax=axes[0, 0])
    upde.plot.ensemble(run.fit, "W", run.truth, share=0.1, ax=axes[0, 1])
    results.collapse("Exact data", [run], 2)
    return figure


def figS7(results: Results) -> Figure:
    """The paper does not say how its kernel was perturbed. Here the true one loses 3% of its first mode."""
    run, (figure, axes) = results.one("fig2_recipe"), sheet(1, 2, 4.2, 3.2)
    x, true = run.fit.functions["W"].x, run.true["W"]
    changed = true - 0.03 * 2 * np.mean(true * np.cos(2 * x)) * np.cos(2 * x)
    kappa = float(np.mean(changed.max() - changed) * np.pi)
    model = upde.AggregationDiffusion(run.fit.grid, W=upde.Kernel("table", points=x, values=changed), kappa=kappa)
    comparison, error, ax = upde.compare(run.fit, model), float(np.std(changed - true) / true.std()), axes[0, 0]
    ax.plot(x, true, color=COLOURS["true W"], lw=2.2, label="true")
    ax.plot(x, changed, "--", color=COLOURS["fitted W"], label="perturbed")
    ax.set(xlabel="offset in x", ylabel="κW − mean")
    ax.legend()
    title(ax, "A", f"The first mode weakened by 3%: error {percent(error)}")
    panels.states(axes[0, 1], run, "B", comparison=comparison)
    results.claim(
        f"A kernel within {percent(criteria.SIMILAR_KERNEL)} of W lacks one of its states",
        "it differs",
        f"{percent(error)} off, and lacks {len(comparison.missing)} of 4",
        error < criteria.SIMILAR_KERNEL and bool(comparison.missing),
        [run],
    )
    return figure


def figS8(results: Results) -> Figure:
    runs, whole, (figure, axes) = results.cases("figS8_single"), results.one("fig2_recipe"), sheet(3, 2, 4, 2.7)
    names = {"double": "the double peak", "triple": "the triple peak", "bump": "the bump"}
    for (case, run), row, letters in zip(runs.items(), axes, ("AB", "CD", "EF"), strict=True):
        comparison, stated = upde.compare(whole.fit, run.fit.model), 3 if case == "triple" else 4
        panels.function(row[0], run, letters[0], f"From {names[case]} alone")
        panels.states(row[1], whole, letters[1], comparison=comparison)
        found = 4 - len(comparison.missing)
        results.recovery(f"W from {names[case]} alone", [run], limit=criteria.GOOD_APPROXIMATION)
        results.claim(
            f"The model from {names[case]} has {stated} of the four states",
            str(stated),
            str(found),
            found == stated,
            [run],
        )
    return figure
