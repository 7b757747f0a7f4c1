"""The field is linear in its inputs, so unit inputs give its covariance without sampling."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jmlmc
from jmlmc import Exponential, KarhunenLoeve, Matern
from jmlmc_kernels.fields import karhunen_loeve

pytestmark = pytest.mark.usefixtures("float64")


def centres(cells, extent):
    lines = [(np.arange(n) + 0.5) * side / n for n, side in zip(cells, extent, strict=True)]
    return np.stack(np.meshgrid(*lines, indexing="ij")).reshape(len(cells), -1).T


def moments(f, terms):
    """The mean and the covariance of the affine function `f` of standard normals."""
    values = np.asarray(jax.jit(jax.vmap(f))(np.eye(terms + 1, terms))).reshape(terms + 1, -1)
    rows = values[:-1] - values[-1]
    return values[-1], rows.T @ rows


def exponential_eigenvalues(count, length, side):
    """From the roots of (λ²ω² − 1) sin ωL = 2λω cos ωL."""

    def equation(w):
        return ((length * w) ** 2 - 1) * np.sin(w * side) - 2 * length * w * np.cos(w * side)

    ends = np.pi / side * np.arange(count + 1) + 1e-9
    roots = np.array([scipy.optimize.brentq(equation, *ends[k : k + 2]) for k in range(count)])
    return 2 * length / (1 + (length * roots) ** 2)


def test_eigenvalues_match_the_closed_form():
    line = KarhunenLoeve(Exponential(0.3, std=2), dim=1, extent=1.5, terms=20)
    first = exponential_eigenvalues(40, 0.3, 1.5)
    np.testing.assert_allclose(line.eigenvalues, 4 * first[:20], rtol=1e-6)

    plane = KarhunenLoeve(Exponential((0.3, 0.5), norm=1), dim=2, extent=(1.5, 1), terms=60)
    products = np.outer(first, exponential_eigenvalues(40, 0.5, 1))
    np.testing.assert_allclose(plane.eigenvalues, np.sort(products, None)[::-1][:60], rtol=1e-6)


@pytest.mark.slow_except("covariance0-cells0-0.9999", "covariance1-cells1-0.999")
@pytest.mark.parametrize(
    ("covariance", "cells", "captured"),
    [
        (Matern(1, 0.3, std=2), (30,), 0.9999),
        (Matern(2.5, (0.6, 0.3)), (9, 8), 0.999),
        (Exponential(0.5), (9, 8), 0.95),
        (Exponential((1, 0.6), norm=1), (9, 8), 0.98),
        (Matern(2.5, 1), (4, 5, 3), 0.995),
    ],
)
def test_it_lacks_only_the_variance_that_it_reports(covariance, cells, captured):
    extent = (1.2, 0.7, 1.0)[: len(cells)]
    field = KarhunenLoeve(covariance, len(cells), extent=extent, mean=3, captured=captured)
    share = field.eigenvalues / np.prod(extent) / covariance.std**2
    assert share[:-1].sum() < captured <= share.sum() == pytest.approx(field.captured)
    assert (np.diff(share) <= 1e-6 * share[1:]).all()

    mean, found = moments(lambda y: field.on_grid(cells, y), field.terms)
    missing = (covariance.between(centres(cells, extent)) - found) / covariance.std**2
    np.testing.assert_allclose(mean, 3)
    assert abs(missing).max() < 3 * (1 - captured)


def test_the_captured_share_is_the_mean_variance_over_the_box():
    field = KarhunenLoeve(Matern(1, (0.5, 0.3), std=2), dim=2, extent=(1.5, 1), terms=20)
    # On more cells than the basis has cosines, the midpoint rule is exact.
    terms = jax.jit(jax.vmap(lambda y: field.on_grid(64, y)))(np.eye(20))
    assert np.square(terms).sum(axis=0).mean() == pytest.approx(4 * field.captured, rel=1e-10)


@pytest.mark.parametrize("norm", [1, 2])
def test_every_route_to_a_point_agrees(norm, monkeypatch):
    field = KarhunenLoeve(Exponential(0.5, norm=norm), dim=2, terms=30)
    field = field.conditioned([[0.2, 0.3], [0.9, 0.5]], [1, -1], noise=[0, 0.2])
    y = np.random.default_rng(0).normal(size=30)
    at_points = jax.jit(field)(np.c_[centres((5, 3), (1, 1)).T, [0.5, 1.1]], y)
    assert np.isnan(at_points[-1])
    for entries in (10**6, 0):  # by a table, then by coefficients
        monkeypatch.setattr(karhunen_loeve, "_TABLE_ENTRIES", entries)
        on_grid = jax.jit(lambda y: field.on_grid((5, 3), y))(y)
        np.testing.assert_allclose(on_grid.ravel(), at_points[:-1], atol=1e-12)


def test_conditioning_gives_the_kriging_mean_and_covariance():
    covariance, noise = Matern(2.5, 0.4), np.array([0, 0, 0.5])
    points, values = np.array([[0.2, 0.3], [0.8, 0.6], [0.5, 0.9]]), np.array([2.0, 0.5, 1.5])
    prior = KarhunenLoeve(covariance, dim=2, mean=1, captured=0.9999)
    field = prior.conditioned(points[:2], values[:2]).conditioned(points[2:], values[2:], 0.5)

    targets = np.r_[points, centres((4, 4), (1, 1))]
    joint = covariance.between(targets)
    weights = np.linalg.solve(joint[:3, :3] + np.diag(noise**2), joint[:3])
    mean, found = moments(lambda y: field(targets.T, y), field.terms)
    np.testing.assert_allclose(mean, 1 + (values - 1) @ weights, atol=1e-3)
    np.testing.assert_allclose(found, joint - joint[:, :3] @ weights, atol=1e-3)
    np.testing.assert_allclose(mean[:2], values[:2], atol=1e-10)
    np.testing.assert_allclose(found[:2], 0, atol=1e-7)


def test_growing_terms_join_as_the_grid_resolves_them():
    field = KarhunenLoeve(Exponential(0.3, norm=1), dim=2, terms=200, grow=True)

    def used(cells):
        values = jax.jit(jax.vmap(lambda y: field.on_grid(cells, y)))(np.eye(200))
        return set(np.flatnonzero(np.any(values, axis=(1, 2))))

    coarse, stretched, fine = used((4, 4)), used((16, 4)), used((64, 64))
    assert len(coarse) == 16
    assert coarse < stretched < fine == set(range(200))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: KarhunenLoeve(np.exp, 1), "covariance"),
        (lambda: KarhunenLoeve(Exponential((1, 2)), 3), "length"),
        (lambda: KarhunenLoeve(Exponential(1), 4), "dim"),
        (lambda: KarhunenLoeve(Exponential(1), 1, captured=1), "captured"),
        (lambda: KarhunenLoeve(Exponential(1), 1, captured=0.9, terms=3), "not both"),
        (lambda: KarhunenLoeve(Exponential(0.01), 2), "CirculantEmbedding"),
        (lambda: KarhunenLoeve(Exponential(1), 1).conditioned([1.5], [0]), "points"),
        (lambda: KarhunenLoeve(Exponential(1), 1).conditioned([0.5, 0.5], [0, 1]), "noise"),
        (lambda: KarhunenLoeve(Exponential(1), 1).conditioned([0.5], [0, 1]), "values"),
        (lambda: KarhunenLoeve(Exponential(1), 1).on_grid(4, [0.0]), "field.inputs"),
    ],
)
def test_a_wrong_argument_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_field_on_a_smaller_box_than_the_problem_is_refused():
    field = KarhunenLoeve(Exponential(1), dim=1)
    sampler = jmlmc.elliptic(field.lognormal, field.inputs, lambda u: u.at(1), dim=1, extent=2)
    with pytest.raises(ValueError, match="extent"):
        jmlmc.mlmc(sampler, tol=0.1)
