"""Every estimator gives each shared keyword the same meaning."""

import inspect
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from models import CALL, assert_reaches, doubling, geometric, geometric_of, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")

ESTIMATORS = {
    "mc": partial(jmlmc.mc, level="auto"),
    "mlmc": jmlmc.mlmc,
    "mimc": partial(jmlmc.mimc, axes=1),
    "qmc": partial(jmlmc.qmc, level="auto"),
    "mlqmc": jmlmc.mlqmc,
    "miqmc": partial(jmlmc.miqmc, axes=1),
}
ALL = {**ESTIMATORS, "misc": partial(jmlmc.misc, axes=1)}
DECLARED = jmlmc.from_inputs(geometric_of, jmlmc.Normal(n=2))


def bound(name):
    sampler = geometric if name in ("mc", "mlmc", "mimc") else DECLARED
    return partial(ALL[name], sampler, cost=doubling)


def in_tiers(names):
    """They share one loop, so the quick tier leaves most keywords of some to the slow one."""
    slow = "mc", "mimc", "qmc", "miqmc"
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


@pytest.fixture(params=in_tiers(ESTIMATORS))
def estimate(request):
    """Those that sample."""
    return bound(request.param)


@pytest.fixture(params=in_tiers(ALL))
def each(request):
    """Collocation too."""
    return bound(request.param)


def is_quasi(estimate):
    return estimate.args[0] is DECLARED


def assert_quantile(estimate, result, z):
    """The normal one, which a variance from 32 randomisations widens."""
    if is_quasi(estimate):
        assert z < (result.error - result.bias) / result.stderr < 2 * z
    else:
        assert (result.error - result.bias) / result.stderr == pytest.approx(z, rel=0.01)


@pytest.mark.parametrize("name", ALL)
def test_the_keywords_have_one_order_and_one_default(name):
    def keywords(f):
        _, *rest = inspect.signature(f).parameters.values()
        assert all(parameter.kind is parameter.KEYWORD_ONLY for parameter in rest)
        return {parameter.name: parameter.default for parameter in rest}

    own, usual = keywords(getattr(jmlmc, name)), keywords(jmlmc.mlmc)
    assert set(usual) - set(own) <= {"bias", "scale"}
    assert [item for item in own.items() if item[0] in usual] == [
        item for item in usual.items() if item[0] in own
    ]


@pytest.mark.slow_except("mlmc", "mimc", "mlqmc", "miqmc", "misc")
@pytest.mark.parametrize("name", ALL)
def test_the_result_has_the_same_fields(name):
    each = bound(name)
    result = each(tol=0.02)
    assert_reaches(result, 1, 0.02)
    assert result.interval == (result.value - result.error, result.value + result.error)
    assert result.value == pytest.approx(sum(row.mean for row in result.levels))
    assert result.work >= sum(row.n * row.cost for row in result.levels)
    assert result.plan.samples == tuple(row.n for row in result.levels)
    assert result.plan.coarsest == result.levels[0].index
    assert hash(result.plan) == hash(each(tol=0.02).plan)
    assert result.warnings == ()


def test_tol(estimate):
    result = estimate(tol=0.02)
    assert_reaches(result, 1, 0.02)
    assert result.error > 0.5 * 0.02
    assert_quantile(estimate, result, 1.96)


@pytest.mark.slow
def test_rtol_and_the_larger_of_the_two(each):
    assert_reaches(each(rtol=0.001, args=(-40.0,)), -40, 0.0401)
    assert each(rtol=1e-6, tol=0.05).value == each(tol=0.05).value


def test_rmse(estimate):
    result = estimate(rmse=0.02)
    assert 0.01 < math.hypot(result.bias, result.stderr) < 0.024
    assert abs(result.value - 1) < 4 * 0.02
    assert result.error > 1.9 * result.stderr


def test_confidence(estimate):
    result = estimate(tol=0.03, confidence=0.999)
    assert_quantile(estimate, result, 3.29)


@pytest.mark.slow
def test_the_same_key_in_any_form_gives_the_same_result(estimate):
    forms = (7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7))
    assert len({estimate(tol=0.05, key=key).value for key in forms}) == 1
    assert len({estimate(tol=0.05, key=key).value for key in (7, 8, 2**32 + 7, -7)}) == 4


@pytest.mark.slow_except("misc")
def test_loose_forms_of_the_keywords(each):
    clean = each(tol=0.0625, max_level=9, args=(2.0,))
    assert each(tol=jnp.float32(0.0625), max_level=np.int64(9), args=[2.0]).value == clean.value
    assert each(tol=np.float64(0.0625), max_level=9.0, args=(np.array(2.0),)).value == clean.value


def test_classical(estimate):
    assert_reaches(estimate(tol=0.02, method="classical"), 1, 0.02)
    assert_reaches(estimate(rtol=0.03, method="classical"), 1, 0.032)


def test_min_level(each):
    assert np.min(each(tol=0.05, min_level=3).plan.indices) >= 3


def test_finest_is_the_truth(each):
    result = each(tol=0.005, finest=2)
    assert_reaches(result, 1.125, 0.005)
    assert np.max(result.plan.indices) == 2
    assert result.bias == (result.error if each.func is jmlmc.misc else 0)


def test_max_level(each):
    with pytest.warns(jmlmc.ConvergenceWarning, match="max_level"):
        result = each(tol=0.001, max_level=3)
    assert not result.converged
    assert np.max(result.plan.indices) == 3
    assert abs(result.value - 1) < result.error < 0.25


@pytest.mark.parametrize("budget", [1, 50, 1e5])
def test_max_work(estimate, budget):
    with pytest.warns(jmlmc.ConvergenceWarning) as caught:
        result = estimate(tol=1e-4, max_work=budget)
    assert [str(warning.message) for warning in caught] == list(result.warnings)
    assert caught[-1].filename == __file__
    assert "max_work" in result.warnings[-1]
    assert not result.converged
    assert 0.5 * budget <= result.work <= budget
    assert abs(result.value - 1) < 2 * result.error


@pytest.mark.slow_except("misc-max_work")
@pytest.mark.parametrize("limit", [{"max_work": 50}, {"max_seconds": 1e-9}], ids="".join)
@pytest.mark.parametrize("name", ["mlmc", "misc", "unbiased"])
def test_every_method_ends_at_a_limit_and_goes_on_from_its_checkpoint(name, limit, tmp_path):
    estimator = {**ALL, "unbiased": partial(jmlmc.unbiased, max_level=12)}[name]
    call, path = partial(estimator, DECLARED, cost=doubling, tol=0.02), tmp_path / "run"
    with pytest.warns(jmlmc.ConvergenceWarning) as caught:
        short = call(checkpoint=path, **limit)
    assert caught[-1].filename == __file__
    assert (short.converged, short.warnings[-1].code) == (False, *limit)
    assert jmlmc.load(path).value == short.value
    assert_reaches(later := quietly(call, checkpoint=path), 1, 0.02)
    assert quietly(call, resume=short).value == later.value


@pytest.mark.parametrize("seconds", [1e-9, 0.5])
def test_max_seconds(estimate, seconds):
    with pytest.warns(jmlmc.ConvergenceWarning, match="max_seconds"):
        result = estimate(tol=1e-6, max_seconds=seconds)
    assert not result.converged
    assert abs(result.value - 1) < 2 * result.error


def test_progress(each, capsys):
    each(tol=0.05)
    assert capsys.readouterr().err == ""
    each(tol=0.05, progress=True)
    assert "100% of the way" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({}, ValueError, "tol, rtol, rmse or samples"),
        ({"tol": 0.1, "rmse": 0.1}, ValueError, "tol and rmse"),
        ({"rtol": 0.1, "samples": 10}, ValueError, "rtol and samples"),
        *(
            ({name: value}, ValueError, name)
            for name in ("tol", "rtol", "rmse")
            for value in (0, -1, math.nan, math.inf)
        ),
        ({"tol": "0.1"}, TypeError, "tol"),
        ({"tol": [0.1, 0.1]}, ValueError, "tol.*shaped like the output"),
        ({"samples": [0]}, ValueError, "samples"),
        ({"samples": [2.5]}, ValueError, "samples"),
        ({"tolerance": 0.1}, TypeError, "tolerance"),
        *(
            ({"tol": 0.1, name: value}, (TypeError, ValueError), name)
            for name, values in {
                "confidence": (95, 0, 1, math.nan, "high"),
                "key": (0.5, "0", np.zeros(3, np.uint32), jax.random.split(jax.random.key(0))),
                "args": (1.0, (1.0, 2.0), (2**40,)),
                "cost": (3, lambda: 1, lambda level: -1, lambda level: math.nan),
                "rates": (1, {"alfa": 1}, (-1, 1, 1), {"beta": [1, 2]}),
                "scale": (-1,),
                "method": ("giles",),
                "min_level": (-1, 0.5),
                "max_level": (-1, (1, 2)),
                "finest": (-1, "3"),
                "max_work": (0, math.nan),
                "max_seconds": (-1,),
                "batch_size": (0, 1.5),
                "progress": ("yes",),
            }.items()
            for value in values
        ),
        ({"tol": 0.1, "min_level": 3, "max_level": 2}, ValueError, "max_level"),
        ({"tol": 0.1, "finest": 3, "max_level": 2}, ValueError, "finest"),
    ],
)
def test_a_wrong_keyword_is_refused_by_name_before_anything_is_compiled(
    each, keywords, error, words, compilations
):
    with pytest.raises(error, match=words):
        each(**keywords)
    assert not compilations


@pytest.mark.slow_except("mc", "mlmc", "mlqmc")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_sde_works_with_each(name):
    assert_reaches(ESTIMATORS[name](CALL.sampler, tol=0.05), CALL.value, 0.05)
