"""The gradient method in single precision, against exact solves of the same draws."""

import numpy as np
import pymc as pm
import pytest

import pymc_projected as pmp
from tests.models import run


def assert_within_tolerance(model, exact="active_set"):
    ours, theirs = (run(model, 24, solver=name) for name in ("fista", exact))
    errors = np.linalg.norm((ours["x"] - theirs["x"]).reshape(24, -1), axis=1)
    assert ours["converged"].all() and theirs["converged"].all()
    assert errors.max() < 0.01 * np.sqrt(theirs["x"].var(axis=0).sum())
    return ours["x"]


@pytest.mark.parametrize("unit", [1e-12, 1, 1e20])
def test_a_simplex_for_each_pixel(unit):
    rng = np.random.default_rng(0)
    E, truth = rng.random((3, 12)), rng.dirichlet([0.3] * 3, (7, 6))
    with pm.Model() as model:
        x = pmp.ProjectedGaussian(
            "x",
            sigma=0.3 * unit,
            L=pmp.difference(truth.shape, axes=(0, 1)),
            constraint=pmp.Simplex(unit, axis=-1),
            shape=truth.shape,
        )
        pm.Normal("b", x @ E, 0.1 * unit, observed=unit * (truth @ E))
    x = assert_within_tolerance(model)
    np.testing.assert_allclose(x.sum(axis=-1), unit, rtol=1e-13)
    assert x.min() == 0


@pytest.mark.parametrize("level", [0, 1e7])
@pytest.mark.parametrize("boundary", ["zero", "periodic", "reflect"])
def test_a_convolution_under_a_large_signal(boundary, level):
    kernel, truth = np.random.default_rng(0).random((5, 4)), level + np.tri(11, 13)
    A = pmp.convolution(kernel, truth.shape, boundary)
    with pm.Model() as model:
        x = pmp.ProjectedGaussian("x", level, constraint=pmp.Box(level, np.inf), shape=truth.shape)
        pm.Normal("b", pmp.forward(A, x), 0.2, observed=A @ truth.ravel())
    assert_within_tolerance(model)


@pytest.mark.parametrize("strength", [1, 30])
def test_total_variation_of_an_image(strength):
    A, truth = pmp.gaussian_blur((12, 12), 1), np.tri(12)
    with pm.Model() as model:
        x = pmp.ProjectedGaussian(
            "x", constraint=pmp.Nonnegative(), penalty=pmp.TotalVariation(strength), shape=(12, 12)
        )
        pm.Normal("b", pmp.forward(A, x), 0.05, observed=A @ truth.ravel())
    assert_within_tolerance(model)
