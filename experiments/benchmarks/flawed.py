"""Experiments with the flaws of real ones, by NumPy and SciPy alone. Lengths are in µm, and times in hours."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from experiments.benchmarks import assays, rings, wells
from experiments.benchmarks.swarms import Swarm, as_table

Table = dict[str, np.ndarray]
CONDITIONS = ("control", "drug")
VIEW = 400.0
"""The side of a field of view of individuals."""


def scattered(rng: np.random.Generator, spread: float, factor: float = 1.0, replicates: int = 3) -> np.ndarray:
    """Each replicate's factor (conditions, replicates), log-normal around 1 and around the drug's `factor`."""
    return np.array([[1.0], [factor]]) * np.exp(spread * rng.standard_normal((2, replicates)))


def stacked(tables: Sequence[Sequence[Table]], names: Sequence[str] = CONDITIONS, group: str = "well") -> Table:
    """One long table of each condition's replicates."""
    parts = []
    for name, replicates in zip(names, tables, strict=True):
        for number, table in enumerate(replicates):
            rows = len(table["x"])
            parts.append({"condition": np.full(rows, name), group: np.full(rows, f"{name} {number}")} | table)
    return {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}


# Rings


def ring(
    rng: np.random.Generator, kernel: rings.Kernel, kappa: float, blur: float = 0.0, sigma: float = 0.025
) -> Table:
    """A stable state at a random angle. The blur is a share of the ring."""
    u = np.roll(rings.stable_state(kernel, kappa), rng.integers(len(rings.X)))
    if blur:
        u = gaussian_filter1d(u, blur * len(u), mode="wrap")
    return {"x": rings.X[:: rings.FINER], "u": u[:: rings.FINER] + sigma * rng.standard_normal(rings.POINTS)}


def clipped(table: Table, share: float) -> Table:
    """As a camera records it that ends at this share of the highest value."""
    return table | {"u": table["u"].clip(max=share * table["u"].max())}


def lamp(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """A brightness that falls by 10 to 40% from near the middle of these positions to their ends."""
    centred = 2 * (x - x.mean()) / np.ptp(x) - rng.uniform(-0.2, 0.2)
    return 1 - rng.uniform(0.1, 0.4) * centred**2


def even_under_lamp(rng: np.random.Generator, count: int = 6) -> Table:
    """Intensities of evenly spread cells, with 2% noise. Each well lies a little differently under the lamp."""
    x = np.linspace(5, 795, 80)
    light = lamp(rng, x)
    seen = [np.interp(x + rng.normal(0, 10), x, light) ** rng.normal(1, 0.05) for _ in range(count)]
    return {"x": x} | {f"well {well}": 100 * seen[well] + rng.normal(0, 2, len(x)) for well in range(count)}


def wandering_under_lamp(rng: np.random.Generator, count: int = 4) -> Table:
    """Time series of counts, as in `wells`, of cells that feel no force. Dim places hide some of them."""
    x = (np.arange(wells.BINS) + 0.5) * wells.LENGTH / wells.BINS
    light = lamp(rng, x)
    series = []
    for _ in range(count):
        means = wells.expected_counts(wells.Treatment(attraction=0), wells.random_start(rng), wells.TIMES)
        series.append(_long_counts(rng.poisson(means * light), wells.TIMES, x))
    return {name: column for name, column in stacked([series], ["all"]).items() if name != "condition"}


def _long_counts(counts: np.ndarray, times: np.ndarray, x: np.ndarray) -> Table:
    return {"t": times.repeat(len(x)), "x": np.tile(x, len(times)), "count": counts.ravel()}


# Scratch assays

LATER = 60.0
"""The time of a forecast."""


def scratch_means(
    seeding: float, D: assays.Law, G: assays.Law, pace: Callable[[float], float] = lambda _: 1.0
) -> np.ndarray:
    """The expected counts (times, columns) at the assay's times and `LATER`. Everything happens at this `pace`."""
    step = assays.X[1] - assays.X[0]

    def rhs(time: float, u: np.ndarray) -> np.ndarray:
        flux = D((u[1:] + u[:-1]) / 2) * np.diff(u)
        return pace(time) * (np.diff(flux, prepend=0, append=0) / step**2 + G(u) * u)

    times = np.r_[assays.TIMES, LATER]
    first = gaussian_filter1d(assays.scratched(seeding), 4) + 0.02 * seeding / assays.WIDTH
    u = solve_ivp(rhs, times[[0, -1]], first, "LSODA", times, rtol=1e-6, atol=1e-9, lband=1, uband=1).y.T
    return u.reshape(len(times), assays.COLUMNS, assays.FINE).mean(-1) * assays.WIDTH


def fisher_kpp(seeding: float, D: float = 500.0, speed_of_growth: float = 1.0) -> np.ndarray:
    """With a constant D, and with the assay's growth times a factor."""
    return scratch_means(seeding, lambda u: np.full_like(u, D), lambda u: speed_of_growth * assays.growth(u))


def scratch(rng: np.random.Generator, means: np.ndarray) -> Table:
    """Poisson counts of one well, without the later time."""
    x = (np.arange(assays.COLUMNS) + 0.5) * assays.WIDTH
    return _long_counts(rng.poisson(means[:-1]), assays.TIMES, x)


# Individuals


def random_walks(rng: np.random.Generator, D: float, count: int = 30, frames: int = 150) -> Table:
    """A movie of individuals that feel no force, between walls."""
    free = rng.uniform(0, VIEW, (count, 2)) + np.sqrt(2 * D) * rng.standard_normal((frames, count, 2)).cumsum(0)
    return as_table(VIEW - np.abs(free % (2 * VIEW) - VIEW))


def _snapshots(points: Sequence[np.ndarray]) -> Table:
    seen = [xy[((xy > 0) & (xy < VIEW)).all(1)] for xy in points]
    x, y = np.concatenate(seen).T
    return {"snapshot": np.arange(len(seen)).repeat([len(xy) for xy in seen]), "x": x, "y": y}


def clones(rng: np.random.Generator, fields: int = 8) -> Table:
    """Positions of a few founders' offspring, which have not yet moved far apart."""

    def field() -> np.ndarray:
        founders = rng.uniform(-VIEW / 4, 1.25 * VIEW, (rng.poisson(45), 2))
        cells = founders.repeat(rng.geometric(0.3, len(founders)), axis=0)
        return cells + rng.normal(0, 15, cells.shape)

    return _snapshots([field() for _ in range(fields)])


def patchy_substrate(rng: np.random.Generator, fields: int = 8, pixels: int = 100) -> Table:
    """Independent positions on a substrate that is sticky in patches, anew in each field."""

    def field() -> np.ndarray:
        stickiness = gaussian_filter(rng.standard_normal((pixels, pixels)), 5, mode="wrap")
        chances = np.exp(0.8 * stickiness / stickiness.std()).ravel()
        places = rng.choice(pixels**2, rng.poisson(80), p=chances / chances.sum())
        return (np.column_stack(np.divmod(places, pixels)) + rng.random((len(places), 2))) * VIEW / pixels

    return _snapshots([field() for _ in range(fields)])


def tracks_on_patches(seed: int) -> Table:
    """A movie of individuals that feel no force between them, on a substrate with a few sticky patches."""
    centres = np.random.default_rng(seed).uniform(30, 170, (4, 2))

    def landscape(x: np.ndarray) -> np.ndarray:
        return -1.5 * np.exp(-np.square(x[..., None, :] - centres).sum(-1) / (2 * 20**2)).sum(-1)

    swarm = Swarm(count=40, side=200, pair=np.zeros_like, reach=1e-9, landscape=landscape, D=4)
    return as_table(swarm.movie(seed, frames=300, substeps=2, skip=400))
