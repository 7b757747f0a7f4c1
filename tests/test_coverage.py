"""A small seeded version of the coverage study in `bench/`."""

import pytest

from bench.coverage.cases import by_name
from bench.coverage.study import COSTLY, Cell, faults, run_cell

CASES = [case for case in by_name().values() if case.keys >= 4 * COSTLY]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_interval_holds_at_the_loose_tolerance(case):
    loose = (min if case.accuracy == "budget" else max)(case.tolerances)
    assert faults([run_cell(case, loose, 0.95, keys=100)]) == []


def test_the_study_can_fail():
    sound = Cell("case", 0.1, True, False, 0.95, 2000, 2000, 1900, 0, 1.2)
    assert faults([sound] * 30) == []
    for wrong in ({"covered": 1850}, {"converged": 1950}, {"work": 1.35}):
        assert len(faults([sound] * 29 + [sound._replace(**wrong)])) == 1
