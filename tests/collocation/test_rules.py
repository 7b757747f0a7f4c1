import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jmlmc
from jmlmc.methods.collocation import rules
from numpy_model import NumpyModel, box


def moment(normal, power):
    return 0 if power % 2 else math.prod(range(1, power, 2)) if normal else 1 / (power + 1)


def test_three_nodes_on_a_shifted_interval():
    for node, weight in ((2, 1 / 6), (3, 2 / 3), (4, 1 / 6)):
        model = NumpyModel(lambda y, node=node: 1.0 * (y[0] == node), jmlmc.Uniform(2, 4))
        assert model.run(samples=3).value == pytest.approx(weight, rel=1e-15)
    square = NumpyModel(lambda y: y[0] ** 2, jmlmc.Uniform(2, 4))
    assert square.run(samples=3).value == pytest.approx(28 / 3, rel=1e-15)


@pytest.mark.parametrize("normal", [False, True])
def test_the_rules_are_nested_and_stable_up_to_their_last_level(normal):
    weights = np.ones(1)
    for level in range(1, rules.last_level(normal) + 1):
        nodes = rules.nodes(normal, level)
        assert len(set(nodes)) == 2**level + 1
        np.testing.assert_array_equal(nodes[: len(weights)], rules.nodes(normal, level - 1))
        weights = np.pad(weights, (0, len(nodes) - len(weights)))
        weights += rules.difference(normal, level)[0]
        assert abs(weights).sum() < 1.05
        for power in range(min(len(nodes) + 1, 14)):
            scale = moment(normal, power + power % 2)
            assert abs(weights @ nodes**power - moment(normal, power)) < 1e-11 * scale


def test_clenshaw_curtis_nodes_are_the_extrema_of_a_chebyshev_polynomial():
    np.testing.assert_allclose(
        np.sort(rules.nodes(False, 4)), np.polynomial.chebyshev.chebpts2(17), atol=1e-15
    )


@given(st.booleans(), st.lists(st.integers(0, 2), min_size=7, max_size=7), st.integers(0, 7))
def test_a_sparse_grid_of_level_three_is_exact_to_total_degree_seven(normal, factors, degree):
    powers = np.bincount(np.array(factors[:degree], int), minlength=3)
    inputs = jmlmc.Normal(n=3) if normal else box(3)
    result = NumpyModel(lambda y: (y.T**powers).prod(axis=1), inputs).run(samples=69)
    assert result.levels[0].n == 69
    assert result.value == pytest.approx(math.prod(moment(normal, p) for p in powers), abs=1e-12)


def test_it_is_not_exact_beyond():
    result = NumpyModel(lambda y: y[0] ** 4 * (y[1] * y[2]) ** 2, box(3)).run(samples=69)
    assert result.value == pytest.approx(1 / 27)
    assert result.error > 1 / 27 - 1 / 45
