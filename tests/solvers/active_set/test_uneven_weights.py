"""Data of very uneven precision, at an offset and in any units, against exact arithmetic."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

import pymc_projected as pmp
from pymc_projected.gibbs.batch import Batch
from pymc_projected.gibbs.minimise.choose import make_minimiser
from pymc_projected.gibbs.projection import feasible_point
from pymc_projected.solvers.active_set import qr_fallback
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.choose import Options
from tests.solvers.active_set.decimal_reference import in_ball, in_polyhedron

# The kernel for convex sequences takes no fewer points than this.
N = 16
DRAWS = 4
TOL = 0.01
T = np.linspace(0, 1, N)
G = np.random.default_rng(0).standard_normal((N, N))
# Each set, given the least and greatest value of x, and the truth as a fraction of that range.
SETS = {
    "convex": (lambda low, high: pmp.Convex(), 4 * (T - 0.5) ** 2),
    "concave": (
        lambda low, high: pmp.Concave() & pmp.Increasing() & pmp.Box(low, high),
        1 - np.exp(-4 * T),
    ),
    "increasing": (lambda low, high: pmp.Increasing(), np.round(2 * T) / 2),
    "bounded increasing": (lambda low, high: pmp.Increasing() & pmp.Box(low, high), T),
    "total variation": (lambda low, high: pmp.Unconstrained(), np.round(2 * T) % 2),
    "simplex": (lambda low, high: pmp.Simplex(N * (low + high) / 2), T.round()),
    "polyhedron": (lambda low, high: pmp.Polyhedron(G, G @ (low + (high - low) * T)), T),
    "ball": (lambda low, high: pmp.Ball(low, (high - low) * np.linalg.norm(T)), T),
}
# The ratio of the weights, the offset, the unit, and the share of its neighbour in each datum.
CASES = [(1e6, 1e5, 1, 0), (1e12, 300, 1e-6, 0), (1e12, 0, 1, 0.3), (1e16, 300, 1e6, 0.3)]


@cache
def make(name, ratio, offset, unit, blur):
    rng = np.random.default_rng(1)
    constraint, shape = SETS[name]
    region = constraint(offset * unit, (offset + 1) * unit)._region((N,))
    weights = [1, 0.01 / unit**2]
    if name == "total variation":
        region = replace(region, penalties=(pmp.difference(N),))
        weights.append(5 / unit)
    sd = np.full(N, 0.3 * unit)
    sd[[0, 4, 8, -1]] /= np.sqrt(ratio)
    A = sp.csr_array(((1 - blur) * np.eye(N) + blur * np.eye(N, k=1)) / sd[:, None])
    truth = (offset + shape) * unit
    targets = np.r_[A @ truth + rng.standard_normal(N), np.full(N, offset * unit)]
    problem = Problem((A, sp.eye_array(N, format="csr")), region, ((N,),))
    batch = Batch(
        targets, np.array(weights), DRAWS, rng.standard_normal((DRAWS, 2 * N)).__getitem__
    )
    exact = (in_ball if region.curves else in_polyhedron)(problem, batch, DRAWS)
    return problem, batch, truth, exact


def errors(solver, name, case):
    """The true and the reported error of each draw."""
    problem, batch, truth, exact = make(name, *case)
    method = make_minimiser(problem, Options(solver, TOL))
    state = problem.state(feasible_point(problem.region, truth), batch.targets)
    spread = np.linalg.norm(exact.std(axis=0))
    rows = []
    for index in range(DRAWS):
        solution = batch.minimise(method, index, state)
        state = solution.state
        assert problem.region.contains(state.x)
        rows.append((np.linalg.norm(state.x - exact[index]) / spread, solution.error))
    return np.transpose(rows)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("solver", ["active_set", "osqp"])
def test_every_draw_is_right_and_converged(solver, name, case):
    solver = "cvxpy" if (solver, name) == ("osqp", "ball") else solver
    true, reported = errors(solver, name, case)
    assert true.max() <= TOL
    assert reported.max() <= TOL


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("solver", ["active_set", "osqp"])
def test_a_problem_too_large_for_qr_calls_no_wrong_draw_converged(solver, name, case, monkeypatch):
    monkeypatch.setattr(qr_fallback, "MAX_ENTRIES", 0)
    solver = "cvxpy" if (solver, name) == ("osqp", "ball") else solver
    true, reported = errors(solver, name, case)
    assert (true[reported <= TOL] <= TOL).all()


@pytest.mark.parametrize("case", CASES[:2])
@pytest.mark.parametrize("name", ["convex", "concave", "increasing", "total variation"])
def test_a_sequence_with_weights_up_to_1e12_apart_needs_no_qr(name, case, monkeypatch):
    monkeypatch.setattr(qr_fallback, "MAX_ENTRIES", 0)
    true, reported = errors("active_set", name, case)
    assert max(true.max(), reported.max()) <= TOL
