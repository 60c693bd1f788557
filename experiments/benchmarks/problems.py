"""The two problems of the speed benchmark, in a form that upde and its peers share."""

from dataclasses import dataclass

import numpy as np
import torch

import upde
from upde.inference.multistart.method import Multistart
from upde.inference.multistart.residuals import ResidualTrainer

POINTS, FINER = 128, 4
GOOD = 0.01
"""A start is good if every learned function's error is below this."""


@dataclass(frozen=True)
class Problem:
    """Exact states `u` (profiles, POINTS) of `truth`. A `joint` problem learns V, which may jump, beside W."""

    truth: upde.AggregationDiffusion
    u: np.ndarray
    joint: bool

    @classmethod
    def named(cls, name: str, points: int = POINTS) -> "Problem":
        """Figure 2's four unstable states, or Figure 5's three states."""
        grid, joint = upde.Torus(points), name == "fig5"
        if joint:
            truth = upde.AggregationDiffusion(
                grid, W=upde.Kernel("mm", n=2, d=1.5), V=upde.Potential("plateau"), kappa=5
            )
        else:
            truth = upde.AggregationDiffusion(grid, W=upde.Kernel("mm", n=3, d=1), kappa=8)
        found = upde.steady_states(truth.replace(upde.Torus(POINTS)))
        guesses = found.grid.resample(found.u if joint else found.u[1:], grid).clamp_min(0)
        return cls(truth, upde.steady_state(truth, guesses).detach().numpy(), joint)

    def objective(self) -> upde.Objective:
        """upde's own form of the problem, with its default networks."""
        grid = self.truth.grid
        V = upde.Potential(upde.MLP(), periodic=False) if self.joint else None
        table = {"x": grid.x.numpy()} | {f"u{i}": u for i, u in enumerate(self.u)}
        return upde.Objective(upde.AggregationDiffusion(grid, W=upde.Kernel(upde.MLP()), V=V), table, residual="fp")

    def starts(self, count: int) -> list[np.ndarray]:
        """For each network, upde's starting weights (count, p): rows of (slope, bias), the output weights, its bias."""
        layout = self.objective().layout
        weights = torch.stack([layout.draw(0, start) for start in range(count)])
        return [item.numpy() for item in layout.by_weights.split(weights)]

    def whitened(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the target of upde's whitened residual, values @ matrix − target."""
        with torch.no_grad():
            trainer = Multistart(self.objective()).trainer()
            assert isinstance(trainer, ResidualTrainer)
            quadratic = trainer.system.reweight(trainer.whitening())
        return quadratic.matrix.numpy(), quadratic.target.numpy()

    def convolution(self) -> np.ndarray:
        """The matrix (distances, profiles × POINTS) that turns κW at the distinct distances into κW∗u."""
        offsets = np.abs((np.arange(POINTS)[:, None] - np.arange(POINTS) + POINTS // 2) % POINTS - POINTS // 2)
        selected = offsets == np.arange(POINTS // 2 + 1)[:, None, None]
        return np.einsum("dij,pj->dpi", selected, self.u).reshape(len(selected), -1) * np.pi / POINTS

    def good(self, weights: list[np.ndarray]) -> int:
        """How many of the starts with these final weights are good, on the grid that upde reports on."""
        fine = self.truth.grid.refined(FINER)
        x, terms = fine.x.numpy(), self.truth.terms
        curves = [network(weights[0], 4 * np.abs(x) / np.pi - 1)]
        true = [(terms["W"].sample(fine) * terms["kappa"].tabulate(fine)).numpy()]  # type: ignore[operator]
        if self.joint:
            curves.append(network(weights[1], np.r_[2 * x / np.pi, 1]))
            curves[1] = np.column_stack([(curves[1][:, 0] + curves[1][:, -1]) / 2, curves[1][:, 1:-1]])
            true.append(terms["V"].tabulate(fine).numpy())
        errors = [np.std(curve - f, axis=-1) / f.std() for curve, f in zip(curves, true, strict=True)]
        return int((np.max(errors, axis=0) < GOOD).sum())


def network(weights: np.ndarray, t: np.ndarray) -> np.ndarray:
    """One softplus layer and a linear output, for a batch of weights."""
    width = weights.shape[1] // 3
    first, last = weights[:, : 2 * width].reshape(-1, width, 2), weights[:, 2 * width :]
    return np.einsum("bw,bwn->bn", last[:, :-1], np.logaddexp(0, first[..., :1] * t + first[..., 1:])) + last[:, -1:]
