"""OSQP, set up once and updated in place, for large sparse polyhedra."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array
from pymc_projected.operators.algebra import total
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.external.polish import PolishedSolver, Scaled


class OsqpSolver(PolishedSolver):
    """A penalty's row is split into a positive and a negative part, each with a linear cost."""

    name = "osqp"
    efforts = (1e-4, 1e-6, 1e-8, 1e-10)

    @staticmethod
    def unsupported_reason(problem: Problem) -> str | None:
        return (
            "it handles only polyhedra"
            if problem.region.curves
            else PolishedSolver.unsupported_reason(problem)
        )

    def _set_up(self) -> None:
        self._kinks = self.problem.region.rows.kind >= 0
        split = sp.eye_array(len(self._kinks), format="csc")[:, self._kinks]
        parts = 2 * split.shape[1]
        blocks = [[self.C, sp.hstack([-split, split])], [None, -sp.eye_array(parts)]]
        self._A = _for_osqp(sp.block_array(blocks))
        pattern = sp.triu(total([abs(gram) for gram in self.grams]))
        self._P = _for_osqp(sp.block_diag([pattern, sp.csc_array((parts, parts))]))
        entries = self._P.tocoo()
        self._values = np.array([gram[entries.row, entries.col] for gram in self.grams])
        self._osqp: Any = None

    def _approximate(self, draw: Scaled, effort: float) -> tuple[Array, Array, int] | None:
        import osqp

        size, rows, costs = len(draw.q), len(draw.d), np.tile(draw.high[self._kinks], 2)
        if not rows:
            return np.zeros(size), np.zeros(0), 0
        vectors = {
            "q": np.concatenate([-draw.q, costs]),
            "l": np.concatenate([np.where(draw.low < 0, draw.d, -np.inf), -np.inf * costs]),
            "u": np.concatenate([draw.d, 0 * costs]),
        }
        self._P.data = draw.weights @ self._values
        if self._osqp is None:
            self._osqp = osqp.OSQP()
            # By default rho adapts by the clock, and a seed would not repeat its chain.
            settings = {"adaptive_rho_interval": 50, "verbose": False, "polishing": False}
            self._osqp.setup(P=self._P, A=self._A, **vectors, **settings)
        elif effort == self.efforts[0]:
            self._osqp.update(Px=self._P.data, **vectors)
        self._osqp.update_settings(eps_abs=effort, eps_rel=effort, max_iter=self.max_iter or 4000)
        result = self._osqp.solve(raise_error=False)
        if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
            raise KeyboardInterrupt
        if "infeasible" in result.info.status or not np.isfinite(result.x).all():
            return None
        return result.x[:size], result.y[:rows], result.info.iter


def _for_osqp(matrix: Any) -> sp.csc_matrix:
    matrix = sp.csc_matrix(matrix)
    matrix.sort_indices()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
