import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jmlmc
from jmlmc import problems
from models import assert_reaches

# The values were computed apart from the library's formulas.
MULTILEVEL = {
    "european": (problems.european_call(), 10.4505835722),
    "digital": (problems.digital_call(), 0.5323248155),
    "lookback": (problems.lookback_call(), 17.2168022374),
    "geometric asian": (problems.asian_call(average="geometric"), 5.5468186338),
    "arithmetic asian": (problems.asian_call(), 5.7630879),
    "predator and prey": (problems.predator_prey(), 1.4922004727),
}


@pytest.mark.slow_except("float32-european", "float32-digital")
@pytest.mark.parametrize("name", MULTILEVEL)
def test_a_problem_reaches_its_true_value(name, either_precision):
    problem, value = MULTILEVEL[name]
    assert problem.value == pytest.approx(value, rel=1e-9)
    assert_reaches(jmlmc.mlmc(problem.sampler, tol=0.001 * value), value, 0.001 * value)


def test_the_predator_prey_value_is_what_quadrature_gives():
    nodes, weights = np.polynomial.legendre.leggauss(14)
    start = np.meshgrid(0.5 + 0.2 * nodes, 2 + 0.2 * nodes)

    def change(t, state):
        u, v = state.reshape(2, -1)
        return np.concatenate([u * (1 - v), v * (u - 1)])

    end = solve_ivp(change, (0, 6), np.ravel(start), method="DOP853", rtol=1e-12, atol=1e-12).y[
        :, -1
    ]
    mean = weights @ end.reshape(2, 14, 14)[0] @ weights / 4
    assert problems.predator_prey().value == pytest.approx(mean, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantity", "value"), [("excess", 0.197796557401), ("probability", 0.158655253931)]
)
def test_a_nested_expectation_reaches_its_true_value(quantity, value):
    problem = problems.nested_expectation(quantity)
    assert problem.value == pytest.approx(value, rel=1e-10)
    assert_reaches(jmlmc.mlmc(problem.sampler, tol=0.005 * value), value, 0.005 * value)


@pytest.mark.slow
def test_the_linear_particle_system_reaches_its_moments():
    problem, values = problems.mckean_vlasov(), np.array([0.606530659713, 0.470886439322])
    np.testing.assert_allclose(problem.value, values, rtol=1e-10)
    result = jmlmc.mimc(problem.sampler, axes=2, tol=0.005 * values, min_level=3)
    assert_reaches(result, values, 0.005 * values)


@pytest.mark.slow
def test_kuramoto_oscillators_reach_the_mean_field_value():
    problem = problems.kuramoto()
    result = jmlmc.mimc(problem.sampler, axes=2, tol=0.004, min_level=1)
    assert_reaches(result, problem.value, 0.004)
    np.testing.assert_allclose(result.rates.beta, 2, atol=0.5)
    # Without coupling each phase is normal about its own drift.
    assert problems.kuramoto(0).value == pytest.approx(np.exp(-0.18) * np.sin(0.2) / 0.2)


@pytest.mark.slow
def test_the_zakai_equation_reaches_its_gaussian_solution():
    problem = problems.zakai()
    assert_reaches(jmlmc.mimc(problem.sampler, axes=2, tol=0.001), problem.value, 0.001)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(look uncoupled|saves nothing)")
@pytest.mark.parametrize(("case", "value"), [(1, 13.084670), (2, 16.649223), (3, 21.795288)])
def test_heston_far_from_fellers_condition(case, value):
    result = jmlmc.mlmc(problems.heston(case).sampler, tol=0.3)
    assert_reaches(result, value, 0.3)
    assert result.levels[-1].index <= 6  # no level is opened on a mean that is only noise


@pytest.mark.slow
def test_the_double_well_has_settled():
    problem = problems.double_well()
    assert_reaches(jmlmc.mlmc(problem.sampler, tol=0.01), problem.value, 0.01)
