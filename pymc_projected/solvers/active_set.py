"""Exact pivoting from the last draw's face, for small and dense problems."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from pymc_projected.checks import Array
from pymc_projected.constraints.cones import as_orthant
from pymc_projected.constraints.curved import Sphere
from pymc_projected.constraints.region import Region
from pymc_projected.operators.algebra import is_explicit, stored_entries, to_dense, to_sparse
from pymc_projected.solvers import chain, dense, snap
from pymc_projected.solvers.base import (
    Problem,
    Schedule,
    Solution,
    Solutions,
    Solver,
    State,
    Stretch,
)
from pymc_projected.solvers.stretch import solve as solve_stretch

MAX_SIZE = 6000
MAX_ROWS = 4000
MAX_ORTHANT = 1500
_TINY = 40


class ActiveSetSolver(Solver):
    """Pivots on segments for a sequence, in the primal for a box or an orthant, else in the dual.

    A draw depends only on its inputs and the previous x, so a resumed chain repeats exactly.
    """

    name = "active_set"
    stateless = True

    def __init__(self, problem: Problem, tol: float, max_iter: int | None) -> None:
        super().__init__(problem, tol, max_iter)
        region, matrices = problem.region, [to_sparse(matrix) for matrix in problem.matrices]
        if region.curves:
            # The ball's multiplier is the weight of one more term.
            matrices.append(sp.eye_array(region.size, format="csr")[region.curves[0][0]])
        grams = [_gram(matrix) for matrix in matrices]
        diagonals = np.array([gram.diagonal() for gram in grams])
        flat = replace(region, curves=()) if region.curves else region
        n, p = region.size, len(flat.rows.d)
        self._kernel: Any
        extra: tuple[Any, ...]
        if width := chain.bandwidth(problem):
            self._kernel, shapes, extra = (
                chain.solve,
                [(n, width)] * 2,
                (chain.edge_limits(region),),
            )
            stacked = np.array([chain.bands_of(gram, width) for gram in grams])
        elif coordinates := primal_coordinates(flat):
            self._kernel, shapes, extra = dense.primal, [(n, n)] * 2, tuple(coordinates)
            stacked = np.array([to_dense(gram) for gram in grams])
            stacked = extra[0].T @ stacked @ extra[0] if len(extra[0]) else stacked
        else:
            self._kernel, shapes, extra = dense.dual, [(n, n), (n, n), (p, n), (p, p), (p, p)], ()
            stacked = np.array([to_dense(gram) for gram in grams])
        stack = sp.vstack(matrices, format="csr").sorted_indices()
        edges = np.cumsum([0] + [matrix.shape[0] for matrix in matrices]).astype(np.uint64)
        terms = (
            stack.indptr.astype(np.uint64),
            stack.indices.astype(np.uint32),
            stack.data,
            edges,
            stacked,
        )
        self._fixed = (terms, snap.pack(flat), diagonals, tuple(map(np.empty, shapes)), *extra)
        self.takes_stretches = n <= _TINY and len(stack.data) <= _TINY**2 and not region.curves
        self._limit = max_iter or 100 + 20 * (n + p)

    @staticmethod
    def objection(problem: Problem) -> str | None:
        region = problem.region
        if len(region.curves) > 1 or not all(isinstance(c, Sphere) for _, c in region.curves):
            return "it handles no curved set but a single Ball"
        if chain.bandwidth(problem):
            return None
        if problem.size > MAX_SIZE:
            return f"it is dense, and x has {problem.size:,} components (the limit is {MAX_SIZE:,})"
        if any(not is_explicit(m) and stored_entries(m) > MAX_SIZE**2 for m in problem.matrices):
            return "it needs the entries of A, which is a large operator"
        rows = len(region.rows.d)
        if rows > MAX_ROWS and (region.penalties or len(region.h)):
            return f"it is dense, and the set has {rows:,} rows (the limit is {MAX_ROWS:,})"
        return None

    def draw(self, schedule: Schedule, index: int, previous: State) -> Solution:
        weights = schedule.weights(index, previous)
        solve = self._solve_in_ball if self.problem.region.curves else self._solve
        state, pivots, error = solve((weights, schedule.targets, schedule.noise(index)), previous.x)
        if not error < np.inf:
            state = self.problem.salvage(state.x, previous, schedule.targets)
        return Solution(state, weights, pivots, error if error < np.inf else np.inf)

    def describe(self, x: Array, targets: Array) -> State:
        if self.problem.region.curves:
            return self.problem.state(x, targets)
        count = len(self.problem.matrices) + len(self.problem.region.penalties)
        terms, rows = self._fixed[:2]
        misfits = dense.misfits(terms, (np.ones(count), targets, targets), rows, x)
        tight = np.zeros(len(self.problem.region.rows.d), np.bool_)
        active, _ = snap.snap(rows, x.copy(), tight, np.zeros(len(x)))
        return State(x, active, misfits)

    def draw_stretch(self, stretch: Stretch, targets: Array, previous: State) -> Solutions:
        arguments = tuple(stretch), targets, tuple(previous), self._limit, float(self.tol)
        return Solutions(*solve_stretch(self._fixed, *arguments))

    def _solve(self, draw: tuple[Array, Array, Array], start: Array) -> tuple[State, int, float]:
        x = start.copy()
        active, misfits, pivots, error = self._kernel(*self._fixed, draw, x, self._limit)
        return State(x, active, misfits), pivots, error

    def _solve_in_ball(
        self, draw: tuple[Array, Array, Array], start: Array
    ) -> tuple[State, int, float]:
        """Find the pull towards the centre at which the polyhedral solution meets the sphere."""
        part, sphere = self.problem.region.curves[0]
        assert isinstance(sphere, Sphere)
        place = len(self.problem.matrices)
        weights = np.insert(draw[0], place, 0)
        padded = weights, np.append(draw[1], sphere.center), np.append(draw[2], 0 * sphere.center)
        tries: list[tuple[State, int, float]] = []

        def excess(pull: float) -> float:
            weights[place] = pull
            tries.append(self._solve(padded, start))
            # Nearly linear in the pull, as in a trust-region step.
            return 1 - 1 / max(1 + sphere.excess(tries[-1][0].x[part]), 1e-300)

        if excess(0) > 1e-14:
            pull = (draw[0][:place] @ self.problem.diagonals)[part].mean()
            while (outside := excess(pull) > 0) and len(tries) < 40:
                pull *= 16
            if not outside:
                excess(brentq(excess, 0, pull, xtol=1e-300, rtol=1e-14, disp=False))
        state, _, error = tries[-1]
        state = self.problem.state(state.x, draw[1])
        return state, sum(t[1] for t in tries), error if sphere.holds(state.x[part]) else np.inf


def primal_coordinates(region: Region) -> tuple[Array, Any] | None:
    """The basis and rows of an orthant (empty for a box), or None if only the dual will do."""
    if region.is_box and not region.penalties:
        return np.zeros((0, 0)), np.zeros(0, np.int64)
    return as_orthant(region) if region.size <= MAX_ORTHANT else None


def _gram(matrix: sp.csr_array) -> Any:
    if matrix.nnz > 0.03 * matrix.shape[0] * matrix.shape[1]:
        matrix = matrix.toarray()
    return matrix.T @ matrix
