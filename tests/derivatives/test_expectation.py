import math
from functools import partial
from statistics import NormalDist

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jmlmc
from jmlmc._jax.jaxprs import equations
from jmlmc._jax.workarounds import LAPACK_SPREADS_AT
from jmlmc.methods.expectation.sums import origins
from jmlmc_kernels.sde.loop import repeat
from market import CALL, MARKET, black_scholes, option
from models import CALL as EULER
from models import doubling, geometric, quietly

ON_CPU = jax.default_backend() == "cpu"
KEY = jax.random.key(2)
DECLARED = jmlmc.from_inputs(lambda y, level: y.prod() * (level + 1), jmlmc.Uniform(n=3))


@pytest.mark.slow
def test_adam_under_jit_calibrates_a_volatility_and_compiles_once():
    price = jmlmc.expectation(CALL, [40_000, 2000, 800, 300, 100, 40, 20, 10])
    quoted, optimiser = (
        black_scholes(vol=0.3)["price"],
        optax.adam(optax.cosine_decay_schedule(0.02, 200)),
    )
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def step(vol, state, key):
        gradient = jax.grad(lambda vol: (price(key, {**MARKET, "vol": vol}) - quoted) ** 2)(vol)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(vol, change), state

    vol = jnp.float32(0.1)
    state = optimiser.init(vol)
    for key in jax.random.split(KEY, 200):
        vol, state = step(vol, state, key)
    # One price has a standard error of 0.12, which is 0.003 in volatility.
    assert vol == pytest.approx(0.3, rel=0.01)


@pytest.mark.slow
def test_gamma_by_the_smoothed_last_step_in_reverse_mode_twice():
    smooth = option(lambda s: s.excess(100), smooth=True)
    price = jmlmc.expectation(smooth, {4: 100_000}, batch_size=100_000)
    gamma = jax.hessian(lambda spot: price(KEY, {**MARKET, "spot": spot}))(100.0)
    # A sample's standard deviation is under 2.2 times the mean. 16 steps leave little bias.
    assert gamma == pytest.approx(black_scholes()["gamma"], rel=4.5 * 2.2 / 100_000**0.5)


def shifted(key, mean=1.0):
    return mean + jmlmc.normal(key)


def mixed(key, index):
    return (1 + jmlmc.normal(key)) * (1 + 0.5 ** index[0]) * (1 + 0.25 ** index[1])


@pytest.mark.slow_except("no level")
@pytest.mark.parametrize(
    ("sampler", "estimator", "options", "truth"),
    [
        (shifted, jmlmc.mc, {"samples": 5000}, 1),
        (geometric, jmlmc.mlmc, {"samples": [5000, 3000], "min_level": 2}, 1.0625),
        (mixed, jmlmc.mimc, {"axes": 2, "samples": 5000, "max_level": (1, 1)}, 1.5 * 1.25),
        (DECLARED, jmlmc.mlqmc, {"samples": [4096], "min_level": 1, "scale": 0}, 0.25),
    ],
    ids=["no level", "coarsest 2", "multi-index", "qmc"],
)
def test_each_kind_of_plan_gives_its_runs_value_and_accuracy(sampler, estimator, options, truth):
    result = estimator(sampler, **options)
    static = jax.jit(
        lambda plan: jmlmc.expectation(sampler, plan, stderr=True)(KEY), static_argnums=0
    )
    value, stderr = static(result.plan)
    assert abs(value - truth) < 4.5 * stderr
    assert stderr == pytest.approx(result.stderr, rel=0.6 if result.plan.points else 0.15)


def skewed(key, level):
    z = jmlmc.normal(key, 2)
    return jnp.stack([z[0] ** 2, z[0] + z[1]]) * 2.0 ** (level - 1)


@pytest.mark.slow
def test_statistics_share_their_samples():
    tail = NormalDist().pdf(NormalDist().inv_cdf(0.9)) / 0.1
    edge = NormalDist().inv_cdf(0.95)
    truths = {
        jmlmc.CentralMoment(4): [60, 12],
        jmlmc.Skewness(): [8**0.5, 0],
        jmlmc.Covariance(): [[2, 0], [0, 2]],
        jmlmc.CVaR(0.9): [1 + 20 * edge * NormalDist().pdf(edge), 2**0.5 * tail],
    }
    estimate = jmlmc.expectation(skewed, [200_000, 100_000], list(truths), stderr=True)
    for truth, value, error in zip(truths.values(), *estimate(KEY), strict=True):
        assert (abs(value - np.array(truth)) < 4.5 * error).all()
        assert (error < 0.1 * np.max(truth)).all()


@pytest.mark.slow
def test_small_plans_are_unbiased_under_vmap_and_theta_is_an_extra_variable():
    variance = jmlmc.expectation(shifted, 3, jmlmc.CentralMoment(2))
    shortfall = jmlmc.expectation(shifted, 3, jmlmc.CVaR(0.5), theta=True)

    def one(key):
        return variance(key), *jax.value_and_grad(shortfall, argnums=1)(key, 1.0)

    draws = np.array(jax.jit(jax.vmap(one))(jnp.arange(20_000)))
    truths = [1, 1 + math.sqrt(2 / math.pi), 0]
    assert (abs(draws.mean(axis=1) - truths) < 4.5 * draws.std(axis=1) / 20_000**0.5).all()


def test_risks_have_derivatives_and_the_cvar_of_an_atom_moves_with_the_atom():
    def pair(key, a):
        return jnp.stack([jnp.minimum(z := jmlmc.normal(key), a), a * (1 + z)])

    risks = jmlmc.expectation(pair, 2000, (jmlmc.CVaR(0.9), jmlmc.MeanPlusStd(3)))
    tail, spread = jax.jit(jax.jacrev(risks, argnums=1))(KEY, 0.5)
    # Hundreds of the atom's terms cancel, and an accelerator adds them in another order.
    assert float(tail[0]) == pytest.approx(1, rel=1e-6 if ON_CPU else 2000 * 2.0**-24)
    assert abs(spread[1] - 4) < 4.5 * math.sqrt((1 + 9 / 2) / 2000)


def test_batches_change_nothing_and_a_nan_reaches_value_and_gradient_only_from_a_sample():
    def picky(key, a, limit):
        """NaN for every sample after the first `limit`, whose keys count up from a known one."""
        number = jax.random.key_data(key)[1] - first
        return jnp.where(number < limit, 1.0, jnp.nan) * a * (1 + number)

    first = origins(np.array([0, 5], np.uint32), [(0,)])[0, 1]
    both = jax.jit(jax.value_and_grad(jmlmc.expectation(picky, 7, batch_size=4), argnums=1))
    assert both(5, 2.0, 7) == (8, 4)
    assert np.isnan(both(jax.random.PRNGKey(5), 2.0, 6)).all()


@pytest.mark.slow
def test_large_sums_keep_their_digits_in_one_batch_or_in_many():
    def rows(key):
        z = jmlmc.normal(key, 3)
        return jnp.stack([1e6 + z[0], z[1] ** 2, z[2]])

    count = 2**21 + 1
    one, many = (jmlmc.expectation(rows, count, batch_size=size)(KEY) for size in (count, 1001))
    np.testing.assert_allclose(one, many, rtol=1e-5, atol=1e-5)
    assert (abs(one - np.array([1e6, 1, 0])) < 4.5 * np.sqrt(np.array([1, 2, 1]) / count)).all()


@pytest.mark.slow
def test_a_network_and_a_minibatch_are_args_in_a_scan_and_memory_is_bounded():
    def loss(key, net, batch):
        return jnp.mean((net["f"](batch + jmlmc.normal(key)) @ net["w"] - 1) ** 2)

    def gradients(count, w, batches):
        def step(key, batch):
            mean = jmlmc.expectation(loss, count)
            return key, jax.grad(lambda w: mean(key, {"f": jnp.negative, "w": w}, batch))(w)

        return jax.lax.scan(step, KEY, batches)[1]

    given = np.zeros(2, np.float32), np.arange(12, dtype=np.float32).reshape(2, 3, 2)
    few = 10**5 if ON_CPU else 10**6  # several batches
    small, large = (
        jax.jit(gradients, static_argnums=0).lower(n, *given).compile() for n in (few, 100 * few)
    )
    np.testing.assert_allclose(small(*given), 2 * given[1].mean(axis=1), atol=4.5 * 2 / 10**2.5)
    sizes = [program.memory_analysis().temp_size_in_bytes for program in (small, large)]
    assert sizes[1] < 2 * sizes[0]


def test_reverse_mode_through_a_long_loop_stores_about_its_square_root():
    def end(x):
        return repeat(2**14, 1, lambda i, x: jnp.sin(x), x).sum()

    program = jax.jit(jax.grad(end)).lower(np.ones(64, np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * 2**7 * 64 * 4


@pytest.mark.slow
def test_it_lowers_for_accelerators_with_few_parameters_or_many_or_a_closure():
    def closed(vol):
        model = jmlmc.sde(lambda t, s: 0.0, lambda t, s: vol * s, 1.0, 1.0, jnp.square)
        return jmlmc.expectation(model, [8, 8, 8])(KEY)

    def given(market):
        return jmlmc.expectation(CALL, [8, 8, 8])(KEY, market)

    for f, x in ((closed, 0.2), (given, MARKET), (given, {**MARKET, "more": np.zeros(20)})):
        exported = jax.export.export(jax.jit(jax.grad(f)), platforms=["cuda", "tpu"])(x)
        assert len(exported.out_avals) == len(jax.tree.leaves(x))


def test_a_plan_for_a_budget_spends_it_where_the_variance_is():
    result = quietly(jmlmc.mlmc, geometric, samples=[5000, 3000], min_level=2, cost=doubling)
    plan = jmlmc.plan_for_work(result, 1e6)
    assert (plan.indices, plan.coarsest) == ((2, 3), 2)
    assert 0.999e6 < np.dot(plan.samples, [4, 12]) <= 1e6
    best = math.sqrt((1 + 0.5**6) / 4 / (0.5**8 / 12))
    assert plan.samples[0] / plan.samples[1] == pytest.approx(best, rel=0.1)
    with pytest.raises(ValueError, match="work must be at least 64"):
        jmlmc.plan_for_work(result, 50)
    small, large = (jmlmc.plan_for_work(EULER.sampler, work) for work in (1e3, 1e6))
    assert max(small.indices) < max(large.indices)


@pytest.mark.parametrize(
    ("sampler", "plan", "options", "error", "words"),
    [
        (CALL, 100, {}, ValueError, "plan names no level"),
        (CALL, {0: 10, 2: 10}, {}, ValueError, "count for level 1"),
        (CALL, [10, 0], {}, ValueError, "plan"),
        (CALL, [2**31], {}, ValueError, "plan"),
        (CALL, "all", {}, TypeError, "plan"),
        (CALL, {(0, 0): 5}, {}, ValueError, "2 axes"),
        (CALL, {40: 5}, {}, ValueError, "sampler's last"),
        (CALL, jmlmc.Plan((0, 1), 1, (5, 5)), {}, ValueError, "below its coarsest"),
        (CALL, [9, 3], {"statistic": jmlmc.CentralMoment(4)}, ValueError, "at least 4"),
        (CALL, [9], {"statistic": jmlmc.Quantile(0.5)}, ValueError, "Quantile"),
        (CALL, [9], {"statistic": jmlmc.Density(0.5)}, ValueError, "Density"),
        (CALL, [9], {"statistic": "mean"}, TypeError, "statistic"),
        (CALL, [9], {"theta": True}, ValueError, "theta"),
        (CALL, [9], {"batch_size": 0}, ValueError, "batch_size"),
        (jmlmc.grad(CALL), [9], {"statistic": jmlmc.CVaR(0.5)}, ValueError, "derivative"),
        (jmlmc.control_variates(CALL, 0.0), [9], {}, TypeError, "control_variates"),
    ],
)
def test_a_wrong_argument_is_refused_by_name(sampler, plan, options, error, words):
    with pytest.raises(error, match=words):
        jmlmc.expectation(sampler, plan, **options)


def test_a_wrong_call_is_refused_by_name():
    with pytest.raises(TypeError, match="key"):
        jmlmc.expectation(shifted, 5)(0.5)
    with pytest.raises(TypeError, match="2 value"):
        jmlmc.expectation(shifted, 5)(KEY, 1.0, 2.0)


def test_a_batch_of_factorisations_is_too_narrow_to_deadlock():
    def model(key):
        z = jmlmc.normal(key, (16, 16))
        return jnp.linalg.cholesky(z @ z.T + jnp.eye(16))[0, 0]

    with jax.default_device("cpu"):
        jaxpr = jax.make_jaxpr(jmlmc.expectation(model, 4096, batch_size=2048))(KEY).jaxpr
    calls = [each for each in equations(jaxpr) if each.primitive.name == "cholesky"]
    assert 0 < 16 * max(each.invars[0].aval.size for each in calls) < LAPACK_SPREADS_AT


@pytest.mark.slow
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_keys_of_every_kind_give_numbers_of_their_own(impl):
    make = partial(jax.random.key, impl=impl)
    keys = [make(1), make(2), *jax.random.split(make(7))]
    for f in (jmlmc.normal, jmlmc.expectation(lambda key: jmlmc.normal(key), 100)):
        assert len({float(f(key)) for key in keys}) == 4


@pytest.mark.slow
@pytest.mark.parametrize("on_mesh", [False, True], ids=["box", "mesh"])
def test_a_pde_has_a_hessian(on_mesh):
    """The solution is proportional to exp(-shift), so it equals its second derivative."""
    given = (
        lambda x, y, shift: jnp.exp(shift + y[0] * x[0]),
        jmlmc.Normal(n=1),
        lambda u, shift: u.integral(),
    )
    if on_mesh:
        meshes = jmlmc.Mesh.grid(*[np.linspace(0, 1, 5)] * 2).hierarchy(1)
        model = jmlmc.finite_elements(*given, meshes)
    else:
        model = jmlmc.elliptic(*given, 2)
    estimate = jmlmc.expectation(model, [4])
    np.testing.assert_allclose(jax.hessian(estimate, 1)(KEY, 0.3), estimate(KEY, 0.3), rtol=1e-3)
