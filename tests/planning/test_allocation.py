import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from jmlmc.planning import allocation


@given(st.integers(0, 1000), st.integers(1, 6))
def test_the_allocation_is_as_cheap_as_an_optimiser_finds(seed, rows):
    rng = np.random.default_rng(seed)
    variance, cost, least = (10 ** rng.uniform(0, 2, rows) for _ in range(3))
    counts = allocation.optimal(variance[:, None], cost, least)
    assert (variance / counts).sum() <= 1 + 1e-9
    assert (counts >= least).all()
    best = minimize(
        lambda logs: np.log(np.exp(logs) @ cost),
        np.log(least + rows * variance),
        bounds=[(low, None) for low in np.log(least)],
        constraints={"type": "ineq", "fun": lambda logs: 1 - variance @ np.exp(-logs)},
        tol=1e-10,
    )
    assert counts @ cost <= np.exp(best.fun) * (1 + 1e-5)


@given(st.integers(0, 1000))
def test_every_component_meets_its_bound_and_one_is_tight(seed):
    variance = 10 ** np.random.default_rng(seed).uniform(1, 4, (5, 3))
    counts = allocation.optimal(variance, 2.0 ** np.arange(5), np.ones(5))
    np.testing.assert_allclose((variance / counts[:, None]).sum(axis=0).max(), 1)


@given(st.floats(1, 1e15))
def test_rounding_adds_a_sample_or_under_two_percent(count):
    assert count <= allocation.rounded(np.array(count)) <= max(count + 1, 1.02 * count)
