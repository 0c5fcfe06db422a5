"""The true error of a draw: its distance from an independent, converged solve."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import brentq, nnls
from scipy.sparse.linalg import LinearOperator, cg

import pymc_projected as pmp
from benchmarks.cases import Case


class Solve(NamedTuple):
    """``x`` should minimise ``½ xᵀ (lam AᵀA + delta LᵀL) x - pullᵀx``, plus any penalty.

    A balanced draw takes its emptiness from the draw ``earlier``.
    """

    lam: float
    delta: float
    right_side: np.ndarray
    x: np.ndarray
    earlier: np.ndarray | None = None


def right_side_of(case: Case, lam: float, delta: float, noise: np.ndarray) -> np.ndarray:
    """Return the right-hand side of the normal equations, from the stacked perturbations."""
    epsilon, eta = np.split(noise, [len(case.b)])
    return case.A.T @ (lam * case.b + np.sqrt(lam) * epsilon) + np.sqrt(delta) * (case.L.T @ eta)


def converged(case: Case, solve: Solve) -> np.ndarray:
    """Return the exact solution."""
    if solve.earlier is not None:
        return _balanced(case, solve)
    if case.tv or case.rows is not None or case.sums is not None:
        return _by_clarabel(case, solve)
    lam, delta, right_side, x, _ = solve
    if len(x) <= 200:
        A, L = (sp.csr_array(matrix).toarray() for matrix in (case.A, case.L))
        root = np.linalg.qr(np.vstack([np.sqrt(lam) * A, np.sqrt(delta) * L]), mode="r")
        return nnls(
            root, scipy.linalg.solve_triangular(root, right_side, trans="T"), maxiter=10**5
        )[0]

    def hessian(v: np.ndarray) -> np.ndarray:
        return lam * (case.A.T @ (case.A @ v)) + delta * (case.L.T @ (case.L @ v))

    # Pivot on the signs until the optimality conditions hold. The draw is only the first guess.
    smooth = case.lower < 0 and not case.l1
    signs = np.ones_like(x) if smooth else np.sign(x)
    for _ in range(200):
        free = signs != 0
        on_face = LinearOperator(
            (len(x),) * 2, lambda v, free=free: free * hessian(free * v), dtype=float
        )
        x, failed = cg(
            on_face, free * (right_side - case.l1 * signs), free * x, rtol=1e-12, maxiter=10**5
        )
        negative_gradient = right_side - hessian(x)
        last = signs.copy()
        signs[free & (x * signs < 0) & (not smooth)] = 0
        signs[~free & (negative_gradient > case.l1)] = 1
        signs[~free & (negative_gradient < -case.l1) & (case.lower < 0)] = -1
        if not failed and (signs == last).all():
            return x
    raise RuntimeError("The reference solve did not converge.")


def _balanced(case: Case, solve: Solve) -> np.ndarray:
    lam, delta, right_side, x, earlier = solve
    A = case.A
    Q = case.L.T @ case.L
    r = np.sqrt(lam * (A**2).sum(axis=0) + delta * Q.diagonal())
    near = (Q != 0) * 1.0
    unit = np.sqrt(r * np.maximum(np.sqrt(delta * Q.diagonal()), r / 10))
    e = np.exp(-2 * unit * (near @ earlier) / near.sum(axis=1))

    def imbalance(strength: float) -> float:
        nonlocal x
        x = converged(case, Solve(lam, delta, right_side - strength * r * e, x))
        return (e / r) @ (lam * (A.T @ (A @ x)) + delta * (Q @ x) - right_side)

    if imbalance(10) < 0:
        imbalance(brentq(imbalance, 0, 10, xtol=1e-3))
    return x


def constraints_of(case: Case, x: cp.Expression) -> list[cp.Constraint]:
    """Return the case's set, for CVXPY."""
    sums = [] if case.sums is None else [case.sums @ x == 1]
    return [x >= 0 if case.rows is None else case.rows @ x <= 0, *sums]


def _by_clarabel(case: Case, solve: Solve) -> np.ndarray:
    # The unknown is the change from the draw, which makes the relative tolerances tight.
    change = cp.Variable(len(solve.x))
    lam, delta, right_side, start, _ = solve
    A, L = (case.A, case.L)
    negative_gradient = right_side - lam * (A.T @ (A @ start)) - delta * (L.T @ (L @ start))
    x = start + change
    cost = (
        lam * cp.sum_squares(A @ change) + delta * cp.sum_squares(L @ change)
    ) / 2 - negative_gradient @ change
    if case.tv:
        cost += case.tv * cp.norm1(pmp.difference(case.shape) @ x)
    cp.Problem(cp.Minimize(cost), constraints_of(case, x)).solve(
        cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, direct_solve_method="faer", max_threads=1
    )
    return x.value


def true_errors(case: Case, solves: list[Solve], spread: float) -> np.ndarray:
    """Return each draw's distance from the exact solution, over the spread of the draws."""
    return np.array([np.linalg.norm(s.x - converged(case, s)) / spread for s in solves])
