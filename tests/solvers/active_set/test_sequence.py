"""The kernel for sequences, against the general dual method on problems of every conditioning."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_projected as pmp
from pymc_projected.gibbs.batch import Batch
from pymc_projected.gibbs.minimise.choose import minimiser_of
from pymc_projected.solvers.active_set import sequence
from pymc_projected.solvers.active_set import solver as active_set
from pymc_projected.solvers.active_set.solver import ActiveSetSolver
from pymc_projected.solvers.base import Problem

SETS = [
    pmp.Unconstrained(),
    pmp.Nonnegative(),
    pmp.Box(0, 0.5),
    pmp.Increasing(),
    pmp.Decreasing() & pmp.Box(-1, 0.2),
]


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from(SETS), st.sampled_from([0, 0.1, 10, 1000]))
def test_it_agrees_with_the_dense_kernels(seed, constraint, strength):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 60))
    unit = 10.0 ** rng.integers(-1, 2)
    region = constraint._region((n,))
    if strength or region.is_box:
        region = replace(region, penalties=(pmp.difference(n),))
    A = pmp.gaussian_blur(n, rng.uniform(0.1, 4)).tocsr()
    problem = Problem((A, sp.eye_array(n, format="csr")), region, ((n,),))
    targets = np.r_[unit * A @ np.sin(np.arange(n) / 5).round(), np.zeros(n)]
    weights = np.array([10.0 ** rng.integers(5), 1, strength or 1])[: 2 + len(region.penalties)]
    batch = Batch(targets, weights, 3, rng.standard_normal((3, 2 * n)).__getitem__)
    solver = ActiveSetSolver(problem, 0.01, None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(active_set, "bandwidth", lambda problem: None)
        general = ActiveSetSolver(problem, 0.01, None)
    assert isinstance(solver.workspace, sequence.Segments)
    state = problem.state(np.zeros(n), targets)
    for index in range(3):
        expected = batch.minimise(minimiser_of(general), index, state)
        found = batch.minimise(minimiser_of(solver), index, state)
        state = found.state
        assert found.error < 1e-8
        np.testing.assert_allclose(state.x, expected.state.x, atol=1e-8)
        np.testing.assert_array_equal(state.active, expected.state.active)
