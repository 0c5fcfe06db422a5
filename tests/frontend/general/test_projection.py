"""The Bregman projection, against closed forms and other solvers."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression, lsq_linear

import pymc_projected as pmp
from pymc_projected.frontend.general.projection import TOL, Space, project
from pymc_projected.gibbs.prior import central_point


def projected(function, z, constraint, free=0):
    shape = (len(z) - free,)
    region = constraint._region(shape)
    feasible = np.append(np.zeros(free), central_point(region))
    with np.errstate(all="ignore"):
        return project(function, z, Space(region, (shape,), np.ones(len(z))), feasible)


def quadratic(A):
    return lambda x: ((A @ x) @ (A @ x) / 2, A.T @ (A @ x))


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_a_gaussian_gives_the_papers_projection_and_free_variables_move(unit):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(12, 7)) / unit
    lower = np.r_[-np.inf, -np.inf, np.zeros(5)]
    for z in unit * rng.normal(size=(10, 7)):
        found = projected(quadratic(A), z, pmp.Nonnegative(), free=2)
        exact = lsq_linear(A * unit, A @ z, (lower, np.inf), method="bvls").x
        np.testing.assert_allclose(found.x / unit, exact, atol=1e-4)
        np.testing.assert_array_equal(found.x == 0, abs(exact) < 1e-12)


def test_poisson_log_rates_are_pooled_on_the_scale_of_the_rates():
    for z in 2 * np.random.default_rng(0).normal(size=(20, 9)):
        found = projected(lambda x: (np.exp(x).sum(), np.exp(x)), z, pmp.Increasing())
        exact = np.log(isotonic_regression(np.exp(z)).x)
        assert found.error <= TOL and not found.damping
        np.testing.assert_allclose(found.x, exact, atol=1e-3)
        np.testing.assert_array_equal(np.diff(found.x) == 0, np.diff(exact) == 0)


@pytest.mark.parametrize(
    "constraint",
    [
        pmp.Simplex(),
        pmp.Ball(),
        pmp.Convex(),
        pytest.param(pmp.ConvexSet(lambda x: [cp.norm(x, 3) <= 1]), marks=pytest.mark.slow),
    ],
)
def test_other_sets_agree_with_the_plain_projection(constraint):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(9, 5))
    z = 2 * rng.normal(size=5)
    found = projected(quadratic(A), z, constraint)
    assert found.error <= TOL
    assert np.linalg.norm(A @ (found.x - pmp.project(z, constraint, A.T @ A))) < TOL


def test_a_draw_just_outside_the_set_moves_little_where_the_density_is_not_log_concave():
    def cauchy(x):
        return np.log1p(x**2).sum(), 2 * x / (1 + x**2)

    z = np.array([3.0, -1e-3])
    found = projected(lambda x: cauchy(x - [0, 2]), z, pmp.Nonnegative())
    assert found.error <= TOL
    np.testing.assert_allclose(found.x, [3, 0], atol=1e-3)


def test_a_projection_that_cannot_be_made_is_feasible_and_reports_its_failure():
    def undefined_on_the_set(x):
        return (x @ x / 2 if (x < 0).any() else np.inf), x

    found = projected(undefined_on_the_set, np.array([-1.0, 1.0]), pmp.Nonnegative())
    assert found.error > TOL
    assert (found.x >= 0).all()
