"""A narrow peak, as of a likelihood, that one sample of a fine level has hit and no coarse one."""

import numpy as np

from jmlmc._moments import Moments, Summary
from jmlmc.planning import stability, variances
from jmlmc.planning.accuracy import Accuracy
from jmlmc.planning.settings import Settings
from jmlmc.planning.store import SampleStore
from jmlmc.planning.table import Table
from synthetic import Synthetic

SETTINGS = Settings(Accuracy(np.array([1e-3]), np.zeros(1), 0.95, False), (0,), (9,))
FLANK = 1e-12 * np.linspace(1, 2, 32)[:, None]


def table(fine):
    """Level 1 has these values, and level 0 those of the peak's far flank."""
    summaries = {
        (0,): Summary(Moments.of(FLANK), Moments.of(FLANK)),
        (1,): Summary(Moments.of(fine / 10), Moments.of(fine)),
    }
    return Table.of(SampleStore((0,), summaries), Synthetic(None, None, lambda level: 4**level))


def test_one_hit_is_no_blow_up_and_the_coarsest_level_takes_its_variance():
    hit = table(fine := np.vstack([FLANK[1:], [[0.5]]]))
    assert stability.blow_up(hit, 0) is None
    np.testing.assert_allclose(variances.estimate(hit, SETTINGS).blended[0], fine.var(ddof=1))


def test_a_level_on_which_all_samples_are_large_is_one():
    blown = table(1e12 * FLANK)
    assert stability.blow_up(blown, 0) is not None
    np.testing.assert_allclose(variances.estimate(blown, SETTINGS).blended[0], FLANK.var(ddof=1))
