"""The external libraries are set up once, however the rows' weights change."""

import cvxpy as cp
import numpy as np
import osqp
import pymc as pm
import pytest
import scipy.sparse as sp

import pymc_projected as pmp
from pymc_projected.gibbs.projection import feasible_point
from pymc_projected.solvers.active_set.solver import ActiveSetSolver
from pymc_projected.solvers.base import Inputs, Problem
from pymc_projected.solvers.choose import SOLVERS
from pymc_projected.solvers.external.polish import PolishedSolver
from tests.models import run

N = 20
SETS = {
    "increasing": pmp.Nonnegative() & pmp.Increasing(),
    "ball": pmp.Nonnegative() & pmp.Ball(0, 2),
}


@pytest.fixture
def set_ups(monkeypatch):
    """Return a list that grows at each set-up of OSQP and each new problem of CVXPY."""
    seen = []
    setup = osqp.OSQP.setup
    solve = cp.Problem.solve

    def counted_setup(self, *args, **kwargs):
        seen.append(self)
        return setup(self, *args, **kwargs)

    def counted_solve(self, *args, **kwargs):
        # CVXPY compiles a problem only once if its parameters follow the DPP rules.
        assert self.is_dpp()
        if not any(self is other for other in seen):
            seen.append(self)
        return solve(self, *args, **kwargs)

    monkeypatch.setattr(osqp.OSQP, "setup", counted_setup)
    monkeypatch.setattr(cp.Problem, "solve", counted_solve)
    return seen


@pytest.mark.parametrize("prior_weight", [1, 1e-3])
@pytest.mark.parametrize(
    ("name", "region", "decades", "most_set_ups"),
    [
        ("osqp", "increasing", 3, 1),
        ("cvxpy", "increasing", 3, 1),
        ("cvxpy", "ball", 1, 1),
        ("cvxpy", "ball", 3, 6),
    ],
)
def test_one_set_up_serves_unless_a_curved_set_needs_another(
    name, region, decades, most_set_ups, prior_weight, set_ups, monkeypatch
):
    monkeypatch.setattr(PolishedSolver, "_can_pivot", False)
    rng = np.random.default_rng(0)
    A = pmp.gaussian_blur(N, 1.5).tocsr()
    matrices = (A, sp.eye_array(N, format="csr"))
    problem = Problem(matrices, SETS[region]._region((N,)), ((N,),), 1, rng.uniform(5, 50, N))
    state = problem.state(feasible_point(problem.region, np.zeros(N)), np.zeros(2 * N))
    set_ups.clear()
    solver = SOLVERS[name](problem, 0.01, None)
    for _ in range(6):
        roots = np.sqrt(problem.typical_weights * 10 ** rng.uniform(-decades, decades, N))
        targets = np.r_[roots * (A @ np.linspace(-0.5, 1.5, N)), np.zeros(N)]
        weights = np.array([1, prior_weight]) * rng.uniform(0.5, 2, 2)
        inputs = Inputs(weights, targets, rng.standard_normal(2 * N))
        exact = ActiveSetSolver(problem.reweighted(roots), 0.01, None).solve(inputs, state)
        state, _, error = solver.reweighted(roots).solve(inputs, state)
        assert error <= 0.01
        np.testing.assert_allclose(state.x, exact.state.x, atol=1e-4 if region == "ball" else 1e-8)
    assert 1 <= len(set_ups) <= most_set_ups


@pytest.mark.parametrize("likelihood", ["poisson", "student"])
@pytest.mark.parametrize("solver", ["osqp", "cvxpy"])
def test_a_longer_chain_needs_no_more_set_ups(solver, likelihood, set_ups):
    data = np.random.default_rng(0).poisson(np.linspace(1, 9, N))
    with pm.Model():
        x = pmp.ProjectedGaussian("x", sigma=5, constraint=SETS["increasing"], shape=N)
        if likelihood == "poisson":
            pm.Poisson("y", x, observed=data)
        else:
            pm.StudentT("y", nu=4, mu=x, sigma=2, observed=data)
        counts = []
        for draws in (2, 6):
            set_ups.clear()
            assert run(draws=draws, solver=solver)["converged"].all()
            counts.append(len(set_ups))
    assert 0 < counts[1] <= counts[0]
