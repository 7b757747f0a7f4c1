"""`sensitivity`, against indices with closed forms."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jmlmc
from bench import questions
from models import CALL, codes, doubling, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")

THREE = jmlmc.Normal(n=3)
INDICES = {"first": [1 / 6, 4 / 6, 0], "total": [2 / 6, 4 / 6, 1 / 6]}


def model(y, level=40):
    return y[0] + (2 + 4.0 ** -np.sum(level)) * y[1] + y[0] * y[2]


def assert_indices(result, truth, tol):
    assert result.converged
    for order, values in truth.items():
        assert np.max(result.error[order]) <= tol
        assert np.max(abs(result.value[order] - values)) <= 2 * tol


def test_ishigami():
    sampler, value = questions.ishigami()
    assert value["total"] == pytest.approx([0.557589, 0.442411, 0.243684], abs=1e-6)
    assert_indices(jmlmc.qmc(jmlmc.sensitivity(sampler), tol=0.001), value, 0.001)


@pytest.mark.slow_except("mlmc")
@pytest.mark.parametrize("name", ["mlmc", "mlqmc", "mimc", "mc", "unbiased"])
def test_every_estimator_counts_the_bias(name):
    own = {"mimc": {"axes": 1}, "mc": {"level": "auto"}}.get(name, {})
    sampler = jmlmc.sensitivity(jmlmc.from_inputs(model, THREE))
    assert_indices(getattr(jmlmc, name)(sampler, tol=0.02, cost=doubling, **own), INDICES, 0.02)


def test_a_large_mean_takes_no_more_samples_until_rounding_hides_the_inputs():
    shifted = jmlmc.sensitivity(jmlmc.from_inputs(lambda y, mean: mean + model(y), THREE))
    plain, large, lost = (quietly(jmlmc.mc, shifted, tol=0.02, args=(m,)) for m in (0.0, 1e4, 3e7))
    assert_indices(large, INDICES, 0.02)
    assert large.levels[0].n == pytest.approx(plain.levels[0].n, rel=0.05)
    assert (lost.converged, "rounding" in codes(lost)) == (False, True)


@pytest.mark.parametrize("vectorised", [pytest.param(False, marks=pytest.mark.slow), True])
def test_an_outside_solver_and_its_work(vectorised):
    outside = jmlmc.external(lambda y: model(y.T), inputs=THREE, vectorised=vectorised)
    result = jmlmc.qmc(jmlmc.sensitivity(outside), tol=0.05, cost=lambda _: 1)
    assert_indices(result, INDICES, 0.05)
    assert result.work == 5 * result.levels[0].n


def test_named_groups_of_correlated_inputs_and_several_outputs():
    inputs = jmlmc.Joint(jmlmc.CorrelatedNormal(0, [[1, 0.5], [0.5, 1]]), jmlmc.Normal(n=2))
    sampler = jmlmc.from_inputs(lambda y: jnp.array([y.sum(), y[2]]), inputs)
    indices = jmlmc.sensitivity(sampler, groups={"$pair": [0, 1], "third": 2})
    result = jmlmc.mc(indices, tol=0.02, scale=0)  # the second output ignores the pair
    assert_indices(result, dict.fromkeys(INDICES, ((0.6, 0.2), (0, 1))), 0.02)
    assert "['total'][1, 1] (third) = " in str(result)
    (figure := result.plot("indices")).canvas.draw()
    plt.close(figure)
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["$pair", "third"]
    heights = [bar.get_height() for bar in figure.axes[0].patches]
    assert heights == [*result.value["first"][0], *result.value["total"][0]]
    with pytest.raises(ValueError, match="Inputs 0 and 1 are correlated"):
        jmlmc.sensitivity(sampler)


@pytest.mark.parametrize("groups", [[[0, 1], [1]], [[3]], [[0.5]], [[]], [], "all", 2])
def test_wrong_groups_are_refused(groups):
    with pytest.raises((TypeError, ValueError), match="groups"):
        jmlmc.sensitivity(jmlmc.from_inputs(model, THREE), groups=groups)


def test_a_model_with_undeclared_noise_is_refused():
    with pytest.raises(TypeError, match="more random numbers than it declares"):
        jmlmc.sensitivity(CALL.sampler)


def test_names_in_place_of_groups_or_inputs_get_the_remedy():
    with pytest.raises(TypeError, match="pass a dict"):
        jmlmc.sensitivity(jmlmc.from_inputs(model, THREE), groups=["rain", "soil"])
    with pytest.raises(TypeError, match=r"not a dict\. Put several together with jmlmc\.Joint"):
        jmlmc.from_inputs(model, {"rain": jmlmc.Uniform(), "soil": jmlmc.Uniform()})
