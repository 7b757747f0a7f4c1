"""Mean and variance fields, with a tolerance in a norm."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jmlmc
from jmlmc._layout import Layout
from jmlmc.statistics import norms

CELLS, EXTENT = (16, 8), (2.0, 1.0)
X = np.meshgrid(
    *(np.linspace(0, side, n + 1) for side, n in zip(EXTENT, CELLS, strict=True)), indexing="ij"
)


def waves(x, xp=np):
    return [xp.sin(k * math.pi * x[0] / 2) * xp.sin(math.pi * x[1]) for k in (1, 2)]


def source(x, y):
    """With a = exp(y[0]), the solution is exp(-y[0]) (first wave + y[1] · second wave)."""
    first, second = waves(x, jnp)
    return math.pi**2 * (1.25 * first + 2 * y[1] * second)


PLATE = jmlmc.elliptic(
    lambda x, y: jnp.exp(y[0]) + 0 * x[0],
    jmlmc.Uniform(-0.5, 0.5, n=2),
    lambda u: u.on_grid(CELLS),
    dim=2,
    source=source,
    extent=EXTENT,
)
MEAN = 2 * math.sinh(0.5) * waves(X)[0]
VARIANCE = math.sinh(1) * (waves(X)[0] ** 2 + waves(X)[1] ** 2 / 12) - MEAN**2


def size(name, field):
    def integral(values):
        return np.trapezoid(np.trapezoid(values, X[1][0]), X[0][:, 0])

    slopes = np.gradient(field, X[0][:, 0], X[1][0]) if name == "H1" else []
    return math.sqrt(sum(integral(part**2) for part in (field, *slopes)))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "scale"), [("L2", 1), ("H1", 4)])
def test_the_fields_of_a_manufactured_solution_converge(name, scale):
    for tol in (0.04 * scale, 0.01 * scale):
        tols = {"mean": tol, "variance": tol / 4}
        statistics = {"mean": jmlmc.Mean(), "variance": jmlmc.CentralMoment(2)}
        result = jmlmc.mlmc(PLATE, statistic=statistics, norm=name, tol=tols)
        assert result.converged
        for field, exact in (("mean", MEAN), ("variance", VARIANCE)):
            assert size(name, result.value[field] - exact) < 2 * tols[field]
            assert result.error[field] <= tols[field]
    assert f"in the {name} norm" in repr(result)
    assert len(result.plot().subfigs[0].axes) == 4  # two images and their colour bars


def test_the_norms_converge_to_their_integrals():
    x = np.meshgrid(np.linspace(0, 2, 81), np.linspace(0, 1, 41), indexing="ij")
    layout, field = Layout(jax.tree.structure(0), ((81, 41),), (0.0,)), waves(x)[0].ravel()
    assert norms.parse("L2", layout, EXTENT).of(field) == pytest.approx(0.5**0.5)
    h1 = math.sqrt((1 + 1.25 * math.pi**2) / 2)
    assert norms.parse("h1", layout, EXTENT).of(field) == pytest.approx(h1, rel=1e-3)


FACTOR = np.array([[1.0, 0, 0], [1, 0.1, 0], [0, -2, 3]])
VECTOR = jmlmc.from_inputs(lambda z: FACTOR @ z, jmlmc.Normal(n=3))
GRAM = np.array([[2.0, -1, 0], [-1, 2, 0.5], [0, 0.5, 1]])


@pytest.mark.parametrize("matrix", [GRAM, sparse.csr_matrix(GRAM)], ids=["dense", "sparse"])
def test_the_standard_error_in_a_matrix_norm_is_the_root_of_a_trace(matrix):
    result = jmlmc.mc(VECTOR, norm=matrix, samples=100_000)
    assert result.stderr == pytest.approx(
        math.sqrt(np.trace(GRAM @ FACTOR @ FACTOR.T) / 1e5), rel=0.01
    )
    assert math.sqrt(result.value @ GRAM @ result.value) < 2 * result.error


def test_quasi_random_points_gain_in_a_norm_too():
    plain, quasi = (estimate(VECTOR, norm=GRAM, tol=0.005) for estimate in (jmlmc.mc, jmlmc.qmc))
    assert math.sqrt(quasi.value @ GRAM @ quasi.value) < 0.01
    assert quasi.work < plain.work / 10


def test_a_norm_on_a_grid_needs_a_field():
    points = jmlmc.elliptic(
        lambda x, y: 1 + 0 * x[0], jmlmc.Normal(n=1), lambda u: u.on_grid(4)[2], dim=2
    )
    with pytest.raises(ValueError, match="on_grid"):
        jmlmc.mlmc(points, norm="L2", tol=1)


def test_the_matrix_of_a_norm_may_have_no_negative_eigenvalue():
    def run(off_diagonal):
        matrix = np.where(np.eye(3), 1, off_diagonal)
        return jmlmc.mc(lambda key: jmlmc.normal(key, (3,)), samples=64, norm=matrix)

    assert run(0.9).error > 0  # definite, though its diagonal does not dominate
    for indefinite in (2.0, -0.6):
        with pytest.raises(ValueError, match="positive definite"):
            run(indefinite)
