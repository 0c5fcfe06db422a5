"""The samplers that one would write without this package."""

import time
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize, nnls
from scipy.sparse.linalg import svds
from scipy.special import kl_div

from benchmarks.accuracy import Solve, constraints_of, converged, right_side_of
from benchmarks.cases import Case, spectra

Method = Callable[[float, float, np.ndarray, np.ndarray], np.ndarray]
"""Maps lam, delta, the noise and the last draw to the next draw."""


def fista(case: Case, restart: bool) -> Callable[..., Iterator[np.ndarray]]:
    """Return a generator of FISTA's iterates, on CSR matrices with their transposes stored."""
    A = sp.csr_array(case.matrix)
    L = sp.csr_array(case.L)
    At = A.T.tocsr()
    Lt = L.T.tocsr()
    norm_A, norm_L = (
        svds(M, 1, tol=1e-3, return_singular_vectors=False, rng=0)[0] ** 2 for M in (A, L)
    )

    def iterates(
        lam: float, delta: float, right_side: np.ndarray, x: np.ndarray
    ) -> Iterator[np.ndarray]:
        step = 0.99 / (lam * norm_A + delta * norm_L)
        y = x
        t = 1.0
        while True:
            new = np.maximum(
                y - step * (lam * (At @ (A @ y)) + delta * (Lt @ (L @ y)) - right_side), case.lower
            )
            if restart and (y - new) @ (new - x) > 0:
                t = 1.0
            last = t
            t = (1 + np.sqrt(1 + 4 * t * t)) / 2
            x, y = new, new + (last - 1) / t * (new - x)
            yield x

    return iterates


def recipe(case: Case) -> Method:
    """Return the paper's method, which is 100 FISTA iterations from the last draw."""
    iterates = fista(case, restart=False)
    return lambda lam, delta, noise, x: next(
        islice(iterates(lam, delta, right_side_of(case, lam, delta, noise), x), 99, None)
    )


def nnls_loop(case: Case) -> Method:
    """Return a method that calls SciPy's ``nnls`` on the stacked system."""
    A = case.A
    L = case.L.toarray()

    def solve(lam: float, delta: float, noise: np.ndarray, x: np.ndarray) -> np.ndarray:
        y = noise + np.concatenate([np.sqrt(lam) * case.b, np.zeros(len(L))])
        return nnls(np.vstack([np.sqrt(lam) * A, np.sqrt(delta) * L]), y, maxiter=10**5)[0]

    return solve


def cvxpy_loop(case: Case, solver: str = cp.OSQP) -> Method:
    """Return a method that compiles a CVXPY problem once. OSQP has warm starts."""
    v = cp.Variable(case.A.shape[1])
    roots = cp.Parameter(2, nonneg=True)
    y = cp.Parameter(len(case.b) + case.L.shape[0])
    cost = cp.sum_squares(cp.hstack([roots[0] * (case.A @ v), roots[1] * (case.L @ v)]) - y)
    problem = cp.Problem(cp.Minimize(cost), constraints_of(case, v))

    def solve(lam: float, delta: float, noise: np.ndarray, x: np.ndarray) -> np.ndarray:
        roots.value = np.sqrt([lam, delta])
        y.value = noise + np.concatenate([np.sqrt(lam) * case.b, np.zeros(case.L.shape[0])])
        problem.solve(solver, warm_start=True)
        return v.value

    return solve


def clarabel_loop(case: Case) -> Method:
    """Return `cvxpy_loop` with Clarabel, which starts cold."""
    return cvxpy_loop(case, cp.CLARABEL)


def nnls_for_each_pixel(case: Case, draws: int) -> float:
    """Return the seconds for one fit of each pixel, with no sum, no prior and no perturbation."""
    A = spectra().T.copy()
    started = time.perf_counter()
    for _ in range(draws):
        for pixel in case.b.reshape(-1, len(A)):
            nnls(A, pixel)
    return (time.perf_counter() - started) / draws


def bootstrap(case: Case, draws: int) -> float:
    """Return the seconds for L-BFGS-B to refit resampled counts, from the fit to the real ones."""
    A = case.A
    rng = np.random.default_rng(0)
    unit = np.sqrt(case.b.sum())

    def fit(counts: np.ndarray, start: np.ndarray) -> np.ndarray:
        def deviance(z: np.ndarray) -> tuple[float, np.ndarray]:
            mean = A @ (unit * z) + 1e-12
            return kl_div(counts, mean).sum(), unit * (A.T @ (1 - counts / mean))

        return minimize(deviance, start, jac=True, method="L-BFGS-B", bounds=Bounds(0)).x

    best = fit(case.b, np.full(A.shape[1], unit / A.shape[1]))
    started = time.perf_counter()
    for _ in range(draws):
        fit(rng.poisson(A @ (unit * best)), best)
    return (time.perf_counter() - started) / draws


def gibbs(case: Case, method: Method, x: np.ndarray, draws: int) -> dict[str, Any]:
    """Run the sampler from x. The first draw, in which CVXPY compiles, is not timed."""
    rng = np.random.default_rng(0)
    solves = []
    started = 0.0
    for draw in range(draws + 1):
        started = time.perf_counter() if draw == 1 else started
        free = x if case.rows is None else case.rows @ x
        rank = np.count_nonzero(abs(free) > 1e-7 * abs(x).max())
        lam = case.lam or rng.gamma(
            1 + len(case.b) / 2, 1 / (case.beta + np.sum((case.A @ x - case.b) ** 2) / 2)
        )
        delta = case.delta or rng.gamma(
            1 + rank / 2, 1 / (case.beta + np.sum((case.L @ x) ** 2) / 2)
        )
        noise = rng.standard_normal(len(case.b) + case.L.shape[0])
        x = method(lam, delta, noise, x)
        solves.append((lam, delta, noise, x))
    seconds = (time.perf_counter() - started) / draws
    last = [
        Solve(lam, delta, right_side_of(case, lam, delta, noise), x)
        for lam, delta, noise, x in solves[-3:]
    ]
    return {"seconds": seconds, "delta": np.array([s[1] for s in solves]), "solves": last}


def restarted_fista(
    case: Case, solves: list[Solve], start: np.ndarray, distance: float
) -> dict[str, Any]:
    """Time restarted FISTA until it is within ``distance``. Knowing when to stop is free."""
    iterates = fista(case, restart=True)
    seconds = 0.0
    reached = []
    for solve in solves:
        exact = converged(case, solve)
        run = iterates(*solve[:3], start)
        while np.linalg.norm(start - exact) > distance:
            started = time.perf_counter()
            start = next(run)
            seconds += time.perf_counter() - started
        reached.append(solve._replace(x=start))
    return {"seconds": seconds / len(solves), "solves": reached[:3]}
