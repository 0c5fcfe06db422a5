"""OSQP (Stellato et al., 2020), set up once and updated in place, for large sparse polyhedra."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array
from pymc_projected.operators.algebra import to_sparse, total
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.external.library import Guess, Library, ScaledDraw, Scaling
from pymc_projected.solvers.external.polish import PolishedSolver

if TYPE_CHECKING:
    import osqp

# This is OSQP's own default. The next accuracy goes on from where a call has stopped.
_MAX_ITER = 4000
# By default OSQP adapts its step size by the clock, and a seed would not repeat its chain.
_ITERATIONS_PER_ADAPTATION = 50
# This is the step size rho with which OSQP starts by default.
_FIRST_STEP_SIZE = 0.1


class Osqp(Library):
    """OSQP's matrices have a fixed pattern, whose values follow the weights and the scaling.

    A penalty's row is split into a positive and a negative part, each with a linear cost.
    """

    accuracies = (1e-4, 1e-6, 1e-8, 1e-10)

    def __init__(self, problem: Problem, max_iter: int | None) -> None:
        super().__init__(problem, max_iter)
        self._is_penalty = problem.region.rows.kind >= 0
        # Ones cannot cancel, so this pattern holds the Hessian at any weights.
        patterns = [(to_sparse(matrix) != 0).astype(float) for matrix in problem.matrices]
        hessian = sp.triu(total([pattern.T @ pattern for pattern in patterns]))
        parts = 2 * self._is_penalty.sum()
        self._P = _for_osqp(sp.block_diag([hessian, sp.csc_array((parts, parts))]))
        self._A = _for_osqp(self._constraints(problem.region.rows.C))
        self._gram_values = np.zeros(0)
        self._scaling_version: int | None = None
        self._osqp: osqp.OSQP | None = None

    def guess(self, draw: ScaledDraw, accuracy: float) -> Guess | None:
        import osqp

        size = len(draw.q)
        if not len(draw.d):
            return Guess(np.zeros(size), np.zeros(0), 0)
        if accuracy == self.accuracies[0]:
            self._load(draw)
        assert self._osqp is not None
        max_iter = self.max_iter or _MAX_ITER
        self._osqp.update_settings(eps_abs=accuracy, eps_rel=accuracy, max_iter=max_iter)
        result = self._osqp.solve(raise_error=False)
        if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
            raise KeyboardInterrupt
        if "infeasible" in result.info.status or not np.isfinite(result.x).all():
            return None
        return Guess(result.x[:size], result.y[: len(draw.d)], result.info.iter)

    def _load(self, draw: ScaledDraw) -> None:
        """Give a draw's numbers to OSQP, which is set up at the first draw."""
        import osqp

        costs = np.tile(draw.high[self._is_penalty], 2)
        values = {
            "q": np.concatenate([-draw.q, costs]),
            "l": np.concatenate([np.where(draw.low < 0, draw.d, -np.inf), -np.inf * costs]),
            "u": np.concatenate([draw.d, 0 * costs]),
        }
        is_rescaled = draw.scaling.version != self._scaling_version
        if is_rescaled:
            self._rescale(draw.scaling)
        self._P.data = (draw.weights / draw.scaling.weights) @ self._gram_values
        if self._osqp is None:
            self._osqp = osqp.OSQP()
            self._osqp.setup(
                P=self._P,
                A=self._A,
                adaptive_rho_interval=_ITERATIONS_PER_ADAPTATION,
                verbose=False,
                polishing=False,
                **values,
            )
        elif is_rescaled:
            self._osqp.update(Px=self._P.data, Ax=self._A.data, **values)
            # The last iterate and step size belong to other units.
            self._osqp.warm_start(x=np.zeros(self._A.shape[1]), y=np.zeros(self._A.shape[0]))
            self._osqp.update_settings(rho=_FIRST_STEP_SIZE)
        else:
            self._osqp.update(Px=self._P.data, **values)

    def _rescale(self, scaling: Scaling) -> None:
        self._gram_values = np.array([_values_at(self._P, gram) for gram in scaling.grams])
        self._A.data = _values_at(self._A, self._constraints(scaling.C))
        self._scaling_version = scaling.version

    def _constraints(self, C: sp.csr_array) -> sp.csr_array:
        """Return OSQP's constraint matrix, over u and the parts of the penalties' rows."""
        split = sp.eye_array(C.shape[0], format="csc")[:, self._is_penalty]
        blocks = [[C, sp.hstack([-split, split])], [None, -sp.eye_array(2 * split.shape[1])]]
        return sp.block_array(blocks, format="csr")


class OsqpSolver(PolishedSolver):
    """This solver polishes the guesses of OSQP."""

    name = "osqp"
    library_type = Osqp

    @staticmethod
    def unsupported_reason(problem: Problem) -> str | None:
        if problem.region.curves:
            return "it handles only polyhedra"
        return PolishedSolver.unsupported_reason(problem)


def _values_at(pattern: sp.csc_matrix, matrix: sp.csr_array) -> Array:
    """Return a matrix's entries at the places that the pattern stores, in the pattern's order."""
    places = pattern.tocoo()
    return matrix[places.row, places.col] if places.nnz else np.zeros(0)


def _for_osqp(matrix: sp.sparray) -> sp.csc_matrix:
    """Return a matrix in the format that OSQP takes without converting it."""
    result = sp.csc_matrix(matrix)
    result.sort_indices()
    result.indices = result.indices.astype(np.int32)
    result.indptr = result.indptr.astype(np.int32)
    return result
