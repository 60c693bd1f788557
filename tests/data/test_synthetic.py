import numpy as np
import pytest

from upde.data.synthetic import are_among


@pytest.mark.parametrize(("wanted", "found"), [([0.32, 1.56], True), ([0.32, 0.89], False), ([1.6], False)])
def test_a_quick_search_is_enough_only_if_it_has_each_height(wanted, found):
    assert are_among(np.array([0.3183, 1.5533, 4.66]), wanted) == found
