import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.optimize import nnls

import pymc_projected as pmp
from pymc_projected.constraints.cones import as_orthant, is_cone
from pymc_projected.constraints.faces import Faces
from pymc_projected.operators.structure import Structure

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize(
    ("constraint", "x", "dimension"),
    [
        (pmp.Nonnegative() & pmp.Increasing(), [0, 0, 1, 1, 2], 2),
        (pmp.Decreasing(0), [[2, 1], [2, 0]], 3),
        (pmp.Increasing(0) & pmp.Increasing(1), np.ones((3, 3)), 1),
        (pmp.Increasing() & pmp.Decreasing(), [4, 4, 4], 1),
        (pmp.Concave([0, 0.1, 0.7, 1]), 3 * np.array([0, 0.1, 0.7, 1]) - 1, 2),
        (pmp.Convex() & pmp.Increasing(), [1, 1, 1, 2, 3], 2),
        (pmp.Convex(), [1, 5], 2),
        (pmp.Simplex(), [1, 0, 0], 0),
        (pmp.Simplex(), [1], 0),
        (pmp.Halfspace([1, 1, 0], 1), [0.5, 0.5, 7], 2),
        (pmp.Polyhedron([[1, 1], [2, 2], [-1, -1]], [1, 2, -1]), [0.25, 0.75], 1),
        (pmp.Polyhedron(None, None, [[1, 2, 3]], [6]), [1, 1, 1], 2),
        (pmp.PolyhedralCone([[1, 0, -1], [-1, 0, -1], [0, 1, -1], [0, -1, -1]]), [0, 0, 0], 0),
        (pmp.PolyhedralCone.from_rays([[1, -1, 0], [0, 0, 1], [0, 0, 0]]), [5, 0, 0], 1),
        (pmp.PolyhedralCone.from_rays([[1, 0, -1], [0, 1, -1]]), [0, 0], 2),
        (pmp.PolyhedralCone.from_rays(np.zeros((2, 1))), [0, 0], 0),
        (pmp.Ball() & pmp.Nonnegative(), [0, 0.5], 1),
        (pmp.Ball() & pmp.Nonnegative(), [0.6, 0.8], 0),
        (pmp.ConvexSet(lambda x: [cp.norm1(x) <= 1]), [0.1, 0.1], 2),
    ],
)
def test_face_dimension(constraint, x, dimension):
    assert constraint.face_dim(x) == dimension


@given(seeds, st.booleans())
def test_face_dimension_is_exact_with_dependent_rows_in_any_units(seed, sparse):
    rng = np.random.default_rng(seed)
    n = 120 if sparse else int(rng.integers(2, 8))
    G = rng.integers(-2, 3, (2 * n, n)) * (rng.random((2 * n, n)) < (0.02 if sparse else 0.7))
    G = np.vstack([G, G[:2], G[2] + G[3], -G[1]])
    x = rng.integers(1, 4, n)
    tight = rng.random(len(G)) < 0.3
    expected = n - (np.linalg.matrix_rank(G[tight]) if tight.any() else 0)
    rows = 2.0 ** rng.integers(-27, 27, len(G))
    units = 2.0 ** rng.integers(-27, 27, n)
    constraint = pmp.Polyhedron(sp.csr_array(rows[:, None] * G / units), rows * (G @ x + ~tight))
    assert constraint.face_dim(x * units) == expected


@given(seeds)
def test_a_cone_from_rays_holds_what_nnls_reaches(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    R = rng.integers(-1, 3, (n, rng.integers(1, 9))).astype(float)
    R = np.column_stack([R, -R[:, : rng.integers(2)]])
    units = 10.0 ** rng.integers(-6, 6, n)
    cone = pmp.PolyhedralCone.from_rays(units[:, None] * R)
    point = rng.standard_normal(n)
    assert all(cone.contains(units * ray) for ray in R.T)
    nearest = pmp.project(units * point, cone, units**-2) / units
    np.testing.assert_allclose(nearest, R @ nnls(R, point)[0], atol=1e-8)


@given(
    seeds, st.sampled_from([(1, "free"), (2, "free"), (2, "periodic"), (3, "free"), (1, "zero")])
)
def test_the_rank_on_a_face_is_that_of_the_structure_there(seed, stencil):
    rng = np.random.default_rng(seed)
    constraint = [
        pmp.Nonnegative(),
        pmp.Increasing(),
        pmp.Convex(),
        pmp.Nonnegative() & pmp.Concave(),
    ][seed % 4]
    region = constraint._region((9,))
    L = pmp.difference(9, *stencil)
    active = region.active(pmp.project(rng.standard_normal(9) + rng.integers(3), constraint))
    face = null_space(region.normals.toarray()[active]) if active.any() else np.eye(9)
    expected = np.linalg.matrix_rank(L @ face, tol=1e-9) if face.size else 0
    assert Faces(region, Structure(L).null).rank(active) == expected


@pytest.mark.parametrize(
    ("constraint", "mu", "cone", "orthant"),
    [
        (pmp.Nonnegative() & pmp.Increasing(), 0, True, True),
        (pmp.Nonnegative() & pmp.Decreasing(), 1, False, True),
        (pmp.Increasing() & pmp.Concave(), 3, True, True),
        (pmp.Box(2, np.inf) & pmp.Increasing(), 2, True, True),
        (pmp.Nonnegative() & pmp.Halfspace(-np.ones(4), 1), 0, True, None),
        (pmp.Nonnegative() & pmp.Halfspace(np.ones(4), 1), 0, False, False),
        (pmp.Nonnegative() & pmp.Convex(), 0, True, False),
        (pmp.Simplex(), 0.25, False, False),
        (pmp.Ball(), 0, False, False),
    ],
)
def test_cones_and_orthants_are_recognised(constraint, mu, cone, orthant):
    region = constraint._region((4,))
    assert is_cone(region, np.full(4, float(mu))) == cone
    assert orthant is None or (as_orthant(region) is not None) == orthant


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pmp.Box(1, 0), "`lower` is 1.0 and `upper` is 0.0"),
        (lambda: pmp.Box(np.nan, 1), "`lower` must not be NaN"),
        (lambda: pmp.Box(0, 1) & pmp.Box(2, 3), "empty"),
        (lambda: pmp.Halfspace([1, 1, 1], -1) & pmp.Nonnegative(), "empty"),
        (lambda: pmp.Polyhedron([[1, 1, 0], [-1, -1, 0]], [0, -1]), "empty"),
        (lambda: pmp.Ball(5) & pmp.Simplex(), "empty"),
        (lambda: pmp.ConvexSet(lambda x: [cp.norm(x) <= 1, x >= 1]), "empty"),
        (lambda: pmp.ConvexSet(lambda x: [cp.norm(x) >= 1]), "not convex"),
        (lambda: pmp.ConvexSet(lambda x: [x <= np.ones(5)]), r"fails on .* shape \(3,\)"),
        (lambda: pmp.Halfspace([1, 1], 0), r"2 dimensions, but x has shape \(3,\)"),
        (lambda: pmp.Polyhedron(np.eye(3), [1, 2]), "`h` has shape"),
        (lambda: pmp.Convex([0, 1]), "`grid` has 2 positions"),
        (lambda: pmp.Convex([0, 1, 1]), "strictly increasing"),
        (lambda: pmp.Increasing(axis=1), "`axis` is 1"),
        (lambda: pmp.Ball(radius=0), "`radius` must be positive"),
        (
            lambda: pmp.PolyhedralCone.from_rays(np.random.default_rng(0).random((20, 60))),
            "limit is 200,000",
        ),
    ],
)
def test_a_bad_set_is_refused_before_sampling(make, message):
    with pytest.raises(ValueError, match=message):
        pmp.ProjectedGaussian.dist(constraint=make(), shape=3)


def test_a_point_outside_has_no_face():
    with pytest.raises(ValueError, match="not in Nonnegative"):
        pmp.Nonnegative().face_dim([-1e-300])
