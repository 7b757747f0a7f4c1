import jax
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import jmlmc
from jmlmc_kernels.normals import to_normal, to_uniform
from jmlmc_kernels.points import lattice

RULES = {"lattice": jmlmc.Lattice, "sobol": jmlmc.Sobol, "halton": jmlmc.Halton}


def randomised(rule, count, dimensions, copies):
    """Independent randomisations, with shape (copies, count, dimensions)."""

    def one(seed):
        number = jax.numpy.arange(count, dtype=np.uint32)
        point = rule._point(number, count.bit_length(), (seed, seed), (seed, number))
        return point(0, dimensions).T

    return (np.asarray(jax.jit(jax.vmap(one))(np.arange(copies, dtype=np.uint32))) + 0.5) / 2**32


def test_the_first_sobol_points_keep_the_origin():
    assert sorted(jmlmc.Sobol().points(4, 1)[:, 0].tolist()) == [0, 0.25, 0.5, 0.75]


@pytest.mark.parametrize(("start", "count", "dimensions"), [(0, 64, 21201), (2**21 - 8, 16, 700)])
def test_plain_sobol_points_are_scipys(start, count, dimensions):
    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    expected = (engine.fast_forward(start) if start else engine).random(count)
    with jax.enable_x64(True):
        points = jmlmc.Sobol().points(count, dimensions, start=start)
    np.testing.assert_array_equal(points, expected)


def test_plain_halton_points_are_scipys():
    with jax.enable_x64(True):
        points = jmlmc.Halton().points(3000, 309)
    np.testing.assert_allclose(points, qmc.Halton(309, scramble=False).random(3000), atol=2**-32)


def test_the_last_halton_points_do_not_overflow():
    def mirrored(n, base):
        return 0 if n == 0 else (n % base + mirrored(n // base, base)) / base

    bases, numbers = [2, 3, 101, 1021, 2039], range(2**20 - 4, 2**20)
    with jax.enable_x64(True):
        points = jmlmc.Halton(bases).points(4, 5, start=numbers[0])
    expected = [[mirrored(n, base) for base in bases] for n in numbers]
    np.testing.assert_allclose(points, expected, rtol=0, atol=2**-32)


def test_van_der_corput_in_base_three():
    expected = np.array([0, 9, 18, 3, 12, 21, 6, 15, 24, 1, 10]) / 27
    np.testing.assert_allclose(jmlmc.Halton([3]).points(11, 1)[:, 0], expected, atol=1e-7)


def test_every_power_of_two_of_lattice_points_is_the_lattice():
    vector = [1, 19, 27]
    points = np.asarray(jmlmc.Lattice(vector, 64).points(64, 3))
    for n in (4, 16, 64):
        expected = np.outer(np.arange(n), vector) % n / n
        np.testing.assert_array_equal(points[:n][points[:n, 0].argsort()], expected)


def test_the_last_sobol_points_are_right():
    # Gray codes 2³¹ + 1 and 2³¹, mirrored about the binary point in the first dimension.
    with jax.enable_x64(True):
        points = jmlmc.Sobol().points(2, 1, start=2**32 - 2)
    assert points[:, 0].tolist() == [0.5 + 2**-32, 2**-32]


@pytest.mark.parametrize("name", RULES)
def test_points_past_the_end_are_refused(name):
    rule = RULES[name]()
    for start in (2**32 - 2, rule.size - 2):
        with pytest.raises(ValueError, match="start \\+ count"):
            rule.points(4, 1, start=start, key=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_more_points_or_dimensions_extend_fewer(name):
    rule = RULES[name]()
    points = rule.points(40, 5, key=3)
    np.testing.assert_array_equal(rule.points(8, 3, start=7, key=3), points[7:15, :3])
    assert not np.isin(rule.points(40, 5, key=4), points).any()


def test_extreme_words_give_neither_zero_nor_one_nor_an_infinite_normal():
    words = jax.numpy.array([0, 1, 2**31 - 1, 2**31, 2**32 - 2, 2**32 - 1], np.uint32)
    for folded in (words, lattice.tent(words)):
        assert ((to_uniform(folded) > 0) & (to_uniform(folded) < 1)).all()
        assert np.isfinite(to_normal(folded)).all()
    assert lattice.tent(words).tolist() == [0, 2, 2**32 - 2, 2**32 - 1, 3, 1]


@pytest.mark.parametrize("name", RULES)
def test_each_randomised_point_is_uniform_on_the_cube(name):
    points = randomised(RULES[name](), 6, 3, 20_000)
    for number in (0, 5):
        counts, _ = np.histogramdd(points[:, number], bins=6, range=[(0, 1)] * 3)
        assert stats.chisquare(counts.ravel()).pvalue > 1e-4


def test_dimensions_past_the_rule_are_independent_noise():
    rule = jmlmc.Lattice([1, 1557], 4096)
    points = np.asarray(rule.points(4096, 40, key=0))
    scores = (points.mean(axis=0) - 0.5) * np.sqrt(12 * 4096)
    assert (abs(scores[:2]) < 0.05).all()
    assert stats.kstest(scores[2:], "norm").pvalue > 1e-4
    assert abs(np.corrcoef(points.T) - np.eye(40)).max() < 4.5 / 64


@pytest.mark.parametrize(
    ("rule", "rate"),
    [
        (jmlmc.Lattice(), 1.5),
        (jmlmc.Lattice(tent=False), 0.9),
        (jmlmc.Lattice.for_weights([1, 0.25, 0.1], [1, 2, 6], size=2**13), 1.5),
        (jmlmc.Sobol(), 1.3),
        (jmlmc.Halton(), 0.9),
    ],
    ids=["tent", "shift", "built", "sobol", "halton"],
)
def test_the_error_on_a_smooth_integrand_falls_at_the_rules_rate(rule, rate):
    slopes, counts = 1 / np.arange(1, 4) ** 2, 2 ** np.arange(5, 14)
    values = np.exp(randomised(rule, 2**13, 3, 64) @ slopes) - np.prod(np.expm1(slopes) / slopes)
    errors = [np.sqrt((values[:, :n].mean(axis=1) ** 2).mean()) for n in counts]
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] > rate


def test_the_scrambling_has_the_variance_of_owens():
    # Owen's puts one independent uniform point in each interval of length 1/n.
    n, copies = 64, 4000
    means = randomised(jmlmc.Sobol(), n, 4, copies).mean(axis=1)
    ratios = ((means - 0.5) ** 2).mean(axis=0) * 12 * n**3
    kurtosis = stats.kurtosis(means, fisher=False)
    assert (kurtosis < 6).all()
    assert (abs(ratios - 1) < 4 * np.sqrt((kurtosis - 1) / copies)).all()


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda: jmlmc.Lattice([1, 3]), "size="),
        (lambda: jmlmc.Lattice([1, 3], 100), "size must be a power of two"),
        (lambda: jmlmc.Lattice(size=2**21), "size must be a power of two"),
        (lambda: jmlmc.Lattice([1, 4], 8), "vector must have odd"),
        (lambda: jmlmc.Lattice([1, 2.5], 8), "vector must be a list"),
        (lambda: jmlmc.Lattice.for_weights([1, -1]), "weights must"),
        (lambda: jmlmc.Lattice.for_weights([1e200] * 4, size=64), "weights are so large"),
        (lambda: jmlmc.Lattice.for_weights([1, 1], [0, 1]), "orders must"),
        (lambda: jmlmc.Sobol(randomisations=4), "randomisations must"),
        (lambda: jmlmc.Sobol(randomisations=24), "randomisations must"),
        (lambda: jmlmc.Halton([2, 4]), "bases must"),
        (lambda: jmlmc.Halton().points(4, 400), "dimensions=400"),
        (lambda: jmlmc.Halton().points(0, 1), "count must"),
    ],
)
def test_bad_input_names_the_argument(make, word):
    with pytest.raises(ValueError, match=word):
        make()
