import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmlmc

TAIL = jmlmc.from_inputs(lambda z: z[0] > 6, jmlmc.Normal(n=1))
P = stats.norm.sf(6)
SECOND_MOMENT = math.exp(36) * stats.norm.sf(12)  # of the weighted indicator, shifted by 6


def test_a_six_sigma_event_to_one_percent_in_under_a_million_samples():
    result = jmlmc.mc(jmlmc.importance_sampling(TAIL, shift=6), rtol=0.01)
    assert result.converged
    assert result.levels[0].n < 10**6
    assert result.error <= 0.01 * result.value
    assert abs(result.value - P) < 4 * result.stderr


@pytest.mark.parametrize("how", [{"shift": 6}, {"proposal": jmlmc.Normal(6, 1)}])
def test_the_variance_and_the_effective_samples_are_the_theorys(how):
    n = 10**6
    result = jmlmc.mc(jmlmc.importance_sampling(TAIL, **how), samples=n)
    row = result.levels[0]
    bound = 4 * np.sqrt((row.kurtosis - 1) / n)
    assert abs(row.variance / (SECOND_MOMENT - P**2) - 1) < bound
    assert abs(result.effective_samples / (n * P**2 / SECOND_MOMENT) - 1) < bound


@pytest.mark.slow
def test_a_wider_proposal_of_another_kind_never_sees_the_model_fail():
    root = jmlmc.from_inputs(lambda y: jnp.sqrt(y[0]), jmlmc.Uniform(n=1))
    weighted = jmlmc.importance_sampling(root, proposal=jmlmc.Normal(0.6, 0.4))
    result = jmlmc.mc(weighted, samples=10**5)
    assert abs(result.value - 2 / 3) < 4 * result.stderr


@pytest.mark.slow
def test_a_partial_proposal_has_to_be_asked_for():
    beyond = jmlmc.InverseCDF(
        lambda u: 6 - jnp.log1p(-u) / 6, log_density=lambda y: jnp.log(6) - 6 * (y - 6)
    )
    with pytest.raises(ValueError, match=r"proposal.*partial=True"):
        jmlmc.mc(jmlmc.importance_sampling(TAIL, proposal=beyond), samples=10)
    result = jmlmc.mc(jmlmc.importance_sampling(TAIL, proposal=beyond, partial=True), samples=10**4)
    row = result.levels[0]
    second_moment = stats.expon(6, 1 / 6).expect(
        lambda y: (stats.norm.pdf(y) / (6 * P) * np.exp(6 * (y - 6))) ** 2, ub=12
    )
    assert abs(result.value - P) < 4 * result.stderr
    assert abs(row.variance / P**2 / (second_moment - 1) - 1) < 4 * np.sqrt(row.kurtosis / row.n)


@pytest.mark.slow
def test_a_shift_gives_an_sde_a_drift_and_follows_args():
    beyond = jmlmc.sde(lambda t, w, a: 0.0, lambda t, w, a: 1.0, 0.0, 4.0, lambda w, a: w > 2 * a)
    weighted = jmlmc.importance_sampling(beyond, shift=lambda a: a)
    for a in (3.0, 5.0):
        result = jmlmc.mc(weighted, samples=10**5, level=2, args=(a,))
        assert abs(result.value - stats.norm.sf(a)) < 4 * result.stderr < 0.05 * result.value


@pytest.mark.slow
def test_levels_with_more_inputs_telescope():
    def growth(z, level):
        return jnp.exp(z @ 0.25 ** jnp.arange(level + 1))

    sampler = jmlmc.from_inputs(growth, lambda level: jmlmc.Normal(n=level + 1))
    weighted = jmlmc.importance_sampling(sampler, shift=[0.5, 0.1])
    result = jmlmc.mlmc(weighted, samples=10**5, finest=2, cost=lambda level: 16**level)
    assert abs(result.value - math.exp((1 + 1 / 16 + 1 / 256) / 2)) < 4 * result.stderr


UNIFORM = jmlmc.from_inputs(lambda u: u[0], jmlmc.Uniform(n=1))


@pytest.mark.parametrize(
    ("sampler", "keywords", "word"),
    [
        (TAIL, {}, "shift or proposal"),
        (TAIL, {"shift": 1, "proposal": jmlmc.Normal(n=1)}, "shift or proposal"),
        (TAIL, {"shift": np.nan}, "shift must"),
        (TAIL, {"shift": [1, 2]}, "shift has 2"),
        (TAIL, {"proposal": 3}, "proposal must"),
        (TAIL, {"proposal": jmlmc.Normal(n=2)}, "proposal has 2"),
        (TAIL, {"proposal": jmlmc.Normal(6, 0)}, "no density"),
        (TAIL, {"proposal": jmlmc.InverseCDF(lambda u: u)}, "log_density"),
        (UNIFORM, {"shift": 0.1}, "shift.*biased"),
        (jmlmc.antithetic(TAIL), {"shift": 1}, "importance_sampling first"),
        (lambda key: 1.0, {"shift": 1}, "from_inputs"),
    ],
)
def test_bad_input_names_the_argument(sampler, keywords, word):
    with pytest.raises((TypeError, ValueError), match=word):
        jmlmc.mc(jmlmc.importance_sampling(sampler, **keywords), samples=10)
