from functools import reduce

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jmlmc._moments import Moments


@given(
    st.lists(st.integers(1, 50), min_size=2, max_size=8),
    st.sampled_from([0, 1e6]),
    st.integers(0, 99),
)
def test_merging_any_split_gives_the_moments_of_the_whole(sizes, offset, seed):
    noise = np.random.default_rng(seed).exponential(size=(sum(sizes), 2))
    parts = np.split(noise + offset, np.cumsum(sizes)[:-1])
    merged = reduce(Moments.merge, map(Moments.of, parts))
    assert merged.n == len(noise)
    np.testing.assert_allclose(merged.mean - offset, noise.mean(axis=0), atol=1e-8)
    np.testing.assert_allclose(merged.variance, noise.var(axis=0, ddof=1), rtol=1e-6)
    np.testing.assert_allclose(merged.m3 / merged.n, stats.moment(noise, 3), atol=1e-6)
    np.testing.assert_allclose(merged.kurtosis, stats.kurtosis(noise, fisher=False), rtol=1e-6)
