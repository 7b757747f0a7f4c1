"""The CDF, the density, the quantile, the CVaR and parametric expectations."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jmlmc
from bench.coverage.statistics import PRICE, SHARE, truth
from jmlmc._layout import Layout
from jmlmc.statistics.curves import Cumulative
from jmlmc.statistics.tails import _floor
from models import assert_reaches, doubling

POINTS = np.linspace(0, 300, 21)
NORMAL = stats.norm()


@pytest.mark.slow
def test_the_distribution_of_a_share_price_comes_from_one_run():
    statistics = {
        "cdf": jmlmc.CDF(POINTS),
        "density": jmlmc.Density(POINTS),
        "quantile": jmlmc.Quantile(0.95),
        "cvar": jmlmc.CVaR(0.95),
    }
    tol = {"cdf": 0.003, "density": 5e-4, "quantile": 0.5, "cvar": 0.5}
    expected = {"cdf": PRICE.cdf(POINTS), "density": PRICE.pdf(POINTS)}
    expected |= {"quantile": 143.18548840, "cvar": 156.11271099}
    result = jmlmc.mlmc(SHARE, statistic=statistics, tol=tol)
    assert result.converged
    for name, value in result.value.items():
        assert np.all(abs(value - expected[name]) <= 2 * tol[name]), name
    cdf = result.value["cdf"]
    assert (np.diff([0, *cdf, 1]) >= 0).all()
    assert (result.value["density"] >= 0).all()
    top = result.plot().subfigs[0].axes
    assert [axes.get_title() for axes in top] == ["CDF", "density"]
    assert len(top[0].get_legend().get_texts()) == 2


def clipped(key, floor):
    """A normal number, with an atom at `floor`."""
    return jnp.maximum(jmlmc.normal(key), floor)


def drifting(z, level, far=0.0):
    """A standard normal in the limit, whose coarsest level is `far` away."""
    return z[0] * (1 + 0.25 * 0.25 ** np.sum(level)) + far * (np.sum(level) == 0)


DRIFTING = jmlmc.from_inputs(drifting, jmlmc.Normal(n=1))
TAILS = (jmlmc.Quantile(0.9), jmlmc.CVaR(0.9))
EXPECTED = [truth(statistic, NORMAL) for statistic in TAILS]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Multilevel saves nothing")
@pytest.mark.parametrize("far", [0.0, 30.0, -1000.0])
def test_a_range_that_the_pilot_got_wrong_is_widened(far):
    result = jmlmc.mlmc(
        DRIFTING, args=(far,), statistic=TAILS, tol=0.03, cost=doubling, min_level=0, finest=2
    )
    assert result.converged
    np.testing.assert_allclose(result.value, np.multiply(EXPECTED, 1 + 1 / 64), atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimate",
    [
        lambda **options: jmlmc.mc(DRIFTING, level="auto", **options),
        lambda **options: jmlmc.mlqmc(DRIFTING, **options),
        lambda **options: jmlmc.mlmc(DRIFTING, method="classical", **options),
    ],
    ids=["mc", "mlqmc", "classical"],
)
def test_other_estimators_serve_the_tails(estimate):
    result = estimate(args=(0.0,), statistic=TAILS, tol=0.03, cost=doubling)
    assert result.converged
    np.testing.assert_allclose(result.value, EXPECTED, atol=0.06)


@pytest.mark.slow
def test_given_counts_are_drawn_about_once():
    counts = [400_000, 40_000, 4_000]
    result = jmlmc.mlmc(
        DRIFTING, args=(0.0,), statistic=TAILS, samples=counts, cost=doubling, finest=2
    )
    assert list(result.plan.samples) == counts
    assert result.work < 1.3 * sum(row.n * row.cost for row in result.levels)
    assert (
        abs(result.value - np.multiply(EXPECTED, 1 + 1 / 64)) < 2 * np.array(result.error)
    ).all()
    assert max(result.error) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spline", "smoothed"])
def test_the_cdf_is_right_at_an_atom_and_beside_it(method):
    points = np.array([1.0, 0, -1e-4, 1e-4])
    result = jmlmc.mlmc(
        lambda key, level: clipped(key, 0.0) * (1 + 0.01 * (level == 0)),
        statistic=jmlmc.CDF(points, method=method),
        tol=0.005,
        finest=1,
        min_level=0,
    )
    assert_reaches(result, NORMAL.cdf(points) * (points >= 0), 0.005)


@pytest.mark.parametrize("floor", [0.0, 0.7, -0.6])
def test_a_quantile_and_a_cvar_in_an_atom(floor):
    result = jmlmc.mc(
        clipped, args=(floor,), statistic=(jmlmc.Quantile(0.25), jmlmc.CVaR(0.25)), tol=0.005
    )
    cvar = floor + (NORMAL.pdf(floor) - floor * NORMAL.sf(floor)) / 0.75
    assert result.converged
    np.testing.assert_allclose(result.value, (floor, cvar), atol=0.01)


def test_a_density_at_an_atom_warns_and_the_other_points_are_served():
    with pytest.warns(jmlmc.ConvergenceWarning, match=r"component \[0\].*atom"):
        result = jmlmc.mc(clipped, args=(0.0,), statistic=jmlmc.Density([0, 1]), tol=0.005)
    assert not result.converged
    assert abs(result.value[1] - NORMAL.pdf(1)) < 0.01


@pytest.mark.slow
def test_a_density_just_beside_a_jump_is_not_the_midpoint():
    result = jmlmc.mc(lambda key: abs(jmlmc.normal(key)), statistic=jmlmc.Density(0.004), tol=0.04)
    assert_reaches(result, 2 * NORMAL.pdf(0.004), 0.04)


def test_a_quantile_that_the_samples_do_not_reach_has_no_finite_error():
    statistics = (jmlmc.Quantile(1 - 1e-7), jmlmc.CVaR(1 - 1e-7))
    with pytest.warns(jmlmc.ConvergenceWarning) as caught:
        result = jmlmc.mc(clipped, args=(0.0,), statistic=statistics, samples=1000)
    assert any("do not pin" in str(warning.message) for warning in caught)
    assert result.error == (math.inf, math.inf)
    assert not result.converged


@pytest.mark.slow
def test_a_failed_sample_is_not_hidden_by_an_indicator():
    def rarely_infinite(key):
        return jnp.where((z := jmlmc.normal(key)) > 4, jnp.inf, z)

    with pytest.raises(jmlmc.SampleError):
        jmlmc.mc(rarely_infinite, statistic=jmlmc.CDF(0), tol=5e-4)


@pytest.mark.slow_except("0-0.005")
@pytest.mark.parametrize(("derivative", "tol"), [(0, 0.005), (2, 0.01)])
def test_a_parametric_expectation_and_its_derivatives(derivative, tol):
    theta = np.linspace(-1, 3, 7)
    statistic = jmlmc.Parametric(lambda t, q: jnp.cos(t * q), theta, derivative=derivative)
    result = jmlmc.mc(clipped, args=(-np.inf,), statistic=statistic, tol=tol)
    assert_reaches(result, np.exp(-(theta**2) / 2) * (theta**2 - 1) ** (derivative // 2), tol)


@pytest.mark.slow
def test_a_grid_too_coarse_for_phi_is_refined():
    theta = np.linspace(0, 1, 9)
    statistic = jmlmc.Parametric(lambda t, q: jnp.sin(150 * t) + q, theta)
    assert_reaches(
        jmlmc.mc(clipped, args=(-np.inf,), statistic=statistic, tol=0.01), np.sin(150 * theta), 0.01
    )


@pytest.mark.slow
def test_a_phi_that_reads_a_changed_variable_is_compiled_again():
    factor = [1.0]
    statistic = jmlmc.Parametric(lambda t, q: factor[0] * t * q * q, [1, 2])
    first = jmlmc.mc(clipped, args=(0.0,), statistic=statistic, samples=1000).value
    factor[0] = 3.0
    second = jmlmc.mc(clipped, args=(0.0,), statistic=statistic, samples=1000).value
    np.testing.assert_allclose(second, 3 * first, rtol=1e-4)


@given(st.lists(st.floats(0, 5), min_size=3, max_size=3), st.floats(-0.9, 0.9), st.floats(0.1, 1))
def test_the_nodes_bound_the_minimum_of_any_convex_function(sizes, at, bend):
    nodes = np.array([-3.0, -1, 0, 1, 3])
    x = nodes - at
    heights = (
        sizes[0] * np.maximum(x, 0) + sizes[1] * np.maximum(-x, 0) + bend * x**2 + sizes[2] * x**4
    )
    assert _floor(nodes, heights[:, None], ([-1e4], [1e4]))[0] <= 1e-9


@given(
    st.lists(
        st.tuples(st.floats(0, 1), st.floats(-1, 1), st.floats(0.01, 0.3)), min_size=1, max_size=8
    )
)
def test_making_a_cdf_monotone_keeps_it_inside_its_error(rows):
    cdf, noise, error = np.array(rows).T
    cdf = np.sort(cdf)[::-1]
    estimator = Cumulative(jmlmc.CDF(-np.arange(len(cdf))), Layout(None, ((),), (1e-7,)))
    value, half = estimator.final(cdf + noise * error, error)
    assert (np.diff([1, *value, 0]) <= 0).all()
    assert (abs(value - cdf) <= half + 1e-12).all()
    assert half.max() <= error.max() + 1e-12


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: jmlmc.CentralMoment(5), "p must"),
        (lambda: jmlmc.Quantile(95), "tau"),
        (lambda: jmlmc.CVaR(1), "tau"),
        (lambda: jmlmc.CDF([]), "points"),
        (lambda: jmlmc.CDF([0, math.nan]), "points"),
        (lambda: jmlmc.CDF([0], method="kde"), "method"),
        (lambda: jmlmc.Parametric(jnp.add, 1.0), "interval"),
        (lambda: jmlmc.Parametric(lambda q: q, [0, 1]), "phi"),
        (
            lambda: jmlmc.mc(
                jmlmc.normal, tol=1, statistic=jmlmc.Parametric(lambda t, q: (t, q), [0, 1])
            ),
            "phi",
        ),
        (lambda: jmlmc.mc(jmlmc.normal, tol=1, statistic="variance"), "statistic"),
        (lambda: jmlmc.mc(jmlmc.normal, tol=1, statistic=jmlmc.Mean), "statistic"),
        (lambda: jmlmc.mc(jmlmc.normal, tol=[1, 2], statistic=jmlmc.CDF([1, 2, 3])), "tol"),
        (lambda: jmlmc.mc(jmlmc.normal, tol=1, statistic=jmlmc.CVaR(0.9), norm="L2"), "norm"),
        (lambda: jmlmc.mc(jmlmc.normal, tol=1, norm="max"), "norm"),
        (lambda: jmlmc.mc(jmlmc.normal, tol=1, norm=np.eye(2)), "norm"),
    ],
)
def test_bad_arguments_are_named(make, name):
    with pytest.raises((TypeError, ValueError), match=name):
        make()
