"""The kernel that pivots on a working set, against nnls and Clarabel."""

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
from pymc_projected.solvers.active_set import solver as active_set
from pymc_projected.solvers.active_set.solver import ActiveSetSolver
from pymc_projected.solvers.active_set.working import WorkingSet
from pymc_projected.solvers.base import Problem
from tests.models import run
from tests.reference import exact_draw

N = 180


def third_draw(constraint, A, weights, rng):
    region = constraint._region((N // 3, 3))
    problem = Problem((A, sp.eye_array(N, format="csr")), region, ((N,),))
    targets = np.r_[A[:, :: N // 4].mean(axis=1), np.zeros(N)]
    batch = Batch(targets, weights, 3, rng.standard_normal((3, len(targets))).__getitem__)
    solver = ActiveSetSolver(problem, 0.01, None)
    assert isinstance(solver.workspace, WorkingSet)
    state = problem.state(feasible_point(region, np.zeros(N)), targets)
    for index in range(3):
        state, _, error, _ = batch.minimise(minimiser_of(solver), index, state)
        assert error < 1e-3 and region.contains(state.x)
    return state.x, problem, batch


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(0, 12), st.floats(1, 20))
def test_it_agrees_with_nnls_however_badly_conditioned(seed, decades, width):
    rng = np.random.default_rng(seed)
    weights = np.array([10.0**decades, 1])
    A = np.exp(-(((np.linspace(0, N, 60)[:, None] - np.arange(N)) / width) ** 2))
    x, problem, batch = third_draw(pmp.Nonnegative(), A, weights, rng)
    roots = np.repeat(np.sqrt(weights), problem.heights)
    M = roots[:, None] * np.vstack([A, np.eye(N)])
    y = roots * batch.targets + batch.noise(2)
    assert np.linalg.norm(M @ (x - nnls(M, y, maxiter=10**5)[0])) < 1e-2


SETS = [
    pmp.Simplex(axis=(0, 1)),
    pmp.Simplex([1, 0.01, 30], axis=0),
    pmp.Simplex(axis=1),
    pmp.Box(-0.1, 0.2),
]


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(SETS), st.integers(-1, 4))
def test_it_agrees_with_clarabel_on_simplices_and_boxes(seed, constraint, decades):
    rng = np.random.default_rng(seed)
    weights = np.array([10.0**decades, 1])
    x, problem, batch = third_draw(constraint, rng.standard_normal((30, N)), weights, rng)
    np.testing.assert_allclose(x, exact_draw(problem, batch, 2, weights), atol=1e-4)


def wide(size, sigma, **options):
    A = np.random.default_rng(0).standard_normal((20, size))
    with pm.Model():
        x = pmp.ProjectedGaussian("x", sigma=sigma, constraint=pmp.Simplex(), shape=size)
        pm.Normal("b", pmp.forward(A, x), 0.1, observed=A[:, :3].mean(axis=1))
        return run(draws=4, **options)


def test_a_wide_simplex_needs_no_gram_matrix(monkeypatch):
    ours = wide(1200, 1.0)
    monkeypatch.setattr(active_set, "_WIDE_FROM", 2000)
    np.testing.assert_allclose(ours["x"], wide(1200, 1.0)["x"], atol=1e-10)


@pytest.mark.slow
def test_a_wide_simplex_with_many_free_components_goes_to_another_method():
    draws = wide(7000, 1e-4)
    assert draws["converged"].all() and draws["face_dim"].min() > 3000
    np.testing.assert_allclose(draws["x"].sum(axis=1), 1)
