"""Text files as people save them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from upde import InputError, read

X = 22.5 * np.arange(16)
A, B = (np.exp(k * np.cos(np.radians(X) - 1)).round(4) for k in (1, 2))
ROWS = [f"{x},{a},{b}" for x, a, b in zip(X, A, B, strict=True)]
HEADER = "x,control,treated"
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        content = "\n".join(content) if isinstance(content, list) else content
        (path := tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **options)

    return load


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and units": CLEAN.replace("x,", "x (deg),").replace(",", " "),
    "bars": CLEAN.replace(",", "|"),
    "space after comma": CLEAN.replace(",", ", "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": ['"' + row.replace(",", '"|"').replace(".", ",").replace("|", ",") + '"' for row in ROWS],
    "stated separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.replace("treated", "traité").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "Experiment 7, day 2\n\n" + CLEAN,
    "padded title": "Experiment 7,,\n,,\n" + CLEAN,
    "settings above": "Temperature,25\npH,7\n" + CLEAN,
    "comments": ["# by hand", HEADER, *ROWS[:5], "# lamp changed", ROWS[5] + " # blurred", *ROWS[6:]],
    "header in a comment": "# " + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "row of units": [HEADER, "deg,cells/mm,cells/mm", *ROWS],
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": [f",{row},," for row in [HEADER, *ROWS]],
    "no header": ROWS,
    "header of pandas": ["0,1,2", *ROWS],
    "header repeated": [HEADER, *ROWS[:8], HEADER, *ROWS[8:]],
    "total": CLEAN + "Total,2.5,3.5\nSource: the lab\n",
    "index": ["," + HEADER, *(f"{i},{row}" for i, row in enumerate(ROWS))],
    "index of joined frames": ["," + HEADER, *(f"{i % 8 * 9},{row}" for i, row in enumerate(ROWS))],
    "index with a gap": ["," + HEADER, *(f"{i or ''},{row}" for i, row in enumerate(ROWS))],
    "index last": [HEADER + ",", *(f"{row},{i}" for i, row in enumerate(ROWS))],
    "row names of R": [HEADER, *(f"{i},{row}" for i, row in enumerate(ROWS, 1))],
    "upper case": CLEAN.upper(),
    "unsorted": [HEADER, *ROWS[1::2], *ROWS[::-1][1::2]],
    "end repeated": CLEAN + f"360,{A[0]},{B[0]}",
    "degree signs": [HEADER, *(row.replace(",", "°,", 1) for row in ROWS)],
    "full-width digits": CLEAN.replace("22.5,", "２２．５,"),
    "a column called sample": CLEAN.replace("treated", "sample"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(load, form):
    data = load(FORMS[form])
    assert (data.kind, data.period, data.origin, len(data)) == ("density", 360, 0, 2)
    for profile, values in zip(data.profiles, (A, B), strict=True):
        assert_allclose(profile.x, X, atol=1e-12)
        assert_array_equal(profile.y, values)


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "NaN", "#N/A", "-"])
@pytest.mark.parametrize("row", [0, 7, 15])
def test_a_missing_cell_drops_one_point_of_one_profile(load, cell, row):
    data = load([HEADER, *ROWS[:row], f"{X[row]},{cell},{B[row]}", *ROWS[row + 1 :]])
    assert data.period == 360
    assert_array_equal(data.profiles[0].y, np.delete(A, row))
    assert_array_equal(data.profiles[1].y, B)
    assert "1 missing value" in str(data)


@pytest.mark.parametrize("cell", ["oops", "#DIV/0!", "inf", "1e300", "1.2.3", "12°30'", "1_0", "<0.1"])
@pytest.mark.parametrize("row", [0, 15])
def test_a_bad_cell_is_named(load, cell, row):
    with pytest.raises(InputError, match=f"row {row + 4}, column 'control': '?\"?{cell[:3]}"):
        load(["Title", "", HEADER, *ROWS[:row], f"{X[row]},{cell},{B[row]}", *ROWS[row + 1 :]])


@pytest.mark.parametrize("cell", ["about 12", "#DIV/0!", "inf"])
def test_a_bad_first_sample_is_not_taken_for_the_header(load, cell):
    with pytest.raises(InputError, match="row 2, column 'angle'"):
        load(["angle", cell, "10", "200", "30", "340", "100"], period=360)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no data"),
        (HEADER, "no column of numbers"),
        (bytes(range(256)), "not text"),
        ([HEADER, *ROWS[:3]], "at least 4"),
        ([HEADER, *ROWS[:5], ",1.5,2.5", *ROWS[6:]], "row 7, column 'x' is empty"),
        ([HEADER, *ROWS[:5], ROWS[5] + ",7", *ROWS[6:]], "row 7 has 4 cells"),
        ([HEADER, *ROWS[:9], '"' + ROWS[9], *ROWS[10:]], "row 11 has a quote that is not closed"),
        (CLEAN.replace(f",{A[3]}", "").replace(",", " "), "row 5 has 2 cells"),
        ([HEADER, *(f"({row}".replace(",", "),", 1) for row in ROWS[:9]), *ROWS[9:]], "row 2, column 'x'"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize(("separator", "mark", "decimal"), [(";", ".", "comma"), ("\t", ",", "point")])
def test_a_mark_that_may_be_of_thousands_is_asked_about(load, separator, mark, decimal):
    lines = [f"angle{separator}count", *(f"{60 * i}{separator}1{mark}{i}50" for i in range(6))]
    with pytest.raises(InputError, match=r"data\.decimal"):
        load(lines)
    assert_array_equal(load(lines, decimal=decimal).profiles[0].y, 1050 + 100 * np.arange(6))


def test_clock_times_are_hours_on_a_day(load):
    data = load(["id,time", "1,23:15", "2,12:30 AM", "3,1:45 pm", "4,06:00:36", "5,24:00"])
    assert (data.kind, data.period) == ("samples", 24)
    assert_allclose(data.profiles[0].x, [0, 0.5, 6.01, 13.75, 23.25])


def test_a_hash_in_a_label_is_not_a_comment(load):
    data = load(["x,u,fish", *(f"{x},{a},fish #{i}" for i in (1, 2) for x, a in zip(X, A, strict=True))])
    assert data.names == ["fish #1", "fish #2"]


def test_what_was_skipped_is_printed(load):
    text = str(load(["Title", HEADER + ",spare", *ROWS[:5], "#" + ROWS[5], *ROWS[6:], "Total,1,2"], period=360))
    for part in ("above the data: row 1", "1 comment line", "Row 19 is a footnote", "left out: 'spare'", "periodic"):
        assert part in text


def test_random_damage_is_read_or_refused(load):
    rng = np.random.default_rng(0)
    long = "profile,t,x,u,kappa\n" + "".join(f"{g},{t},{x},1.{x},2\n" for g in "ab" for t in "01" for x in "0123")
    plane = "x,y,u\n" + "".join(f"{x},{y},{x}.{y}\n" for x in range(4) for y in range(4))
    bases = [CLEAN, long, plane, "angle\n10\n250.5\n33\n170\n99\n", "x,n\n0,1\n1,4\n2,0\n3,2\n"]
    pieces = [*',;\t "#\n\r\0-.:%', "", "", "", "nan", "1e99", "1e-320", "12:30", "x", "t", "y", "é", "0", "\n\n"]
    options = [{}, {"period": 360}, {"kind": "samples", "period": 360}, {"dims": 2, "period": 4}, {"boundary": "walls"}]
    for _ in range(600):
        text = bases[rng.integers(len(bases))]
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(text) + 1) // rng.choice([1, 1, 8])
            text = text[:at] + pieces[rng.integers(len(pieces))] + text[at + rng.choice([0, 0, 1, 2, 5, 900]) :]
        try:
            data = load(text, **options[rng.integers(len(options))])
        except InputError:
            continue
        assert all(np.isfinite(p.x).all() and (p.y is None or np.isfinite(p.y).all()) for p in data.profiles), text


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("count", [4, 16])
def test_rows_that_begin_with_a_label(load, separator, count):
    rows = [f"{name},{x},{u}" for name, y in (("a", A), ("b", B)) for x, u in zip(X[:count], y, strict=False)]
    data = load([row.replace(",", separator) for row in ["fish,x,u", *rows]])
    assert data.names == ["a", "b"]
    assert_array_equal([p.y for p in data.profiles], [A[:count], B[:count]])


@pytest.mark.parametrize("separator", [",", ", "])
def test_an_index_beside_whole_samples_is_not_a_decimal(load, separator):
    rows = [f"{i}{separator}{angle}" for i, angle in enumerate([8, 250, "NA", 13, 90, 90])]
    data = load([f"{separator}θ", *rows], period=360)
    assert_array_equal(data.profiles[0].x, [8, 13, 90, 90, 250])
    assert "1 missing sample" in str(data)
