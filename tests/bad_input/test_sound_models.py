"""Sound calls that once failed, and mistakes whose message once named something else."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from scipy import special

import jmlmc
from models import codes, doubling, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")

TABLE = np.array([1.0, 0.5, 0.25])


@pytest.mark.samples_much
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["barrier", "maximum", "average"])
def test_a_norm_may_be_tracked_from_the_origin(kind):
    roots = special.jn_zeros(0, 9)
    stays = (2 / (roots * special.j1(roots)) * np.exp(-(roots**2) / 4)).sum()
    track, quantity, truth = {
        "barrier": (jmlmc.Barrier(upper=1.0, of=jnp.linalg.norm), lambda x, p: p, stays),
        "maximum": (jmlmc.Maximum(jnp.linalg.norm), lambda x, most: most < 1, stays),
        "average": (jmlmc.TimeAverage(jnp.linalg.norm), lambda x, r: r, np.sqrt(np.pi) / 3),
    }[kind]
    motion = jmlmc.sde(lambda t, x: 0.0, lambda t, x: 1.0, [0, 0], 0.5, quantity, track=track)
    result = quietly(jmlmc.mlmc, motion, tol=0.02)
    assert abs(result.value - truth) < result.bias + 4.5 * result.stderr < 0.05


def test_separate_pieces_without_any_flow_keep_their_own_heads():
    line = np.linspace(0, 1, 5)
    a, b = jmlmc.Mesh.grid(line, line), jmlmc.Mesh.grid(line + 2, line)
    mesh = jmlmc.Mesh(np.vstack([a.points, b.points]), np.vstack([a.cells, b.cells + 25]))
    heads = {lambda x: x[0] < 1e-3: 1.0, lambda x: x[0] > 2.999: 0.3}
    boundary = {at: jmlmc.Dirichlet(h) for at, h in heads.items()} | {"rest": jmlmc.Neumann(0.0)}
    given = lambda x, y: y[0] + x[1], jmlmc.Uniform(1, 2), lambda u: u.integral(), [mesh], 0.0
    model = jmlmc.finite_elements(*given, boundary=boundary)
    assert jmlmc.mc(model, level=0, samples=8, scale=0).value == pytest.approx(1.3)


BRANCHES = {
    "where": lambda table, level: jnp.where(level < 3, table[level], 0.0),
    "cond": lambda table, level: jax.lax.cond(level < 3, lambda: table[level], lambda: 0.0),
    "array": lambda table, level: jnp.where(jnp.asarray(level) >= 3, 0.0, 1 * table[level]),
    "switch": lambda table, level: jax.lax.switch(level - 2, [lambda: table[level], lambda: 0.0]),
}


@pytest.mark.parametrize("branch", BRANCHES)
def test_an_index_past_the_end_is_sound_in_a_branch_that_is_never_taken(branch):
    def model(key, level, table):
        return jmlmc.normal(key) + BRANCHES[branch](table, level)

    result = jmlmc.mlmc(model, samples=[16, 4], min_level=2, args=(TABLE,))
    assert result.levels[1].mean == pytest.approx(-0.25)


@pytest.mark.parametrize(
    "model",
    [
        lambda z, table: jnp.where(True, table[3], z),
        lambda z, table: jnp.where(z > 0, table[3], z),
        lambda z, table: jax.lax.cond(z > 0, lambda: table[3], lambda: z),
        lambda z, table: jax.lax.fori_loop(0, 3, lambda _, x: x + table[3], z),
    ],
)
def test_it_is_refused_in_one_that_may_be(model):
    with pytest.raises(IndexError, match="entry 3 of an axis of length 3"):
        jmlmc.mc(lambda key, table: model(jmlmc.normal(key), table), samples=4, args=(TABLE,))


@pytest.mark.parametrize("transformation", [jax.grad, jax.jit])
def test_an_estimator_under_a_transformation_says_what_to_use(transformation):
    def mean(p):
        return jmlmc.mc(lambda key: p + jmlmc.normal(key), tol=0.5).value

    with pytest.raises(TypeError, match=r"outside jax.jit.*jmlmc.expectation"):
        transformation(mean)(1.0)


def test_an_estimator_that_reads_nothing_traced_runs_under_jit():
    def mean():
        return jmlmc.mc(lambda key, a: a + jmlmc.normal(key), samples=64, args=(2.0,)).value

    assert jax.jit(mean)() == pytest.approx(mean())


def bowl(key, x):
    return ((x - 1 + 0.01 * jmlmc.normal(key, 2)) ** 2).sum()


@pytest.mark.slow_except("lookahead")
@pytest.mark.parametrize(
    "make",
    [
        lambda: optax.lookahead(optax.sgd(0.2), 3, 0.5),
        lambda: optax.contrib.sophia(0.3, b1=0.0, gamma=1.0, weight_decay=0, update_interval=1),
        lambda: optax.contrib.sam(optax.sgd(0.2), optax.sgd(0.01), opaque_mode=True),
        lambda: optax.MultiSteps(optax.sgd(0.45), 12),
    ],
    ids=["lookahead", "sophia", "sam", "multisteps"],
)
def test_optimisers_that_want_more_than_a_gradient(make):
    optimum = jmlmc.minimise(bowl, np.zeros(2), make(), tol=0.05, estimator=jmlmc.mc)
    assert optimum.converged
    assert 2 * np.linalg.norm(optimum.x - 1) <= 0.05


def test_a_schedule_that_has_reached_zero_ends_the_search():
    optimiser = optax.sgd(optax.linear_schedule(0.01, 0, 3))
    optimum = quietly(
        lambda: jmlmc.minimise(bowl, np.zeros(2), optimiser, tol=0.01, estimator=jmlmc.mc)
    )
    assert (len(optimum.history), codes(optimum)) == (5, ["optimiser_stopped"])
    assert "schedule" in optimum.warnings[0]


def test_a_checkpoint_with_one_sample_on_a_level_holds_an_estimate(tmp_path):
    def solver(seed, level):
        if level == 1 and (calls.append(seed) or len(calls) == 2):
            raise KeyboardInterrupt
        return np.random.default_rng(seed).normal() + 2.0**-level

    def run():
        given = {"samples": [3, 3], "cost": doubling, "checkpoint": tmp_path / "run"}
        return jmlmc.mlmc(jmlmc.external(solver), **given)

    calls = []
    with pytest.raises(jmlmc.Interrupted) as caught:
        run()
    assert jmlmc.load(tmp_path / "run").value == caught.value.result.value
    assert max(caught.value.result.plan.samples) < 4
    assert run().plan.samples == (3, 3)


@pytest.mark.parametrize(
    "statistic", [jmlmc.Mean(), jmlmc.CDF([0, 1]), jmlmc.Quantile(0.5)], ids=repr
)
@pytest.mark.slow_except("Mean()")
def test_the_name_of_an_output_stays_text(statistic):
    name = "<b>cost $_{ in US$"
    result = jmlmc.mc(lambda key: {name: jmlmc.normal(key, 2)}, samples=500, statistic=statistic)
    (figure := result.plot()).canvas.draw()
    plt.close(figure)
    assert name in figure.get_suptitle()
    assert "<b>cost" not in result._repr_html_()


def test_an_output_that_is_constant_up_to_rounding_has_no_sobol_indices():
    def outputs(y):
        return jnp.stack([jnp.sin(y[0]) ** 2 + jnp.cos(y[0]) ** 2, 1 + 1e-3 * y[1]])

    sampler = jmlmc.from_inputs(outputs, jmlmc.Uniform(0, 3, n=2))
    shares = quietly(jmlmc.misc, sampler, samples=60).surrogate.sobol
    np.testing.assert_allclose(shares.total, [[0, 0], [0, 1]], atol=1e-4)
