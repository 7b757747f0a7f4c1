"""The fast construction against the definition of the worst-case error."""

from itertools import combinations

import numpy as np
import pytest

from jmlmc_kernels.points import lattice
from jmlmc_kernels.points.construction import construct

WEIGHTS = np.array([1.0, 0.7, 0.4, 0.3, 0.1])


def squared_error(vector, bits, orders):
    x = np.outer(np.arange(2**bits), vector) % 2**bits / 2**bits
    terms = WEIGHTS[: len(vector)] * (x * x - x + 1 / 6)
    return sum(
        order * terms[:, list(subset)].prod(axis=1).mean()
        for size, order in enumerate(np.ones(len(vector)) if orders is None else orders, start=1)
        for subset in combinations(range(len(vector)), size)
    )


@pytest.mark.parametrize("orders", [None, np.array([1.0, 2.0, 6.0])], ids=["product", "POD"])
@pytest.mark.parametrize("fewest", [7, 4], ids=["one size", "embedded"])
def test_each_component_is_the_best_that_brute_force_finds(orders, fewest):
    vector, errors = construct(WEIGHTS, orders, fewest, 7)
    expected = [squared_error(vector, m, orders) for m in range(8)]
    np.testing.assert_allclose(errors, expected, rtol=1e-9)

    sizes = range(fewest, 8)
    for j in range(1, len(vector)):
        before = [squared_error(vector[:j], m, orders) for m in sizes]
        odd = range(1, 64, 2)
        added = np.array([[squared_error([*vector[:j], z], m, orders) for m in sizes] for z in odd])
        added -= before
        scores = dict(zip(odd, (added / added.min(axis=0)).sum(axis=1), strict=True))
        best = min(score for z, score in scores.items() if z not in vector[:j])
        assert scores[vector[j]] == pytest.approx(best, rel=1e-9)


def test_the_default_vector_is_the_constructed_one():
    vector = lattice.default_vector()
    assert len(set(vector)) == len(vector) == 4096
    weights = 1 / np.arange(1, 7)
    _, errors = construct(weights, None, 4, lattice.DEFAULT_BITS)
    # Errors and not entries are compared, since rounding may break a tie between z and 1/z.
    for bits in (6, 12, 18):
        x = np.outer(np.arange(2**bits), vector[:6]) % 2**bits / 2**bits
        error = (1 + weights * (x * x - x + 1 / 6)).prod(axis=1).mean() - 1
        assert error == pytest.approx(errors[bits], rel=1e-3)


def test_more_dimensions_than_candidates_reuse_them():
    vector, _ = construct(np.ones(9), None, 4, 4)
    assert sorted(vector[:4]) == sorted(vector[4:8]) == [1, 3, 5, 7]
