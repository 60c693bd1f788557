import numpy as np
import pytest

import upde
from upde.assessment.text.quantities import measured, rounded, unit_of
from upde.data.units import unit_in


@pytest.mark.parametrize(
    ("value", "interval", "text"),
    [
        (932.96, (701.3, 1240.9), "930 (95% interval 700 to 1240)"),
        (8.00312, (7.98714, 8.01916), "8.003 (95% interval 7.987 to 8.019)"),
        (341.2, (8.13, 13864.0), "340 (95% interval 8.1 to 14000)"),
        (0.5, (0.0, np.inf), "0.50 (95% interval 0 to infinity)"),
        (-2.5e-7, (-3.1e-7, -1.9e-7), "-2.5e-07 (95% interval -3.1e-07 to -1.9e-07)"),
    ],
)
def test_a_number_has_the_digits_that_its_interval_allows(value, interval, text):
    assert measured(value, interval) == text


def test_rounding_never_moves_a_number_by_more_than_a_sixth_of_its_error():
    rng = np.random.default_rng(0)
    for value, share in zip(10 ** rng.uniform(-9, 9, 500), 10 ** rng.uniform(-4, 1, 500), strict=True):
        assert abs(float(rounded(value, share * value)) - value) <= min(share / 6, 0.05) * value


@pytest.mark.parametrize(
    ("title", "unit"),
    [
        ("Position (µm)", "µm"),
        ("x [ mm ]", "mm"),
        ("Distance_(px)", "px"),
        ("time_h", "h"),
        ("x", ""),
        ("x (bin centre)", ""),
        ("time_day", "day"),
        ("well_id", ""),
    ],
)
def test_the_unit_of_a_column(title, unit):
    assert unit_in(title) == unit


def test_a_unit_is_given_only_if_all_its_parts_are_known(dishes, table, states):
    timed, steady = dishes({"a": 1}), upde.read(table(states[:1]))
    assert [unit_of(timed, *powers) for powers in ((2, -1), (1, 0), (-1, 0), (0, 0))] == ["µm²/h", "µm", "per µm", ""]
    assert unit_of(steady, 2, -1) == ""
