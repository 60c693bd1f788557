"""What the spectrum of one exact profile says about the fit: Figures S14 and S15."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.figures import panels
from experiments.figures.panels import COLOURS, sheet, title
from experiments.figures.results import Results
from experiments.figures.run import Run

MODES, FLOOR = 24, 1e-12


def _amplitudes(values: np.ndarray) -> np.ndarray:
    return np.abs(np.fft.rfft(values, norm="forward"))[1 : MODES + 1].clip(min=FLOOR)


def _frame_the_curves(ax: Axes, run: Run) -> None:
    """The band of a kernel that one profile leaves open can be many times its size, and would flatten the curves."""
    curves = np.concatenate([run.true["W"], run.fit.functions["W"].effective])
    margin = np.ptp(curves) / 4
    ax.set_ylim(curves.min() - margin, curves.max() + margin)


def _spectra(results: Results, experiment: str) -> Figure:
    runs = list(results.cases(experiment).values())
    (figure, axes), k, slopes = sheet(len(runs), 4, 3.1, 2.2), np.arange(1, MODES + 1), []
    for i, (run, row) in enumerate(zip(runs, axes, strict=True)):
        letters = "ABCD" if i == 0 else ("",) * 4
        content = _amplitudes(run.fit.data.profiles[0].values)
        error = _amplitudes(run.fit.functions["W"].effective - run.true["W"]) / _amplitudes(run.true["W"])
        line = np.polyfit(np.log10(content), np.log10(error), 1)
        slopes.append(line[0])
        panels.data(row[0], run, letters[0], f"State {i + 1}")
        row[1].semilogy(k, content, "o", color=COLOURS["data"], markersize=3)
        row[1].set(xlabel="mode", ylabel="amplitude")
        title(row[1], letters[1], "Its spectrum")
        panels.function(row[2], run, letters[2])
        _frame_the_curves(row[2], run)
        row[3].loglog(content, error, "o", color=COLOURS["fitted W"], markersize=3)
        row[3].loglog(
            np.sort(content), 10 ** np.polyval(line, np.log10(np.sort(content))), color=COLOURS["neutral"], lw=1
        )
        row[3].set(xlabel="amplitude in the state", ylabel="relative error in W")
        row[1].minorticks_off()
        row[3].minorticks_off()
        if content.max() < 10 * content.min():  # A logarithmic axis would have no tick within so short a range.
            row[1].set_yscale("linear")
            row[3].set_xscale("linear")
        title(row[3], letters[3], f"Mode by mode: slope {line[0]:.2f}")
    claim = "For each state, a mode's relative error falls with its amplitude (log–log slope, modes 1 to 24)"
    results.claim(claim, "negative", ", ".join(f"{slope:.2f}" for slope in slopes), max(slopes) < 0, runs)
    return figure


def figS14(results: Results) -> Figure:
    return _spectra(results, "figS14_spectra")


def figS15(results: Results) -> Figure:
    return _spectra(results, "figS15_spectra")
