"""What is particular to one estimator, and samplers at the edge of what makes sense."""

import dataclasses
import math
import pickle
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import jmlmc
from jmlmc.__main__ import main
from models import CALL, assert_reaches, cdf, doubling, geometric, quietly


def standard(key):
    return jmlmc.normal(key)


def assert_no_nan(result):
    fields = [getattr(result, f.name) for f in dataclasses.fields(result) if f.name[0] != "_"]
    numbers = [x for x in jax.tree.leaves(fields) if not isinstance(x, str | jmlmc.Plan)]
    assert all(np.isfinite(x).all() for x in numbers)
    assert "nan" not in str(result)


def test_given_counts_are_drawn_exactly():
    result = jmlmc.mlmc(geometric, samples=[1e3, 100, 7], min_level=2)
    assert (result.plan.indices, result.plan.samples) == ((2, 3, 4), (1000, 100, 7))
    assert result.converged
    assert jmlmc.mlmc(geometric, samples=50, max_level=2).plan.samples == (50, 50, 50)
    counts = {(0, 0): 90, (0, 1): 30, (1, 0): 20}
    plan = jmlmc.mimc(lambda key, i: geometric(key, sum(i)), axes=2, samples=counts).plan
    assert dict(zip(plan.indices, plan.samples, strict=True)) == counts


def test_mc_on_a_given_level_takes_it_as_the_truth():
    result = jmlmc.mc(geometric, level=1, tol=0.005)
    assert_reaches(result, 1.25, 0.005)
    assert (result.bias, result.plan.indices) == (0, (1,))


def test_mc_chooses_a_level_for_an_sde_and_counts_its_bias():
    loose, tight = (jmlmc.mc(CALL.sampler, tol=tol) for tol in (0.5, 0.03))
    assert len(tight.levels) == 1
    assert tight.levels[0].index > loose.levels[0].index
    assert 0 < tight.bias < 0.03
    counted = jmlmc.mc(CALL.sampler, samples=100_000)
    assert counted.levels[0].n == 100_000
    assert abs(counted.value - CALL.value) < 2 * counted.error < 0.5


def test_the_other_intervals_follow_their_formulas():
    n = 100_000
    normal, berry_esseen, chebyshev = (
        jmlmc.mc(standard, samples=n, interval=name)
        for name in ("normal", "berry-esseen", "chebyshev")
    )
    assert normal.error < berry_esseen.error < chebyshev.error
    assert chebyshev.error / chebyshev.stderr == pytest.approx(0.05**-0.5, rel=1e-3)
    bound = 0.7056 * math.sqrt(normal.levels[0].kurtosis / n)
    assert 2 * cdf(berry_esseen.error / berry_esseen.stderr) - 1 - 2 * bound == pytest.approx(
        0.95, abs=1e-4
    )
    for name in ("berry-esseen", "chebyshev"):
        assert_reaches(jmlmc.mc(standard, tol=0.02, interval=name), 0, 0.02)


def test_known_rates_replace_the_fitted_ones():
    result = jmlmc.mlmc(geometric, tol=0.01, cost=doubling, rates={"alpha": 0.5, "gamma": 1.5})
    assert (result.rates.alpha, result.rates.gamma) == (0.5, 1.5)
    assert result.rates.beta == pytest.approx(2, abs=0.4)
    assert jmlmc.mlmc(geometric, tol=0.05, rates=(1, 2, 1)).rates == (1, 2, 1)


@pytest.mark.slow
def test_an_own_bias_estimate_replaces_the_extrapolated_one():
    result = jmlmc.mlmc(geometric, tol=0.01, cost=doubling, bias=lambda level: 40 * 2.0**-level)
    assert result.bias == pytest.approx(40 * 2.0 ** -result.levels[-1].index)
    assert_reaches(result, 1, 0.01)


@pytest.mark.slow
def test_coarse_levels_that_cost_more_than_they_save_are_dropped():
    def model(key, level):
        return geometric(key, level) + (5 * jmlmc.normal(key, 5)[2 + level] if level < 3 else 0)

    chosen = jmlmc.mlmc(model, tol=0.01, cost=doubling)
    forced = quietly(jmlmc.mlmc, model, tol=0.01, cost=doubling, min_level=0)
    assert (chosen.plan.coarsest, forced.plan.coarsest) == (3, 0)
    assert_reaches(chosen, 1, 0.01)
    assert sum(row.n * row.cost for row in chosen.levels) < chosen.work < forced.work / 10


@pytest.mark.slow
def test_mimc_drops_a_useless_coarse_face():
    def model(key, index):
        z = jmlmc.normal(key, 2)
        return (
            (1 + z[0] + 5 * z[1] * (index[1] == 0))
            * (1 + 4.0 ** -index[0])
            * (1 + 8.0 ** -index[1])
        )

    result = jmlmc.mimc(model, axes=2, tol=0.02, cost=doubling)
    assert result.plan.coarsest[1] >= 1
    assert_reaches(result, 1, 0.02)


@pytest.mark.slow
def test_a_sampler_that_ignores_its_level_converges_with_no_bias():
    result = jmlmc.mlmc(lambda key, level: 2 + jmlmc.normal(key), tol=0.01)
    assert_reaches(result, 2, 0.01)
    assert result.bias == 0
    assert_no_nan(result)


@pytest.mark.slow
def test_levels_that_become_exact_end_the_run():
    result = jmlmc.mlmc(lambda key, level: geometric(key, min(level, 2)), tol=0.005, cost=doubling)
    assert_reaches(result, 1.125, 0.005)
    assert result.levels[-1].index < 8


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", [{"tol": 1e-3}, {"rtol": 1e-3}, {"rmse": 1e-3}])
def test_constants_give_their_value_and_no_nan(accuracy):
    constant = quietly(jmlmc.mlmc, lambda key, level: 3.5, **accuracy)
    mixed = quietly(jmlmc.mc, lambda key: jnp.array([3.5, 9 + 0.1 * jmlmc.normal(key)]), **accuracy)
    assert constant.value == mixed.value[0] == 3.5
    for result in (constant, mixed):
        assert result.converged
        assert_no_nan(result)


def test_with_no_variation_the_count_rules_out_an_event_of_the_given_scale():
    for scale in (1, 50):
        result = jmlmc.mc(lambda key: jmlmc.normal(key) > 7, tol=1e-3, scale=scale)
        assert 1 <= result.levels[0].n / (math.log(20) * scale / 1e-3) < 4
        assert result.error > 0


@pytest.mark.slow
def test_a_rare_event_under_rtol_is_found():
    threshold = 4.264890794  # of probability 1e-5
    result = jmlmc.mc(lambda key: jmlmc.normal(key) > threshold, rtol=0.1)
    assert_reaches(result, 1e-5, 0.1 * result.value)


@pytest.mark.slow
def test_a_hundred_components_are_covered_together():
    def many(key):
        return jmlmc.normal(key, 100)

    runs = 200
    results = [jmlmc.mc(many, tol=0.15, key=key) for key in range(runs)]
    covered = sum((abs(result.value) <= result.error).all() for result in results)
    assert covered >= binom.ppf(1e-3, runs, 0.95)


@pytest.mark.parametrize(
    ("sampler", "words"),
    [
        (3.0, "sampler must be a function"),
        (lambda key: 1.0, "use mc"),
        (lambda key, level, scale: 1.0, "0 value.* in args"),
        (lambda key, level: jmlmc.brownian(key, level), "same shapes.*level 1"),
        (lambda key, level: {level: 1.0}, "same shapes"),
        (lambda key, level: None, "real numbers"),
        (lambda key, level: "one", "real numbers"),
        (lambda key, level: 1j * jmlmc.normal(key), "complex"),
        (lambda key, level: np.exp(jmlmc.normal(key)), "jax.numpy"),
        (lambda key, level: math.exp(jmlmc.normal(key)), "jax.numpy"),
        (lambda key, level: 1.0 if jmlmc.normal(key) > 0 else 0.0, "jnp.where"),
        (lambda key, level: np.random.default_rng(key).normal(), "jax.numpy"),
        (lambda key, level: jmlmc.normal(key) + np.random.normal(), "numpy.random"),  # noqa: NPY002
    ],
)
def test_a_wrong_sampler_is_refused_with_the_remedy(sampler, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jmlmc.mlmc(sampler, tol=0.1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jmlmc.mc(lambda key, level: 1.0, tol=1), "level="),
        (lambda: jmlmc.mc(geometric, tol=1, level="finest"), "level"),
        (lambda: jmlmc.mc(geometric, tol=1, level=5, max_level=4), "level"),
        (lambda: jmlmc.mc(standard, tol=1, interval="t"), "interval"),
        (lambda: jmlmc.mc(CALL.sampler, tol=1, level=40), "no level above"),
        (lambda: jmlmc.mlmc(geometric, samples=100), "samples"),
        (lambda: jmlmc.mlmc(geometric, samples=[]), "samples"),
        (lambda: jmlmc.mlmc(geometric, samples=[9, 9], finest=2), "samples.*level 2"),
        (lambda: jmlmc.mlmc(geometric, tol=1, bias=lambda level: math.nan), "bias"),
        (lambda: jmlmc.mimc(geometric, tol=1), "axes"),
        (lambda: jmlmc.mimc(CALL.sampler, axes=2, tol=1), "axes"),
        (lambda: jmlmc.mimc(geometric, axes=2, tol=1, index_set="sparse"), "index_set"),
        (lambda: jmlmc.mimc(geometric, axes=2, tol=1, index_set=jmlmc.TotalDegree([1])), "weights"),
        (lambda: jmlmc.mimc(geometric, axes=2, samples={(0, 0): 9, (1, 1): 9}), r"\(0, 1\)"),
        (lambda: jmlmc.FullTensor([1, 0]), "weights"),
        (lambda: jax.grad(lambda m: jmlmc.mlmc(geometric, tol=1, args=(m,)).value)(1.0), "args"),
    ],
)
def test_a_wrong_call_is_refused_by_name(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.slow_except("nan")
@pytest.mark.parametrize("bad", [jnp.nan, jnp.inf])
def test_a_failed_sample_is_named_replayed_and_loses_no_work(bad):
    def model(key, level, limit):
        z = jmlmc.normal(key)
        return jnp.where((z > limit) & (level == 1), bad, z * (1 + 2.0**-level))

    with pytest.raises(jmlmc.SampleError) as caught:
        jmlmc.mlmc(model, samples=[1000, 10**6, 100], args=(4.0,))
    error = caught.value
    assert f"Sample {error.sample} of level 1" in str(error)
    assert jmlmc.normal(error.key) > 4
    fine, coarse = error.replay()
    assert not np.isfinite(fine)
    assert coarse > 8
    assert error.result.levels[0].n == 1000
    assert pickle.loads(pickle.dumps(error)).sample == error.sample
    # It is the first to fail.
    jmlmc.mlmc(model, samples=[1000, error.sample], args=(4.0,), finest=1)


def test_ctrl_c_keeps_the_work(ctrl_c):
    press = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])

    def cost(level):
        if level == 6 and press.ident is None:  # by now the run is well under way
            press.start()
        return 2.0**level

    with pytest.raises(KeyboardInterrupt) as caught:
        jmlmc.mlmc(CALL.sampler, tol=1e-5, max_seconds=60, cost=cost)
    result = caught.value.result
    assert isinstance(caught.value, jmlmc.Interrupted)
    assert not result.converged
    assert abs(result.value - CALL.value) < 2 * result.error < 1


def test_the_command_line_prints_the_table_the_truth_and_the_saving(capsys):
    assert main(["--tol", "0.1"]) == 0
    output = capsys.readouterr().out
    assert all(words in output for words in ("European call", "kurtosis", "10.45058357", "saving"))
    for arguments, code in ((["--help"], 0), (["--tol", "-1"], 2), (["american"], 2)):
        with pytest.raises(SystemExit) as caught:
            main(arguments)
        assert caught.value.code == code


@pytest.mark.slow
def test_importing_changes_no_setting_and_loads_nothing_heavy(request):
    program = (
        "import sys, jax; sys.path[:0] = ['.', 'kernels'];"
        "before, loaded = dict(jax.config.values), set(sys.modules); import jmlmc;"
        "assert dict(jax.config.values) == before;"
        "new = {name.partition('.')[0] for name in set(sys.modules) - loaded};"
        "assert not new & {'matplotlib', 'scipy', 'tqdm', 'optax'}, new"
    )
    subprocess.run([sys.executable, "-c", program], check=True, cwd=request.config.rootpath)
