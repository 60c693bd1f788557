"""Changes to a table that leave its meaning alone give the same observations, or a question."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from upde import InputError, read

SEEDS = range(6)
LENGTHS = {"µm": 1, "um": 1, "micron": 1, "mm": 1e3, "nm": 1e-3}
TIMES = {"h": 1, "min": 1 / 60, "sec": 1 / 3600, "days": 24}


def wells(rng):
    well, t, x = np.indices((3, 4, 12)).reshape(3, -1)
    u = 2 + np.cos(np.pi * x / 6 + well) / (1 + t) + rng.normal(0, 0.02, len(x))
    return pd.DataFrame({"well": np.array(list("abc"))[well], "t (h)": 6.0 * t, "x (µm)": 25.0 * x, "u": u})


def movies(rng):
    well, t, track = np.indices((3, 8, 10)).reshape(3, -1)
    x, y = (rng.uniform(0, 300, (3, 1, 10, 2)) + rng.normal(0, 2, (3, 8, 10, 2)).cumsum(1)).reshape(-1, 2).T
    return pd.DataFrame({"well": np.array(list("abc"))[well], "track": track, "t (h)": t / 4, "x (µm)": x, "y (µm)": y})


def assert_same(data, expected):
    assert (data.kind, len(data), data.boundary) == (expected.kind, len(expected), expected.boundary)
    assert_allclose(data.lengths, expected.lengths)
    for profile, other in zip(data.profiles, expected.profiles, strict=True):
        for name in ("x", "y", "time", "times"):
            if getattr(other, name) is not None:
                assert_allclose(getattr(profile, name), getattr(other, name), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("make", [wells, movies])
def test_splitting_over_files_in_other_units(tmp_path, make, seed):
    rng = np.random.default_rng(seed)
    table = make(rng)
    for well, part in table.groupby("well"):
        length, time = ("µm", "h") if well == "a" else (rng.choice(list(LENGTHS)), rng.choice(list(TIMES)))
        converted = {}
        for name, column in part.drop(columns="well").items():
            size = LENGTHS[length] if "µm" in name else TIMES[time] if "(h)" in name else 1
            converted[name.replace("µm", length).replace("(h)", f"[{time}]")] = column / size
        pd.DataFrame(converted).to_csv(tmp_path / f"{well}.csv", index=False)
    assert_same(read(tmp_path / "*.csv"), read(table))


@pytest.mark.parametrize("title", ["t", "t (frames)", "t (µm)", "t (Tage)"])
def test_files_whose_units_cannot_be_reconciled_are_refused(title):
    table = wells(np.random.default_rng(0))
    with pytest.raises(InputError, match=r"times of table 1 and table 2 are in 'h' and in"):
        read([table, table.rename(columns={"t (h)": title})])


@pytest.mark.parametrize("make", [wells, movies])
@pytest.mark.parametrize(
    "labels",
    [["1.1", "1.10", "1.100"], ["1E3", "1E4", "1000"], ["007", "07", "7"], ["α", "ß", "細胞"], ["TRUE", "1", "x"]],
)
def test_labels_stay_as_typed(tmp_path, make, labels):
    table = make(np.random.default_rng(0))
    table.assign(well=table["well"].map(dict(zip("abc", labels, strict=True)))).to_csv(tmp_path / "a.csv", index=False)
    data = read(tmp_path / "a.csv", condition="well")
    assert_same(data, read(table))
    assert list(dict.fromkeys(profile.condition for profile in data.profiles)) == labels


HARMLESS = {
    "Temperatur": lambda table, rng: 37.0,
    "Bediener": lambda table, rng: table["well"].map({"a": "Ana", "b": "Ben", "c": "Ana"}),
    "Bild": lambda table, rng: table["t (h)"].rank(method="dense"),
    "x_px": lambda table, rng: table["x (µm)"] / 0.65,
    "Kennung": lambda table, rng: [f"r{row}" for row in range(len(table))],
}


@pytest.mark.parametrize("make", [wells, movies])
@pytest.mark.parametrize("name", HARMLESS)
def test_a_column_that_the_used_ones_determine_changes_nothing(make, name):
    table = make(rng := np.random.default_rng(0))
    assert_same(read(table.assign(**{name: HARMLESS[name](table, rng)})), read(table))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("make", [wells, movies])
def test_a_column_that_sorts_the_rows_is_a_question_that_ignore_answers(make, seed):
    table = make(rng := np.random.default_rng(seed))
    name = ["fov", "Schale", "視野"][seed % 3]
    groups = rng.permutation(len(table)) % 2
    wider = table.assign(**{name: groups if seed % 2 else np.array(["on", "off"])[groups]})
    with pytest.raises(InputError, match=rf"groups by '{name}'.*data\.ignore") as asked:
        read(wider)
    assert "upde.read(" not in str(asked.value)
    assert_same(read(wider, ignore=name), read(table))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_further_coordinate_is_a_question_and_a_measure_is_not(seed):
    table = movies(rng := np.random.default_rng(seed))
    with pytest.raises(InputError, match="'profondeur' a further coordinate"):
        read(table.assign(profondeur=movies(rng)["x (µm)"] / 3))
    assert_same(read(table.assign(Helligkeit=rng.uniform(50, 99, len(table)))), read(table))
