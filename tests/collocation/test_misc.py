"""`misc` on JAX samplers."""

import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jmlmc
from bench import collocation_accuracy
from models import CALL, geometric
from numpy_model import box

MEAN = math.sinh(1) ** 2
LINE = jmlmc.problems.diffusion_1d()
PLAIN = jmlmc.from_inputs(lambda y, scale=1.0: scale * jnp.exp(y.sum()), box(2))
LEVELS = jmlmc.from_inputs(lambda y, level: jnp.exp(y.sum()) * (1 + 16.0 ** -np.sum(level)), box(2))


@pytest.mark.slow
def test_the_one_dimensional_reference_value(float64):
    result = jmlmc.misc(LINE.sampler, tol=1e-8)
    assert result.converged
    assert abs(result.value - LINE.value) < 1e-8
    assert result.plan.coarsest > (0,)
    assert result.rates.alpha[0] == pytest.approx(2, abs=0.5)


@pytest.mark.slow
def test_a_pde_starts_on_its_coarsest_grid_if_its_inputs_need_many_nodes(float64, monkeypatch):
    monkeypatch.setattr("jmlmc.methods.collocation.driver._COMPILE_CELLS", 1000.0)
    result = jmlmc.misc(LINE.sampler, tol=1e-4)
    assert result.plan.coarsest == (0,)
    assert abs(result.value - LINE.value) < 1e-4


@pytest.mark.slow
def test_modes_that_vanish_on_the_coarsest_cells_do_not_stall_a_field(float64):
    field = jmlmc.problems.log_uniform_field().sampler
    with pytest.warns(jmlmc.ConvergenceWarning, match="max_work"):
        result = jmlmc.misc(field, tol=1e-13, cost=lambda index: 4 * 2 ** index[0], max_work=7e4)
    assert abs(result.value - 0.1486611) < min(2e-5 * 0.1486611, result.error)


@pytest.mark.slow
def test_the_papers_problems():
    finite = jmlmc.problems.log_uniform()
    assert abs(jmlmc.misc(finite.sampler, rtol=1e-3).value / finite.value - 1) < 1e-3
    x, y = np.full((3, 1, 1, 1), 0.25), np.eye(64)
    field = jmlmc.problems.log_uniform_field(dim=3, smoothness=4.5, terms=64).sampler
    logs = np.log(jax.vmap(field.coefficient, (None, 0))(x, y)).ravel()
    np.testing.assert_allclose(logs[:7], [3**0.5] + [3**0.5 / 8] * 6, rtol=1e-5)


@pytest.mark.slow
def test_multilevel_collocation_refines_all_axes_of_a_pde_with_a_random_field():
    field = jmlmc.KarhunenLoeve(jmlmc.Exponential(length=5.0, std=0.3), dim=2, terms=3)
    result = jmlmc.misc(jmlmc.problems.darcy(field).sampler, axes=1, finest=1, tol=1e-4)
    assert result.plan.indices == (0, 1)
    assert result.value["pressure"] == pytest.approx(0.5, abs=1e-4)
    assert result.surrogate.sobol.first["outflow"][0] > 0.99
    assert "['outflow']" in repr(result)


@pytest.mark.slow
def test_the_true_error_is_within_the_tolerance_on_smooth_problems(float64):
    cases = [*collocation_accuracy.genz((3,), 3)]
    cases += [
        c for c in collocation_accuracy.special_cases() if c.sampler.f.__code__.co_argcount == 1
    ]
    runs = collocation_accuracy.study(cases, (1e-2, 1e-3, 1e-5, 1e-6))
    ratios, converged, _ = np.concatenate(list(runs.values())).T
    assert len(runs) >= 10
    assert converged.all()
    assert (ratios <= 1).mean() >= 0.95
    assert ratios.max() <= 3


@pytest.mark.slow
def test_a_constant_of_eleven_mixed_inputs_is_exact(either_precision):
    inputs = jmlmc.Joint(jmlmc.Normal(n=4), box(4), jmlmc.LogNormal(n=3))
    result = jmlmc.misc(jmlmc.from_inputs(lambda y: 2.75, inputs), tol=1e-5)
    assert (result.value, result.surrogate.variance, result.converged) == (2.75, 0, True)
    assert not result.surrogate.sobol.total.any()
    assert result.surrogate(np.ones(11)) == 2.75


def test_what_a_function_gets_as_its_level():
    assert jmlmc.misc(LEVELS, tol=0.01).plan.indices[:2] == (0, 1)
    assert jmlmc.misc(LEVELS, axes=1, tol=0.01).plan.indices[:2] == ((0,), (1,))
    for level in (1, (1,)):
        single = jmlmc.misc(LEVELS, level=level, tol=1e-5)
        assert single.plan.indices == (level,)
        assert single.value == pytest.approx(MEAN * 17 / 16, abs=1e-5)


def test_one_program_per_mesh_for_any_nodes_and_args(compilations, optimised):
    sampler = jmlmc.from_inputs(lambda y, level, a: a * jnp.exp(y.sum()) + level, box(2))
    jmlmc.misc(sampler, finest=1, tol=0.1, args=(1.0,))
    assert len(compilations) == 2
    result = jmlmc.misc(sampler, finest=1, tol=1e-5, args=(2.0,))
    assert len(compilations) == 2
    assert result.value == pytest.approx(2 * MEAN + 1, abs=1e-5)


def test_a_model_with_side_effects_sees_each_node_once():
    seen = []

    def model(y):
        jax.debug.callback(lambda y: seen.append(tuple(y.tolist())), y)
        return jnp.exp(y.sum())

    result = jmlmc.misc(jmlmc.from_inputs(model, box(2)), tol=1e-4)
    jax.effects_barrier()
    assert len(set(seen)) == len(seen) == result.solves


def test_the_shared_keywords():
    result = jmlmc.misc(PLAIN, tol=1e-4)
    assert isinstance(result, jmlmc.Result)
    assert (result.bias, result.stderr, result.confidence) == (result.error, 0, None)
    assert result.interval[0] < MEAN < result.interval[1]
    same = [{"rmse": 1e-4}, {"tol": 1e-4, "key": 3, "confidence": 0.5, "method": "classical"}]
    assert all(jmlmc.misc(PLAIN, **options).value == result.value for options in same)
    assert jmlmc.misc(PLAIN, tol=1e-4, batch_size=3).value == pytest.approx(result.value, rel=1e-6)
    assert jmlmc.misc(PLAIN, rtol=1e-4, args=(-1e6,)).value == pytest.approx(-1e6 * MEAN, rel=1e-4)
    priced = jmlmc.misc(PLAIN, tol=1e-4, cost=lambda level: 2)
    assert (priced.work, priced.terms) == (2 * priced.solves, result.terms)


def test_a_tolerance_below_float32_names_the_remedy():
    with pytest.warns(jmlmc.ConvergenceWarning, match="jax_enable_x64") as caught:
        result = jmlmc.misc(PLAIN, tol=1e-10)
    assert caught[0].filename == __file__
    assert not result.converged
    assert abs(result.value - MEAN) < result.error < 1e-5


def test_resume_needs_the_same_problem():
    earlier = jmlmc.misc(PLAIN, tol=0.1, args=(2.0,))
    later = jmlmc.misc(PLAIN, tol=1e-5, args=(2.0,), resume=earlier)
    assert later.value == pytest.approx(2 * MEAN, abs=1e-5)
    other = jmlmc.from_inputs(lambda y, scale: scale * jnp.cos(y.sum()), box(2))
    for sampler, args in ((PLAIN, (3.0,)), (other, (2.0,))):
        with pytest.raises(ValueError, match="another problem"):
            jmlmc.misc(sampler, tol=0.1, args=args, resume=earlier)


def test_a_failed_node_is_named_and_can_be_run_again():
    with pytest.raises(jmlmc.SampleError, match=r"level 0, at y = \[0.\].*ends") as caught:
        jmlmc.misc(jmlmc.from_inputs(lambda y: jnp.log(y[0]), jmlmc.Uniform()), tol=0.1)
    assert caught.value.replay() == -math.inf
    assert not caught.value.result.converged


def test_the_text_and_the_plot_call_the_error_an_estimate(capsys):
    for result in (jmlmc.misc(PLAIN, tol=0.01), jmlmc.misc(LEVELS, tol=0.01, progress=True)):
        assert "an estimate, not a confidence interval" in repr(result)
        assert "an estimate, not a confidence interval" in result._repr_html_()
        assert "estimated error" in [panel.get_title() for panel in result.plot().axes]
    plt.close("all")
    assert "100% of the way" in capsys.readouterr().err


def test_a_mesh_lowers_for_accelerators(lowered_for):
    modules = lowered_for("cuda", "tpu")
    jmlmc.misc(LINE.sampler, level=2, samples=1)
    assert modules


def test_a_circulant_embedding_is_refused():
    field = jmlmc.CirculantEmbedding(jmlmc.Exponential(length=0.3), dim=1)
    with pytest.raises(TypeError, match=r"CirculantEmbedding.*KarhunenLoeve"):
        jmlmc.misc(jmlmc.problems.darcy(field).sampler, tol=0.1)


@pytest.mark.parametrize(
    ("sampler", "keywords", "words"),
    [
        (geometric, {}, "from_inputs"),
        (CALL.sampler, {}, "is an sde"),
        (jmlmc.antithetic(PLAIN), {}, "antithetic"),
        (PLAIN, {"statistic": jmlmc.CentralMoment(2)}, "statistic"),
        (PLAIN, {"tol": -1}, "tol"),
        (PLAIN, {"tolerance": 1}, "tolerance"),
        (PLAIN, {"key": "0"}, "key"),
        (PLAIN, {"args": 1.0}, "args"),
        (PLAIN, {"resume": "path"}, "resume"),
        (PLAIN, {"index_set": "sparse"}, "index_set"),
        (PLAIN, {"index_set": jmlmc.TotalDegree((1, 2, 3))}, "3 weights"),
        (PLAIN, {"decay": 1}, "total_degree"),
        (PLAIN, {"decay": (1, 2, 3), "index_set": "total_degree"}, "decay"),
        (LEVELS, {"level": 1, "finest": 2}, "level"),
        (LEVELS, {"level": -1}, "level"),
        (LEVELS, {"axes": 0}, "axes"),
        (PLAIN, {"axes": 1, "args": (2.0,)}, "takes no level"),
        (LEVELS, {"tol": None, "samples": [5, 13]}, "samples gives level 1 more"),
        (LINE.sampler, {"axes": 2}, "axes"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(sampler, keywords, words, compilations):
    with pytest.raises((TypeError, ValueError), match=words):
        jmlmc.misc(sampler, **{"tol": 0.1, **keywords})
    assert not compilations


@pytest.mark.slow
def test_terms_that_cancel_leave_a_sharp_error_estimate():
    """The sum of the sizes of the margin's terms is about 15 times the true error here."""
    problem = jmlmc.problems.diffusion_1d()
    with jax.enable_x64(True):
        results = [
            collocation_accuracy.within_budget(problem.sampler, 2000 * 2**k) for k in range(7)
        ]
    ratios = [result.error / abs(result.value - problem.value) for result in results]
    assert min(ratios) > 1
    assert np.median(ratios) < 4
