"""One table, written in every supported form and format, reads back the same."""

import datetime
import gzip
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
import xlwt
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import Workbook
from scipy.io import savemat

import upde
from upde import InputError, read

X = 5.0 * np.arange(12)
START = datetime.datetime(2024, 3, 30, 21)


def draw(seed, count, points=12):
    return np.random.default_rng(seed).uniform(1, 9, (count, points)).round(4)


def save(folder, rows, suffix="csv"):
    path = folder / f"data.{suffix}"
    if suffix == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("Data")
        for i, j, value in ((i, j, value) for i, row in enumerate(rows) for j, value in enumerate(row)):
            sheet.write(i, j, value)
        book.save(path)
        assert path.read_bytes().startswith(b"\xd0\xcf\x11\xe0")
    elif suffix in ("xlsx", "ods"):
        engine, member = ("odf", "content.xml") if suffix == "ods" else ("openpyxl", "xl/workbook.xml")
        pd.DataFrame(rows).to_excel(path, header=False, index=False, engine=engine)
        with zipfile.ZipFile(path) as archive:
            assert member in archive.namelist()
    else:
        mark, delimiter = (",", ";") if suffix == "txt" else (".", "\t" if suffix == "tsv" else ",")
        cells = ([str(item) if isinstance(item, str) else str(item).replace(".", mark) for item in row] for row in rows)
        raw = "\n".join(map(delimiter.join, cells)).encode({"tsv": "utf-16", "txt": "cp1252"}.get(suffix, "utf-8"))
        path.write_bytes(gzip.compress(raw) if suffix.endswith("gz") else raw)
    return path


def wide(header, u, x=X):
    return [header, *np.column_stack([x, *u]).tolist()]


def long(name, labels, u, x=X):
    blocks = zip(labels, u.tolist(), strict=True)
    return [[name, "x", "u"], *([label, *point] for label, y in blocks for point in zip(x.tolist(), y, strict=True))]


def by_rows(corner, labels, u, x=X):
    return [[corner, *x.tolist()], *([label, *y] for label, y in zip(labels, u.tolist(), strict=True))]


def dates(times, form):
    return [(START + datetime.timedelta(hours=time)).strftime(form) for time in times]


SERIES = {
    "long": lambda t, u, x: long("t", t, u, x),
    "durations": lambda t, u, x: long("Timepoint", [f"{item}h" for item in t], u, x),
    "mixed units": lambda t, u, x: long("time", [f"{60 * item} min" for item in t[:-1]] + [f"{t[-1]} h"], u, x),
    "elapsed": lambda t, u, x: long("time", [f"{item}:00:00" for item in t], u, x),
    "clock": lambda t, u, x: long("time", dates(t, "%H:%M"), u, x),
    "dates": lambda t, u, x: long("date", dates(t, "%Y-%m-%d %H:%M"), u, x),
    "local dates": lambda t, u, x: long("time", dates(t, "%d/%m/%Y %I:%M %p"), u, x),
    "month by name": lambda t, u, x: long("date", dates(t, "%d %b %Y %H:%M"), u, x),
    "column for each time": lambda t, u, x: wide(["x (µm)", *(f"{item} h" for item in t)], u, x),
    "named columns": lambda t, u, x: wide(["x", *(f"u (t={item})" for item in t)], u, x),
    "row for each time": lambda t, u, x: by_rows("time", t, u, x),
    "row for each duration": lambda t, u, x: by_rows("", [f"{item} h" for item in t], u, x),
}
SUFFIXES = ["csv", "tsv", "txt", "csv.gz", "xlsx", "xls", "ods"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("form", SERIES)
def test_a_series_reads_back_the_same(tmp_path, form, suffix):
    seed = [list(SERIES).index(form), SUFFIXES.index(suffix)]
    rng = np.random.default_rng(seed)
    times = [0, *rng.integers(2, 11, rng.integers(2, 6)).cumsum().tolist()]
    x = 2.5 * np.arange(rng.integers(8, 20))
    u = draw(seed, len(times), len(x))
    data = read(save(tmp_path, SERIES[form](times, u, x), suffix))
    assert_allclose([p.time - data.profiles[0].time for p in data.profiles], times, atol=1e-9)
    assert len({(p.series, p.column) for p in data.profiles}) == 1
    assert_allclose([p.x for p in data.profiles], [x] * len(times), atol=1e-9)
    assert_array_equal([p.y for p in data.profiles], u)


STEADY = {
    "rows": lambda u: by_rows("x", "abcd", u),
    "rows of wells": lambda u: by_rows("well", ["A1", "A2", "B1", "B2"], u),
    "bare rows": lambda u: [X.tolist(), *u.tolist()],
    "two header rows": lambda u: [["", "wt", "", "ko", ""], *wide(["x", "r1", "r2", "r1", "r2"], u)],
    "labels like comments": lambda u: long("well", ["#1", "# 2", "% serum", "ctrl"], u),
    "only such labels": lambda u: long("well", ["#1", "#2", "#3", "#4"], u),
    "with their average": lambda u: wide(["x", *"abcd", "Average", "SD"], [*u, u.mean(0), u.std(0)]),
    "with averages": lambda u: wide(
        ["x", "a1", "a2", "mean a", "b1", "b2", "mean b"], [*u[:2], u[:2].mean(0), *u[2:], u[2:].mean(0)]
    ),
    "own positions": lambda u: wide([f"{a}{i}" for i in range(4) for a in "XY"], [u[0], X, u[1], X, u[2], X, u[3]]),
    "dated replicates": lambda u: [
        [*row, "date" if i == 0 else f"2024-03-0{1 + (i - 1) // 12}"] for i, row in enumerate(long("rep", "abcd", u))
    ],
}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("form", STEADY)
def test_steady_profiles_read_back_the_same(tmp_path, form, suffix):
    u = draw([list(STEADY).index(form), SUFFIXES.index(suffix)], 4)
    data = read(save(tmp_path, STEADY[form](u), suffix))
    assert (data.timed, data.known_noise, data.period, data.warnings) == (False, False, 60, ())
    assert_array_equal([p.y for p in data.profiles], u)


@pytest.mark.parametrize(
    ("names", "bars"),
    [
        (["SEM"], lambda y, e: [e]),
        (["yerr"], lambda y, e: [e]),
        (["Std. Dev.", "n"], lambda y, e: [3 * e, 9 + 0 * e]),
        (["lower", "upper"], lambda y, e: [y - e, y + e]),
        (["ci_low", "ci_high"], lambda y, e: [y - 1.96 * e, y + 1.96 * e]),
        (["sd", "min", "max"], lambda y, e: [e, y - 1, y + 2]),
    ],
)
def test_error_bars_are_the_noise_level(tmp_path, names, bars):
    y, error = draw(0, 2) * [[1], [0.01]]
    (profile,) = read(save(tmp_path, wide(["x", "mean", *names], [y, *bars(y, error)]))).profiles
    assert_array_equal(profile.y, y)
    assert_allclose(profile.sigma, error)


def test_each_profile_finds_its_own_error_bars():
    a, b = draw(0, 2)
    typed = {"x": X, "a": [f"{v} ± 0.1" for v in a], "b": [f"{v}+/-0.2" for v in b]}
    for table in (typed, {"x": X, "mean_a": a, "mean_b": b, "sd_b": 0.2 + 0 * a, "sd_a": 0.1 + 0 * a}):
        assert [(p.y[0], p.sigma[0]) for p in read(table).profiles] == [(a[0], 0.1), (b[0], 0.2)]
    assert read({"x": X, "middle": a, "upper": b, "lower": a[::-1]}).names == ["middle", "upper", "lower"]


def test_merged_cells_give_conditions_and_times(tmp_path):
    u, sheet = draw(0, 4), (book := Workbook()).active
    for row in [["x", "control", None, "drug"], *wide([None, "0 h", "6 h", "0 h", "6 h"], u)]:
        sheet.append(row)
    for cells in ("A1:A2", "B1:C1", "D1:E1"):
        sheet.merge_cells(cells)
    book.save(tmp_path / "a.xlsx")
    data = read(tmp_path / "a.xlsx")
    assert [(p.condition, p.series, p.time) for p in data.profiles] == [
        (name, name, time) for name in ("control", "drug") for time in (0, 6)
    ]
    assert_array_equal([p.y for p in data.profiles], u)


@pytest.mark.parametrize("shown", ["h:mm", "[h]:mm"])
def test_excels_durations_past_a_day(tmp_path, shown):
    sheet = (book := Workbook()).active
    for row in long("time", [0, 0.5, 1, 2.25], draw(0, 4)):
        sheet.append(row)
        sheet.cell(sheet.max_row, 1).number_format = shown
    book.save(tmp_path / "a.xlsx")
    assert [p.time for p in read(tmp_path / "a.xlsx").profiles] == [0, 12, 24, 54]


@pytest.mark.parametrize("times", [pd.to_timedelta([0, 6, 30], "h"), pd.to_datetime([0, 6, 30], unit="h")])
def test_the_times_of_pandas(times):
    data = read(pd.DataFrame({"time": times.repeat(12), "x": np.tile(X, 3), "u": draw(0, 3).ravel()}))
    assert [p.time for p in data.profiles] == [0, 6, 30]


def test_a_sheets_name_beats_its_place(tmp_path):
    u = draw(0, 2)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for title, y in zip("21", u, strict=True):
            pd.DataFrame({"x": X, "u": y}).to_excel(book, sheet_name=title, index=False)
    assert_array_equal(read(tmp_path / "a.xlsx", sheet=1).profiles[0].y, u[1])


def test_what_may_be_misread_is_asked(tmp_path):
    u = draw(0, 3)
    path = save(tmp_path, wide(["x", 0, 6, 24], u))
    with pytest.raises(InputError, match=r"data\.time=header"):
        read(path)
    assert [p.time for p in read(path, time="header").profiles] == [0, 6, 24]
    assert read(path, time="none").warnings == ()
    with pytest.raises(InputError, match="'#b'"):
        read(path := save(tmp_path, long("well", ["a", "#b", "c"], u)))
    for kept in (["a", "c"], ["a", "#b", "c"]):
        assert read(path, where={"well": kept}).names == kept
    assert "'c' of 'a'" in read({"x": X, "a": u[0], "b": u[1], "c": u[0]}).warnings[0]
    with pytest.raises(InputError, match="'b' holds numbers with text"):
        read({"x": X, "a": u[0], "b": [f"{item} au" for item in u[1]]})
    with pytest.raises(InputError, match="'n/a' in the header"):
        read(save(tmp_path, [["time", 0, "n/a", *X[2:]], *by_rows("time", [0, 6, 24], u)[1:]]))
    for times, cause in ((["01/02/2024", "01/03/2024", "01/04/2024"], "day or"), (["0 h", "6 hh", "9 h"], "'6 hh'")):
        with pytest.raises(InputError, match=cause):
            read(save(tmp_path, long("time", times, u)))


def test_shuffled_clock_times_are_sorted_unless_they_may_pass_midnight(tmp_path):
    order = np.random.default_rng(0).permutation(48)
    header, *rows = long("time", ["0:00", "6:00", "12:00", "18:00"], draw(0, 4))
    assert [p.time for p in read(save(tmp_path, [header, *(rows[i] for i in order)])).profiles] == [0, 6, 12, 18]
    header, *rows = long("time", ["22:00", "23:00", "0:00", "1:00"], draw(0, 4))
    with pytest.raises(InputError, match="midnight"):
        read(save(tmp_path, [header, *(rows[i] for i in order)]))


def test_missing_snapshots_and_coordinates_are_left_out():
    u = draw(0, 3) * [[1], [np.nan], [1]]
    assert [p.time for p in read({"t": [0, 1, 2], "x": X, "u": u}).profiles] == [0, 2]
    data = read({"x": X, "y": np.where(X == 5, np.nan, u[0])}, kind="samples", period=[60, 10])
    assert (len(data.profiles[0].x), "1 missing sample" in str(data)) == (11, True)


def test_all_questions_come_at_once_with_a_call_that_is_right(tmp_path):
    path = tmp_path / "a.tsv"
    rows = (f"{x:.0f}\t{800 + x * x / 5.5 + frame:,.0f}\t{frame}" for frame in (1, 2) for x in X)
    path.write_text("\n".join(["x\tcount\tframe", *rows]))
    with pytest.raises(InputError, match=r"(?s)data\.decimal.*data\.time.*grid\.boundary") as asked:
        read(path)
    data = eval(str(asked.value).splitlines()[-1], {"upde": upde})
    assert [(p.time, p.y[-1]) for p in data.profiles] == [(1, 1351), (2, 1352)]


def test_each_matlab_struct_is_a_table(tmp_path):
    u = draw(0, 2)
    savemat(tmp_path / "a.mat", {"wt": {"x": X, "u": u[0]}, "ko": {"x": X, "u": u[1]}})
    savemat(tmp_path / "b.mat", {"x": X, "wt": {"u": u[0]}, "ko": {"u": u[1]}, "info": {"pH": 7}}, do_compression=True)
    with h5py.File(tmp_path / "c.mat", "w", userblock_size=512, track_order=True) as file:
        for name, y in zip(("wt", "ko"), u, strict=True):
            file[f"{name}/x"], file[f"{name}/u"] = X[None], y[None]
    for path in tmp_path.iterdir():
        assert read(path).names == ["wt", "ko"]
        assert_array_equal([p.y for p in read(path).profiles], u)
    for name in ("a.mat", "c.mat"):
        assert_array_equal(read(tmp_path / name, sheet="ko").profiles[0].y, u[1])


def test_tiff_stacks(tmp_path):
    first = np.random.default_rng(0).integers(1, 900, (1, 2, 8, 10))
    stack = (first + np.arange(6)[:, None, None, None]).astype("uint16")
    metadata = {"axes": "TCYX", "unit": "um", "finterval": 30}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(2, 2), metadata=metadata)
    tifffile.imwrite(tmp_path / "flat.tif", stack.reshape(12, 8, 10), compression="zlib")
    assert (len(flat := read(tmp_path / "flat.tif")), flat.timed) == (12, False)
    told = {"axes": "tcyx", "pixel": 0.5, "interval": 30}
    for data in (read(tmp_path / "a.tif"), read(tmp_path / "flat.tif", **told), read(stack, kind="density", **told)):
        assert (data.period, data.kind) == ((5, 4), "density")
        assert [(p.time, p.column) for p in data.profiles] == [(30 * t, f"channel {c}") for t in range(6) for c in "12"]
        assert_array_equal([p.y.reshape(10, 8).T for p in data.profiles], stack.reshape(12, 8, 10))


def test_the_exports_of_imaging_tools(tmp_path):
    u = draw(0, 3)
    (tmp_path / "plot.xls").write_text("\n".join(f"{x}\t{y}" for x, y in wide(["Distance_(um)", "Gray_Value"], u[:1])))
    assert_array_equal(read(tmp_path / "plot.xls").profiles[0].y, u[0])
    measures = wide([" ", "Area1", "Mean1", "Min1", "Max1"], [25 + 0 * X, u[0], u[0] - 1, u[0] + 2], 1 + np.arange(12))
    assert read(save(tmp_path, measures)).names == ["Mean1"]
    counts = (10 * u[0]).round()
    assert read({"mids": X, "counts": counts, "density": counts / 7}).names == ["counts"]
    spots = {"y": u[0], "x": u[1], "mass": u[2], "ecc": u[2] / 9, "frame": np.arange(12) % 2, "particle": X // 10}
    assert read(spots, period=[10, 10]).kind == "tracks"
    data = read(spots, period=20, kind="samples", pixel=2, interval=30)
    assert [(p.time, p.x.shape) for p in data.profiles] == [(0, (6, 2)), (30, (6, 2))]
    assert data.profiles[0].x[0, 0] == 2 * u[1, ::2].min()
