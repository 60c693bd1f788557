"""Choosing rows, columns and frames."""

import numpy as np
import pytest

from upde import InputError, read

RUN, WELL, T, X = np.indices((2, 2, 6, 8)).reshape(4, -1)
TABLE = {
    "Run": np.array(["March", "April"])[RUN],
    "Schale": 1 + WELL,
    "t": 2.0 * T,
    "x": X,
    "u": 3 + RUN + np.cos(np.pi * X / 4) / (2 + T + WELL),
}


def series(data):
    return {name: [p.time for p in data.profiles if p.series == name] for name in (p.series for p in data.profiles)}


def test_several_columns_name_the_groups():
    assert list(series(read(TABLE, group=["Run", "Schale"]))) == ["March, 1", "March, 2", "April, 1", "April, 2"]


def test_where_takes_labels_numbers_lists_and_ranges():
    data = read(TABLE, where={"run": "april", "Schale": 2.0, "t": "2..6"})
    assert [p.time for p in data.profiles] == [2, 4, 6]
    assert data.profiles[0].y[0] == 4 + 1 / 4
    assert series(read(TABLE, group="Run", where={"Schale": 1, "t": "[0,10]"})) == {"March": [0, 10], "April": [0, 10]}


def test_every_keeps_the_first_frame_and_counts_frames_in_which_nobody_was_seen():
    assert series(read(TABLE, where={"Schale": 1}, every=2)) == {"March": [0, 4, 8], "April": [0, 4, 8]}
    frames = np.repeat([0, 1, 3, 4, 5, 6], 3)
    tracks = {"frame": frames, "track": np.tile(range(3), 6), "x": np.tile([0, 20, 40], 6) + frames / 7}
    assert np.unique(read(tracks, every=3).profiles[0].times).tolist() == [0, 3, 6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"Run": "May"}}, "no row has 'May'.*'March', 'April'"),
        ({"where": {"Month": "May"}}, "no column 'Month'"),
        ({"where": "March"}, "data.where needs a column"),
        ({"ignore": "Month"}, "data.ignore: there is no column 'Month'"),
        ({"where": {"Schale": 1}, "every": 6}, "only one frame"),
        ({"where": {"Schale": 1, "t": 0}, "every": 2}, "no times"),
        ({"every": 0}, "data.every must be a whole number"),
    ],
)
def test_a_choice_that_leaves_nothing_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        read(TABLE, **options)


def test_the_command_line_takes_any_title_and_value(command, tmp_path):
    x = np.tile(np.arange(16), 2)
    table = {"Zell typ.ß": np.repeat(["T cell (1)", "B"], 16), "x": x, "u": np.exp(np.cos(np.pi * x / 8))}
    with (tmp_path / "a.csv").open("w", encoding="utf-8") as file:
        file.writelines(",".join(map(str, row)) + "\n" for row in (table, *zip(*table.values(), strict=True)))
    keys = ["W=zero", "V=fourier", "ensemble.starts=1", "report.states=false", "report.pictures=false", "out=run"]
    done = command("train", f"data.path={tmp_path / 'a.csv'}", "data.where.Zell typ.ß=T cell (1)", *keys)
    assert (done.status, "1 profile (u)" in done.out) == (0, True)
    assert command("train", "out=run", "resume=true").status == 0
