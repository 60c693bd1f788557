"""The same tracks, as each tracker writes them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import upde
from upde import InputError, read
from upde.data.tracks import Links

RNG = np.random.default_rng(0)
PLACES = (RNG.uniform(20, 280, (6, 3)) + RNG.normal(size=(8, 6, 3)).cumsum(0)).round(3)
FRAME, TRACK = np.indices((8, 6)).reshape(2, -1)
X, Y, Z = PLACES.reshape(-1, 3).T
NOISE = RNG.uniform(20, 99, 48).round(1)


def assert_tracks(data, dims=2):
    (movie,) = data.profiles
    steps = Links.of(movie).steps(movie.points)
    assert_allclose(np.sort(steps, axis=0), np.sort(np.diff(PLACES, axis=0).reshape(-1, 3)[:, :dims], axis=0))


def wide(name):
    return {name.format(axis, i): PLACES[:, i, place] for i in range(6) for place, axis in enumerate("xy")}


EXPORTS = {
    "celltrackR": {"id": TRACK, "t": 24.0 * FRAME, "x": X, "y": Y},
    "MTrackJ": {
        "Nr": range(48),
        "TID": TRACK,
        "PID": FRAME,
        "x [µm]": X,
        "y [µm]": Y,
        "t [sec]": FRAME,
        "I [val]": NOISE,
    },
    "CellProfiler": {
        "ImageNumber": FRAME + 1,
        "ObjectNumber": (TRACK + FRAME) % 6,
        "AreaShape_Area": NOISE.round(),
        "AreaShape_Center_X": X + 1,
        "AreaShape_Center_Y": Y + 1,
        "Location_Center_X": X,
        "Location_Center_Y": Y,
        "Location_Center_Z": 0 * Z,
        "TrackObjects_Label_50": TRACK,
    },
    "idtracker.ai": {"time": np.arange(8) / 25, **wide("{}{}")},
    "pairs without a time": wide("fish{1}_{0}"),
    "velocities first": {"track_id": TRACK, "frame": FRAME, "x_velocity": Z, "y_velocity": Z, "x": X, "y": Y},
    "an image for each frame": {"file": [f"{f}.tif" for f in FRAME], "frame": FRAME, "particle": TRACK, "x": X, "y": Y},
    "rounded times": {"track": TRACK, "t": (FRAME / 3 + TRACK).round(2) - TRACK + 1e-3 * (TRACK % 2), "x": X, "y": Y},
    "long identities": {"track": 20240301120000001 + TRACK, "t": FRAME, "x": X, "y": Y},
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_needs_no_question(tmp_path, name):
    pd.DataFrame(EXPORTS[name]).to_csv(tmp_path / "a.csv", index=False)
    assert_tracks(read(tmp_path / "a.csv"))
    assert_tracks(read(EXPORTS[name]))


def test_imaris_gives_a_z_and_its_unit(tmp_path):
    columns = {"Position X": X, "Position Y": Y, "Position Z": Z, "Unit": "µm", "Category": "Spot"}
    table = pd.DataFrame(columns | {"Collection": "Position", "Time": FRAME, "TrackID": 10**9 + TRACK, "ID": range(48)})
    (path := tmp_path / "a.csv").write_text(
        " \nPosition\n ==================== \n" + table.to_csv(index=False), "utf-8"
    )
    assert_tracks(data := read(path), dims=3)
    assert data.axis_names[2] == "Position Z (µm)"
    assert_tracks(read(path, ignore="Position Z"))
    with pytest.raises(InputError, match="'Position Z' a further coordinate"):
        read(path, kind="positions")


def test_deeplabcut_asks_for_a_body_part_and_drops_what_it_has_not_seen(tmp_path):
    names = [["DLC"], [f"fish{i}" for i in range(6)], ["head", "tail"], ["x", "y", "likelihood"]]
    header = pd.MultiIndex.from_product(names, names=["scorer", "individuals", "bodyparts", "coords"])
    head, tail = np.dstack([PLACES[..., :2], np.ones((8, 6))]), np.dstack([PLACES[..., 1:], np.ones((8, 6))])
    tail[3, 2, 2] = 0.1
    pd.DataFrame(np.dstack([head, tail]).reshape(8, -1), columns=header).to_csv(path := tmp_path / "a.csv")
    with pytest.raises(InputError, match=r"data\.where\.bodypart to one of head, tail"):
        read(path)
    assert_tracks(read(path, where={"bodypart": "head"}))
    assert len(read(path, where={"bodypart": "tail"}).profiles[0].x) == 47
    assert len(read(path, where={"bodypart": "tail"}, ignore="likelihood").profiles[0].x) == 48


def suggested(table):
    with pytest.raises(InputError) as asked:
        read(table)
    return eval(str(asked.value).splitlines()[-1], {"upde": upde, "source": table})


def test_an_identity_and_a_movie_are_found_under_any_name():
    assert_tracks(suggested({"Zelle": TRACK, "t": FRAME, "x": X, "y": Y}))
    assert suggested({"Ort": TRACK // 3, "track": TRACK % 3, "t": FRAME, "x": X, "y": Y}).names == ["0", "1"]


def test_the_branches_of_a_lineage_become_tracks():
    daughter = (TRACK == 0) & (FRAME >= 4)
    spots = {"TRACK_ID": TRACK, "POSITION_X": X, "POSITION_Y": Y, "FRAME": FRAME}
    table = {name: np.r_[column, column[daughter] + 15 * (name == "POSITION_X")] for name, column in spots.items()}
    (movie,) = read(table).profiles
    steps = Links.of(movie).steps(movie.points)
    assert (Links.of(movie).count, len(steps)) == (7, 42 + 3)
    assert np.abs(steps).max() < 5


def test_a_calibration_is_never_applied_twice():
    table = {"track": TRACK, "t (sec)": 30 * FRAME, "x (µm)": X, "y (µm)": Y}
    for key in ("interval", "pixel"):
        with pytest.raises(InputError, match=rf"data\.{key} would apply twice"):
            read(table, **{key: 30})
    assert Links.of(read(table | {"frame": FRAME}, interval=30).profiles[0]).interval == 30


def test_views_in_a_stages_coordinates_are_asked_about():
    table = {"movie": TRACK // 3, "track": TRACK, "t": FRAME, "x": X + 3000 * (TRACK // 3), "y": Y}
    with pytest.raises(InputError, match=r"data\.window=each"):
        read(table)
    assert read(table, window="each").period[0] == pytest.approx(max(np.ptp(X[TRACK < 3]), np.ptp(X[TRACK >= 3])))


def test_neither_short_tracks_nor_whole_pixels_nor_a_familiar_word_hide_a_column():
    short = {"track": TRACK, "frame": FRAME, "x": X, "y": Y, "Tiefe": Z}
    with pytest.raises(InputError, match="'Tiefe' a further coordinate"):
        read(short, where={"frame": "0..2"})
    with pytest.raises(InputError, match="'Tiefe' a further coordinate"):
        read({"x": X, "y": Y, "Tiefe": (9 * Z).round()}, kind="positions")
    with pytest.raises(InputError, match="groups by 'location'"):
        read({"location": TRACK % 3, "x": X, "y": Y}, kind="positions")


def test_the_names_of_a_movies_images_are_no_views():
    images = [f"{track // 3}_{frame}.tif" for track, frame in zip(TRACK, FRAME, strict=True)]
    table = {"movie": TRACK // 3, "image": images, "frame": FRAME, "track": TRACK, "x": X, "y": Y}
    assert read(table, window=[0, 300, 0, 300]).names == ["0", "1"]


def test_a_time_under_any_name_beats_the_frame():
    data = read({"track": TRACK, "frame": FRAME, "Zeit (min)": 2.5 * FRAME, "x": X, "y": Y})
    assert (data.time_name, Links.of(data.profiles[0]).interval) == ("Zeit (min)", 2.5)


def test_rows_are_frames_only_if_no_column_may_say_otherwise():
    table = {"Zeit": np.arange(8) / 10, **wide("{}{}")}
    with pytest.raises(InputError, match=r"'Zeit' in data\.time"):
        read(table)
    assert Links.of(read(table, time="Zeit").profiles[0]).interval == pytest.approx(0.1)
    assert_tracks(read(table, ignore="Zeit"))


def test_a_depth_in_another_unit_is_a_coordinate():
    with pytest.raises(InputError, match="a further coordinate"):
        read({"x (mm)": X, "y (mm)": Y, "Tiefe (m)": Z / 1000}, kind="positions")
