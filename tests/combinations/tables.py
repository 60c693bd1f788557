"""Tiny tables of each kind of data, on a domain of the length 2π. They come from closed forms and random walks."""

import numpy as np

LENGTH = 2 * np.pi
POINTS = {1: 24, 2: 8}
TIMES = (0.0, 0.5, 1.0)
D = 0.3


def table_of(case):
    """The columns of a case's file, and the words that say how to read it."""
    generator = np.random.default_rng(0)
    make = {"samples": _samples, "positions": _positions, "tracks": _tracks}.get(case["kind"], _fields)
    wells = [make(case, generator, well) for well in range(2)]
    table = {name: np.concatenate([columns[name] for columns in wells]) for name in wells[0]}
    table["well"] = np.concatenate([np.full(len(columns["x"]), f"w{i}") for i, columns in enumerate(wells)])
    if case["conditions"] == 2:
        table["drug"] = np.where(table["well"] == "w0", "control", "treated")

    words = ["data.group=well", f"grid.points={POINTS[case['dims']]}"]
    if case["kind"] in ("positions", "tracks"):
        return table, [*words, f"data.kind={case['kind']}", f"data.window={[0, LENGTH] * case['dims']}"]
    kind = {"samples": "samples", "counts": "counts", "counted series": "counts"}.get(case["kind"], "density")
    return table, [*words, f"data.kind={kind}", f"data.period={LENGTH}"]


def _coordinates(points):
    return dict(zip("xy", points.T, strict=False))


def _density(case, points, well, time):
    """A wave that decays by diffusion. One that suits no model has steps instead, and jumps about in time."""
    wave = np.cos(points).mean(-1)
    if case["suits"]:
        return 1 + (0.6 - 0.1 * well) * np.exp(-D * time) * wave
    return 1 + 0.6 * np.sign(np.sin((2 + well) * points[:, 0] + 5 * time + 0.1))


def _fields(case, generator, well):
    axis = (np.arange(POINTS[case["dims"]]) + 0.5 * (case["boundary"] == "walls")) * LENGTH / POINTS[case["dims"]]
    points = np.stack(np.meshgrid(*[axis] * case["dims"], indexing="ij"), -1).reshape(-1, case["dims"])
    times = TIMES if "series" in case["kind"] else TIMES[:1]
    u = np.concatenate([_density(case, points, well, time) for time in times])
    if "count" in case["kind"]:
        u = generator.poisson(200 * u)
    elif case["kind"] != "exact":
        u = u + 0.02 * generator.standard_normal(len(u))
    clock = {"t": np.repeat(times, len(points))} if len(times) > 1 else {}
    return _coordinates(np.tile(points, (len(times), 1))) | clock | {"u": u}


def _samples(case, generator, well):
    points = generator.uniform(0, LENGTH, (1500, case["dims"]))
    return _coordinates(points[generator.uniform(0, 1.6, len(points)) < _density(case, points, well, 0)])


def _positions(case, generator, well):
    """At random, or else on a lattice, as no liquid is."""
    count = 64
    points = generator.uniform(0, LENGTH, (count, case["dims"]))
    if not case["suits"]:
        side = round(count ** (1 / case["dims"]))
        lattice = np.indices([side] * case["dims"]).reshape(case["dims"], -1).T
        points = (lattice + 0.5) * LENGTH / side + points / 200
    return _coordinates(points)


def _tracks(case, generator, well):
    """Brownian walkers, or else walkers that keep their direction."""
    frames, count, interval = 30, 12, 0.02
    steps = np.sqrt(2 * D * interval) * generator.standard_normal((frames, count, case["dims"]))
    if not case["suits"]:
        steps = 0.2 * steps + steps[0]
    paths = generator.uniform(0, LENGTH, steps.shape[1:]) + steps.cumsum(0)
    paths = paths % LENGTH if case["boundary"] == "periodic" else LENGTH - np.abs(LENGTH - paths % (2 * LENGTH))
    frame, track = np.indices((frames, count))
    return _coordinates(paths.reshape(-1, case["dims"])) | {"t": interval * frame.ravel(), "track": track.ravel()}
