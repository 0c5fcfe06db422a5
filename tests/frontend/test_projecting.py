import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression, lsq_linear, nnls

import pymc_projected as pmp
from pymc_projected.frontend.compat import from_groups
from tests.reference import clarabel

SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("auto", "osqp", "cvxpy", "fista")]


@pytest.mark.parametrize("solver", ["active_set", "coordinate", *SLOW])
@given(seed=st.integers(0, 10**6))
def test_projection_onto_a_random_polyhedron(solver, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 8))
    if solver in ("coordinate", "fista"):
        G, inside = np.vstack([np.eye(n), -np.eye(n)]), rng.standard_normal(n)
        h = G @ inside + rng.random(2 * n)
    else:
        G = rng.integers(-2, 3, (rng.integers(3, 12), n)).astype(float)
        G, inside = (
            np.vstack([G, G[0], G[1] + G[2], -G[: seed % 2]]),
            rng.integers(-1, 2, n) * (seed % 3),
        )
        h = G @ inside + rng.integers(2, size=len(G))
    root = np.eye(n) + 0.3 * rng.standard_normal((n, n))
    precision, point, polyhedron = (
        root.T @ root + 0.1 * np.eye(n),
        3 * rng.standard_normal(n),
        pmp.Polyhedron(G, h),
    )
    x = pmp.project(point, polyhedron, precision, solver=solver)

    assert polyhedron.contains(x)
    active = h - G @ x < 1e-9
    negative_gradient = precision @ (point - x)
    normals = np.column_stack([G[active].T, np.zeros(n)])
    assert np.linalg.norm(lsq_linear(normals, negative_gradient, (0, np.inf), "bvls").fun) < 1e-6
    np.testing.assert_array_equal(pmp.project(x, polyhedron, precision, solver=solver), x)
    root = np.linalg.cholesky(precision).T
    np.testing.assert_allclose(x, clarabel(root, root @ point, lambda v: [G @ v <= h]), atol=1e-4)
    assert polyhedron.face_dim(x) == n - (np.linalg.matrix_rank(G[active]) if active.any() else 0)
    for unit in (1e-8, 1e8):
        scaled = pmp.Polyhedron(G, unit * h)
        y = pmp.project(unit * point, scaled, precision, solver=solver)
        np.testing.assert_allclose(y / unit, x, atol=1e-7)
        assert scaled.face_dim(y) == polyhedron.face_dim(x)


@pytest.mark.parametrize("n", [50, 2000])
def test_monotone_projection_is_isotonic_regression(n):
    rng = np.random.default_rng(0)
    points, weights = np.linspace(0, 3, n) + rng.standard_normal((3, n)), rng.uniform(0.5, 2, n)
    for x, point in zip(pmp.project(points, pmp.Increasing(), weights), points, strict=True):
        expected = isotonic_regression(point, weights=weights).x
        np.testing.assert_allclose(x, expected, atol=1e-9)
        assert len(set(x)) == len(set(expected))


@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_projection_onto_a_ball_is_radial(solver, unit):
    points = unit * np.random.default_rng(0).standard_normal((20, 3))
    x = pmp.project(points, pmp.Ball(0, unit), solver=solver)
    lengths = np.linalg.norm(points, axis=1) / unit
    np.testing.assert_allclose(x / unit, points / unit / np.maximum(lengths, 1)[:, None], atol=1e-4)
    assert [pmp.Ball(0, unit).face_dim(row) for row in x] == list(3 * (lengths < 1))


def test_projection_onto_a_cvxpy_set_clips_eigenvalues():
    matrix = np.array([[1, 2], [2, -1.0]])
    values, vectors = np.linalg.eigh(matrix)
    x = pmp.project([matrix], pmp.ConvexSet(lambda x: [x >> 0, x == x.T]))
    np.testing.assert_allclose(x[0], vectors * np.maximum(values, 0) @ vectors.T, atol=1e-4)


def test_a_cvxpy_set_may_use_further_variables():
    def diamond(x):
        t = cp.Variable(2)
        return [x <= t, -x <= t, cp.sum(t) <= 1]

    np.testing.assert_allclose(pmp.project([2, 0.5], pmp.ConvexSet(diamond)), [1, 0], atol=1e-4)


def test_a_huge_point_does_not_spoil_the_others():
    D, sizes = pmp.difference(450), np.array([[1e-6], [1], [1e9]])
    points, precision = (
        sizes * np.random.default_rng(0).normal(size=(3, 450)),
        D.T @ D + 0.01 * np.eye(450),
    )
    found, exact = (
        pmp.project(points, pmp.Nonnegative(), precision, solver=s) for s in ("auto", "active_set")
    )
    np.testing.assert_allclose(found / sizes, exact / sizes, atol=1e-7)


def test_an_offset_does_not_make_a_concave_curve_convex():
    curve = -(np.linspace(0, 1, 200) ** 2)
    np.testing.assert_allclose(
        pmp.project(curve + 1e5, pmp.Convex()) - 1e5, pmp.project(curve, pmp.Convex()), atol=1e-6
    )


T = np.linspace(0, 1, 100)[:, None]


@pytest.mark.parametrize(
    "R", [np.maximum(T - T[:-1:3].T, 0), np.exp(-(((T - T[5::10].T) / 0.04) ** 2))]
)
def test_cones_of_hinges_and_peaks(R):
    cone, points = pmp.PolyhedralCone.from_rays(R), np.random.default_rng(0).normal(size=(12, 100))
    assert [cone.face_dim(ray) for ray in R.T] == [1] * R.shape[1]
    for x, point in zip(pmp.project(points, cone), points, strict=True):
        weights = nnls(R, point)[0]
        np.testing.assert_allclose(x, R @ weights, atol=1e-7)
        assert cone.face_dim(x) == np.count_nonzero(weights)


@pytest.mark.parametrize("flat", [pmp.Simplex(), pmp.Increasing()])
def test_cvxpy_reaches_a_sphere_within_a_face(flat):
    points, constraint = np.random.default_rng(0).normal(size=(20, 8)), pmp.Ball(0, 0.5) & flat
    found, exact = pmp.project(points, constraint & pmp.Ball(0, 5)), pmp.project(points, constraint)
    np.testing.assert_allclose(found, exact, atol=1e-4)
    assert list(map(constraint.face_dim, found)) == list(map(constraint.face_dim, exact))


def test_a_cvxpy_sets_tolerance_is_in_its_own_units():
    assert not pmp.ConvexSet(lambda x: [x[1] >= 0]).contains([1e5, -0.05])
    assert not pmp.ConvexSet(lambda x: [1e-7 * cp.sum(x) <= 1e-7]).contains([5, 5])


def test_project_posterior_keeps_labels_and_leaves_the_original():
    values = np.random.default_rng(0).standard_normal((2, 5, 3, 4))
    draws = xr.Dataset(
        {"x": (("chain", "draw", "row", "column"), values.copy())}, {"row": list("abc")}
    )
    idata = from_groups({"posterior": draws})
    result = pmp.project_posterior(idata, "x", pmp.Increasing(axis=0))
    assert type(result) is type(idata)
    assert list(result.posterior["row"].values) == list("abc")
    expected = np.apply_along_axis(lambda v: isotonic_regression(v).x, 2, values)
    np.testing.assert_allclose(result.posterior["x"], expected, atol=1e-12)
    np.testing.assert_array_equal(idata.posterior["x"], values)
    with pytest.raises(ValueError, match=r"\['x'\], got 'y'"):
        pmp.project_posterior(idata, "y", pmp.Nonnegative())


@pytest.mark.parametrize(
    ("points", "precision", "message"),
    [
        ([1, np.nan], None, "`points` must be finite"),
        ([1, 2], np.eye(3), "`precision` has shape"),
        ([1, 2], np.ones((2, 2)), "singular"),
    ],
)
def test_bad_input_is_named(points, precision, message):
    with pytest.raises(ValueError, match=message):
        pmp.project(points, pmp.Nonnegative(), precision)


def test_an_axis_that_could_be_that_of_the_points_is_refused():
    with pytest.raises(ValueError, match=r"points\[None\]"):
        pmp.project(np.ones((2, 3)), pmp.Simplex(axis=0))
    np.testing.assert_allclose(pmp.project(np.ones((1, 2, 3)), pmp.Simplex(axis=0)), 0.5)
