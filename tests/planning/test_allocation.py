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


def test_doubling_is_the_greedy_rule_taken_one_step_at_a_time():
    variance, cost = np.array([[3e5], [2e4], [900.0], [0.0]]), np.array([1.0, 3.0, 7.0, 20.0])
    least = np.array([256.0, 64.0, 8.0, 8.0])
    counts, parts = least.copy(), variance[:, 0] / least
    while parts.sum() > 1:
        kept = np.where(counts < 32, 0.5, 2**-allocation.QMC_RATE)
        row = np.argmax(parts * (1 - kept) / (counts * cost))
        counts[row], parts[row] = 2 * counts[row], kept[row] * parts[row]
    np.testing.assert_array_equal(allocation.doubled(variance, cost, least, 32), counts)
