"""The kernel from noisy data, by the paper's method and by `gp`: Figures 3 and 4, S3, S10 to S13 and S16."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import upde
from experiments.figures import criteria, panels
from experiments.figures.panels import COLOURS, METHODS, sheet, title
from experiments.figures.results import Results, percent
from experiments.figures.run import Run

LEVELS = ("low", "medium", "high")
SUBSETS = ("1234", "123", "124", "134", "234", "1", "2", "3", "4")
DASHES = ("-", "--", "-.", ":")

SHORT_TRAINING = 10_000
"""The Adam steps of the overlays for noisy data: the least number that the paper states."""

WELL_UNDER_WAY = 0.25
"""The error by which the speed of convergence is compared, as every run that converges passes it."""


def _sigma(run: Run) -> str:
    return f"σ = {run.settings['data']['noise']:g}"


def _training_lengths(ax: Axes, runs: dict[str, Run]) -> None:
    """The error of the start with the least loss so far, at each recorded step."""
    for (level, run), dashes in zip(runs.items(), DASHES, strict=False):
        record = run.fit.ensemble
        leaders = np.nanargmin(record.trace_loss, axis=0)
        errors = run.start_errors("W", traced=True)[leaders, range(len(leaders))]
        ax.loglog(record.trace_steps, errors, dashes, label=f"{level} noise")
    ax.axvline(SHORT_TRAINING, color=COLOURS["neutral"], lw=0.8)
    ax.set(xlabel="step", ylabel="error of W", xlim=(SHORT_TRAINING / 100, None))
    ax.legend()


def fig3(results: Results) -> Figure:
    runs, longer = results.cases("fig3_noise"), results.cases("fig3_longer")
    paper = [runs[f"{level}_paper"] for level in LEVELS]
    likelihood = [runs[f"{level}_likelihood"] for level in LEVELS]
    figure, axes = sheet(4, 4, 3.2, 2.8)

    for state in panels.true_states(paper[0])[1:]:
        axes[0, 0].plot(paper[0].fit.grid.x, state, color=COLOURS["data"])
    axes[0, 0].set(xlabel="x", ylabel="u")
    title(axes[0, 0], "A", "Exact states")
    for ax, run, letter in zip(axes[0, 1:], paper, "BCD", strict=True):
        panels.data(ax, run, letter, _sigma(run))

    rows = (
        (paper, "EFG", f"Paper's method, {SHORT_TRAINING:,} steps"),
        (longer.values(), "IJK", "The same, trained for longer"),
        (likelihood, "LMN", "Gaussian process"),
    )
    for row, (fits, letters, label) in zip(axes[1:], rows, strict=True):
        for ax, run, letter in zip(row[1:], fits, letters, strict=True):
            panels.function(ax, run, letter, label)
    _training_lengths(axes[2, 0], longer)
    title(axes[2, 0], "H", "The error during training")
    axes[1, 0].axis("off")
    axes[3, 0].axis("off")

    results.recovery("σ = 0.01 and 0.025", paper[:2])
    results.recovery("σ = 0.05", paper[2:], expected=False)
    results.recovery("Gaussian process, all three levels", likelihood)
    return figure


def _convergence(ax: Axes, runs: dict[str, Run], *, by_time: bool = False) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The error of each subset's best start during the paper's method: by step, or by share of the longest run."""
    selected, curves = {subset: runs[f"p{subset}_paper"] for subset in SUBSETS}, {}
    longest = max(run.fit.cpu_seconds for run in selected.values())
    for i, (subset, run) in enumerate(selected.items()):
        record = run.fit.ensemble
        steps = np.minimum(record.trace_steps, record.steps[record.best])
        x = steps / record.steps.max() * run.fit.cpu_seconds / longest if by_time else steps
        curves[subset] = x, run.start_errors("W", traced=True)[record.best]
        ax.plot(*curves[subset], DASHES[i % 4], color=f"C{i}", label=", ".join(subset))
    ax.set(
        xlabel="CPU time / that of the longest run" if by_time else "Adam step",
        ylabel="error of W",
        xscale="log",
        yscale="log",
    )
    ax.legend(title="profiles", loc="center left", bbox_to_anchor=(1, 0.5))
    return curves


def _reaches(curve: tuple[np.ndarray, np.ndarray], level: float = WELL_UNDER_WAY) -> float:
    """The step at which the error first falls below `level`."""
    below = np.flatnonzero(curve[1] < level)
    if not len(below):
        return np.inf
    piece = slice(max(below[0] - 1, 0), below[0] + 1)
    return float(np.exp(np.interp(-level, -curve[1][piece], np.log(curve[0][piece]))))


def fig4(results: Results) -> Figure:
    runs, figure = results.cases("fig4_subsets"), Figure(figsize=(13, 13))
    top, middle, bottom = figure.subfigures(3, height_ratios=(1, 3.4, 1.5), squeeze=False)[:, 0]
    names = ("uniform", "double peak", "triple peak", "bump")
    for i, ax in enumerate(top.subplots(1, 4, sharey=True), 1):
        panels.data(ax, runs[f"p{i}_paper"], "A" * (i == 1), f"Profile {i}: {names[i - 1]}")
    for ax, subset in zip(middle.subplots(3, 3).flat, SUBSETS, strict=True):
        paper, likely = runs[f"p{subset}_paper"], runs[f"p{subset}_likelihood"]
        x, estimate = paper.fit.functions["W"].x, likely.fit.functions["W"]
        ax.plot(x, paper.true["W"], color=COLOURS["true W"], lw=2.2, label="true")
        ax.plot(
            x,
            paper.fit.functions["W"].effective,
            "--",
            color=COLOURS["fitted W"],
            label=f"paper's method: {percent(paper.error)}",
        )
        ax.plot(
            x,
            estimate.effective,
            ":",
            color="black",
            label=f"Gaussian process: {percent(likely.error)}, {estimate.verdict}",
        )
        ax.fill_between(x, estimate.lower, estimate.upper, color="black", alpha=0.1, lw=0)
        ax.set(xlabel="offset in x", ylabel="κW − mean", ylim=(-9, 9))
        ax.legend(loc="upper center")
        title(ax, "B" * (subset == SUBSETS[0]), f"Profiles {', '.join(subset)}")
    curves = _convergence(ax := bottom.subplots(), runs)
    title(ax, "C", "Convergence of the paper's method")
    _subset_claims(results, runs, curves)
    return figure


def _subset_claims(results: Results, runs: dict[str, Run], curves: dict[str, tuple[np.ndarray, np.ndarray]]) -> None:
    paper = {subset: runs[f"p{subset}_paper"] for subset in SUBSETS}
    several = {subset: run for subset, run in paper.items() if len(subset) > 1}
    results.recovery("Four or any three profiles", list(several.values()))
    results.recovery("The double peak alone", [paper["2"]])
    results.recovery("The uniform profile or the bump alone", [paper["1"], paper["4"]], expected=False)

    error = paper["3"].error
    claim = f"The triple peak alone: error from {percent(criteria.FOLLOWS)} to {percent(criteria.SOME_FEATURES)}"
    holds = criteria.FOLLOWS < error < criteria.SOME_FEATURES
    results.claim(claim, "some features", percent(error), holds, [paper["3"]])

    worst = max(several, key=lambda subset: several[subset].error)
    claim = "The combination without the double peak is the least accurate"
    results.claim(claim, "1, 3, 4", ", ".join(worst), worst == "134", list(several.values()))

    without = _reaches(curves["134"])
    others = np.median([_reaches(curve) for subset, curve in curves.items() if "2" in subset])
    claim = f"It reaches an error of {percent(WELL_UNDER_WAY)} sooner than the median run with the double peak"
    measured = f"step {without:,.0f}, against {others:,.0f}"
    results.claim(claim, "slightly faster", measured, without < others, list(paper.values()))

    likelihood = [runs[f"p{subset}_likelihood"] for subset in (*several, "2")]
    results.recovery("Gaussian process: four profiles, any three, or the double peak", likelihood)


def _step_seconds(run: Run) -> float:
    """The least CPU time of 500 more Adam steps, in three tries."""
    model = upde.AggregationDiffusion(run.fit.grid, W=panels.papers_kernel(), kappa=run.kappa)
    objective, starts = upde.Objective(model, run.fit.data, residual="fp"), len(run.fit.ensemble)
    recipes = [upde.Optimizer("paper", adam_steps=steps, lbfgs_steps=0) for steps in (100, 600)]
    short, long = (
        min(upde.fit(objective, starts=starts, optimizer=recipe).cpu_seconds for _ in range(3)) for recipe in recipes
    )
    return long - short


def figS16(results: Results) -> Figure:
    runs, (figure, axes) = results.cases("fig4_subsets"), sheet(1, 1, 7, 4)
    _convergence(axes[0, 0], runs, by_time=True)
    axes[0, 0].set_title("Figure 4C by CPU time")
    ratio = _step_seconds(runs["p1234_paper"]) / _step_seconds(runs["p2_paper"])
    claim = "A step with four profiles costs over 1.1 times one with a single profile"
    results.claim(claim, "fewer profiles are faster", f"{ratio:.2f} times", ratio > 1.1, [runs["p1234_paper"]])
    return figure


def figS3(results: Results) -> Figure:
    runs, (figure, axes) = results.cases("figS3_approaches"), sheet(4, 3, 4.2, 3)
    approaches = {
        "fp_mlp": ("fixed point, network", COLOURS["fitted W"], (0, (4, 2))),
        "fp_fourier": ("fixed point, Fourier", "#E69F00", (0, (2, 1))),
        "pde_mlp": ("PDE, network", "black", (0, (5, 1, 1, 1))),
        "pde_fourier": ("PDE, Fourier", COLOURS["true V"], (0, (1, 1))),
    }
    for letter, (left, ax, right) in zip("ABCD", axes, strict=True):
        first = runs[f"{letter}_fp_mlp"]
        panels.data(left, first, letter, f"{panels.describe(first)}, {_sigma(first)}")
        x, true = first.fit.functions["W"].x, first.true["W"]
        ax.plot(x, true, color=COLOURS["true W"], lw=2.2)
        for key, (label, colour, dashes) in approaches.items():
            run = runs[f"{letter}_{key}"]
            ax.plot(
                x,
                run.fit.functions["W"].effective,
                ls=dashes,
                color=colour,
                lw=1.3,
                label=f"{label}: {percent(run.error)}",
            )
        ax.set(
            title="The paper's four approaches",
            xlabel="offset in x",
            ylim=(1.4 * true.min(), true.max() + 0.9 * np.ptp(true)),
        )
        ax.legend(loc="upper center", framealpha=0.95)
        panels.function(right, runs[f"{letter}_likelihood"], "", "Gaussian process, network")
    results.recovery("Fixed point with a network, A to D", [runs[f"{letter}_fp_mlp"] for letter in "ABCD"])
    others = [[runs[f"{letter}_{key}"] for letter in "ABCD"] for key in list(approaches)[1:]]
    failures = [sum(not run.recovered for run in other) for other in others]
    measured = f"they fail in {', '.join(map(str, failures))} of 4"
    results.claim(
        "Each other approach fails in at least one case", "each fails", measured, min(failures) > 0, others[0]
    )
    results.recovery("Gaussian process, A to D", [runs[f"{letter}_likelihood"] for letter in "ABCD"])
    return figure


def figS10(results: Results) -> Figure:
    runs, (figure, axes) = results.cases("fig3_noise"), sheet(2, 3, 3.6, 2.9)
    for ax, letter, (method, level) in zip(
        axes.flat, "ABCDEF", ((m, level) for m in METHODS for level in LEVELS), strict=True
    ):
        panels.states(ax, runs[f"{level}_{method}"], letter, f"{METHODS[method]}, {_sigma(runs[f'{level}_{method}'])}")
    results.regeneration("σ = 0.01 and 0.025", [runs["low_paper"], runs["medium_paper"]])
    results.regeneration("σ = 0.05", [runs["high_paper"]], expected=False)
    results.regeneration("Gaussian process, all three levels", [runs[f"{level}_likelihood"] for level in LEVELS])
    return figure


def figS11(results: Results) -> Figure:
    runs, (figure, axes) = results.cases("figS11_repeats"), sheet(2, 4, height=2.9)
    for draw, row, letters in zip(("first", "second"), axes, ("AB", "CD"), strict=True):
        for method, pair, marks in zip(METHODS, (row[:2], row[2:]), (letters, ("", "")), strict=True):
            panels.function(pair[0], runs[f"{draw}_{method}"], marks[0], f"{draw} repeat, {METHODS[method]}")
            panels.states(pair[1], runs[f"{draw}_{method}"], marks[1])
    for method, label in METHODS.items():
        selected = [runs[f"{draw}_{method}"] for draw in ("first", "second")]
        results.recovery(f"{label.capitalize()}, two more draws", selected)
        results.regeneration(f"{label.capitalize()}, two more draws", selected)
    return figure


def figS12(results: Results) -> Figure:
    runs, (figure, axes) = results.cases("fig3_noise") | results.cases("figS11_repeats"), sheet(2, 3, 3.8, 3)
    draws = {"medium": "Figure 3", "first": "first repeat", "second": "second repeat"}
    for (draw, label), (top, bottom), letter in zip(draws.items(), axes.T, "ABC", strict=True):
        panels.ensemble(top, runs[f"{draw}_paper"], letter, f"{label}, paper's method", 1.1)
        panels.function(bottom, runs[f"{draw}_likelihood"], "", f"{label}, Gaussian process")
    results.collapse("Three draws", [runs[f"{draw}_paper"] for draw in draws], 1.1)
    return figure


def figS13(results: Results) -> Figure:
    runs, (figure, axes) = results.cases("figS13_unimodal"), sheet(3, 2, 4, 2.8)
    labels = {"exact": "exact data"} | {method: f"σ = 0.025, {label}" for method, label in METHODS.items()}
    for (case, label), row, letters in zip(labels.items(), axes, ("AB", "CD", "EF"), strict=True):
        panels.function(row[0], runs[case], letters[0], label)
        panels.states(row[1], runs[case], letters[1])
    results.recovery("Exact data", [runs["exact"]])
    results.regeneration("Exact data", [runs["exact"]])
    results.recovery("σ = 0.025", [runs["paper"]], expected=False)
    results.regeneration("σ = 0.025", [runs["paper"]])
    results.recovery("Gaussian process, σ = 0.025", [runs["likelihood"]])
    return figure
