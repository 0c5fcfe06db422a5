"""The kernel for convex and concave sequences, against Clarabel and a QR solve."""

import numpy as np
import pymc as pm
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_projected as pmp
from pymc_projected.gibbs.batch import Batch
from pymc_projected.gibbs.minimise.choose import minimiser_of
from pymc_projected.gibbs.projection import feasible_point
from pymc_projected.solvers.active_set.knots import Knotted
from pymc_projected.solvers.active_set.solver import ActiveSetSolver
from pymc_projected.solvers.base import Problem
from tests.models import run
from tests.reference import exact_draw

SLOPES = [pmp.Unconstrained(), pmp.Increasing(), pmp.Decreasing()]
BOUNDS = [pmp.Unconstrained(), pmp.Nonnegative(), pmp.Box(-np.inf, 0.3), pmp.Box(-0.2, 0.5)]


@settings(max_examples=80)
@given(
    st.integers(0, 10**6),
    st.sampled_from([pmp.Convex, pmp.Concave]),
    st.sampled_from(SLOPES),
    st.sampled_from(BOUNDS),
)
def test_it_agrees_with_clarabel(seed, bend, slope, bounds):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(30, 90))
    grid = np.cumsum(rng.uniform(0.2, 1, n)) if seed % 2 else None
    region = (bend(grid) & slope & bounds)._region((n,))
    A = sp.diags_array([rng.uniform(0, 1, n), np.full(n - 1, 0.3)], offsets=[0, 1], format="csr")
    problem = Problem((A, pmp.difference(n)), region, ((n,),))
    truth = np.polyval(rng.standard_normal(3), np.linspace(-1, 1, n))
    targets, weights = np.r_[A @ truth, np.zeros(n - 1)], 10.0 ** rng.integers(0, 4, 2)
    batch = Batch(targets, weights, 3, rng.standard_normal((3, 2 * n - 1)).__getitem__)
    solver = ActiveSetSolver(problem, 0.01, None)
    state = problem.state(feasible_point(region, np.zeros(n)), targets)
    for index in range(3):
        state, _, error, _ = batch.minimise(minimiser_of(solver), index, state)
        assert error < 1e-6 and region.contains(state.x)
        np.testing.assert_array_equal(state.active, region.active(state.x))
    np.testing.assert_allclose(state.x, exact_draw(problem, batch, 2, weights), atol=1e-4)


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
    assert isinstance(ActiveSetSolver(problem, 0.01, None).workspace, Knotted)
    assert draws["converged"].all() and 5 < draws["face_dim"].mean() < 30
    assert abs(draws["x"].mean(axis=0) / unit - 1 + np.exp(-5 * t))[100:].max() < 0.03
