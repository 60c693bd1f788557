import numpy as np
import pytest

from upde.data.synthetic import are_among


@pytest.mark.parametrize(
    ("wanted", "found"),
    [([0.32, 1.56], True), ([1.563], True), ([1.561], False), ([0.32, 0.89], False), ([1.6], False), ([2], True)],
)
def test_a_quick_search_is_enough_only_if_it_has_each_height_to_its_decimals(wanted, found):
    assert are_among(np.array([0.3183, 1.5629, 2.001]), wanted) == found
