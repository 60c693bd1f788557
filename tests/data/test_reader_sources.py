"""Workbooks, arrays, data frames, paths and limits."""

import datetime
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import Workbook
from scipy.io import savemat

from upde import InputError, read

SHARED = Path(__file__).resolve().parents[2].parent / "shared"
X, Y = np.arange(12) / 4, np.arange(9) / 2
U = np.exp(np.outer([1, 2], np.cos(2 * np.pi * X / 3 - 1))).round(3)
IMAGE = np.random.default_rng(0).uniform(1, 2, (12, 9))
FRAME = pd.DataFrame({"x": X, "a": U[0], "b": U[1]})


def assert_profiles(data, values=U):
    assert data.period == 3
    assert_allclose([p.x for p in data.profiles], [X] * len(values), atol=1e-12)
    assert_allclose([p.y for p in data.profiles], values, rtol=1e-6)


def workbook(path, **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.set_index("x"),
        FRAME.set_index("x", drop=False),
        FRAME.set_index("x").rename_axis(None),
        FRAME.astype("Float64"),
        FRAME.astype("float32"),
        FRAME.astype(str),
        FRAME.melt("x"),
        FRAME.melt("x").set_index(["variable", "x"]),
        FRAME.to_records(index=False),
        FRAME.to_numpy(),
        FRAME.to_numpy().T.tolist(),
        [FRAME[["x", "a"]], FRAME[["x", "b"]]],
        {"x": X, "u": U},
        {"x": X[:, None], "y": U.T},
    ],
)
def test_arrays_and_data_frames(source):
    assert_profiles(read(source))


def test_a_series_keeps_its_index_and_a_mask_is_missing():
    assert_profiles(read(FRAME.set_index("x")["a"]), U[:1])
    assert_array_equal(read({"x": X, "u": np.ma.array(U[0], mask=X == 1)}).profiles[0].y, U[0, X != 1])


def test_many_profiles_called_y_are_not_an_image():
    assert_profiles(read({"x": X, "y": np.tile(U, (5, 1))}), np.tile(U, (5, 1)))


@pytest.mark.parametrize(
    "source",
    [None, 5, [], {}, [[1, 2], [3]], b"x", np.zeros((0, 3)), np.ones((2,) * 4), X * 1j, {"x": X, "u": Y}, FRAME[:0]],
)
def test_what_is_not_a_table_is_refused(source):
    with pytest.raises(InputError):
        read(source)


def test_numpy_and_matlab_files(tmp_path):
    np.save(tmp_path / "a.npy", FRAME.to_numpy())
    np.savez(tmp_path / "a.npz", x=X, u=U, note="by hand")
    savemat(tmp_path / "a.mat", {"x": X, "u": U})
    savemat(tmp_path / "struct.mat", {"data": {"x": X, "a": U[0], "b": U[1]}})
    for path in tmp_path.iterdir():
        assert_profiles(read(path))
    np.savez(tmp_path / "two.npz", table=FRAME.to_numpy(), other=Y)
    with pytest.raises(InputError, match=r"data\.sheet"):
        read(tmp_path / "two.npz")
    assert_profiles(read(tmp_path / "two.npz", sheet="table"))


def test_python_objects_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], dtype=object))
    with pytest.raises(InputError, match="Python objects"):
        read(tmp_path / "a.npy")


def test_workbooks(tmp_path):
    rows = [["Day 3"], [], [None, "x", "a", "b"], *([None, *row] for row in FRAME.to_numpy().tolist())]
    assert_profiles(read(workbook(tmp_path / "a.xlsx", Notes=[["By hand"]], Data=rows)))
    path = workbook(tmp_path / "b.xlsx", One=rows[:9], Two=rows)
    with pytest.raises(InputError, match=r"data\.sheet: One, Two"):
        read(path)
    assert_profiles(read(path, sheet="two"))
    assert_profiles(read(path, sheet=3))
    typed = [[str(x).replace(".", ","), str(a).replace(".", ","), b] for x, a, b in FRAME.to_numpy().tolist()]
    assert_profiles(read(workbook(tmp_path / "c.xlsx", Data=typed)))
    times = workbook(tmp_path / "d.xlsx", Data=[["arrival"], *([datetime.time(h, 30)] for h in (9, 23, 1, 14))])
    assert_array_equal(read(times).profiles[0].x, [1.5, 9.5, 14.5, 23.5])
    rows[6][2] = "#REF!"
    with pytest.raises(InputError, match="row 7, column 'a'"):
        read(workbook(tmp_path / "e.xlsx", Data=rows))


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "xlsx"])
def test_a_file_that_was_cut_short_or_misnamed_is_refused(tmp_path, suffix):
    path, table = tmp_path / f"a.{suffix}", FRAME.to_numpy()
    {
        "npy": lambda: np.save(path, table),
        "npz": lambda: np.savez(path, table),
        "mat": lambda: savemat(path, {"a": table}),
        "xlsx": lambda: workbook(path, Data=table.tolist()),
    }[suffix]()
    whole = path.read_bytes()
    for content in (*(whole[: len(whole) * tenths // 10] for tenths in range(10)), FRAME.to_csv().encode()):
        path.write_bytes(content)
        with pytest.raises(InputError, match=rf"a\.{suffix}"):
            read(path)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ({"x": X, "y": Y, "u": IMAGE}, {}),
        ({"x": X, "y": Y, "u": IMAGE.T}, {}),
        (dict(zip("XY", np.meshgrid(X, Y), strict=True)) | {"u": IMAGE.T}, {}),
        ({"x": X, "y": Y, "u": np.stack([IMAGE, 2 * IMAGE], axis=-1)}, {}),
        ({"t": [0, 1], "x": X, "y": Y, "u": np.stack([IMAGE, 2 * IMAGE])}, {}),
        (IMAGE, {"period": (3, 4.5)}),
        (np.stack([IMAGE, 2 * IMAGE]), {"period": (3, 4.5)}),
        (np.c_[X.repeat(9), np.tile(Y, 12), np.outer(IMAGE, range(1, 9))], {"dims": 2}),
    ],
)
def test_images(source, options):
    data = read(source, **options)
    assert (data.period, data.even_shape()) == ((3, 4.5), (12, 9))
    for k, profile in enumerate(data.profiles, 1):
        assert_array_equal(profile.y.reshape(12, 9), k * IMAGE)


def test_an_image_as_text(tmp_path):
    np.savetxt(tmp_path / "image.txt", IMAGE)
    assert_array_equal(read(tmp_path / "image.txt", period=(3, 4.5)).profiles[0].y, IMAGE.ravel())


def test_images_need_a_plane():
    with pytest.raises(InputError, match="on a plane"):
        read(np.stack([IMAGE, IMAGE]), period=3, dims=1)


@pytest.mark.parametrize("u", [U, U.T])
def test_a_time_series_as_a_matrix(u):
    data = read({"t": [0, 0.5], "x": X, "u": u})
    assert [p.time for p in data.profiles] == [0, 0.5]
    assert_profiles(data)


@pytest.mark.parametrize("name", ["my data.csv", "données [2].csv", "a,b.csv", "k=8 (new).CSV", "[a,b]", "what?*.txt"])
def test_odd_paths_and_column_names(tmp_path, name):
    FRAME.rename(columns={"a": name}).to_csv(tmp_path / name, index=False)
    assert_profiles(read(str(tmp_path / name), column=name), U[:1])


def test_globs_and_lists(tmp_path):
    (folder := tmp_path / "run [2]").mkdir()
    paths = [folder / "fish 2.csv", folder / "fish 10.csv"]
    for path, column in zip(paths, "ab", strict=True):
        FRAME[["x", column]].to_csv(path, index=False)
    (folder / "~$fish 2.csv").write_bytes(b"\0\1")
    for source in (folder / "*.csv", paths, f"[{paths[0]},{paths[1]}]", f"{paths[0]},{paths[1]}"):
        assert read(source).names == ["fish 2", "fish 10"]
        assert_profiles(read(source))
    for source, message in (
        (folder, "folder"),
        (folder / "*.txt", "No file"),
        ("a\0/*", "No file"),
        ("a" * 999, "no file"),
    ):
        with pytest.raises(InputError, match=message):
            read(source)


def test_files_of_one_name_stay_separate_series(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        table = pd.DataFrame({"t": np.repeat([0, 1], 12), "x": [*X, *X], "u": U.ravel()})
        table.to_csv(tmp_path / name / "film.csv")
    FRAME[["x", "a"]].to_csv(tmp_path / "b" / "rest.csv")
    data = read(tmp_path / "*" / "*.csv")
    assert [p.series for p in data.profiles] == ["a/film", "a/film", "b/film", "b/film", None]
    assert_profiles(data, [*U, *U, U[0]])


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit is 5,000"):
        read({"x": np.tile(X[:4], 5001), "u": np.full(20004, 0.5), "id": np.arange(20004) // 4})
    with pytest.raises(InputError, match="2,000,000 rows"):
        read(np.broadcast_to(1.0, 2_000_001))
    FRAME.to_csv(tmp_path / "a.csv")
    for name in ("limits.MAX_CELLS", "limits.MAX_BYTES"):
        monkeypatch.setattr(f"upde.data.{name}", 30)
        with pytest.raises(InputError, match="limit"):
            read(tmp_path / "a.csv")


def test_reading_does_not_import_torch():
    code = "import sys, upde; upde.read([1, 5, 2, 9], period=10); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="The public data sets are absent.")
@pytest.mark.parametrize(
    ("name", "options", "period", "total"),
    [
        ("cys_chi1", {"period": 360, "column": "chi1_deg", "kind": "samples"}, 360, 16767),
        ("mallard_binned", {"kind": "counts"}, 360, 714),
        ("bees_binned", {"kind": "counts"}, 360, 279),
        ("turtles", {"period": 360}, 360, 76),
        ("icu_arrivals", {}, 24, 254),
    ],
)
def test_public_data(name, options, period, total):
    data = read(SHARED / "data" / f"{name}.csv", **options)
    (profile,) = data.profiles
    assert (data.period, data.warnings) == (period, ())
    assert (len(profile.x) if profile.y is None else profile.y.sum()) == total
