"""Simulate a scratch assay, learn its diffusion and growth, and forecast it: `python scratch_assay.py my_assay`."""

import sys

import numpy as np

import upde

COLUMNS, WIDTH, TIMES = 38, 50.0, np.array([0.0, 12, 24, 36, 48])
LENGTH = COLUMNS * WIDTH

truth = upde.Population(
    upde.Interval(4 * COLUMNS, LENGTH, origin=0),
    diffusion=upde.Diffusion(lambda u: 300 + 200 * u**2),  # In µm²/h, where u is in cells per µm.
    growth=upde.Growth("logistic", rate=0.05, capacity=2.4),
)


def counted(seed: int = 0) -> dict[str, np.ndarray]:
    """Three wells for each of three seedings, as a long table."""
    layer = ((truth.grid.x - LENGTH / 2).abs() > 300).double()
    courses = np.stack([upde.evolve(truth, seeding * layer, TIMES).u.numpy() for seeding in (0.5, 1.0, 1.6)])
    expected = WIDTH * courses.reshape(3, len(TIMES), COLUMNS, -1).mean(-1)
    counts = np.random.default_rng(seed).poisson(expected.repeat(3, axis=0))
    well, time, column = (index.ravel() for index in np.indices(counts.shape))
    return {"well": well + 1, "time (h)": TIMES[time], "x (µm)": (column + 0.5) * WIDTH, "count": counts.ravel()}


def main(folder: str) -> upde.Fit:
    data = upde.read(counted(), group="well", boundary="walls")
    model = upde.Population(
        upde.Interval(2 * COLUMNS, data.period),
        diffusion=upde.Diffusion(upde.MLP()),
        growth=upde.Growth(upde.MLP()),
    )
    fit = upde.fit(upde.Objective(model, data))
    print(fit)
    print("Errors against the truth:", fit.errors(truth))
    upde.save(fit, folder, until=72)
    return fit


if __name__ == "__main__":
    main(sys.argv[1])
