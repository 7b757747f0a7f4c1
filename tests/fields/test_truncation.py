"""The terms that a default field drops are in a run's samples, in its error, or in a warning."""

import math
import pickle
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from jmlmc import ConvergenceWarning, Exponential, KarhunenLoeve, Matern
from jmlmc_kernels.fields.remainder import Remainder
from models import codes

WELLS = np.random.default_rng(0).uniform(size=(30, 2))[5:]


def rough(**choice):
    return KarhunenLoeve(Exponential(0.3), dim=1, **choice)


def energy(field, cells=16):
    """Its mean is the variance of the field."""
    return jmlmc.from_inputs(lambda y: (field.on_grid(cells, y) ** 2).mean(), field.inputs)


def reaches(result, truth):
    return result.converged and not result.warnings and abs(result.value - truth) < 2 * result.error


def kriged(covariance, wells, values, noise, points):
    both = covariance.between(np.vstack([wells, points]))
    among, across = both[: len(wells), : len(wells)], both[: len(wells), len(wells) :]
    weights = np.linalg.solve(among + noise**2 * np.eye(len(wells)), across)
    return values @ weights, covariance.std**2 - (weights * across).sum(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "dim"),
    [
        (Exponential(0.3), 1),
        (Matern(math.inf, 0.4, std=2), 1),
        (Exponential((0.6, 1.0)), 2),
        (Exponential(1.0, norm=1), 2),
        (Matern(1.5, 0.6), 3),
    ],
)
def test_the_remainder_has_the_covariance_that_the_terms_lack(covariance, dim):
    field, count = KarhunenLoeve(covariance, dim), 4000
    remainder = Remainder(covariance, field.extent, field._modes)
    points = 0.3 + np.outer([0, 0.004, 0.02, 0.1, 0.5], [1, 0.5, 0.3][:dim])
    terms = jax.jit(jax.vmap(lambda y: field(points.T, y)))(np.eye(field.terms))
    lacking = covariance.between(points) - terms.T @ terms
    z = np.random.default_rng(0).standard_normal((count, remainder.inputs), np.float32)
    rest = jax.jit(jax.vmap(lambda z: remainder.at(jnp.asarray(points.T), z)))(z)
    stderr = lacking.max() * math.sqrt(2 / count)
    assert abs(rest.T @ rest / count - lacking).max() < 4 * stderr


def test_a_default_field_has_its_whole_variance():
    assert reaches(jmlmc.mc(energy(rough()), tol=0.01), 1.0)


def test_a_chosen_truncation_is_the_model():
    field = rough(captured=0.95)
    result = jmlmc.mc(energy(field, 256), tol=0.01)
    assert reaches(result, field.captured)
    assert result.work == result.levels[0].n * result.levels[0].cost


@pytest.mark.slow
def test_darcy_outflow_is_that_of_the_whole_field():
    field = KarhunenLoeve(Exponential(0.3, std=1.5), dim=1)
    inflow = {(0, "low"): jmlmc.Dirichlet(1.0)}
    darcy = jmlmc.elliptic(
        field.lognormal, field.inputs, lambda u: u.flux(0, "high"), 1, 0.0, 16, boundary=inflow
    )
    # The field is a Markov process, and the outflow is its harmonic mean.
    generator, count, cells = np.random.default_rng(1), 400_000, 256
    link, z, resistance = math.exp(-1 / cells / 0.3), generator.standard_normal(count), 0
    for _ in range(cells):
        z = link * z + math.sqrt(1 - link**2) * generator.standard_normal(count)
        resistance += np.exp(-1.5 * z) / cells
    result, outflow = jmlmc.mlqmc(darcy, rtol=0.005), 1 / resistance
    assert result.converged
    assert not result.warnings
    assert abs(result.value - outflow.mean()) < result.error + 3 * outflow.std() / count**0.5


@pytest.mark.slow
def test_a_conditioned_field_has_the_kriging_variance():
    covariance, line = Matern(1.5, 0.3), (np.arange(16) + 0.5) / 16
    centres = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    field = KarhunenLoeve(covariance, dim=2).conditioned(WELLS, np.zeros(25))
    truth = kriged(covariance, WELLS, np.zeros(25), 0, centres)[1].mean()
    assert reaches(jmlmc.mc(energy(field), rtol=0.005), truth)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_noisy_measurements_give_the_kriging_moments_at_points(traced):
    covariance, points = Matern(1.0, 0.2), np.array([[0.0], [0.21], [0.45]])
    wells, values = np.array([[0.2], [0.3], [0.6]]), np.array([1.0, -0.5, 2.0])
    field = KarhunenLoeve(covariance, dim=1).conditioned(wells, values, noise=0.1)
    mean, variance = kriged(covariance, wells, values, 0.1, points)

    def moments(y, x):
        misfit = (field(x if traced else points.T, y) - mean) / np.sqrt(variance)
        return jnp.stack([misfit, misfit**2 - 1])

    result = jmlmc.mc(jmlmc.from_inputs(moments, field.inputs), tol=0.02, args=(points.T,))
    assert result.converged
    assert (abs(result.value) < 2 * result.error).all()


def _uses(field):
    n, plain = field.terms, energy(field)

    def square(y):
        return (field.on_grid(16, y) ** 2).mean()

    def layers(y):
        first, second = field.on_grid(16, y[:n]), field.on_grid(16, y[n:])
        return (first * (field.on_grid(16, y[:n]) + second)).mean()

    joint = jmlmc.Joint(jmlmc.Uniform(n=2), field.inputs)
    scaled = jmlmc.from_inputs(lambda y, a: a * square(y), field.inputs)
    return {
        "qmc": lambda **k: jmlmc.qmc(plain, **k),
        "jit": lambda **k: jmlmc.mc(jmlmc.from_inputs(jax.jit(square), field.inputs), **k),
        "joint": lambda **k: jmlmc.mc(jmlmc.from_inputs(lambda y: square(y[2:]), joint), **k),
        "layers": lambda **k: jmlmc.mc(jmlmc.from_inputs(layers, jmlmc.Normal(n=2 * n)), **k),
        "grad": lambda **k: jmlmc.mc(jmlmc.grad(scaled), args=(2.0,), **k),
        "antithetic": lambda **k: jmlmc.mc(jmlmc.antithetic(plain), **k),
        "weighted": lambda **k: jmlmc.mc(jmlmc.importance_sampling(plain, shift=0.02), **k),
        "variance": lambda **k: jmlmc.mc(
            jmlmc.from_inputs(lambda y: field(np.array([0.4]), y), field.inputs),
            statistic=jmlmc.CentralMoment(2),
            **k,
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "use", ["qmc", "jit", "joint", "layers", "grad", "antithetic", "weighted", "variance"]
)
def test_the_dropped_terms_count_however_the_field_is_used(use):
    assert reaches(_uses(rough())[use](tol=0.01), 1.0)


def test_a_small_effect_joins_the_error_and_leaves_the_samples_alone():
    default, chosen = rough(), rough(captured=0.95)
    result, truncated = (jmlmc.mc(energy(field), samples=64) for field in (default, chosen))
    assert (result.value, result.warnings) == (truncated.value, ())
    assert 1 - default.captured < result.error - truncated.error < 2 * (1 - default.captured)
    assert result.work > truncated.work


@pytest.mark.slow
@pytest.mark.parametrize("how", ["scaled", "keyed", "misc"])
def test_a_run_that_cannot_add_the_terms_warns_and_its_remedy_works(how):
    def run(field):
        def square(y):
            return (field.on_grid(64, y) ** 2).mean()

        if how == "misc":
            return jmlmc.misc(energy(field, 64), tol=0.02)
        if how == "keyed":
            return jmlmc.mc(lambda key: square(jax.random.normal(key, (field.terms,))), tol=0.02)
        narrow = jmlmc.Normal(0, 0.5, n=field.terms)
        return jmlmc.mc(jmlmc.from_inputs(lambda y: square(2 * y), narrow), tol=0.02)

    with pytest.warns(ConvergenceWarning, match=r"moves the mean by about 0\.0[45]"):
        result = run(rough())
    assert (codes(result), result.converged) == (["truncation"], False)
    assert abs(result.value - 1) < result.error
    share = float(re.search(r"captured=([\d.]*\d)", result.warnings[0])[1])
    assert reaches(run(rough(captured=share)), 1.0)


@pytest.mark.slow
def test_a_chosen_truncation_is_named_only_if_conditioning_has_changed_its_share():
    wells = np.linspace(0.05, 0.95, 8)
    with pytest.warns(ConvergenceWarning, match=r"after conditioning, and 95\.\d% before"):
        result = jmlmc.mc(
            energy(rough(captured=0.95).conditioned(wells, 0 * wells), 256), rtol=0.01
        )
    assert (codes(result), result.converged) == (["truncation"], True)
    share = float(re.search(r"hold ([\d.]+)%", result.warnings[0])[1]) / 100
    centres = (np.arange(256)[:, None] + 0.5) / 256
    whole = kriged(Exponential(0.3), wells[:, None], 0 * wells, 0, centres)[1].mean()
    assert abs(result.value - share * whole) < 2 * result.error
    assert reaches(jmlmc.mc(energy(rough().conditioned(wells, 0 * wells), 256), rtol=0.02), whole)
    finer = KarhunenLoeve(Matern(1.5, 0.3), dim=1, captured=0.99999).conditioned(wells, 0 * wells)
    assert not jmlmc.mc(energy(finer), samples=8).warnings


@pytest.mark.slow
def test_a_resumed_run_keeps_the_kind_of_its_samples(tmp_path):
    sampler = energy(rough())
    whole = jmlmc.mc(sampler, tol=0.02, checkpoint=tmp_path / "run")
    assert jmlmc.mc(sampler, tol=0.02, checkpoint=tmp_path / "run").value == whole.value
    assert reaches(jmlmc.mc(sampler, tol=0.01, resume=whole), 1.0)
    with pytest.warns(ConvergenceWarning, match="Start afresh"):
        result = jmlmc.mc(sampler, tol=0.01, resume=jmlmc.mc(sampler, samples=64))
    assert not result.converged
    assert abs(result.value - 1) < result.error


@pytest.mark.slow
def test_the_measurement_keeps_to_its_share_of_the_work():
    default, chosen = energy(rough()), energy(rough(captured=0.95))
    dear = {"cost": lambda level: 1.0, "samples": 64}
    assert jmlmc.mc(default, **dear).work <= 1.25 * jmlmc.mc(chosen, **dear).work
    with pytest.warns(ConvergenceWarning, match="could not measure"):
        assert jmlmc.mc(default, max_work=100, **dear).work == 64


@pytest.mark.parametrize("copied", [False, True])
def test_an_outside_model_is_told_that_nothing_was_measured(copied):
    field = pickle.loads(pickle.dumps(rough())) if copied else rough()
    sampler = jmlmc.external(lambda y: float(y[0]), inputs=field.inputs)
    with warnings.catch_warnings(action="ignore"):
        assert codes(jmlmc.mc(sampler, samples=16)) == ["truncation"]


@pytest.mark.slow
def test_unbiased_has_no_bias_from_the_dropped_terms_either():
    field = rough()

    def run(inputs_of):
        def model(y, level):
            return (field.on_grid(16, inputs_of(y)) ** 2).mean() + 8.0**-level * y[0]

        sampler = jmlmc.from_inputs(model, field.inputs)
        return jmlmc.unbiased(sampler, tol=0.01, max_level=3, cost=lambda level: 2**level)

    assert reaches(run(lambda y: y), 1.0)
    with pytest.warns(ConvergenceWarning, match="Declare field.inputs"):
        assert codes(run(lambda y: -y)) == ["truncation"]
