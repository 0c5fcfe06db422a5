"""A parametrised CVXPY problem, compiled once and solved by Clarabel, for any convex set."""

import warnings

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from pymc_projected.checks import Array
from pymc_projected.constraints.region import EQUALITY, INEQUALITY
from pymc_projected.operators.algebra import total
from pymc_projected.solvers.external.polish import PolishedSolver, Scaled
from pymc_projected.solvers.first_order.spectrum import extremes

_MOST_WHITENED = 10_000_000


class CvxpySolver(PolishedSolver):
    """The slowest solver, and the most general."""

    name = "cvxpy"

    def _set_up(self) -> None:
        import cvxpy as cp

        region, size = self.problem.region, self.problem.size
        # A polyhedron's solution is made exact afterwards, and a curved set's is not.
        self.efforts = (1e-11, 1e-9, 1e-7) if region.curves else (1e-6, 1e-10)
        kind, z, self._axes = region.rows.kind, cp.Variable(size), self._choose_axes()
        u = self._u = z if self._axes is None else self._axes @ z
        self._q = cp.Parameter(size)
        self._origin, self._unit = cp.Parameter(size), cp.Parameter(size)
        self._weights = cp.Parameter(len(self.factors), nonneg=True)
        cost = -self._q @ z
        for term, factor in enumerate(self.factors):
            if factor.nnz:
                image = factor if self._axes is None else np.linalg.qr(factor @ self._axes, "r")
                cost += self._weights[term] * cp.sum_squares(image @ z) / 2
        self._blocks = []
        for rows in filter(np.any, (kind == INEQUALITY, kind == EQUALITY, kind >= 0)):
            d, price = cp.Parameter(rows.sum()), cp.Parameter(rows.sum(), nonneg=True)
            excess = self.C[rows] @ u - d
            if kind[rows][0] >= 0:
                kinks = cp.Variable(rows.sum())
                cost, excess = cost + price @ cp.abs(kinks), excess - kinks
            constraint = excess <= 0 if kind[rows][0] == INEQUALITY else excess == 0
            self._blocks.append((rows, d, price, constraint))
        x = self._origin + cp.multiply(self._unit, u)
        curves = [c for part, curve in region.curves for c in curve.formulate(x[part])]
        self._program = cp.Problem(cp.Minimize(cost), [block[3] for block in self._blocks] + curves)

    def _choose_axes(self) -> Array | None:
        """Directions in which an ill-conditioned Hessian is the identity, for a curved set.

        Clarabel's tolerances say little of the weak directions, and no polish comes after it.
        """
        if not self.problem.region.curves:
            return None
        size, hessian = self.problem.size, total(self.grams)
        self.least_curvature = min(extremes(hessian.dot, size)[0], 1.0)
        weak = 0.1 if size <= 300 else 1e-4  # dense axes slow a large sparse problem
        if self.least_curvature > weak or size * self.problem.heights.sum() > _MOST_WHITENED:
            return None
        root = np.linalg.qr(sp.vstack(self.factors).toarray(), "r")
        self.least_curvature = 1.0
        return solve_triangular(root, np.eye(size))

    def _approximate(self, draw: Scaled, effort: float) -> tuple[Array, Array, int] | None:
        import cvxpy as cp

        self._weights.value = draw.weights
        self._q.value = draw.q if self._axes is None else draw.q @ self._axes
        self._origin.value, self._unit.value = draw.origin, draw.unit
        for rows, d, price, _ in self._blocks:
            # A bound that is far away cannot matter, and would upset the solver's scaling.
            d.value, price.value = np.minimum(draw.d[rows], 1e8), np.minimum(draw.high[rows], 1e12)
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), effort)
        try:
            with warnings.catch_warnings():
                # The result is checked afterwards, which says more than "may be inaccurate".
                warnings.simplefilter("ignore", UserWarning)
                self._program.solve(
                    cp.CLARABEL,
                    warm_start=False,
                    direct_solve_method="faer" if len(draw.q) > 50 else "qdldl",
                    max_threads=1,
                    max_iter=self.max_iter or 200,
                    **settings,
                )
        except cp.SolverError:
            return None
        accepted = [cp.OPTIMAL] if self.problem.region.curves else cp.settings.SOLUTION_PRESENT
        if self._program.status not in accepted or self._u.value is None:
            return None
        y = np.zeros(len(draw.d))
        for rows, _, _, constraint in self._blocks:
            y[rows] = constraint.dual_value
        return self._u.value, y, self._program.solver_stats.num_iters or 0
