"""`qmc`, `mlqmc` and `miqmc`. Their shared keywords are in the contract test."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmlmc
from bench.common import work_in_use
from internals import source_of
from jmlmc import _addresses
from jmlmc._indices import Stencil
from jmlmc.models.points.randomised import Randomised
from models import CALL, assert_reaches, doubling, quietly

RULES = ("lattice", "sobol", "halton")
GROWTH = jmlmc.from_inputs(lambda y: jnp.exp(y.mean()), jmlmc.Uniform(n=3))
GROWTH_MEAN = (3 * math.expm1(1 / 3)) ** 3
COORDINATES = jmlmc.from_inputs(lambda y: y, jmlmc.Uniform(n=2))


def samples(sampler, count, key=0):
    """The first samples of a run without levels, one by one."""
    first = _addresses.address(_addresses.root(key), (0,), 0, aligned=True)
    keys = _addresses.keys_after(jnp.asarray(first), jnp.arange(count))
    return np.asarray(jax.jit(jax.vmap(sampler))(keys), float)


@pytest.mark.parametrize("points", RULES)
def test_each_rule_is_far_ahead_of_monte_carlo_on_a_smooth_integrand(points):
    result = jmlmc.qmc(GROWTH, tol=2e-5, points=points)
    assert_reaches(result, GROWTH_MEAN, 2e-5)
    row = result.levels[0]
    assert row.n.bit_count() == 1
    assert result.stderr < np.sqrt(row.variance / row.n) / 20


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 1, 7, 100])
@pytest.mark.parametrize("count", [2048, 1000])
def test_the_standard_error_comes_from_the_randomisations_whatever_the_batch(batch_size, count):
    values = samples(Randomised.of("qmc", GROWTH, "lattice"), count)
    sums = np.bincount(np.arange(count) % 32, values - values.mean())
    result = jmlmc.qmc(GROWTH, samples=count, scale=0, batch_size=batch_size)
    assert result.value == pytest.approx(values.mean(), rel=1e-6)
    stderr = np.sqrt(32 * sums.var(ddof=1)) / count
    assert result.stderr == pytest.approx(stderr * np.sqrt(1 + 4 / 31), rel=2e-3)


def test_draws_that_start_in_the_middle_of_a_point_keep_their_replicates():
    source = source_of(Randomised.of("qmc", GROWTH, "lattice"), lambda _: None)
    stencil, values = Stencil.at((0,), (0,)), samples(source.sampler, 300)
    first, second = (
        summary
        for part in (range(45), range(45, 300))
        for _, summary in source.draw({stencil: part}, lambda: False)
    )
    replicates = first.merge(second).difference.replicates
    np.testing.assert_array_equal(replicates.n, np.bincount(np.arange(300) % 32))
    np.testing.assert_allclose(
        replicates.sums[:, 0], np.bincount(np.arange(300) % 32, values), 1e-6
    )


@pytest.mark.parametrize("randomisations", [16, 32, 256])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999, 1 - 1e-6])
def test_the_quantile_is_at_least_students(randomisations, confidence):
    rule = jmlmc.Lattice(randomisations=randomisations)
    result = jmlmc.qmc(GROWTH, samples=2**13, points=rule, confidence=confidence)
    assert result.error / result.stderr >= stats.t.ppf((1 + confidence) / 2, randomisations - 1)


@pytest.mark.slow
def test_past_the_rules_points_each_replicate_takes_new_randomisations():
    rule = jmlmc.Lattice([1, 3], 8, tent=False, randomisations=16)
    points = samples(Randomised.of("qmc", COORDINATES, rule), 16 * 8 * 5).reshape(5, 8, 16, 2)
    shifts = points[:, :1]
    lattice = np.asarray(rule.points(8, 2))[:, None]
    np.testing.assert_allclose((points - shifts - lattice + 0.5) % 1, 0.5, atol=1e-6)
    assert len(np.unique(shifts)) == shifts.size
    assert_reaches(jmlmc.qmc(GROWTH, tol=1e-3, points=rule), GROWTH_MEAN, 1e-3)


def test_a_jump_that_all_randomisations_miss_is_inside_the_error_bar():
    sampler = jmlmc.from_inputs(lambda u: u[0] + (u[0] < 0.50001), jmlmc.Uniform(n=1))
    result = jmlmc.qmc(sampler, samples=2**11)
    assert 5e-6 < abs(result.value - 1.00001) < result.error


@pytest.mark.slow
def test_with_scale_zero_a_smooth_integrand_converges_faster_than_one_over_n(float64):
    result = jmlmc.qmc(GROWTH, tol=1e-7, scale=0)
    assert_reaches(result, GROWTH_MEAN, 1e-7)
    assert result.levels[0].n < 1e6


@pytest.mark.slow
def test_a_constant_component_has_no_nan():
    sampler = jmlmc.from_inputs(lambda u: {"u": u[0], "one": 1.0}, jmlmc.Uniform(n=1))
    result = jmlmc.qmc(sampler, tol=1e-3, scale=0)
    assert (result.value["one"], result.error["one"]) == (1, 0)
    assert np.isfinite(result._record.scores).all()


@pytest.mark.slow
def test_the_asian_call_takes_a_twentieth_of_the_work_in_two_programs(compilations):
    call = jmlmc.problems.asian_call()
    result = jmlmc.mlqmc(call.sampler, tol=2e-3)
    jmlmc.mlqmc(call.sampler, tol=1e-2, key=1, points=jmlmc.Lattice())
    assert len(compilations) == 2
    assert_reaches(result, call.value, 2e-3)
    assert all(row.n.bit_count() == 1 for row in result.levels)
    assert 20 * work_in_use(result) < work_in_use(jmlmc.mlmc(call.sampler, tol=2e-3))
    assert len(result.plot().axes) >= 4


@pytest.mark.slow
def test_a_path_with_more_steps_than_the_rule_has_dimensions_is_padded():
    call = jmlmc.problems.lookback_call()
    rule = jmlmc.Lattice(jmlmc.Lattice().vector[:5], 2**20)
    assert_reaches(jmlmc.mlqmc(call.sampler, tol=0.02, points=rule), call.value, 0.02)


def test_qmc_chooses_the_level_of_an_sde():
    result = jmlmc.qmc(CALL.sampler, tol=0.02)
    assert_reaches(result, CALL.value, 0.02)
    assert len(result.levels) == 1


@pytest.mark.slow
def test_an_elliptic_problem(float64):
    problem = jmlmc.problems.diffusion_1d()
    assert_reaches(jmlmc.mlqmc(problem.sampler, tol=1e-4), problem.value, 1e-4)


@pytest.mark.slow
def test_a_failed_solve_is_explained_at_the_inputs_that_failed():
    sampler = jmlmc.elliptic(
        lambda x, y: y[0] + 0 * x[0], jmlmc.Uniform(-0.01, 1), lambda u: u.integral(), dim=1
    )
    with pytest.raises(jmlmc.SampleError, match="On 4 cells") as caught:
        jmlmc.qmc(sampler, level=0, samples=2**12)
    assert np.isnan(caught.value.replay())


def product(y, index):
    h = 8.0 ** -np.array(index)
    return jnp.exp(y[0] - 0.5) * jnp.prod(1 + h * (0.5 + y[1:]))


PRODUCT = jmlmc.from_inputs(product, jmlmc.Normal(n=3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "index_set", ["adaptive", "total_degree", "full_tensor", "hyperbolic_cross"]
)
def test_miqmc_takes_every_index_set(index_set):
    result = jmlmc.miqmc(PRODUCT, axes=2, tol=0.005, index_set=index_set, cost=doubling)
    assert_reaches(result, 1, 0.005)
    plain = sum(row.variance / row.n for row in result.levels)
    assert result.stderr**2 < plain / 5


@pytest.mark.slow
def test_all_three_wrappers_nest_inside_mlqmc():
    def model(z, level):
        x = z[0] + 2.0 ** -(level + 1) * z[1]
        return jnp.maximum(x - 2, 0), x > 2

    sampler = jmlmc.importance_sampling(jmlmc.from_inputs(model, jmlmc.Normal(n=2)), shift=[2])
    spread = math.hypot(1, 1 / 4)
    sampler = jmlmc.control_variates(jmlmc.antithetic(sampler), stats.norm.sf(2 / spread))
    result = quietly(jmlmc.mlqmc, sampler, tol=2e-5, finest=1)
    assert_reaches(
        result, spread * stats.norm.pdf(2 / spread) - 2 * stats.norm.sf(2 / spread), 2e-5
    )


@pytest.mark.slow
def test_rules_do_not_share_a_program():
    rules = [*RULES, jmlmc.Lattice(tent=False), jmlmc.Lattice([1, 5, 13], 64)]
    assert len({jmlmc.qmc(GROWTH, samples=512, points=rule).value for rule in rules}) == len(rules)


@pytest.mark.parametrize("estimator", [jmlmc.qmc, jmlmc.mlqmc, jmlmc.miqmc])
@pytest.mark.parametrize(
    "wrap", [lambda f: f, jmlmc.coupled, lambda f: jmlmc.control_variates(f, 0)]
)
def test_a_key_based_sampler_is_shown_how_to_declare_its_inputs(estimator, wrap):
    with pytest.raises(TypeError, match=rf"{estimator.__name__} has to.*from_inputs\(f, jmlmc"):
        estimator(wrap(lambda key, level: jmlmc.normal(key)), tol=0.1)


@pytest.mark.parametrize("points", ["Sobol", 32, jmlmc.Sobol, np.zeros((4, 2))])
def test_wrong_points_are_refused_by_name(points):
    with pytest.raises((TypeError, ValueError), match="points must be"):
        jmlmc.qmc(GROWTH, tol=0.1, points=points)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("points", RULES)
@pytest.mark.parametrize("problem", ["lookback_call", "predator_prey"])
def test_device_programs_lower_for_accelerators(problem, points, platform, lowered_for):
    sampler = jmlmc.antithetic(getattr(jmlmc.problems, problem)().sampler)
    modules = lowered_for(platform)
    quietly(jmlmc.mlqmc, sampler, samples=[32, 32], points=points, batch_size=1000)
    assert len(modules) >= 2
    assert not any("callback" in module for module in modules)
