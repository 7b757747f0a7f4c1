import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from internals import source_of
from jmlmc import _addresses
from jmlmc._indices import Stencil
from jmlmc._jax import cost
from models import CALL, area, doubling, geometric, quietly


def key_of(level, sample):
    return jax.random.wrap_key_data(_addresses.address(_addresses.root(0), (level,), sample))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [CALL.sampler, area], ids=["sde", "function"])
def test_the_batch_size_changes_a_result_only_by_rounding(sampler, either_tier):
    tol = 0.2 if sampler is CALL.sampler else 0.1
    usual, odd = (jmlmc.mlmc(sampler, tol=tol, batch_size=size) for size in (None, 37))
    assert odd.plan == usual.plan
    assert odd.value == pytest.approx(usual.value, rel=1e-5)
    assert odd.error == pytest.approx(usual.error, rel=1e-4)


def test_a_summary_holds_the_samples_at_their_addresses(either_tier):
    row = jmlmc.mlmc(area, samples=[3, 3, 5], batch_size=4).levels[2]
    differences = [area(key_of(2, n), 2) - area(key_of(2, n), 1) for n in range(5)]
    assert row.mean == pytest.approx(np.mean(differences), rel=1e-5)
    assert row.variance == pytest.approx(np.var(differences, ddof=1), rel=1e-4)


def test_addresses_past_32_bits_do_not_repeat(either_tier):
    source, stencil = source_of(geometric), Stencil.at((0,), (0,))

    def mean(start, count):
        ((_, summary),) = source.draw({stencil: range(start, start + count)}, lambda: False)
        return summary.fine.mean[0]

    starts = [5, 2**31 + 5, 2**32 + 5, 2**33 + 5, 2**62 + 5]
    assert len({mean(start, 1) for start in starts}) == len(starts)
    # A batch in which the key's low word overflows.
    carry = 2**32 - int(_addresses.address(_addresses.root(0), (0,), 0)[1])
    one_by_one = [geometric(key_of(0, carry + n), 0) for n in range(-2, 2)]
    assert mean(carry - 2, 4) == pytest.approx(np.mean(one_by_one), rel=1e-5)


def test_padding_counts_for_nothing_even_if_it_would_be_nan(either_tier):
    values = jnp.stack([jmlmc.normal(key_of(0, n)) for n in range(2)])

    def only_two(key):
        z = jmlmc.normal(key)
        return jnp.where(abs(z - values).min() < 1e-5, z, jnp.nan)

    result = jmlmc.mc(only_two, samples=2, batch_size=4)
    assert result.levels[0].n == 2
    assert result.value == pytest.approx(float(values.mean()), rel=1e-5)


def test_a_million_plus_noise_has_the_right_variance_in_float32(either_tier):
    n = 10**7
    row = jmlmc.mc(lambda key: 1e6 + jmlmc.normal(key), samples=n).levels[0]
    rounding = 0.0625**2 / 12  # float32 spaces its numbers 1/16 apart here
    assert abs(row.variance - 1 - rounding) < 4.5 * np.sqrt(2 / n)
    assert abs(row.mean - 1e6) < 4.5 / np.sqrt(n)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_fourth_moments_survive_any_unit_in_float32(unit, either_tier):
    def scaled(key, unit):
        return unit * (jmlmc.normal(key) > 2)

    plain, other = (jmlmc.mc(scaled, samples=10**5, args=(u,)).levels[0] for u in (1.0, unit))
    assert other.variance / unit**2 == pytest.approx(plain.variance, rel=1e-4)
    assert other.kurtosis == pytest.approx(plain.kurtosis, rel=1e-4)


@pytest.mark.slow_except("function-cuda", "euler-tpu")
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "sampler",
    [
        area,
        CALL.sampler,
        jmlmc.problems.lookback_call().sampler,
        jmlmc.problems.predator_prey().sampler,
    ],
    ids=["function", "euler", "bridge", "inputs"],
)
def test_device_programs_lower_for_accelerators(sampler, platform, lowered_for):
    modules = lowered_for(platform)
    quietly(jmlmc.mlmc, sampler, samples=[2, 2], batch_size=2**10)
    assert len(modules) >= 2
    assert not any("callback" in module for module in modules)


def test_corners_compiled_apart_give_the_mixed_difference(either_tier):
    def model(key, index):
        return (1 + jmlmc.normal(key)) * 2.0 ** -index[0] * 3.0 ** -index[1]

    rows = jmlmc.mimc(model, axes=2, samples=40_000, finest=1).levels
    for row, factor in zip(rows, (1, -2 / 3, -1 / 2, 1 / 3), strict=True):
        assert abs(row.mean - factor) < 4.5 * abs(factor) / np.sqrt(row.n)
        assert row.variance == pytest.approx(factor**2, rel=4.5 * np.sqrt(2 / row.n))


def test_a_scans_body_counts_once_per_trip():
    def operations(length):
        def loop(x):
            return jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=length)[0]

        return cost.operations(jax.make_jaxpr(loop)(1.0).jaxpr)

    assert operations(1000) == 100 * operations(10)


def test_a_large_sample_gets_a_small_batch():
    def lanes(size):
        source = source_of(lambda key, level: jnp.sort(jmlmc.normal(key, size))[0])
        return source.builder.lanes(source.first_stencil, [[0]])

    assert lanes(2**22) < lanes(2**14) < lanes(2)
    with jax.default_device("cpu"):
        assert lanes(2**22) == 1 < lanes(2**10) < lanes(2)


@pytest.mark.slow
def test_a_rows_cost_is_that_of_the_whole_difference():
    pair = jmlmc.coupled(lambda key, level: (geometric(key, level), geometric(key, level - 1)))
    for sampler, costs in ((geometric, [1, 3, 6]), (pair, [1, 2, 4]), (CALL.sampler, [1, 3, 6])):
        result = quietly(jmlmc.mlmc, sampler, samples=[10, 10, 10], cost=doubling)
        assert [row.cost for row in result.levels] == costs
        assert result.work == 10 * sum(costs)


@pytest.mark.slow
def test_factorisations_and_transforms_on_all_workers_at_once_do_not_deadlock(optimised):
    def model(key, level):
        z = jmlmc.normal(key, (16, 16))
        matrix = z @ z.T + (1 + 0.5**level) * jnp.eye(16)
        transformed = abs(jnp.fft.fft2(z + level)).mean() + abs(jnp.fft.fft2(z * z)).mean()
        return jnp.linalg.solve(matrix, z[0])[0] + jnp.linalg.cholesky(matrix)[0, 0] + transformed

    with jax.default_device("cpu"):
        source = source_of(model, batch_size=2048)
        assert source.builder.lanes(source.first_stencil, [[0]]) * 16**3 < 200_000
    result = jmlmc.mlmc(model, samples=[30_000, 30_000], finest=1, max_seconds=300)
    assert result.plan.samples == (30_000, 30_000)
