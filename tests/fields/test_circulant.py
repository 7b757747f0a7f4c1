import math

import jax
import numpy as np
import pytest
import scipy.stats

from jmlmc import CirculantEmbedding, Exponential, KarhunenLoeve, Matern
from jmlmc_kernels.fields.circulant import Embedding
from jmlmc_kernels.fields.covariance import Measurements
from jmlmc_kernels.fields.periodic import least_padding

GAUSSIAN = Matern(math.inf, math.sqrt(0.5))  # exp(−r²)


def centres(cells, extent):
    lines = [(np.arange(n) + 0.5) * side / n for n, side in zip(cells, extent, strict=True)]
    return np.stack(np.meshgrid(*lines, indexing="ij")).reshape(len(cells), -1).T


def exact_moments(covariance, cells, extent, measurements=None):
    """The field is affine in its noise, so unit noise gives its moments without sampling."""
    embedding = Embedding(least_padding(covariance, extent, 1e-7), cells, 1e-7, measurements)
    count = math.prod(embedding.sizes)
    with jax.enable_x64(True):
        units = np.eye(count + 1, count).reshape(-1, *embedding.sizes)
        values = np.asarray(jax.jit(jax.vmap(embedding))(units)).reshape(count + 1, -1)
    rows = values[:-1] - values[-1]
    return values[-1], rows.T @ rows


@pytest.mark.parametrize(
    ("covariance", "cells"),
    [
        (Exponential(1, std=2), (17,)),
        (GAUSSIAN, (3,)),
        (Matern(1, (0.6, 0.1)), (5, 8)),
        (Exponential((1, 0.3), norm=1), (6, 5)),
        (Exponential(0.2), (4, 3, 2)),
    ],
)
def test_the_covariance_is_exact(covariance, cells):
    extent = (1.5, 0.7, 1.0)[: len(cells)]
    _, found = exact_moments(covariance, cells, extent)
    np.testing.assert_allclose(found, covariance.between(centres(cells, extent)), atol=1e-9)


@pytest.mark.parametrize("covariance", [Exponential(0.3), Matern(2.5, 0.3), Exponential(1, norm=1)])
def test_conditioning_is_exact_between_and_on_the_centres(covariance):
    cells, extent = (6, 4), (1.5, 1.0)
    points = np.array([[0.21, 0.33], [0.625, 0.375], [1.5, 0.0]])
    values, noise = np.array([1.0, -0.5, 2.0]), np.array([0, 0, 0.4])
    mean, found = exact_moments(covariance, cells, extent, Measurements(points, values, noise))

    joint = covariance.between(np.r_[points, centres(cells, extent)])
    weights = np.linalg.solve(joint[:3, :3] + np.diag(noise**2), joint[:3, 3:])
    np.testing.assert_allclose(mean, values @ weights, atol=1e-8)
    np.testing.assert_allclose(found, joint[3:, 3:] - joint[3:, :3] @ weights, atol=1e-8)


def test_a_negative_eigenvalue_is_padded_away_or_reported():
    # Three cells of width 0.5, whose centres are as far apart as 0, 0.5 and 1.
    y = np.zeros(256)
    assert CirculantEmbedding(GAUSSIAN, dim=1, extent=1.5).padding[0] > 2
    with pytest.raises(ValueError, match="negative eigenvalues"):
        CirculantEmbedding(GAUSSIAN, dim=1, extent=1.5, padding=2).on_grid(3, y)
    with pytest.raises(ValueError, match="KarhunenLoeve"):
        CirculantEmbedding(Matern(2.5, 100), dim=3)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, math.inf])
@pytest.mark.parametrize("length", [0.03, 0.3])
def test_one_padding_serves_fine_and_stretched_grids(smoothness, length):
    periodic = least_padding(Matern(smoothness, length), (1.0, 1.0), 1e-7)
    assert max(periodic.spectrum(cells)[1] for cells in [(4, 4), (400, 300), (4096, 4)]) < 1e-9


def test_samples_have_the_mean_and_the_covariance():
    # Short, so that most of the variance comes from the seeded waves and not the leading ones.
    covariance, cells, samples = Exponential(0.05, std=2), (24, 20), 4000
    field = CirculantEmbedding(covariance, dim=2, mean=1)
    y = np.random.default_rng(0).normal(size=(samples, field.inputs.n))
    z = np.asarray(jax.jit(jax.vmap(lambda y: field.on_grid(cells, y)))(y), float) - 1

    lags = [(0, 0), (1, 0), (0, 1), (2, 1), (23, 0), (12, 10)]
    products = [(z[:, i:, j:] * z[:, : 24 - i, : 20 - j]).mean(axis=(1, 2)) for i, j in lags]
    statistics = np.array([z.mean(axis=(1, 2)), *products])
    expected = [0, *(covariance(i / 24, j / 20) for i, j in lags)]
    bound = scipy.stats.norm.isf(1e-4) * scipy.stats.sem(statistics, axis=1)
    assert (abs(statistics.mean(axis=1) - expected) < bound).all()


@pytest.mark.slow
def test_grids_share_their_waves():
    field = CirculantEmbedding(Matern(1.5, 0.1), dim=2)
    y = np.random.default_rng(0).normal(size=(20, field.inputs.n))

    def sample(cells):
        return np.asarray(jax.jit(jax.vmap(lambda y: field.on_grid(cells, y)))(y))

    # Every third centre of a grid is a centre of the grid with a third as many cells.
    fine = sample((144, 144))
    assert np.mean((fine[:, 1::3, 1::3] - sample((48, 48))) ** 2) < 0.01
    assert np.mean((fine[:, :, 1::3] - sample((144, 48))) ** 2) < 0.01


def test_it_has_values_only_at_cell_centres():
    field = CirculantEmbedding(Exponential(0.3), dim=1)
    x, y = centres((4,), (1,)).T, np.random.default_rng(0).normal(size=field.inputs.n)
    compiled = jax.jit(field)
    np.testing.assert_allclose(compiled(x, y), jax.jit(lambda y: field.on_grid(4, y))(y), rtol=1e-5)
    assert np.isnan(compiled(x + 0.1, y)).all()
    with pytest.raises(ValueError, match="cell centres"):
        field(x + 0.1, y)


@pytest.mark.parametrize("kind", [CirculantEmbedding, KarhunenLoeve])
def test_a_field_lowers_for_accelerators(kind):
    field = kind(Matern(1.5, 0.3), dim=2).conditioned([[0.3, 0.4]], [1.0])
    batch = jax.jit(jax.vmap(lambda y: field.on_grid(16, y)))
    y = np.zeros((3, field.inputs.n), np.float32)
    assert jax.export.export(batch, platforms=["cuda", "tpu"])(y).platforms == ("cuda", "tpu")
