"""Every solver against Clarabel and nnls, on every kind of problem that it accepts."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls

import pymc_projected as pmp
from pymc_projected.constraints.faces import Faces
from pymc_projected.gibbs.batch import Batch
from pymc_projected.gibbs.minimise.choose import make_minimiser
from pymc_projected.gibbs.projection import feasible_point
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.choose import SOLVERS, Options
from tests.reference import dense, exact_draw

N = 36
_rng = np.random.default_rng(0)
_G = _rng.standard_normal((50, N))
CASES = {
    "free": (pmp.Unconstrained(), None, (N,)),
    "nonnegative": (pmp.Nonnegative(), None, (N,)),
    "box": (
        pmp.Box(np.r_[0.3, np.full(N - 1, -0.1)], np.r_[0.3, np.inf, np.full(N - 2, 0.7)]),
        None,
        (N,),
    ),
    "increasing": (pmp.Nonnegative() & pmp.Increasing(), None, (N,)),
    "bounded increasing": (pmp.Box(0, 0.3) & pmp.Increasing(), None, (N,)),
    "concave": (pmp.Increasing() & pmp.Concave(np.cumsum(_rng.uniform(0.1, 1, N))), None, (N,)),
    "doubly monotone": (pmp.Increasing(0) & pmp.Decreasing(1), None, (6, 6)),
    "simplex": (pmp.Simplex(3), None, (N,)),
    "redundant cone": (pmp.PolyhedralCone(np.vstack([_G, _G[:9] + _G[9:18], -_G[:2]])), None, (N,)),
    "ball": (pmp.Ball(0.1, 1.5) & pmp.Nonnegative(), None, (N,)),
    "l1": (pmp.Unconstrained(), pmp.L1(1), (N,)),
    "l1 in a box": (pmp.Box(-0.2, 0.6), pmp.L1(1), (N,)),
    "l1 on a cone": (pmp.Increasing(), pmp.L1(1), (N,)),
    "tv": (pmp.Unconstrained(), pmp.TotalVariation(1), (N,)),
    "tv in a box": (pmp.Box(0, 0.8), pmp.TotalVariation(1), (N,)),
    "tv in an uneven box": (pmp.Box(np.linspace(-0.5, 0.2, N), 2), pmp.TotalVariation(1), (N,)),
    "tv decreasing": (pmp.Decreasing() & pmp.Box(-1, 0.3), pmp.TotalVariation(1), (N,)),
    "tv image": (pmp.Nonnegative(), pmp.TotalVariation(1), (6, 6)),
    "tv on a simplex": (pmp.Simplex(8, axis=(0, 1)), pmp.TotalVariation(1), (6, 6)),
}


def make(case, draws=20):
    constraint, penalty, shape = CASES[case]
    region = constraint._region(shape)
    if penalty:
        region = replace(region, penalties=(penalty._matrix(shape),))
    rng = np.random.default_rng(1)
    A = sp.random_array((50, N), density=0.3, format="csr", rng=rng)
    L = pmp.difference(N, boundary="zero")
    truth = np.repeat([-0.3, 0, 0.2, 1, 0, 0.6], 6)
    targets = np.concatenate([A @ truth, np.zeros(N + 1)])
    noise = rng.standard_normal((draws, len(targets)))
    weights = np.array([20.0, 3.0, 5.0][: 2 + bool(penalty)])
    return Problem((A, L), region, (shape,)), Batch(targets, weights, draws, noise.__getitem__)


def run(solver, batch):
    problem = solver.solver.problem
    state = problem.state(feasible_point(problem.region, np.zeros(N)), batch.targets)
    solutions = []
    for index in range(batch.count):
        solutions.append(batch.minimise(solver, index, state))
        state = solutions[-1].state
    return solutions


PAIRS = [
    (name, case)
    for name in SOLVERS
    for case in CASES
    if not SOLVERS[name].unsupported_reason(make(case)[0])
]


@pytest.mark.parametrize(("name", "case"), PAIRS + [("auto", case) for case in CASES])
def test_solution_and_face_agree_with_clarabel(name, case):
    problem, batch = make(case)
    region = problem.region
    tol = 1e-3 if problem.region.curves else 1e-7
    for index, solution in enumerate(run(make_minimiser(problem, Options(name, tol)), batch)):
        x, active, misfits = solution.state[:3]
        assert solution.error <= tol
        assert region.contains(x)
        np.testing.assert_array_equal(active, region.active(x))
        np.testing.assert_allclose(
            misfits, problem.state(x, batch.targets).misfits, rtol=1e-5, atol=1e-12
        )
        if index % 4:
            continue
        exact = exact_draw(problem, batch, index, batch.weights)
        np.testing.assert_allclose(x, exact, atol=3e-5)
        gaps = np.minimum(abs(exact - region.lower), abs(exact - region.upper))
        gaps = np.concatenate(
            [gaps, abs(region.h - region.G @ exact), *[abs(D @ exact) for D in region.penalties]]
        )
        assert active[gaps < 1e-9].all()
        assert not active[gaps > 1e-4].any()
        if not region.curves:
            rank = np.linalg.matrix_rank(dense(region.normals)[active]) if active.any() else 0
            assert Faces(region).dim(x, active) == N - rank


@pytest.mark.parametrize("name", SOLVERS)
def test_zeros_are_those_of_nnls(name):
    problem, batch = make("nonnegative")
    roots = np.repeat(np.sqrt(batch.weights), problem.heights)
    M = roots[:, None] * np.vstack([dense(matrix) for matrix in problem.matrices])
    for index, solution in enumerate(run(make_minimiser(problem, Options(name, 1e-8)), batch)):
        exact = nnls(M, roots * batch.targets + batch.noise(index))[0]
        np.testing.assert_array_equal(solution.state.x == 0, exact == 0)
        np.testing.assert_allclose(solution.state.x, exact, atol=1e-7)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solve_that_is_cut_short_is_feasible_and_says_so(name):
    problem, batch = make("nonnegative")
    solutions = run(make_minimiser(problem, Options(name, 1e-6, max_iter=1)), batch)
    assert all(problem.region.contains(solution.state.x) for solution in solutions)
    for index, solution in enumerate(solutions):
        if abs(solution.state.x - exact_draw(problem, batch, index, batch.weights)).max() > 1e-4:
            assert solution.error > 1e-6
    assert any(solution.error > 1e-6 for solution in solutions)


@pytest.mark.parametrize(
    ("name", "case"), [p for p in PAIRS if "increasing" in p[1] or p[1] == "concave"]
)
def test_ties_are_exactly_equal(name, case):
    problem, batch = make(case)
    steps = np.diff(
        [solution.state.x for solution in run(make_minimiser(problem, Options(name)), batch)]
    )
    assert (steps == 0).any()
    assert ((steps == 0) | (steps > 1e-9)).all()


@pytest.mark.parametrize(
    ("constraint", "penalty", "shape", "expected"),
    [
        (pmp.Nonnegative(), None, (100,), "active_set"),
        (pmp.Nonnegative(), None, (200,), "active_set"),
        (pmp.Nonnegative(), None, (201,), "coordinate"),
        (pmp.Increasing(0) & pmp.Increasing(1), None, (15, 15), "active_set"),
        (pmp.Increasing(0) & pmp.Increasing(1), None, (16, 16), "osqp"),
        (pmp.Nonnegative(), pmp.L1(1), (24, 24), "coordinate"),
        (pmp.Nonnegative(), pmp.TotalVariation(1), (24, 24), "fista"),
        (pmp.Nonnegative(), pmp.TotalVariation(1), (20_000,), "active_set"),
        (pmp.Increasing(0) & pmp.Increasing(1), None, (40, 50), "osqp"),
        (pmp.ConvexSet(lambda x: [x >= 0]), None, (3,), "cvxpy"),
    ],
)
def test_auto_chooses_as_documented(constraint, penalty, shape, expected):
    region = constraint._region(shape)
    if penalty:
        region = replace(region, penalties=(penalty._matrix(shape),))
    problem = Problem((sp.eye_array(region.size, format="csr"),), region, (shape,))
    assert Options().candidates(problem)[0].name == expected
