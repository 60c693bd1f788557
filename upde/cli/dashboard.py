"""Log an ensemble to TensorBoard. Only the first members get curves of their own, so that 800 stay readable."""

import sys
import threading
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from upde import plot
from upde.assessment.findings.curves import Reporter
from upde.assessment.findings.members import curves_and_numbers
from upde.assessment.result import Fit, effective_functions, relative_error
from upde.assessment.text.labels import LABELS
from upde.cli.equations import is_in_text
from upde.cli.problems import Case
from upde.inference.ensemble.chunks import Chunk
from upde.inference.ensemble.recorder import Snapshot, Update
from upde.inference.sampling.sampler import Sampling
from upde.plot.style import COLOURS, heat_map, panels, styled
from upde.progress import phase

SHOWN_MEMBERS = 16
PICTURES = 3
"""Figures of the functions during training, beside the final one."""


class Dashboard:
    """The log is written afresh from the finished chunks on every attempt, so a resumed run shows no duplicates."""

    def __init__(self, folder: Path, case: Case, done: Sequence[Chunk]) -> None:
        for earlier in folder.glob("events.*"):
            earlier.write_bytes(b"")  # An open TensorBoard would wait for ever on a file that is gone.
        self.case = case
        self.reporter = Reporter(case.objective.layout)
        self.steps = case.plan.snapshot_steps
        self.labels = LABELS[case.plan.method]
        self.scalars = self.reporter.learned_numbers
        true = {} if case.truth is None else effective_functions(case.truth, self.reporter.fine)
        self.true = {name: curve for name, curve in true.items() if name in self.reporter.functions}
        self._logged = [0] * SHOWN_MEMBERS
        """How many snapshots of each member have been seen."""
        self._waiting: list[list[tuple[int, dict[str, float]]]] = [[] for _ in range(SHOWN_MEMBERS)]
        """Each member's steps and values that are not yet known to lie before its last step."""
        self._done, self._folder = done, folder

    def __enter__(self) -> Self:
        # The writer's thread prints a failed write, and then raises it here too.
        self._hook = threading.excepthook
        threading.excepthook = lambda info: None if isinstance(info.exc_value, OSError) else self._hook(info)
        self.writer = SummaryWriter(str(self._folder), purge_step=0, flush_secs=2, max_queue=10_000)
        names = ["loss", *(f"error_{name}" for name in self.true), *self.scalars]
        members, best = self.labels.members, self.labels.best_tag
        self.writer.add_custom_scalars(
            {
                f"{best.capitalize()} and median": {n: ["Multiline", [f"^{n}/({best}|median)$"]] for n in names},
                f"The first {SHOWN_MEMBERS} {members}": {n: ["Multiline", [f"^{members}_{n}/"]] for n in names},
            }
        )
        plan = self.case.plan
        self.writer.add_text(
            "method", f"{plan.method}. {self.labels.describe(plan.starts + plan.draws)} {self.labels.meaning}"
        )
        for chunk in self._done:
            self.chunk(chunk)
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        with suppress(OSError) if kind else nullcontext():
            self.writer.close()
        threading.excepthook = self._hook

    def update(self, update: Update) -> None:
        """Log a running chunk's snapshot."""
        if update.snapshot is not None:
            self._snapshot(update.snapshot)

    def chunk(self, chunk: Chunk) -> None:
        """Log the snapshots of a finished chunk that have not been seen yet."""
        members = self.case.plan.members(chunk.index)
        for place in range(len(self.steps)):
            weights, loss = chunk.trace_weights[:, place], chunk.trace_loss[:, place]
            self._snapshot(Snapshot(members, place, weights, loss, chunk.steps))
        for member, last in zip(members[: max(SHOWN_MEMBERS - members.start, 0)], chunk.steps, strict=False):
            self._log(member, last, self._waiting[member][-1][1])

    def chains(self, sampling: Sampling) -> None:
        """Log how well the sampler's chains have mixed so far."""
        self.writer.add_scalar("sampling/r_hat", sampling.r_hat, sampling.steps)
        self.writer.add_scalar("sampling/ess", sampling.ess, sampling.steps)

    def _log(self, member: int, step: int, values: dict[str, float]) -> None:
        for name, value in values.items():
            self.writer.add_scalar(f"{self.labels.members}_{name}/{member:02d}", value, step)

    def _snapshot(self, snapshot: Snapshot) -> None:
        members, place, weights, loss, reached = snapshot
        rows = [row for row, member in enumerate(members) if member < SHOWN_MEMBERS and self._logged[member] == place]
        if not rows:
            return
        curves, scalars = curves_and_numbers(
            self.reporter, weights[rows], points=sys.maxsize
        )  # A map needs all of them.
        series = self._series(loss[rows], curves, scalars)
        for index, row in enumerate(rows):
            waiting = self._waiting[members[row]]
            waiting.append((self.steps[place], {name: values[index] for name, values in series.items()}))
            while len(waiting) > 1 and waiting[0][0] < reached[row]:
                self._log(members[row], *waiting.pop(0))
            self._logged[members[row]] += 1
        pictured = [len(self.steps) * i // (PICTURES + 1) for i in range(PICTURES)]
        if members[rows[0]] == 0 and curves and place in pictured:
            self._image(f"functions/first_{self.labels.members}", self._sketch(curves), self.steps[place])

    def _series(self, loss: np.ndarray, curves: Any, scalars: Any) -> dict[str, np.ndarray]:
        errors = {f"error_{name}": relative_error(curves[name], true) for name, true in self.true.items()}
        return {"loss": loss} | errors | {name: scalars[name] for name in self.scalars}

    @styled
    def _sketch(self, curves: dict[str, np.ndarray]) -> Figure:
        figure, axes = panels(len(curves))
        figure.set_layout_engine(
            "none"
        )  # With no labels, the usual margins do, and a layout would hold up the training.
        for ax, (name, rows) in zip(axes, curves.items(), strict=True):
            self._draw(ax, name, rows)
        return figure

    def _draw(self, ax: Axes, name: str, rows: np.ndarray) -> None:
        x = self.reporter.functions[name].term.support(self.reporter.fine).nodes.flatten(0, -2).cpu().numpy()
        ax.set_title(name)
        if x.shape[1] == 2:
            heat_map(ax, x, np.nan_to_num(rows[0]), signed=True)
            ax.set_aspect("auto")
            return
        if name in self.true:
            ax.plot(x, self.true[name], color=COLOURS["true W"], lw=2.2)
        ax.plot(x, rows.T, "--", color=COLOURS["fitted W"], lw=0.8, alpha=0.6)

    @styled
    def _image(self, tag: str, figure: Figure, step: int) -> None:
        (canvas := FigureCanvasAgg(figure)).draw()
        self.writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")

    def _curve(self, tag: str, values: np.ndarray, last: int) -> None:
        """Values at the snapshot steps, of which the final one belongs to the `last` step."""
        for step, value in zip(self.steps[:-1], values[:-1], strict=True):
            if step < last:
                self.writer.add_scalar(tag, value, step)
        self.writer.add_scalar(tag, values[-1], last)

    @phase("Logging to TensorBoard")
    def finish(self, fit: Fit) -> None:
        """Log the estimate and the median of all, the final functions, and the hyperparameters."""
        record, config = fit.ensemble, self.case.config
        alive = np.isfinite(record.loss)
        series = self._series(record.trace_loss, record.trace_curves, record.trace_scalars)
        for name, values in series.items():
            self._curve(f"{name}/{self.labels.best_tag}", values[record.best], record.steps[record.best])
            self._curve(f"{name}/median", np.median(values[alive], axis=0), record.steps[alive].max())
        for draw in range(self.case.plan.starts, min(len(record), SHOWN_MEMBERS)):
            self._log(draw, 0, {name: values[draw, -1] for name, values in series.items()})
        if fit.functions:
            figure = plot.functions(fit, self.case.truth)
            self._image(f"functions/{self.labels.best_tag}", figure, record.steps[record.best])
        settings = {"W": config.W["name"], "V": config.V["name"]}
        if config.plugin is not None:
            settings = {"plugin": config.plugin}
        elif is_in_text(config):
            settings = {"equation": str(config.equation.get("name"))}
        settings |= {"method": fit.method, "objective": fit.objective, "optimizer": config.optimizer.name}
        sizes = {
            "starts": len(record),
            "seed": config.seed,
            "grid_points": fit.grid.size,
            "weights": len(self.case.objective.layout.by_weights),
        }
        results = {"loss": fit.loss} | {name: fit.scalars[name].value for name in self.scalars}
        results |= {
            f"error_{n}": e for n, e in ({} if self.case.truth is None else fit.errors(self.case.truth)).items()
        }
        self._hyperparameters(settings | sizes, {f"final/{name}": value for name, value in results.items()})

    def _hyperparameters(self, settings: dict[str, Any], results: dict[str, float]) -> None:
        """`add_hparams` would begin a second file, and an open TensorBoard follows only one."""
        assert self.writer.file_writer is not None
        for summary in hparams(settings, results):
            self.writer.file_writer.add_summary(summary)
        for name, value in results.items():
            self.writer.add_scalar(name, value)
