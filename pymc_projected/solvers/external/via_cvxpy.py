"""A parametrised CVXPY problem, compiled once and solved by Clarabel, for any convex set."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from pymc_projected.checks import Array, Mask
from pymc_projected.constraints.region import EQUALITY, INEQUALITY
from pymc_projected.operators.algebra import total
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.external.library import Guess, Library, ScaledDraw, Scaling, is_near
from pymc_projected.solvers.external.polish import PolishedSolver
from pymc_projected.solvers.first_order.spectrum import extremes

if TYPE_CHECKING:
    import cvxpy

# A polyhedron's solution is made exact afterwards, so a rough guess comes first. A curved set's is
# not, so it gets the best accuracy that Clarabel can reach.
_POLYHEDRON_ACCURACIES = (1e-6, 1e-10)
_CURVED_ACCURACIES = (1e-11, 1e-9, 1e-7)
# This is Clarabel's own default.
_MAX_ITER = 200
# Above this many unknowns, Clarabel's supernodal factorisation is the quicker one.
_SUPERNODAL_FROM = 50
# Whitening makes the matrices dense, so they may have no more entries than this.
_MOST_WHITENED = 10_000_000
# A Hessian is whitened if its least eigenvalue is below a limit. That limit is lower for a large
# problem, which dense matrices would slow.
_SMALL_SIZE = 300
_WEAK_IF_SMALL = 0.1
_WEAK_IF_LARGE = 1e-4
# A bound further away or a penalty stronger than these would only upset Clarabel's scaling.
_FURTHEST_BOUND = 1e8
_STRONGEST_PENALTY = 1e12


class _RowBlock(NamedTuple):
    """The region's rows of one kind, with their parameters and their constraint."""

    rows: Mask
    d: "cvxpy.Parameter"
    strengths: "cvxpy.Parameter"
    constraint: "cvxpy.Constraint"


class Cvxpy(Library):
    """The compiled problem keeps one reference scaling, into which each draw is converted.

    The weights are parameters: one for each ordinary term, and one for each reweighted row.
    """

    def __init__(self, problem: Problem, max_iter: int | None) -> None:
        super().__init__(problem, max_iter)
        self.accuracies = _CURVED_ACCURACIES if problem.region.curves else _POLYHEDRON_ACCURACIES
        self._reference: Scaling | None = None

    def guess(self, draw: ScaledDraw, accuracy: float) -> Guess | None:
        import cvxpy as cp

        if self._reference is None or not self._suits(self._reference, draw):
            self._reference = self._reference_for(draw)
            self._set_up(self._reference)
        reference = self._reference
        column_ratios = reference.scale / draw.scaling.scale
        row_ratios = draw.scaling.norms / reference.norms
        self._load(draw, reference, column_ratios, row_ratios)
        try:
            with warnings.catch_warnings():
                # The result is checked afterwards, which says more than "may be inaccurate".
                warnings.simplefilter("ignore", UserWarning)
                self._program.solve(
                    cp.CLARABEL,
                    warm_start=False,
                    direct_solve_method="faer" if len(draw.q) > _SUPERNODAL_FROM else "qdldl",
                    max_threads=1,
                    max_iter=self.max_iter or _MAX_ITER,
                    tol_gap_abs=accuracy,
                    tol_gap_rel=accuracy,
                    tol_feas=accuracy,
                )
        except cp.SolverError:
            return None
        is_curved = bool(self.problem.region.curves)
        accepted = [cp.OPTIMAL] if is_curved else cp.settings.SOLUTION_PRESENT
        if self._program.status not in accepted or self._u.value is None:
            return None
        y = np.zeros(len(draw.d))
        for block in self._blocks:
            y[block.rows] = block.constraint.dual_value
        # The objective is strongly convex, so the duality gap bounds the squared distance.
        distance = np.sqrt(2 * accuracy / self._convexity(draw, reference)) if is_curved else np.inf
        iterations = self._program.solver_stats.num_iters or 0
        return Guess(column_ratios * self._u.value, row_ratios * y, iterations, distance)

    def _suits(self, reference: Scaling, draw: ScaledDraw) -> bool:
        """Return whether the compiled problem is scaled well enough for a draw.

        A polyhedron's polish makes up for any IRLS weights. On a curved set, Clarabel's own
        accuracy is final, and is lost if they stray far from those of the reference.
        """
        if self.problem.region.curves and not is_near(draw.scaling.roots**2, reference.roots**2):
            return False
        return is_near(draw.weights, reference.weights)

    def _reference_for(self, draw: ScaledDraw) -> Scaling:
        """Return the draw's own scaling, but at the typical IRLS weights for a polyhedron."""
        if self.problem.region.curves or not self.problem.n_reweighted:
            return draw.scaling
        roots = np.sqrt(self.problem.typical_weights)
        return Scaling(self.problem.reweighted(roots), draw.weights, roots)

    def _set_up(self, reference: Scaling) -> None:
        """Build the problem in the variable z, where u is ``axes @ z`` or else z itself."""
        import cvxpy as cp

        region = self.problem.region
        size = self.problem.size
        self._axes, self._least_eigenvalue = self._whitening(reference)
        z = cp.Variable(size)
        self._u = z if self._axes is None else self._axes @ z
        self._q = cp.Parameter(size)
        self._origin = cp.Parameter(size)
        self._unit = cp.Parameter(size)
        self._weights = cp.Parameter(len(reference.factors), nonneg=True)
        self._row_roots = [
            cp.Parameter(M.shape[0]) for M in reference.factors[: self.problem.n_reweighted]
        ]
        cost = -self._q @ z
        for term, factor in enumerate(reference.factors):
            if not factor.nnz:
                continue
            if term < self.problem.n_reweighted:
                cost += cp.sum_squares(cp.multiply(self._row_roots[term], factor @ self._u)) / 2
            else:
                image = factor if self._axes is None else np.linalg.qr(factor @ self._axes, "r")
                cost += self._weights[term] * cp.sum_squares(image @ z) / 2
        self._blocks = []
        kind = region.rows.kind
        for rows in filter(np.any, (kind == INEQUALITY, kind == EQUALITY, kind >= 0)):
            d = cp.Parameter(rows.sum())
            strengths = cp.Parameter(rows.sum(), nonneg=True)
            excess = reference.C[rows] @ self._u - d
            if kind[rows][0] >= 0:
                penalised = cp.Variable(rows.sum())
                cost += strengths @ cp.abs(penalised)
                excess -= penalised
            constraint = excess <= 0 if kind[rows][0] == INEQUALITY else excess == 0
            self._blocks.append(_RowBlock(rows, d, strengths, constraint))
        x = self._origin + cp.multiply(self._unit, self._u)
        constraints = [block.constraint for block in self._blocks]
        constraints += [c for part, curve in region.curves for c in curve.formulate(x[part])]
        self._program = cp.Problem(cp.Minimize(cost), constraints)

    def _load(
        self, draw: ScaledDraw, reference: Scaling, column_ratios: Array, row_ratios: Array
    ) -> None:
        """Set the parameters to a draw's numbers, in the reference scaling."""
        relative = draw.weights / reference.weights
        self._weights.value = relative
        for term, parameter in enumerate(self._row_roots):
            part = self.problem.terms[term][1]
            ratios = draw.scaling.roots[part] / reference.roots[part]
            parameter.value = np.sqrt(relative[term]) * ratios
        q = column_ratios * draw.q
        self._q.value = q if self._axes is None else q @ self._axes
        self._origin.value = draw.origin
        self._unit.value = column_ratios * draw.unit
        for rows, d, strengths, _ in self._blocks:
            d.value = np.minimum((draw.d * row_ratios)[rows], _FURTHEST_BOUND)
            strengths.value = np.minimum((draw.high / row_ratios)[rows], _STRONGEST_PENALTY)

    def _whitening(self, reference: Scaling) -> tuple[Array | None, float]:
        """Return axes that whiten an ill-conditioned Hessian, and its least eigenvalue in z.

        Only a curved set needs them. Clarabel's tolerances say little of the weak directions, and
        no polish comes after it.
        """
        if not self.problem.region.curves:
            return None, 1.0
        size = self.problem.size
        least = min(extremes(total(reference.grams).dot, size)[0], 1.0)
        weak = _WEAK_IF_SMALL if size <= _SMALL_SIZE else _WEAK_IF_LARGE
        if least > weak or size * self.problem.heights.sum() > _MOST_WHITENED:
            return None, least
        root = np.linalg.qr(sp.vstack(reference.factors).toarray(), "r")
        return solve_triangular(root, np.eye(size)), 1.0

    def _convexity(self, draw: ScaledDraw, reference: Scaling) -> float:
        """Return the least eigenvalue of a draw's Hessian, in the units of its error."""
        if not self.problem.n_reweighted:
            return self._least_eigenvalue * (draw.weights / reference.weights).min()
        H = draw.scaling.hessian(draw.weights)
        if self._axes is None:
            return min(extremes(H.dot, len(draw.q))[0], 1.0)
        axes = (reference.scale / draw.scaling.scale)[:, None] * self._axes
        return min(extremes(lambda z: axes.T @ (H @ (axes @ z)), len(draw.q))[0], 1.0)


class CvxpySolver(PolishedSolver):
    """This solver polishes the guesses of Clarabel. It is the slowest, and the most general."""

    name = "cvxpy"
    library_type = Cvxpy
