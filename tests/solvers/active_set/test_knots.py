"""The kernel for convex and concave sequences, against SciPy's nnls."""

import numpy as np
import pymc as pm
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

import pymc_projected as pmp
from pymc_projected.gibbs.batch import Batch
from pymc_projected.gibbs.minimise.choose import minimiser_of
from pymc_projected.gibbs.projection import feasible_point
from pymc_projected.solvers.active_set import qr_fallback
from pymc_projected.solvers.active_set.knots import Knots
from pymc_projected.solvers.active_set.solver import ActiveSetSolver
from pymc_projected.solvers.base import Inputs, Problem
from tests.models import run

SLOPES = [pmp.Unconstrained(), pmp.Increasing(), pmp.Decreasing()]
BOUNDS = [pmp.Unconstrained(), pmp.Nonnegative(), pmp.Box(-np.inf, 0.3), pmp.Box(-0.2, 0.5)]


def by_least_distance(problem, batch, index):
    """Return a draw by the least-distance method of Lawson and Hanson, which calls nnls.

    Clarabel is too inaccurate on these degenerate faces.
    """
    roots = np.repeat(np.sqrt(batch.weights), problem.heights)
    Q, R = np.linalg.qr(roots[:, None] * sp.vstack(problem.matrices).toarray())
    gaussian = np.linalg.solve(R, (roots * batch.targets + batch.noise(index)) @ Q)
    rows = problem.region.rows
    normals = -np.linalg.solve(R.T, rows.C.toarray().T)
    unit = np.linalg.norm(R @ gaussian)
    system = np.vstack([normals, (rows.C @ gaussian - rows.d) / unit])
    target = np.eye(len(system))[-1]
    residual = system @ nnls(system, target, maxiter=10**5)[0] - target
    return gaussian - unit * np.linalg.solve(R, residual[:-1] / residual[-1])


@settings(max_examples=80)
@given(
    st.integers(0, 10**6),
    st.sampled_from([pmp.Convex, pmp.Concave]),
    st.sampled_from(SLOPES),
    st.sampled_from(BOUNDS),
)
def test_it_agrees_with_nnls(seed, bend, slope, bounds):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(30, 90))
    grid = np.cumsum(rng.uniform(0.2, 1, n)) if seed % 2 else None
    region = (bend(grid) & slope & bounds)._region((n,))
    A = sp.diags_array([rng.uniform(0, 1, n), np.full(n - 1, 0.3)], offsets=[0, 1], format="csr")
    problem = Problem((A, pmp.difference(n)), region, ((n,),))
    truth = np.polyval(rng.standard_normal(3), np.linspace(-1, 1, n))
    targets = np.r_[A @ truth, np.zeros(n - 1)]
    weights = 10.0 ** rng.integers(0, 4, 2)
    batch = Batch(targets, weights, 3, rng.standard_normal((3, 2 * n - 1)).__getitem__)
    solver = ActiveSetSolver(problem, 0.01, None)
    state = problem.state(feasible_point(region, np.zeros(n)), targets)
    for index in range(3):
        state, _, error, _ = batch.minimise(minimiser_of(solver), index, state)
        assert error < 1e-6 and region.contains(state.x)
        np.testing.assert_array_equal(state.active, region.active(state.x))
    np.testing.assert_allclose(state.x, by_least_distance(problem, batch, 2), atol=1e-6)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_long_curve_has_few_knots_in_any_units(unit):
    t = np.linspace(0, 1, 3000)
    b = 1 - np.exp(-5 * t) + np.random.default_rng(0).normal(0, 0.1, len(t))
    shape = pmp.Increasing() & pmp.Concave()
    with pm.Model():
        x = pmp.ProjectedGaussian("x", sigma=10 * unit, constraint=shape, shape=len(t))
        pm.Normal("b", x, 0.1 * unit, observed=b * unit)
        draws = run(draws=20)
    problem = Problem((sp.eye_array(len(t), format="csr"),), shape._region(t.shape), (t.shape,))
    assert isinstance(ActiveSetSolver(problem, 0.01, None).workspace, Knots)
    assert draws["converged"].all() and 5 < draws["face_dim"].mean() < 30
    assert abs(draws["x"].mean(axis=0) / unit - 1 + np.exp(-5 * t))[100:].max() < 0.03


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("level", [-3, -0.5, -0.1, 0])
def test_a_stretch_on_the_bound_needs_few_pivots_and_no_qr(level, sign, monkeypatch):
    monkeypatch.setattr(qr_fallback, "MAX_ENTRIES", 0)
    n = 200
    rng = np.random.default_rng(0)
    convex = pmp.Convex() & pmp.Nonnegative()
    concave = pmp.Concave() & pmp.Box(-np.inf, 0)
    region = (convex if sign > 0 else concave)._region((n,))
    problem = Problem((sp.eye_array(n, format="csr"),), region, ((n,),))
    # Every convex nonnegative sequence is a nonnegative sum of these hinges.
    offsets = np.subtract.outer(np.arange(n), np.arange(n)) / n
    hinges = sign * np.maximum(np.hstack([offsets, -offsets]), 0)
    targets = np.full(n, sign * float(level))
    solver = ActiveSetSolver(problem, 0.01, None)
    state = problem.state(np.zeros(n), targets)
    for _ in range(20):
        noise = rng.standard_normal(n)
        state, pivots, error = solver.solve(Inputs(np.ones(1), targets, noise), state)
        assert error < 1e-6 and pivots < n
        np.testing.assert_allclose(state.x, hinges @ nnls(hinges, targets + noise)[0], atol=1e-8)
