"""A warning's remedy suits the kind of sampler, and doing as it says gives the true value."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from models import assert_reaches, doubling, geometric, geometric_of, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")


def advice(code, estimator, sampler, **options):
    (found,) = (w for w in quietly(estimator, sampler, **options).warnings if w.code == code)
    return found


def assert_mended(code, truth, tol, estimator, sampler, **options):
    result = quietly(estimator, sampler, tol=tol, **options)
    assert code not in [warning.code for warning in result.warnings]
    assert_reaches(result, truth, tol)


def density(z):
    return math.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def spot_model(quantity, **options):
    """dS = 0.2 S dW, from the spot in `args`."""
    motion = lambda t, s, *args: 0 * s, lambda t, s, *args: 0.2 * s
    return jmlmc.sde(*motion, lambda spot, *rest: spot, 1.0, quantity, **options)


def digital_delta(t):
    return density(0.1 * math.sqrt(t)) / (0.2 * math.sqrt(t))


def jump_in(sampler, estimator=jmlmc.mlmc, samples=(64,)):
    result = quietly(estimator, jmlmc.grad(sampler), args=(1.0,), samples=samples)
    assert not result.converged
    assert result.warnings[0].code == "gradient_jump"
    return result.warnings[0]


@pytest.mark.slow
@pytest.mark.samples_much
def test_a_jump_at_the_end_of_an_sde():
    assert "smooth=True" in jump_in(spot_model(lambda s, spot: (s > 1) * 1.0))
    mended = jmlmc.grad(spot_model(lambda s, spot: s.above(1.0), smooth=True))
    assert_mended("gradient_jump", digital_delta(1), 0.05, jmlmc.mlmc, mended, args=(1.0,))


def by_halving(warning, smoothed, width, tol):
    """The derivative at 1 of `smoothed(a, width)`, once halving the width no longer moves it."""
    assert "smooth=" not in warning
    assert all(
        words in warning for words in ("sigmoid", "halve it until the value no longer moves")
    )
    sampler, values = jmlmc.grad(smoothed), []
    while len(values) < 2 or abs(values[-1] - values[-2]) > 2 * tol:
        result = quietly(jmlmc.mlmc, sampler, args=(1.0, width / 2 ** len(values)), tol=tol)
        assert result.converged
        values.append(result.value)
    return values[-1]


@pytest.mark.slow
@pytest.mark.samples_much
def test_a_jump_on_a_date_of_an_sde():
    dates = jmlmc.AtDates([0.5, 1.0])
    warning = jump_in(spot_model(lambda s, seen, spot: (seen[0] > 1) * 1.0, track=dates))
    smoothed = spot_model(lambda s, seen, spot, w: jax.nn.sigmoid((seen[0] - 1) / w), track=dates)
    # The last halving leaves a third of its step as bias, beside four standard errors.
    assert abs(by_halving(warning, smoothed, 0.04, 0.03) - digital_delta(0.5)) < 0.08  # 2.814


def motion(quantity, **options):
    """A Brownian motion on [0, 1], from the start in `args`."""
    return jmlmc.sde(lambda t, x, a: 0.0, lambda t, x, a: 1.0, lambda a: a, 1, quantity, **options)


@pytest.mark.slow
@pytest.mark.samples_much
def test_a_jump_at_a_barrier():
    def survival(bridge):
        return motion(lambda x, alive, a: alive, track=jmlmc.Barrier(lower=0.0, bridge=bridge))

    assert "bridge=True" in jump_in(survival(False))
    mended = jmlmc.grad(survival(True))
    assert_mended("gradient_jump", 2 * density(1), 0.02, jmlmc.mlmc, mended, args=(1.0,))


def test_a_jump_in_a_function():
    warning = jump_in(lambda key, a: (jmlmc.normal(key, 2).sum() > a) * 1.0, jmlmc.mc, 64)
    assert "smooth=" not in warning
    assert "its probability given all but one" in warning
    mended = jmlmc.grad(lambda key, a: jax.scipy.special.ndtr(jmlmc.normal(key) - a))
    truth = -density(0.5**0.5) * 0.5**0.5
    assert_mended("gradient_jump", truth, 0.005, jmlmc.mc, mended, args=(1.0,))


def rod(quantity, coefficient=lambda x, y, *args: jnp.exp(y[0]) + 0 * x[0], **options):
    """Where the coefficient is exp(y), u(½) is exp(-y) / 8."""
    return jmlmc.elliptic(coefficient, jmlmc.Normal(n=1), quantity, dim=1, **options)


@pytest.mark.slow
def test_a_jump_in_the_quantity_of_a_pde():
    warning = jump_in(rod(lambda u, a: (8 * u.at([0.5]) > a) * 1.0))
    smoothed = rod(lambda u, a, w: jax.nn.sigmoid((8 * u.at([0.5]) - a) / w))
    assert abs(by_halving(warning, smoothed, 0.2, 0.01) + density(0)) < 0.027


def stepwise(y, level):
    """The mean of W² over [0, 1] from one number per step. Its limit has the mean ½."""
    return (np.tril(np.ones((len(y),) * 2)) @ y) ** 2 @ np.ones(len(y)) / len(y) ** 2


def by_series(y, level):
    """The same, from the sine series of W."""
    return y**2 @ (np.pi * (np.arange(len(y)) + 0.5)) ** -2.0


def with_inputs(wrap):
    return lambda f: wrap(f, inputs=lambda level: jmlmc.Normal(n=2**level))


def with_seed(f):
    return jmlmc.external(lambda seed, n: f(np.random.default_rng(seed).normal(size=2**n), n))


@pytest.mark.parametrize(
    ("kind", "estimator", "words"),
    [
        (with_seed, jmlmc.mlmc, "default_rng(seed)"),
        pytest.param(with_inputs(jmlmc.external), jmlmc.mlmc, "prefix", marks=pytest.mark.slow),
        pytest.param(with_inputs(jmlmc.from_inputs), jmlmc.mlqmc, "prefix", marks=pytest.mark.slow),
    ],
    ids=["seed", "outside inputs", "inputs under QMC"],
)
def test_uncoupled_levels_without_a_key(kind, estimator, words):
    warning = advice("uncoupled", estimator, kind(stepwise), samples=[512] * 3, min_level=2)
    assert all(part in warning for part in (words, "series", f"jmlmc.{estimator.__name__[2:]} "))
    assert "jmlmc.brownian" not in warning
    assert_mended("uncoupled", 0.5, 0.05, estimator, kind(by_series), cost=doubling)


@pytest.mark.slow
def test_uncoupled_levels_of_a_coupled_sampler():
    def pair(key, level, coarsen):
        fine = jmlmc.normal(key, 2 ** (level + 1)) / 2 ** ((level + 1) / 2)
        return tuple(jnp.mean(jnp.cumsum(steps) ** 2) for steps in (fine, coarsen(fine)))

    sampler, prefix = jmlmc.coupled(pair), lambda fine: fine[: len(fine) // 2] * 2**0.5
    warning = advice("uncoupled", jmlmc.mlmc, sampler, samples=[2000] * 3, args=(prefix,))
    assert "sum of the fine ones" in warning
    assert "jmlmc.coupled" not in warning
    assert_mended("uncoupled", 0.5, 0.03, jmlmc.mlmc, sampler, args=(lambda f: f[::2] + f[1::2],))


@pytest.mark.slow
@pytest.mark.samples_much
def test_paths_of_an_sde_that_drift_apart():
    # Far from Feller's condition. The call's price is from the characteristic function.
    heston = jmlmc.sde(
        lambda t, x: jnp.array([0.0, 0.5 * (0.04 - jnp.maximum(x[1], 0))]),
        lambda t, x: jnp.sqrt(jnp.maximum(x[1], 0)) * jnp.array([x[0], 1.0]),
        [100.0, 0.04],
        10.0,
        lambda x: jnp.maximum(x[0] - 100.0, 0.0),
        steps=8,
        correlation=[[1, -0.9], [-0.9, 1]],
    )
    warning = advice("uncoupled", jmlmc.mlmc, heston, samples=[4000] * 3, min_level=5)
    assert not any(word in warning for word in ("jmlmc.brownian", "jmlmc.coupled", "key"))
    assert 'jmlmc.mc with level="auto"' in warning
    assert "Raise steps or min_level" in warning
    truth = heston_call(variance=0.04, reversion=0.5, volatility=1.0, correlation=-0.9, t=10)
    assert_mended("uncoupled", truth, 1.0, jmlmc.mc, heston, level="auto")
    assert_reaches(quietly(jmlmc.mlmc, heston, tol=1.0, min_level=6), truth, 1.0)


def heston_call(variance, reversion, volatility, correlation, t):
    """At the money with a spot of 100, from a variance at its mean, by Lewis's formula."""
    u = (np.arange(40_000) + 0.5) / 100
    b = reversion - correlation * volatility * (1j * u + 0.5)
    d = np.sqrt(b * b + volatility**2 * (u * u + 0.25))
    g, fall = (b - d) / (b + d), np.exp(-d * t)
    exponent = reversion * ((b - d) * t - 2 * np.log((1 - g * fall) / (1 - g)))
    exponent += (b - d) * (1 - fall) / (1 - g * fall)
    return 100 - (np.exp(exponent * variance / volatility**2).real / (u * u + 0.25)).sum() / np.pi


def test_a_multi_index_is_not_sent_to_one_level():
    def model(seed, index):
        return np.random.default_rng([seed, *index]).normal()

    options = {"axes": 2, "samples": 200, "max_level": (2, 0)}
    assert "level=" not in advice("uncoupled", jmlmc.mimc, jmlmc.external(model), **options)


@pytest.mark.slow
def test_multilevel_that_saves_nothing_names_no_level_to_take_as_the_truth():
    options = {"cost": lambda level: 1 + level / 100}
    warning = advice("no_saving", jmlmc.diagnose, geometric, max_level=2, samples=2000, **options)
    assert 'level="auto"' in warning
    assert "on level" not in warning  # the bias of level 2 is six times the tolerance below
    assert_mended("no_saving", 1, 0.02, jmlmc.mc, geometric, level="auto", **options)
    low, high = (quietly(jmlmc.mlmc, geometric, tol=0.02, min_level=n, **options) for n in (0, 4))
    assert_reaches(high, 1, 0.02)
    assert high.work < low.work


@pytest.mark.slow
@pytest.mark.samples_much
def test_an_exit_time_from_one_level():
    def update(state, t, dt, x, x_next):
        return state[0] * (jnp.sum(x_next**2) < 1), state[1] + state[0] * dt

    clock = jmlmc.Running((1.0, 0.0), update)
    motions = lambda t, x: jnp.zeros(2), lambda t, x: 1.0
    disc = jmlmc.sde(*motions, [0.0, 0.0], 4.0, lambda x, state: state[1], steps=16, track=clock)
    assert 'level="auto"' in advice("no_saving", jmlmc.diagnose, disc, samples=4000)
    assert_mended("no_saving", 0.5, 0.03, jmlmc.mc, disc, level="auto")


@pytest.mark.slow
def test_a_smooth_sde_that_does_not_telescope():
    options = {"samples": [20_000] * 2, "args": (1.0,)}
    square = motion(lambda x, a: x.above(1.0) ** 2, smooth=True)
    warning = advice("not_telescoping", jmlmc.mlmc, square, **options)
    assert "smooth=False" in warning
    assert "coarse value just as" not in warning
    mended = motion(lambda x, a: (x > 1.0) ** 2)
    assert_mended("not_telescoping", 0.5, 0.02, jmlmc.mlmc, mended, args=(1.0,))


@pytest.mark.slow
def test_a_barrier_that_does_not_telescope():
    barrier = jmlmc.Barrier(lower=0.0)
    square = motion(lambda x, alive, a: alive**2, track=barrier)
    warning = advice("not_telescoping", jmlmc.mlmc, square, samples=[50_000] * 2, args=(0.5,))
    assert "Multiply by it" in warning
    mended = motion(lambda x, alive, a: alive, track=barrier)
    assert_mended("not_telescoping", math.erf(0.5 / 2**0.5), 0.02, jmlmc.mlmc, mended, args=(0.5,))


def test_a_constant_names_where_its_randomness_should_come_from():
    outside = jmlmc.external(lambda seed: 2.0)
    inputs = jmlmc.from_inputs(lambda y: 2.0, jmlmc.Normal(n=1))
    for sampler, words in ((outside, "its seed"), (inputs, "its inputs y")):
        assert words in advice("no_variation", jmlmc.mc, sampler, samples=64)
        assert_mended("no_variation", 2, 1e-4, jmlmc.mc, sampler, scale=0)


def test_an_outside_float32_is_not_mended_by_a_setting_of_jax():
    def narrow(kind):
        return jmlmc.external(lambda seed: kind(1000 + 1e-4 * np.random.default_rng(seed).normal()))

    warning = advice("rounding", jmlmc.mc, narrow(np.float32), tol=2e-5)
    assert "let the model work in float64" in warning
    assert_mended("rounding", 1000, 2e-5, jmlmc.mc, narrow(np.float64))


@pytest.mark.slow
def test_an_infinite_variance_offers_milstein_only_in_place_of_euler():
    def call(scheme):
        return spot_model(lambda s, spot: jnp.maximum(s - 1, 0), scheme=scheme)

    options, truth = {"tol": 2e-3, "args": (1.0,), "max_work": 1e5}, math.erf(0.1 / 2**0.5)
    assert "milstein" in advice("infinite_variance", jmlmc.unbiased, call("euler"), **options)
    assert_mended("infinite_variance", truth, 2e-3, jmlmc.unbiased, call("milstein"), args=(1.0,))
    outside = jmlmc.external(lambda y, level: geometric_of(y, level), inputs=jmlmc.Normal(n=2))
    options = {"cost": lambda level: 8.0**level}
    warning = advice("infinite_variance", jmlmc.unbiased, outside, tol=0.2, max_work=1e6, **options)
    assert warning.endswith("Use jmlmc.mlmc, whose error counts its bias.")
    assert_mended("infinite_variance", 1, 0.2, jmlmc.mlmc, outside, **options)


def test_a_failed_sample_without_a_level_is_not_told_of_levels():
    with pytest.raises(jmlmc.SampleError, match="logarithm of a negative") as caught:
        jmlmc.mc(lambda key: jnp.log(jmlmc.normal(key)), samples=64)
    assert not any(word in str(caught.value) for word in ("min_level", "time step", "diffusion"))


@pytest.mark.slow
@pytest.mark.samples_much
def test_a_failed_path_of_an_sde():
    def root(diffusion):
        return jmlmc.sde(lambda t, x: 1 - x, diffusion, 1.0, 1.0, lambda x: x, steps=4)

    # Under Feller's condition only coarse paths go below 0, and their levels are left out.
    assert_reaches(jmlmc.mlmc(root(lambda t, x: jnp.sqrt(x)), tol=0.02), 1, 0.02)
    with pytest.raises(jmlmc.SampleError, match=r"truncating with jnp.maximum\(x, 0\)"):
        jmlmc.mlmc(root(lambda t, x: 2 * jnp.sqrt(x)), tol=0.02)
    truncated = root(lambda t, x: 2 * jnp.sqrt(jnp.maximum(x, 0)))
    assert_reaches(jmlmc.mlmc(truncated, tol=0.02), 1, 0.02)


def test_skipping_is_offered_only_where_it_is_possible():
    failing = jmlmc.external(lambda y: np.nan if y[0] > 0.7 else y[0], inputs=jmlmc.Uniform(n=1))
    with pytest.raises(jmlmc.SampleError, match=r"skip_failed=True.*but bias the result"):
        jmlmc.mc(failing, samples=64)
    with pytest.raises(jmlmc.SampleError) as caught:
        jmlmc.misc(failing, tol=1e-3)
    assert "skip_failed" not in str(caught.value)
