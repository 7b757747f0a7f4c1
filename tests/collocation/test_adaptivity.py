"""The host half, on NumPy models."""

import math
from collections import Counter

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import sici

import jmlmc
from jmlmc.execution.executors.source import ExecutorSource
from jmlmc.methods.collocation.expansion import Expansion
from numpy_model import NumpyModel, box, mean_of_exp

SLOPES = 1 / np.arange(1.0, 501) ** 2
LIMIT = mean_of_exp(SLOPES[:3])


def smooth(y, *mesh):
    """Second order in each mesh axis."""
    return np.exp(SLOPES[:3] @ y) * math.prod(1 + 0.2 * (1 + y[0]) * 4.0**-i for i in mesh)


def assert_within(result, truth, tol):
    assert result.converged
    assert np.all(abs(result.value - truth) <= result.error + 1e-15)
    assert np.all(result.error <= tol)


FRESNEL = quad(lambda t: math.sin(t * t), 0, 1)[0]
HIDDEN = {
    "cos(xy)": (lambda y: np.cos(y[0] * y[1]), 2, sici(1)[0]),
    "flat on all planes": (lambda y: y.prod(axis=0) ** 2, 4, 1 / 81),
    "zero at three nodes": (lambda y: (np.sin(np.pi * y) ** 2).prod(axis=0), 2, 1 / 4),
    "zero at five nodes": (
        lambda y: (y[0] * (1 - y[0] ** 2) * (1 - 2 * y[0] ** 2)) ** 2,
        1,
        8 / 385,
    ),
    "odd along its axis": (lambda y: np.sin(y[0] + y[1] ** 2), 2, math.sin(1) * FRESNEL),
    "behind an active input": (
        lambda y: np.exp(y[2]) * (1 + (y[0] * y[1]) ** 2),
        6,
        math.sinh(1) / 0.9,
    ),
    "after many idle ones": (lambda y: y[0] + y[290] ** 2, 300, 1 / 3),
    "a late pair": (lambda y: smooth(y[:3]) + (y[20] * y[37]) ** 2, 40, LIMIT + 1 / 9),
    "a triple in a sum": (lambda y: (y * y).sum(0) + y[1:4].prod(0) ** 2, 5, 5 / 3 + 1 / 27),
    "weak but curved": (
        lambda y: smooth(y[:3]) + 1e-3 * np.exp(4 * y[3] + 4 * y[4]),
        5,
        LIMIT + 1e-3 * mean_of_exp(np.array([4, 4])),
    ),
}


@pytest.mark.parametrize("index_set", ["adaptive", "total_degree"])
@pytest.mark.parametrize("name", HIDDEN)
def test_inputs_that_the_first_differences_miss_are_found(name, index_set):
    f, n, truth = HIDDEN[name]
    for tol in (3e-3, 1e-7):
        assert_within(NumpyModel(f, box(n)).run(tol=tol, index_set=index_set), truth, tol)


MESHES = {
    "no mesh error at the centre": lambda y, i: smooth(y) + (y[1] * y[2]) ** 2 * 2.0**-i,
    "a change of sign": lambda y, i: smooth(y) * (1 + 2.0**-i - 42 * 4.0**-i),
    "order one half": lambda y, i: smooth(y) * (1 + 0.1 * 2.0 ** (-i / 2)),
    "two coarse meshes agree": lambda y, i: smooth(y) * (1 + 4.0 ** -max(i, 1)),
    "an input that coarse meshes lack": lambda y, i: smooth(y * np.c_[[1, 1, i > 1]]),
    "no mesh error": lambda y, i: smooth(y),
}


@pytest.mark.filterwarnings("ignore:The levels agree to the last bit")
@pytest.mark.parametrize("name", MESHES)
def test_awkward_meshes(name):
    for tol in (3e-2, 1e-3, 1e-4):
        assert_within(result := NumpyModel(MESHES[name], box(3), 1).run(tol=tol), LIMIT, tol)
    assert [w.code for w in result.warnings] == ["level_ignored"] * (name == "no mesh error")


def test_no_solve_is_repeated():
    model = NumpyModel(smooth, box(3), 2)
    result = model.run(tol=1e-4)
    assert_within(result, LIMIT, 1e-4)
    assert len(set(model.solved)) == len(model.solved) == result.solves
    assert result.work == sum(model.cost(level) for level, *_ in model.solved)
    assert result.work >= sum(row.n * row.cost for row in result.levels)
    assert result.value == pytest.approx(sum(row.mean for row in result.levels), rel=1e-14)
    np.testing.assert_allclose(result.rates.alpha, 2, atol=0.1)
    np.testing.assert_allclose(result.rates.gamma, 1)


def test_the_nodes_of_a_round_go_to_the_source_in_one_batch_per_mesh(monkeypatch):
    asked, solve = [], ExecutorSource.solve

    def spy(source, nodes, *rest):
        asked.extend((*mesh, len(rows)) for mesh, rows in nodes.items())
        return solve(source, nodes, *rest)

    monkeypatch.setattr(ExecutorSource, "solve", spy)
    NumpyModel(smooth, box(3), 1).run(samples=[69, 25, 7])
    centre, *batches = asked
    assert (centre, sorted(batches[:3])) == ((0, 1), [(0, 68), (1, 25), (2, 7)])
    assert sorted(level for level, _ in batches[3:-1]) == [0, 1, 2]  # the probes
    assert batches[-1][0] == 0  # the check


def test_inputs_that_grow_with_the_level_are_not_solved_twice():
    model = NumpyModel(
        lambda y, i: np.exp(2.0 ** -np.arange(i + 1) @ y), lambda i: jmlmc.Normal(n=i[0] + 1), 1
    )
    assert_within(model.run(tol=1e-2), math.exp(2 / 3), 1e-2)
    assert len(set(model.solved)) == len(model.solved)


def test_inputs_that_change_kind_are_refused():
    model = NumpyModel(smooth, lambda i: jmlmc.Normal(n=3) if i[0] else box(3), 1)
    with pytest.raises(ValueError, match=r"inputs\(\(1,\)\) changes the kind"):
        model.run(tol=0.1)


def test_hundreds_of_inputs_are_opened_in_order_as_the_tolerance_needs():
    opened = []
    for tol in (1e-4, 1e-6):
        result = NumpyModel(lambda y: np.exp(SLOPES @ y), box(500)).run(tol=tol)
        assert_within(result, mean_of_exp(SLOPES), tol)
        moved = {j for _, levels in result.terms for j in levels}
        assert moved == set(range(len(moved)))
        opened.append(len(moved))
    assert opened[0] < opened[1] < 150


@pytest.mark.parametrize("size", [3, 100])
def test_every_component_meets_its_own_tolerance(size):
    slopes, tol = np.linspace(0, 3, size), np.geomspace(1e-3, 1e-9, size)
    result = NumpyModel(lambda y: np.exp(slopes[:, None] * y.sum(0)), box(2), size=size).run(
        tol=tol
    )
    assert_within(result, np.sinc(1j * slopes / np.pi).real ** 2, tol)
    assert result.value[0] == 1
    assert result.error[0] < 1e-15


@pytest.mark.slow_except("total_degree", "full_tensor")
@pytest.mark.parametrize(
    "index_set",
    [
        "total_degree",
        "full_tensor",
        "hyperbolic_cross",
        jmlmc.TotalDegree((1, 2)),
        jmlmc.TotalDegree((1, 1, 1, 2, 3)),
    ],
)
def test_a_priori_sets(index_set):
    assert_within(NumpyModel(smooth, box(3), 2).run(tol=1e-2, index_set=index_set), LIMIT, 1e-2)


@pytest.mark.parametrize("norm", ["L2", "H1", "euclidean"])
def test_a_tolerance_in_a_norm(norm):
    x = np.linspace(0, 1, 33)
    model = NumpyModel(lambda y, i: np.exp(x[:, None] * y[0]) * (1 + 4.0**-i), box(1), 1, 33)
    result = model.run(rtol=1e-5, norm=norm)

    def size(v):
        square = v @ v if norm == "euclidean" else np.trapezoid(v * v, x)
        return math.sqrt(square + (norm == "H1") * 32 * (np.diff(v) ** 2).sum())

    truth = np.sinc(1j * x / np.pi).real
    assert size(result.value - truth) < result.error < 1e-5 * size(truth)
    assert f"in the {norm} norm" in repr(result)


def test_given_rates_give_the_papers_set():
    decay = np.array([0.7, 1.9, 2.6])
    options = {"index_set": "total_degree", "rates": {"alpha": 2, "gamma": 1}, "decay": decay}
    result = NumpyModel(smooth, box(3), 1).run(tol=1e-7, **options)
    assert_within(result, LIMIT, 1e-7)

    def rank(mesh, *levels):
        return math.log(2) * (3 * mesh + sum(levels)) + decay @ [2**b * (b > 0) for b in levels]

    inside = {(i, *(levels.get(j, 0) for j in range(3))) for (i,), levels in result.terms}
    top = max(rank(*term) for term in inside)
    assert inside == {term for term in np.ndindex(20, 7, 6, 6) if rank(*term) <= top + 1e-9}


def test_a_fixed_sparse_grid_on_a_combination_of_meshes():
    meshes = [(0, 0), (0, 1), (1, 0)]
    result = NumpyModel(smooth, box(3), 2).run(samples=dict.fromkeys(meshes, 30))
    assert [(row.index, row.n) for row in result.levels] == [(mesh, 25) for mesh in meshes]
    single = [
        NumpyModel(lambda y, m=m: smooth(y, *m), box(3)).run(samples=25).value for m in meshes
    ]
    assert result.value == pytest.approx(single[1] + single[2] - single[0], rel=1e-14)
    assert abs(result.value - LIMIT) < result.error


def test_multilevel_collocation_with_given_grids():
    result = NumpyModel(smooth, box(3), 1).run(samples=[100, 25, 7, 1])
    assert result.plan.samples == (69, 25, 7, 1)
    assert NumpyModel(smooth, box(3), 1).run(samples=[25]).error == math.inf


def test_finest_is_the_truth():
    model = NumpyModel(lambda y, i: smooth(y) * (1 + (i == 4) * y[0] ** 2), box(3), 1)
    truth = LIMIT * (1 + (math.e - 5 / math.e) / 2 / math.sinh(1))
    assert_within(model.run(tol=1e-8, finest=4), truth, 1e-8)
    assert max(level for level, _ in model.calls) == (4,)


def test_resume_solves_nothing_again_but_the_centre_that_tells_the_model():
    model = NumpyModel(smooth, box(3), 1)
    loose = model.run(tol=1e-3)
    assert model.run(tol=1e-3, resume=loose).work == loose.work
    tight = model.run(tol=1e-7, resume=loose)
    assert_within(tight, LIMIT, 1e-7)
    assert len(set(model.solved)) == len(model.solved) - 2 == tight.solves
    with pytest.raises(ValueError, match="resume is of another problem"):
        NumpyModel(smooth, jmlmc.Uniform(n=3), 1).run(tol=1e-3, resume=loose)


@pytest.mark.parametrize(
    ("f", "inputs"),
    [
        (lambda y: abs(y[1] - 0.3), box(2)),
        (lambda y: np.maximum(y[0] + y[1] - 0.3, 0), box(2)),
        (lambda y: 1.0 * (y[0] > 0.3), box(1)),
        (lambda y: np.maximum(y[0] - 0.5, 0), jmlmc.Normal(n=1)),
    ],
)
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_a_model_that_is_not_smooth_is_sent_to_miqmc(f, inputs, tol):
    with pytest.warns(jmlmc.ConvergenceWarning) as caught:
        NumpyModel(f, inputs).run(tol=tol)
    assert "does not look smooth" in str(caught[0].message)
    assert "miqmc" in str(caught[0].message)


def test_a_sharp_peak_and_faint_noise_pass_as_smooth():
    runge = NumpyModel(lambda y: 1 / (1 + 25 * y[0] ** 2), box(1))
    noisy = NumpyModel(lambda y: smooth(y) + 1e-10 * np.sin(1e7 * y.sum(0)), box(3))
    for tol in (1e-2, 1e-7):
        assert_within(runge.run(tol=tol), math.atan(5) / 5, tol)
        assert_within(noisy.run(tol=tol), LIMIT, tol)


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ({"max_level": 0}, "max_level"),
        ({"max_level": 3}, "max_level"),
        ({"max_work": 1}, "max_work"),
        ({"max_work": 10}, "max_work"),
        ({"max_work": 500}, "max_work"),
        ({"max_seconds": 1e-9}, "max_seconds"),
    ],
)
def test_a_run_that_meets_a_limit_returns_what_it_has(limit, words):
    with pytest.warns(jmlmc.ConvergenceWarning, match=words):
        result = NumpyModel(smooth, box(3), 1).run(tol=1e-9, **limit)
    assert not result.converged
    assert abs(result.value - LIMIT) < result.error
    assert result.work <= limit.get("max_work", math.inf)
    assert max(result.plan.indices)[0] <= limit.get("max_level", math.inf)
    assert "NOT CONVERGED" in repr(result)


@pytest.mark.parametrize(
    ("f", "accuracy", "words"),
    [
        (lambda y, i: y[0] ** 2 + i, {"tol": 0.01}, "do not decay"),
        (lambda y, i: 1e9 + y[0] ** 2 + 0.25**i, {"tol": 1e-9}, "below what float64"),
        (lambda y, i: np.sin(y[0]), {"rtol": 0.01}, "add tol="),
    ],
)
def test_a_run_that_cannot_succeed_ends_and_says_why(f, accuracy, words):
    with pytest.warns(jmlmc.ConvergenceWarning, match=words):
        assert not NumpyModel(f, box(1), 1).run(**accuracy).converged


def test_ctrl_c_in_the_middle_of_a_round_loses_no_solve(monkeypatch):
    model, link, calls = NumpyModel(smooth, box(3), 1), Expansion._link, Counter()

    def interrupt(self, first):
        calls.update("x")
        if calls["x"] == 5:
            raise KeyboardInterrupt
        link(self, first)

    monkeypatch.setattr(Expansion, "_link", interrupt)
    with pytest.raises(jmlmc.Interrupted) as caught:
        model.run(tol=1e-6)
    partial = caught.value.result
    assert not partial.converged
    assert abs(partial.value - LIMIT) < partial.error
    assert_within(model.run(tol=1e-6, resume=partial), LIMIT, 1e-6)
    assert len(set(model.solved)) == len(model.solved) - 1  # the centre tells the model
