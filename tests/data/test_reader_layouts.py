"""What columns mean, and the domain that positions give."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import upde
from upde import InputError, read

X = np.arange(12) / 4


def wave(x, k=1.0, period=3.0):
    return np.exp(k * np.cos(2 * np.pi * x / period - 1))


def stacked(*parts):
    """A long table. A single value fills its part's rows."""
    return {key: np.concatenate([np.broadcast_to(p[key], len(p["x"])) for p in parts]) for key in parts[0]}


def part(k, x=X, **columns):
    return {**columns, "x": x, "u": wave(x, k)}


def assert_waves(data, strengths):
    assert len(data) == len(strengths)
    for profile, k in zip(data.profiles, strengths, strict=True):
        assert_allclose(profile.y, wave(profile.x, k))


def test_x_and_y_alone_are_one_profile():
    data = read({"x": X, "y": wave(X)})
    assert (data.dims, data.period) == (1, 3)
    assert_waves(data, [1])
    assert read({"x": X, "y": wave(X), "z": wave(X, 2)}).names == ["y", "z"]


def test_long_table_with_kappa_and_sigma():
    data = read(stacked(part(1, strain="wt", Kappa=2.5, sigma=0.1), part(2, strain="ko", Kappa=5.0, sigma=0.2)))
    assert data.names == ["wt", "ko"]
    assert_waves(data, [1, 2])
    assert [(p.known["kappa"], *set(p.sigma)) for p in data.profiles] == [(2.5, 0.1), (5, 0.2)]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"kappa": 1}, {"kappa": 2}),
        ({"rep": 1, "kappa": 1}, {"rep": 1, "kappa": 2}),
        ({"lab": "A", "rep": 1}, {"lab": "A", "rep": 2}),
        ({"profile": "a", "temperature": 20.5}, {"profile": "b", "temperature": 25.5}),
    ],
)
def test_the_column_that_separates_profiles_is_found(first, second):
    assert_waves(read(stacked(part(1, **first), part(2, **second))), [1, 2])


def test_two_columns_name_profiles_together():
    table = stacked(*(part(k, strain="ab"[k // 2], rep=k % 2) for k in range(1, 4)))
    assert_waves(read(table), [1, 2, 3])
    assert [p.condition for p in read(table, group="rep", condition="strain").profiles] == ["a", "b", "b"]


def test_profiles_at_different_positions_are_not_merged_silently():
    assert_waves(read(stacked(part(1, group="a"), part(2, X + 0.1, group="b"))), [1, 2])
    table = stacked(part(1, fish="a"), part(2, X + 0.125, fish="b"))
    with pytest.raises(InputError, match=r"'fish'.*data\.group"):
        read(table)
    assert_waves(read(table, group="fish"), [1, 2])
    assert len(read(table, group="none").profiles[0].x) == 24


def test_a_mistyped_label_is_named():
    table = stacked(part(1, profile="wild type"), part(2, profile="mutant"))
    table["profile"][3] = "wild\xa0type"
    assert read(table).names == ["wild type", "mutant"]
    table["profile"][3] = "wild typo"
    with pytest.raises(InputError, match="row 4, column 'profile'"):
        read(table)


def test_kappa_may_be_given_once():
    assert read({"x": X, "u": wave(X), "kappa": [3.0] + [None] * 11}).profiles[0].known == {"kappa": 3}
    assert read({"x": X, "u": wave(X)}, kappa=np.float32(2)).profiles[0].known == {"kappa": 2}


@pytest.mark.parametrize(
    ("table", "key", "options"),
    [
        ({"x": X, "w": (9 * wave(X)).round()}, "data.kind", {"kind": "counts"}),
        ({"u": wave(np.arange(40) * 3 / 40)}, "data.kind", {"kind": "density", "period": 3}),
        ({"a": wave(X), "b": wave(X, 2)}, "data.x", {"x": "none", "period": 3}),
        ({"x": X**1.5, "u": wave(X)}, "data.period", {"period": 5}),
        ({"angle": [5, 300, 20, 170, 90]}, "data.period", {"period": 360}),
        ({"x": X, "a": wave(X), "b": wave(X, 2), "sd": wave(X) / 9}, "data.column", {"column": "a"}),
        ({"deg": 120 * X, "rad": X * 2.0944, "u": wave(X)}, "data.column", {"column": "u"}),
        ({"time": X**2, "x": X, "u": wave(X)}, "data.column", {"column": "u"}),
        (stacked(part(1, fish=1), part(2, fish=2)), "data.group", {"group": "fish"}),
        (stacked(part(1, frame=1), part(2, frame=2)), "data.time", {"time": "frame"}),
        ({"x": X[::-1] ** 2 % 3 + X / 99, "y": X, "u": wave(X)}, "grid.dims", {"dims": 2, "period": 4}),
    ],
)
def test_an_ambiguity_names_the_key_that_settles_it(table, key, options):
    with pytest.raises(InputError, match=key) as asked:
        read(table)
    meant = read(table, **options)
    if "upde.read(" in (last := str(asked.value).splitlines()[-1]):
        assert eval(last, {"upde": upde, "source": table}).profiles[0].y.tolist() == meant.profiles[0].y.tolist()


@pytest.mark.parametrize(("scale", "period", "hint"), [(120, 2 * math.pi, "degrees"), (2, 360, "radians")])
def test_degrees_and_radians_are_not_mixed_up(scale, period, hint):
    with pytest.raises(InputError, match=f"look like {hint}"):
        read({"x": X * scale, "u": wave(X)}, period=period)


@pytest.mark.parametrize(
    "options",
    [
        *({"period": value} for value in (-1, "long", [], [1, [2]], math.nan)),
        *({"kappa": value} for value in (-1, "big", [1, 2])),
        *({key: 7} for key in ("x", "column", "group", "time", "kind", "dims", "boundary")),
        {"sigma": 0},
    ],
)
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))):
        read({"x": X, "u": wave(X)}, **options)


@pytest.mark.parametrize(
    "bins", [{"angle": 30 + 60 * np.arange(6)}, {"from": range(0, 360, 60), "to": range(60, 361, 60)}]
)
def test_counts_by_centres_or_by_edges(bins):
    data = read(bins | {"count": [3, 0, 9, 4, 1, 3]})
    assert (data.kind, data.period, data.origin, data.bin_width, data.warnings) == ("counts", 360, 0, 60, ())
    assert_allclose(data.profiles[0].x, 30 + 60 * np.arange(6))
    assert_array_equal(data.profiles[0].y, [3, 0, 9, 4, 1, 3])


def test_bins_without_a_row_are_asked_about_unless_empty_ones_are_listed():
    table = {"x": [0, 1, 2, 4, 5], "n": [3, 1, 9, 4, 1]}
    with pytest.raises(InputError, match=r"data\.absent"):
        read(table, period=6)
    (filled,) = read(table, period=6, absent="zero").profiles
    assert_allclose([filled.x, filled.y], [range(6), [3, 1, 9, 0, 4, 1]], atol=1e-12)
    assert read(table, period=6, absent="unobserved").profiles[0].y.tolist() == table["n"]
    assert len(read(table | {"n": [3, 0, 9, 4, 1]}, period=6).profiles[0].x) == 5


@pytest.mark.parametrize("seed", range(40))
def test_the_period_survives_rounding_shuffling_and_a_repeated_end(seed):
    rng = np.random.default_rng(seed)
    period, count = rng.choice([360, 2 * math.pi, 24, math.pi, 1, 10, 7.5, 250]), int(rng.integers(12, 130))
    x = period * (np.arange(count + seed % 2) / count - rng.choice([0, 0.5]))
    digits = 1 - math.floor(math.log10(period / count))
    rounded = x.round(digits) if seed % 4 < 2 else np.array([float(f"{value:.4g}") for value in x])
    order = rng.permutation(len(x))
    data = read({"x": rounded[order], "u": wave(x, 1, period)[order]})
    assert data.period == pytest.approx(period, rel=1e-12)
    assert data.even_shape() == (count,)
    assert_allclose(data.profiles[0].x, x[:count], atol=1e-12 * period)
    assert_allclose(data.profiles[0].y, wave(x, 1, period)[:count], rtol=1e-12)


@pytest.mark.parametrize(
    ("x", "u"),
    [
        (np.arange(10) + 0.5, 2 + np.cos(2 * np.pi * (np.arange(10) + 0.5) / 10)),
        (np.arange(10) - 5, 2 + np.cos(2 * np.pi * (np.arange(10) + 0.5) / 10)),
        (np.arange(10), [0.1, 0.1, 0.1, 0.5, 2, 3, 0.4, 0.1, 0.1, 0.1]),
    ],
)
def test_ends_that_are_equal_by_symmetry_or_flatness_are_both_kept(x, u):
    data = read({"x": x, "u": u})
    assert data.period == 10
    assert_array_equal(data.profiles[0].y, u)


def test_unequal_ends_are_averaged_or_questioned():
    u = wave(np.linspace(0, 3, 21)) + np.linspace(0, 0.1, 21)
    assert read({"x": np.linspace(0, 360, 21), "u": u}).profiles[0].y[0] == pytest.approx(u[0] + 0.05)
    with pytest.raises(InputError, match=r"data\.period=1\).*data\.period=1\.05"):
        read({"x": np.linspace(0, 1, 21), "u": u})


def test_walls_take_x_as_cell_centres():
    table = {"x": X + 0.125, "u": np.exp(X / 3)}
    with pytest.raises(upde.InputError, match=r"do not join(.|\n)*boundary='walls'"):
        read(table)
    assert "do not join" in read(table, boundary="periodic").warnings[0]
    data = read(table, boundary="walls")
    assert (data.period, data.origin, data.even_shape(), data.warnings) == (3, 0, (12,), ())
    assert "walls, at 0 and 3" in str(data)
    nodes = read({"x": np.linspace(0, 3, 12), "u": wave(X)}, boundary="walls", period=3)
    assert (nodes.origin, len(nodes.profiles[0].x)) == (0, 12)
    assert_allclose(read(wave(X), kind="density", period=3, boundary="walls").profiles[0].x, X + 0.125)


@pytest.mark.parametrize("name", ["t", "Time (min)", "time_s"])
def test_snapshots_are_sorted_by_time(name):
    data = read(stacked(*(part(1 + t, **{name: t}) for t in (2, 0, 0.5))))
    assert [(p.time, p.series) for p in data.profiles] == [(0, ""), (0.5, ""), (2, "")]
    assert_waves(data, [1, 1.5, 3])


@pytest.mark.parametrize("blank", ["", "steady", "inf"])
def test_series_and_steady_profiles_mix(tmp_path, blank):
    cases = [(blank, "c", 5), (0, "a", 1), (1, "a", 2), (2, "b", 3), (3, "b", 4)]
    lines = [f"{t},{name},{x},{wave(x, k)}" for t, name, k in cases for x in X]
    (path := tmp_path / "film.csv").write_text("\n".join(["t,experiment,x,u", *lines]))
    data = read(path)
    assert [(p.series, p.time) for p in data.profiles] == [(None, None), ("a", 0), ("a", 1), ("b", 2), ("b", 3)]
    assert_waves(data, [5, 1, 2, 3, 4])


def test_a_series_needs_two_times():
    table = stacked(part(1, t=5, group="a"), part(2, t=6, group="b"))
    with pytest.raises(InputError, match=r"data\.time=none"):
        read(table)
    assert not read(table, time="none").timed


def test_samples_in_time():
    data = read({"t": [0] * 4 + [1] * 4, "x": [9, 2, 5, 1, 7, 3, 3, 8]}, period=10)
    assert [(p.time, p.x.tolist()) for p in data.profiles] == [(0, [1, 2, 5, 9]), (1, [3, 3, 7, 8])]


@pytest.mark.parametrize("repeat", [0, 1])
@pytest.mark.parametrize("names", [("x", "y"), ("X (µm)", "Y (µm)"), ("x_um", "y_um")])
def test_a_table_on_a_plane(repeat, names):
    x, y = (a.ravel() for a in np.meshgrid(np.arange(12 + repeat) / 4, np.arange(5 + repeat) * 1.4))
    data = read({names[1]: y, names[0]: x, "u": wave(x) * wave(y, 2, 7)})
    assert (data.period, data.even_shape(), data.axis_names) == ((3, 7), (12, 5), names)
    x, y = data.profiles[0].x.T
    assert_allclose(data.profiles[0].y, wave(x) * wave(y, 2, 7))


@pytest.mark.parametrize("options", [{"kind": "samples", "period": 2}, {"dims": 2, "period": 2}, {"period": [2, 2]}])
def test_points_on_a_plane(options):
    points = np.random.default_rng(0).uniform(0, 2, (30, 2))
    for source in (points, {"id": range(30), "x": points[:, 0], "y": points[:, 1]}):
        if source is points and "kind" in options:
            continue
        data = read(source, **options)
        assert (data.kind, data.period) == ("samples", (2, 2))
        assert_array_equal(data.profiles[0].x, points[points[:, 0].argsort()])


@pytest.mark.parametrize("boundary", ["periodic", "walls"])
def test_the_tables_of_a_run_read_back(tmp_path, boundary):
    x = 10 * (np.arange(16) + 0.5 * (boundary == "walls")) / 16 - 5
    u = 2 + np.cos(np.pi * x / 5)
    save = {"delimiter": ",", "comments": "", "fmt": "%.17g"}
    np.savetxt(tmp_path / "states.csv", np.c_[x, u, np.ones(16)], header="x,state 1,state 2", **save)
    np.savetxt(tmp_path / "uniform.csv", np.c_[x, np.ones(16)], header="x,state 1", **save)
    np.savetxt(tmp_path / "evolution.csv", np.c_[np.repeat([0, 1], 16), [*x, *x], [*u, *u**2]], header="t,x,u", **save)
    for name, values in (("states", [u, np.ones(16)]), ("uniform", [np.ones(16)]), ("evolution", [u, u**2])):
        data = read(tmp_path / f"{name}.csv", boundary=boundary)
        assert (data.period, data.origin, data.even_shape(), data.timed) == (10, -5, (16,), name == "evolution")
        assert_array_equal([p.y for p in data.profiles], values)
