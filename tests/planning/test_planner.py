"""The loop on synthetic hierarchies, without a device."""

import numpy as np
import pytest
from scipy.stats import binom

from jmlmc import FullTensor, HyperbolicCross, TotalDegree
from jmlmc.planning.stopping import Reason
from synthetic import Synthetic, run


def hierarchy(alpha, beta, gamma, seed=0):
    def term(index, rates, constant):
        return np.prod(
            [
                constant * 2.0 ** (-i * r) if i else 1
                for i, r in zip(index, np.ravel(rates), strict=True)
            ]
        )

    return Synthetic(
        lambda *index: term(index, alpha, 0.3),
        lambda *index: term(index, beta, 0.1),
        lambda *index: 2.0 ** np.dot(index, np.ravel(gamma)),
        seed,
    )


@pytest.mark.slow_except("2-1.95-2.1")
@pytest.mark.parametrize(
    ("beta", "low", "high"), [(2, 1.95, 2.1), (1, 2.05, 2.45), (0.5, 2.35, 2.7)]
)
def test_work_follows_the_complexity_theorem(beta, low, high):
    def work(tol):
        return np.median([run(hierarchy(1, beta, 1, s), tol)[0].store.work for s in range(5)])

    assert low < np.log10(work(1e-5) / work(1e-3)) / 2 < high


@pytest.mark.slow
@pytest.mark.parametrize("classical", [False, True])
def test_a_run_to_an_rmse_has_it(classical):
    runs = 100
    states = [
        run(hierarchy(1, 1, 1, s), 0.01, rmse=True, classical=classical)[1] for s in range(runs)
    ]
    squares = np.array([(state.value[0] - 1.3) ** 2 for state in states]) / 0.01**2
    assert 0.3 < squares.mean() < 1 + 3 * np.sqrt(2 / runs)


@pytest.mark.slow
def test_the_interval_covers_at_a_low_confidence_too():
    runs = 200
    states = [run(hierarchy(2, 4, 2, s), 0.02, confidence=0.6)[1] for s in range(runs)]
    covered = sum(abs(state.value[0] - 1.1) <= state.error[0] for state in states)
    assert binom.ppf(1e-4, runs, 0.6) <= covered <= binom.ppf(1 - 1e-4, runs, 0.7)


def test_the_split_gives_the_bias_more_room_where_fine_levels_are_dear():
    cheap, dear = (
        np.median([run(hierarchy(1, beta, 1, seed), 1e-4)[1].bias for seed in range(5)])
        for beta in (2, 0.5)
    )
    assert 3 * cheap < dear


def test_continuation_takes_less_work_than_the_classical_split_and_discards_nothing():
    (ours, state, _), (classical, *_) = (
        run(hierarchy(1, 2, 1), 1e-3, classical=c) for c in (False, True)
    )
    assert ours.store.work < classical.store.work / 2
    assert ours.store.work == state.table.n @ state.table.cost
    errors = [error[0] for _, _, error in ours.history]
    assert len(errors) > 4
    assert errors[:5] == sorted(errors[:5], reverse=True)


def test_a_thin_level_that_shows_no_variance_borrows_it_from_the_rate_model():
    source = hierarchy(1, 1, 1)
    model = source.variance
    source.variance = lambda level: model(level) * (1e-6 if level == 4 else 1)
    counts = {(level,): 3 if level == 4 else 10_000 for level in range(5)}
    _, state, _ = run(source, 1.0, counts=counts)
    assert model(4) / 4 < state.variance[4, 0] < 2 * model(4)


def test_an_unstable_coarse_level_does_not_inflate_the_variances_above_it():
    source = hierarchy(1, 1, 1)
    model = source.variance
    source.variance = lambda level: 1e12 if level == 1 else model(level)
    _, state, _ = run(source, 1.0, counts={(level,): 1000 for level in range(4)})
    assert state.variance[2, 0] < 1.5 * model(2)


def test_differences_that_do_not_decay_end_the_run():
    assert run(hierarchy(0, 2, 1), 0.01)[2] is Reason.NO_DECAY


ANISOTROPIC = ((2, 1), (4, 2), (3, 1))  # the optimal weights are 3/2 and 1/2


def indices(index_set, **settings):
    return run(hierarchy(*ANISOTROPIC), 0.003, 2, index_set=index_set, **settings)[1].table.indices


@pytest.mark.parametrize(
    ("index_set", "rank"),
    [
        (FullTensor(), lambda i, j: max(i, j)),
        (FullTensor((2, 1)), lambda i, j: max(2 * i, j)),
        (TotalDegree((1, 1)), lambda i, j: i + j),
        (TotalDegree((3, 2)), lambda i, j: 3 * i + 2 * j),
        (HyperbolicCross(), lambda i, j: max(i, 1) * max(j, 1)),
    ],
)
def test_a_given_family_keeps_its_shape(index_set, rank):
    found = set(indices(index_set))
    top = max(rank(*index) for index in found)
    assert found == {index for index in np.ndindex(41, 41) if rank(*index) <= top}


@pytest.mark.parametrize("index_set", [None, TotalDegree()], ids=["profit", "fitted weights"])
def test_a_fitted_set_goes_further_along_the_slower_axis_and_beats_the_box(index_set):
    finished, state, _ = run(hierarchy(*ANISOTROPIC), 0.003, 2, index_set=index_set)
    fast, slow = np.max(state.table.indices, axis=0)
    assert slow > fast + 1
    assert abs(state.value[0] - 1.1 * 1.3) < 2 * 0.003
    np.testing.assert_allclose(state.beta[:, 0], (4, 2), atol=0.4)
    box = run(hierarchy(*ANISOTROPIC), 0.003, 2, index_set=FullTensor())[0]
    assert finished.store.work < box.store.work


@pytest.mark.parametrize("hole", [(1, 0), (2, 0), (1, 1), (2, 1)])
def test_one_vanishing_difference_does_not_close_a_direction(hole):
    source = hierarchy((1, 1), (2, 2), (1, 1))
    model = source.mean
    source.mean = lambda *index: 0 if index == hole else model(*index)
    _, state, _ = run(source, 0.002, 2)
    assert abs(state.value[0] - (1.3**2 - model(*hole))) < 2 * 0.002


@pytest.mark.slow
def test_a_ceiling_on_one_axis_is_respected_and_reported():
    _, state, reason = run(hierarchy(*ANISOTROPIC), 0.003, 2, ceiling=(40, 3))
    assert reason is Reason.MAX_LEVEL
    assert max(index[1] for index in state.table.indices) == 3
    assert abs(state.value[0] - 1.1 * 1.3) < state.error[0]
