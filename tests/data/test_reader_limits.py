"""A small file that would unpack to gigabytes is refused before it does."""

import gzip
import io
import tracemalloc
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
from openpyxl import Workbook
from scipy.io import savemat

from upde import InputError, read
from upde.data import limits

ZEROS = np.zeros((2000, 1000))


def far_cell(path):
    (book := Workbook()).active["A1"] = book.active["XFD1048576"] = 1
    book.save(path)


def repeated_rows(path):
    pd.DataFrame([[1, 2]]).to_excel(small := io.BytesIO(), engine="odf")
    with zipfile.ZipFile(small) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            repeated = b'<table:table-row table:number-rows-repeated="900000000"'
            new.writestr(name, old.read(name).replace(b"<table:table-row", repeated))


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("u", (10**5, 10**5), "f8", chunks=True)


WRITERS = {
    "a.mat": lambda path: savemat(path, {"data": {"u": ZEROS}}, do_compression=True),
    "new.mat": hdf5,
    "a.npz": lambda path: np.savez_compressed(path, u=ZEROS),
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(ZEROS.tobytes() * 4, 1)),
    "a.tif": lambda path: tifffile.imwrite(path, np.zeros((4000, 4000), "uint8"), compression="zlib"),
    "a.xlsx": far_cell,
    "a.ods": repeated_rows,
    "line.csv": lambda path: path.write_text("x,u\n" + "1," * 1_100_000),
    "rows.csv": lambda path: path.write_text("1\n" * 2_001_000),
}


@pytest.mark.parametrize("name", WRITERS)
def test_it_is_refused_before_the_memory_is_spent(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "MAX_BYTES", 5_000_000)
    WRITERS[name](tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="the limit"):
            read(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < ZEROS.nbytes
    finally:
        tracemalloc.stop()


def test_one_small_array_is_taken_from_a_large_file(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 5_000_000)
    arrays = {"large": ZEROS, "table": np.c_[range(6), np.sqrt([1, 3, 5, 4, 2, 1.5])]}
    savemat(tmp_path / "a.mat", arrays, do_compression=True)
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    assert [read(path, sheet="table").period for path in tmp_path.iterdir()] == [6, 6]
