"""The interpreter computes what XLA does, in every lane, or else says that it cannot."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jmlmc
from jmlmc._jax import jaxprs
from jmlmc._jax.interpreter import Program, Unsupported, rules
from jmlmc._jax.traces import Trace

pytestmark = pytest.mark.usefixtures("light_compilation")

RNG = np.random.default_rng(0)
LANES = 3
# Each has the lanes on its first axis.
X, Y = np.float32(RNG.normal(size=(2, LANES, 4, 5)))
ODD = np.float32([0, -0.0, 0.5, -0.5, 1, -1, 1.5, 2.5, -2.5, 3e9, -3e9, np.inf, -np.inf, np.nan])
WHOLE = np.int32([0, 1, -1, 2, 7, -7, 31, 32, 33, 2**31 - 1, -(2**31)])
PLACES = np.int32([[0, 3, 1], [-9, 2, 2], [4, -1, 17]])


def in_lanes(values):
    return np.stack([np.roll(values, k) for k in range(LANES)])


def pairs(values):
    return [in_lanes(each.ravel()) for each in np.meshgrid(values, values)]


def interpreted(f, *arrays, varying=None):
    """The outputs with the lanes first. All lanes share the arrays after the first `varying`."""
    count = len(arrays[:varying])
    program = Program(Trace(f, *(x[0] for x in arrays)).expanded, varying)
    run = program.given([x[0] for x in arrays[count:]])
    given = [np.moveaxis(x, 0, -1).copy() for x in arrays[:count]]
    for x in given:
        x.flags.writeable = False
    return [np.moveaxis(np.broadcast_to(x, (*x.shape[:-1], LANES)), -1, 0) for x in run(*given)]


def assert_as_compiled(f, *arrays, varying=None):
    count = len(arrays[:varying])
    axes = [0 if k < count else None for k in range(len(arrays))]
    given = [x if axis == 0 else x[0] for x, axis in zip(arrays, axes, strict=True)]
    wanted = jax.tree.leaves(jax.jit(jax.vmap(f, axes))(*given))
    for k, (x, y) in enumerate(zip(interpreted(f, *arrays, varying=varying), wanted, strict=True)):
        assert (x.shape, x.dtype) == (y.shape, y.dtype), k
        if x.dtype.kind in "fc":
            np.testing.assert_allclose(x, y, rtol=2e-5, atol=2e-6, err_msg=f"output {k}")
        else:
            np.testing.assert_array_equal(x, y, err_msg=f"output {k}")


def each(names, *operands):
    return [getattr(lax, name)(*operands) for name in names.split()]


def unary(x):
    smooth = "abs acos acosh asin asinh atan atanh cbrt ceil erf erf_inv erfc exp exp2 expm1 floor"
    others = "is_finite log log1p logistic neg rsqrt sign sqrt square tanh cosh sinh"
    small, positive = jnp.clip(x, -9, 9), jnp.clip(abs(x), 0.1, 9)
    return [
        each(f"{smooth} {others}", x),
        each("sin cos tan", small),
        each("lgamma digamma", positive),
        [lax.round(x, method) for method in lax.RoundingMethod],
        [x**power for power in (0, 1, 2, 5, -3)],
        [x.astype(dtype) for dtype in (bool, jnp.int32, jnp.uint32, jnp.int8)],
        [lax.bitcast_convert_type(small, dtype) * (x == x) for dtype in (jnp.int32, jnp.uint32)],
        [special.ndtr(x), jax.nn.relu(x), jax.nn.softplus(x), jnp.log2(x)],
        [special.ndtri(x / 3), lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST)],
    ]


def binary(x, y):
    names = "add sub mul div rem max min atan2 eq ne lt le gt ge"
    places = [jnp.searchsorted(np.sort(ODD), x, side) for side in ("left", "right")]
    others = lax.clamp(x, y, 2.0), lax.pow(abs(x), y), lax.nextafter(x + 9, y)
    return each(names, x, y), places, others


def whole(i, j):
    names = "add sub mul div rem max min bitwise_and bitwise_or bitwise_xor shift_left lt"
    names += " shift_right_logical shift_right_arithmetic"
    unsigned = [x.astype(jnp.uint32) for x in (i, j)]
    return [
        each(names, i, j),
        each(names, *unsigned),
        each("bitwise_not neg abs sign population_count", i),
        [i // j, i % j, ~(i < j), (i < j) & (j < 9), i.astype(float), lax.pow(2.0, j % 5)],
        [parts := lax.bitcast_convert_type(i, jnp.uint8), lax.bitcast_convert_type(parts, "i4")],
        lax.select_n(i % 3, i, j, i + j),
    ]


def complex_numbers(x, y):
    z = lax.complex(x, y)
    spectra = [jnp.fft.fft2(z), jnp.fft.ifft(z), half := jnp.fft.rfft2(x), jnp.fft.irfft2(half)]
    return spectra, jnp.fft.irfft(z, 7), z / (z + 3), abs(z), z.conj(), jnp.exp(z), z.real * z.imag


def rearranging(x, y):
    return [
        [x.T, x.reshape(2, 10), lax.reshape(x, (20,), (1, 0)), x[::-1, 1::2], x[None].squeeze()],
        [jnp.broadcast_to(y[:, None], (2, 4, 3, 5)), jnp.tile(x, (2, 1)), x[:0], jnp.eye(3)],
        [jnp.concatenate([x, y], 1), jnp.stack([x, y], 1), jnp.unstack(x), jnp.split(x, [1, 3])],
        [lax.pad(x, y[0, 0], [(1, 2, 1), (-1, -2, 2)]), jnp.pad(y, 2, "edge"), jnp.roll(x, 2, 1)],
    ]


def reducing(x, y):
    signs, long = x > 0, jnp.tile(x, (1, 40))
    return [
        [f(x, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (0, 1, None)],
        [x.argmax(1), x.argmin(0), signs.all(0), signs.any(1), signs.sum(), x.var(), x[:0].sum()],
        [lax.reduce_xor(signs, [0]), jnp.median(x), jnp.argsort(x, 0), special.logsumexp(x)],
        lax.sort((jnp.round(x), y, x), 1, num_keys=2),
        [
            f(z, 0, reverse)
            for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
            for z, reverse in ((x, False), (x[0], True), (long, True))
        ],
        [x @ y.T, y @ x.T, jnp.vdot(x, y), jnp.einsum("ab,ac->cab", x, y), x[0] @ y.T],
        jnp.einsum("ab,ab->b", x, y),
    ]


def indexing(x, places):
    modes = "clip", "fill"
    rows = x[: len(places)]
    return [
        [x.at[places].get(mode=mode) for mode in modes],
        [x.at[:, places[:, None]].get(mode="clip"), x.at[places, places].get(mode="fill")],
        [jnp.take_along_axis(rows, places[:, None], 1), jnp.take(x, places, 1, fill_value=7)],
        [lax.dynamic_slice(x, places[:2], (2, 3)), lax.dynamic_update_slice(x, rows, places[1:])],
        [x.at[places[0]].set(1.0), x.at[1:3, places[2]].set(x[0, :2], mode="clip")],
        [
            getattr(x.at[places], name)(rows, mode=mode)
            for name in ("add", "max", "min", "multiply")
            for mode in ("clip", "drop")
        ],
        jax.vmap(lambda row, place: row.at[place].add(1.0))(rows, places),
        jnp.interp(x, jnp.linspace(-1, 1, 5), x[0]),
    ]


def indexing_by_lane(places, x):
    return indexing(x, places)


def control(x, y):
    def step(carry, row):
        return (carry[0] * row[0] + y[0], carry[1] + 1), (carry[0].sum(), row[1])

    branches = [jnp.sin, jnp.cos, lambda z: y]
    return [
        [lax.scan(step, (jnp.ones(5), 0), (x, y), reverse=reverse) for reverse in (False, True)],
        lax.fori_loop(0, 3, lambda i, z: lax.cond(i == 1, jnp.sin, lambda z: z + y[i], z), x),
        [lax.switch(z.argmax() % 3, branches, x) for z in (x, y)],
        [jax.checkpoint(jnp.sin)(x), jax.grad(lambda z: jnp.tanh(z @ y.T).max() + z.sum())(x)],
        lax.platform_dependent(x, tpu=jnp.sin, default=jnp.cos),
    ]


def drawing(words, x):
    key = jax.random.wrap_key_data(words)
    keys, folded = jax.random.split(key, (2, 3)), jax.random.fold_in(key, words[0])
    return [
        [jax.random.key_data(k) for k in (keys.T, folded, jax.random.key(words[1].astype("i4")))],
        [jax.random.bits(key, (3, 2), dtype) for dtype in (jnp.uint8, jnp.uint16, jnp.uint32)],
        [jax.random.normal(keys[1, 2], (7,)), jax.vmap(jax.random.uniform)(keys[0])],
        [jax.random.randint(key, (4,), 0, 9), jax.random.permutation(key, x)],
        [jmlmc.normal(key, 5), jmlmc.brownian(key, 3, shape=2)],
    ]


WORDS = RNG.integers(2**32, size=(LANES, 2), dtype=np.uint32)
CASES = {
    unary: [in_lanes(ODD)],
    binary: pairs(ODD),
    whole: pairs(WHOLE),
    complex_numbers: [X, Y],
    rearranging: [X, Y],
    reducing: [X, Y],
    indexing: [X, PLACES],
    indexing_by_lane: [PLACES, X],
    control: [X, Y],
    drawing: [WORDS, X],
}


@pytest.mark.parametrize("f", CASES, ids=lambda f: f.__name__)
def test_each_rule_computes_what_xla_does(f):
    assert_as_compiled(f, *CASES[f])


@pytest.mark.slow_except("indexing", "indexing_by_lane")
@pytest.mark.parametrize("f", list(CASES)[3:], ids=lambda f: f.__name__)
def test_so_it_does_where_the_lanes_share_an_operand(f):
    assert_as_compiled(f, *CASES[f], varying=1)


@pytest.mark.slow
def test_so_it_does_in_float64(float64):
    assert_as_compiled(reducing, np.float64(X), np.float64(Y))
    assert_as_compiled(drawing, WORDS, np.float64(X))
    assert_as_compiled(lambda i: jax.random.key_data(jax.random.key(i)), np.int64([-1, 5, 2**40]))


def test_these_cases_use_every_rule():
    traces = [Trace(f, *(x[0] for x in arrays)) for f, arrays in CASES.items()]
    used = {each.primitive.name for trace in traces for each in jaxprs.equations(trace.jaxpr)}
    assert set(rules.RULES) - used == set()


def test_a_long_sum_keeps_its_digits():
    def totals(x):
        return x.sum(), jnp.cumsum(x)[-1], x @ x

    for found in interpreted(totals, np.full((LANES, 2**20), 0.1, np.float32))[:2]:
        np.testing.assert_allclose(found, 0.1 * 2**20, rtol=2e-7)


def test_an_array_is_overwritten_only_after_the_last_use_of_its_views():
    def f(x):
        y = jnp.sin(x)
        view = y.reshape(-1)[::2]
        return jnp.cos(y), view + 1, x + 1

    assert_as_compiled(f, X)


def printing(x):
    jax.debug.print("{}", x)
    return x


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.linalg.cholesky(x @ x.T),
        lambda x: lax.while_loop(lambda x: x.sum() < 9, jnp.exp, x),
        lambda x: lax.scan(lambda _, x: (None, lax.top_k(x, 2)[0]), None, x)[1],
        lambda x: x.astype(jnp.bfloat16) * 3,
        lambda x: x + jax.random.normal(jax.random.key(0, impl="rbg")),
        lambda x: x.at[0].apply(jnp.sin),
        lambda x: (x[0, 0] * jnp.arange(2**25)).sum(),
        partial(lax.exp, accuracy=lax.Tolerance(ulps=1)),
        printing,
    ],
    ids=["primitive", "loop", "inside", "half", "rbg", "apply", "huge", "parameter", "effect"],
)
def test_what_has_no_rule_is_refused(f):
    with pytest.raises(Unsupported):
        interpreted(f, X)


def test_the_older_counters_of_threefry_are_refused():
    with jax.threefry_partitionable(False), pytest.raises(Unsupported):
        interpreted(drawing, WORDS, X)
