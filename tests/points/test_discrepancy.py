from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jmlmc

EIGHTHS = st.integers(0, 8).map(lambda k: k / 8)


def by_definition(points):
    """The largest gap over boxes that end on a multiple of 1/8, or just past one."""
    ends = np.minimum(np.add.outer(np.arange(9) / 8, [0, 1e-12]).ravel(), 1)
    return max(
        abs((points < corner).all(axis=1).mean() - np.prod(corner))
        for corner in product(ends, repeat=points.shape[1])
    )


@given(st.lists(st.tuples(EIGHTHS, EIGHTHS), min_size=1, max_size=10))
def test_it_is_the_largest_gap_over_all_boxes(rows):
    points = np.array(rows)
    for part in (points, points[:, :1]):
        assert jmlmc.star_discrepancy(part) == pytest.approx(by_definition(part), abs=1e-9)


def test_van_der_corput_has_one_over_n_at_powers_of_its_base():
    assert jmlmc.star_discrepancy(jmlmc.Halton([3]).points(81, 1)) == pytest.approx(1 / 81, 1e-4)


@pytest.mark.parametrize(
    "points", [[], 0.5, [1.5], [np.nan], np.zeros((4, 3)), np.zeros((10**5, 2))]
)
def test_bad_points_are_refused(points):
    with pytest.raises(ValueError, match="points"):
        jmlmc.star_discrepancy(points)
