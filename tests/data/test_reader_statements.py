"""What a file states about itself, and cells that can be read two ways."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import Workbook

import upde
from upde import InputError, read

STACK = np.random.default_rng(0).integers(90, 110, (3, 8, 12)).astype("u2")
X = np.arange(8)
U = (2 + np.cos(np.pi * X / 4)).round(4)


def times(data):
    return [profile.time for profile in data.profiles]


def test_imagej_and_ome_give_the_same_sizes_times_and_values(tmp_path):
    imagej = {"axes": "TYX", "unit": "um", "finterval": 0.5, "tunit": "min", "cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(tmp_path / "a.tif", STACK + 32768, imagej=True, resolution=(2, 1), metadata=imagej)
    sizes = {"PhysicalSizeX": 500, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 1, "PhysicalSizeYUnit": "µm"}
    tifffile.imwrite(tmp_path / "b.tif", STACK, ome=True, metadata={"axes": "TYX", "TimeIncrement": 30, **sizes})
    uneven = {"axes": "TYX", "Plane": {"DeltaT": [0, 30, 90]}, **sizes}
    tifffile.imwrite(tmp_path / "c.tif", STACK, ome=True, metadata=uneven)
    data = read(tmp_path / "*.tif")
    assert_allclose(data.period, (6, 8))
    assert_allclose(times(data), [0, 0.5, 1, 0, 0.5, 1, 0, 0.5, 1.5])
    assert_array_equal([profile.y.reshape(12, 8).T for profile in data.profiles], [*STACK] * 3)
    assert times(read(tmp_path / "a.tif", interval=2)) == [0, 2, 4]

    tifffile.imwrite(tmp_path / "d.tif", STACK, imagej=True, metadata=imagej)
    with pytest.raises(InputError, match="different sizes"):
        read(tmp_path / "*.tif")


def test_an_ome_tiff_in_several_files_is_read_once(tmp_path):
    planes = "".join(
        f'<TiffData FirstT="{t}" PlaneCount="1"><UUID FileName="{t}.ome.tif">urn:uuid:{t}</UUID></TiffData>'
        for t in range(3)
    )
    for t, image in enumerate(STACK):
        pixels = (
            f'<Pixels DimensionOrder="XYCZT" Type="uint16" SizeX="12" SizeY="8" SizeC="1" SizeZ="1" SizeT="3">{planes}'
        )
        xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{t}"><Image>{pixels}</Pixels></Image></OME>'
        tifffile.imwrite(tmp_path / f"{t}.ome.tif", image, description=xml, metadata=None)
    assert times(read(tmp_path / "*.tif")) == times(read(tmp_path / "1.ome.tif")) == [0, 1, 2]
    (tmp_path / "2.ome.tif").unlink()
    with pytest.raises(InputError, match="in other files"):
        read(tmp_path / "0.ome.tif")


def test_a_matlab_object_is_no_data(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["x"], file["u"], file["T"] = X[None], U[None], np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4")
        file["T"].attrs["MATLAB_object_decode"] = 3
    assert_array_equal(read(tmp_path / "a.mat").profiles[0].y, U)
    with pytest.raises(InputError, match="objects are not read: T"):
        read(tmp_path / "a.mat", sheet="T")


def test_the_visible_sheet_is_read_even_if_its_numbers_are_text(tmp_path):
    hidden = (book := Workbook()).create_sheet("lookup")
    hidden.sheet_state = "hidden"
    for row in [["x", "u"], *zip(X, U, strict=True)]:
        book.active.append(list(map(str, row)))
        hidden.append([1, 2])
    book.save(tmp_path / "a.xlsx")
    assert_array_equal(read(tmp_path / "a.xlsx").profiles[0].y, U)


def series(path, title, cells):
    rows = (f"{cell},{x},{u + place}\n" for place, cell in enumerate(cells) for x, u in zip(X, U, strict=True))
    path.write_text(f"{title},x,u\n" + "".join(rows), encoding="utf-8")
    return path


@pytest.mark.parametrize(
    ("title", "cells", "expected"),
    [
        ("date", ["20240228", "20240229", "20240301"], [0, 1, 2]),
        ("date", ["12/03/2024", "13/03/2024"], [0, 1]),
        ("date", ["March 1st 2024", "March 3rd 2024"], [0, 2]),
        ("Time (mm:ss)", ["00:00", "00:30", "61:00"], [0, 0.5, 61]),
        ("day", ["D0", "D3", "D7"], [0, 3, 7]),
        ("time", ["00d00h00m", "00d12h30m", "01d00h00m"], [0, 12.5, 24]),
        ("time", ["0", "100", "200"], [0, 100, 200]),
        ("time", ["45352.375", "45352.376"], [45352.375, 45352.376]),
    ],
)
def test_times_with_one_reading(tmp_path, title, cells, expected):
    data = read(series(tmp_path / "a.csv", title, cells))
    assert_allclose(times(data), expected)
    assert not any("(2)" in name for name in data.names)


@pytest.mark.parametrize(
    ("cells", "readings"),
    [
        (["0930", "1000", "1030"], {"hhmm": [9.5, 10, 10.5], "number": [930, 1000, 1030]}),
        (["930", "1000", "1030"], {"hhmm": [9.5, 10, 10.5]}),
        (["01/02/2024", "01/03/2024"], {"day_first": [0, 29], "month_first": [0, 1]}),
    ],
)
def test_times_with_two_readings(tmp_path, cells, readings):
    with pytest.raises(InputError, match=r"data\.time_format") as asked:
        read(path := series(tmp_path / "a.csv", "time", cells))
    assert "upde.read(" not in str(asked.value)
    for form, expected in readings.items():
        assert_allclose(times(read(path, time_format=form)), expected)


def test_positions_may_be_typed_with_their_units():
    data = read({"x": [f"{125 * x} um" if x < 4 else f"{x / 8} mm" for x in X], "u": U})
    assert (data.period, data.axis_names) == (1000, ("x (um)",))


def test_utf8_is_read_as_such_and_needs_no_other_library(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("θ (µm),α-SMA\n" + "".join(f"{x},{u}\n" for x, u in zip(X, U, strict=True)), encoding="utf-8")
    assert read(path).names == ["α-SMA"]
    others = "{'pint', 'dateutil', 'scipy', 'pandas', 'tifffile', 'h5py', 'python_calamine'}"
    code = f"import sys, upde; upde.read(sys.argv[1:]); sys.exit(len({others} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code, path, path], check=False).returncode == 0


def test_the_public_tissue_tracks_and_assays_read_as_saved(shared):
    tissue = read(shared / "data/tissue/fucci.csv")
    assert (len(tissue), {p.column for p in tissue.profiles}, tissue.axis_names) == (
        76,
        {"G1", "SG2M"},
        ("Radius (µm)",),
    )
    assert {read(path).kind for path in (shared / "data/tracks").glob("*.csv")} == {"tracks"}
    with pytest.raises(InputError, match="has counts in") as asked:
        read(shared / "data/scratch/CellDensity_20.csv", boundary="walls")
    assay = eval(str(asked.value).splitlines()[-1], {"upde": upde})
    assert (assay.kind, {p.column for p in assay.profiles}) == ("counts", {"Num_Cells1", "Num_Cells2", "Num_Cells3"})


@pytest.mark.parametrize(("title", "days"), [("Date", ["01.03.2024", "02.03.2024"]), ("Day", ["1", "2"])])
def test_a_date_beside_a_clock_time_is_not_dropped(tmp_path, title, days):
    path = series(tmp_path / "a.csv", f"{title},Time", [f"{days[0]},09:30", f"{days[1]},09:00"])
    with pytest.raises(InputError, match="together give the time") as asked:
        read(path)
    assert np.diff(times(eval(str(asked.value).splitlines()[-1], {"upde": upde}))) == pytest.approx([23.5])


def test_where_counts_in_the_first_files_unit(tmp_path):
    paths = (
        series(tmp_path / "a.csv", "Zeit (h)", [0, 12, 24]),
        series(tmp_path / "b.csv", "Zeit (min)", [0, 720, 1440]),
    )
    assert times(read(paths, where={"Zeit": "..12"})) == [0, 12, 0, 12]


@pytest.mark.parametrize("extra", [{"Temperatur (°C)": 37 + U[::-1] / 9}, {"Platte": 1 + X // 4}])
def test_a_setting_is_no_profile(extra):
    with pytest.raises(InputError, match="describe the experiment"):
        read({"x": X, "u": U} | extra)


def test_one_channel_of_a_stack():
    stack = np.stack([STACK, 2 * STACK], axis=1)
    data = read(stack, axes="tcyx", kind="density", pixel=1, column="channel 2*")
    assert_array_equal([profile.y.reshape(12, 8).T for profile in data.profiles], 2 * STACK)


def test_values_in_different_units_are_refused():
    with pytest.raises(InputError, match="cells/mm in table 2, and cells/µm in table 3"):
        read([{"x": X, title: U} for title in ("u", "u (cells/mm)", "u (cells/µm)")])
