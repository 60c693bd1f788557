"""The recipe for a file format in docs/architecture.md, followed to the letter."""

import json

import numpy as np

import upde
from upde.data.formats.arrays import from_arrays
from upde.data.formats.files import FORMATS
from upde.data.limits import require_unpacked


def read_json(raw, source, options):
    require_unpacked(source, len(raw))
    return [from_arrays(source, [(name, np.array(column)) for name, column in json.loads(raw).items()], options)]


def test_its_suffix_selects_it_and_its_tables_are_read_like_any_other(monkeypatch, tmp_path, write_csv):
    monkeypatch.setitem(FORMATS, ".json", read_json)
    x = np.arange(16.0)
    columns = {"t": np.repeat([0, 2], 16), "x": np.tile(x, 2), "u": np.r_[2 + np.cos(x), 2 + np.cos(x) / 2]}
    (tmp_path / "series.json").write_text(json.dumps({name: column.tolist() for name, column in columns.items()}))

    data, expected = upde.read(tmp_path / "series.json"), upde.read(write_csv(tmp_path / "series.csv", columns))
    assert [profile.time for profile in data.profiles] == [0, 2]
    assert data.measurements() == expected.measurements()
