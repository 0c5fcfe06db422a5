"""Exact pivoting from the last draw's face, for small and dense problems."""

from copy import copy
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array
from pymc_projected.constraints.cones import Orthant, as_convex_sequence, as_orthant
from pymc_projected.constraints.curved import Sphere
from pymc_projected.constraints.region import Region, Sums
from pymc_projected.operators.algebra import (
    Matrix,
    column_squares,
    is_explicit,
    stored_entries,
    to_dense,
    to_sparse,
)
from pymc_projected.solvers import snap
from pymc_projected.solvers.active_set import ball, dispatch, sequence
from pymc_projected.solvers.active_set import qr_fallback as careful
from pymc_projected.solvers.active_set.bands import bands_of, bandwidth
from pymc_projected.solvers.active_set.dual import Dual
from pymc_projected.solvers.active_set.knots import Knotted
from pymc_projected.solvers.active_set.primal import Primal
from pymc_projected.solvers.active_set.terms import Terms, misfits
from pymc_projected.solvers.active_set.working import Columns, Working
from pymc_projected.solvers.base import (
    EXACT,
    DirectSolver,
    Inputs,
    Problem,
    Solution,
    State,
)

MAX_SIZE = 6000
MAX_ROWS = 4000
MAX_ORTHANT = 1500
FEW_SUMS = 8
_TINY = 40
_WORKING_FROM = 150
_WIDE_FROM = 1000
_MOST_WORKING = 1000
_TROUBLE = 1e-3


class ActiveSetSolver(DirectSolver):
    """Pivots on a sequence's segments, in the primal for a box or an orthant, else in the dual.

    A draw that such a kernel cannot vouch for is solved again, by QR.
    A draw depends only on its inputs and the previous x, so a resumed chain repeats exactly.
    """

    name = "active_set"
    is_stateless = True

    def __init__(self, problem: Problem, tol: float, max_iter: int | None) -> None:
        super().__init__(problem, tol, max_iter)
        region, self._width = problem.region, sequence_width(problem)
        self._flat = replace(region, curves=()) if region.curves else region
        self.workspace = _prepare(self._matrices(), self._flat, self._width, is_wide(problem))
        self._careful: careful.Careful | None = None
        tiny = region.size <= _TINY and len(self.workspace.terms.data) <= _TINY**2
        self.is_tiny = tiny and not (region.curves or problem.n_reweighted)
        self.pivot_limit = max_iter or 100 + 20 * (region.size + len(self._flat.rows.d))

    @staticmethod
    def unsupported_reason(problem: Problem) -> str | None:
        region = problem.region
        if len(region.curves) > 1 or not all(isinstance(c, Sphere) for _, c in region.curves):
            return "it handles no curved set but a single Ball"
        if sequence_width(problem) or is_wide(problem):
            return None
        if problem.size > MAX_SIZE:
            return f"it is dense, and x has {problem.size:,} components (the limit is {MAX_SIZE:,})"
        if any(not is_explicit(m) and stored_entries(m) > MAX_SIZE**2 for m in problem.matrices):
            return "it needs the entries of A, which is a large operator"
        rows = len(region.rows.d)
        if rows > MAX_ROWS and not is_separate(region):
            return f"it is dense, and the set has {rows:,} rows (the limit is {MAX_ROWS:,})"
        return None

    def reweighted(self, roots: Array) -> DirectSolver:
        """Only the curved terms' entries and Gram matrices are made anew."""
        other, old, count = copy(self), self.workspace.terms, len(roots)
        other.problem, other._careful = self.problem.reweighted(roots), None
        data, grams, diagonals = old.data.copy(), old.grams.copy(), old.diagonals.copy()
        data[: old.indptr[count]] *= np.repeat(roots, np.diff(old.indptr[: count + 1]).astype(int))
        for term, matrix in enumerate(other.problem.matrices[: self.problem.n_reweighted]):
            gram = _gram(matrix if is_explicit(matrix) else to_dense(matrix))
            grams[term], diagonals[term] = self._form(gram), gram.diagonal()
        terms = old._replace(data=data, grams=grams, diagonals=diagonals)
        other.workspace = self.workspace._replace(terms=terms)
        return other

    def _form(self, gram: Matrix) -> Array:
        """A Gram matrix as the kernel keeps it."""
        if self._width:
            return bands_of(gram, self._width)
        basis = getattr(self.workspace, "basis", ())
        return basis.T @ to_dense(gram) @ basis if len(basis) else to_dense(gram)  # type: ignore[union-attr]

    def solve(self, inputs: Inputs, previous: State) -> Solution:
        solve = self._solve_in_ball if self.problem.region.curves else self._solve
        state, pivots, error = solve(inputs, previous.x)
        if not error < np.inf:
            state = self.problem.salvage(state.x, previous, inputs.targets)
        return Solution(state, pivots, error if error < np.inf else np.inf)

    def describe(self, x: Array, targets: Array) -> State:
        if self.problem.region.curves or self.problem.n_reweighted:
            return self.problem.state(x, targets)
        weights = np.ones(len(self.problem.matrices) + len(self.problem.region.penalties))
        inputs, rows, zeros = (
            Inputs(weights, targets, targets, targets[:0]),
            self.workspace.rows,
            np.zeros(len(x)),
        )
        self.problem.check_sizes(x, weights, targets, targets)
        active, _ = snap.snap(rows, x.copy(), np.zeros(len(rows.d), np.bool_), zeros, zeros)
        return State(x, active, misfits(self.workspace.terms, inputs, rows, x))

    @property
    def accepted_error(self) -> float:
        """An exact solver's error is far below ``tol``, or else a sign of trouble."""
        return min(self.tol or EXACT, _TROUBLE)

    def _matrices(self) -> list[sp.csr_array]:
        """A ball's multiplier is the weight of one more term."""
        identity = sp.eye_array(self.problem.size, format="csr")
        balls = [identity[part] for part, _ in self.problem.region.curves]
        return [*map(to_sparse, self.problem.matrices), *balls]

    def _fits_densely(self) -> bool:
        size = self.problem.size
        return size * max(size, int(self.workspace.terms.edges[-1])) <= careful.MAX_ENTRIES

    def _solve(self, inputs: Inputs, start: Array) -> tuple[State, int, float]:
        x = start.copy()
        outcome = dispatch.solve_one(self.workspace, inputs, x, self.pivot_limit)
        pivots, cut_short = outcome.pivots, self.max_iter and outcome.pivots >= self.max_iter
        if not outcome.error <= self.accepted_error and not cut_short and self._fits_densely():
            self._careful = self._careful or careful.Careful(self._matrices(), self._flat)
            # A kernel that has diverged leaves an x so large that QR could not refine it away.
            is_better = self._careful.objective(inputs, x) <= self._careful.objective(inputs, start)
            other = (x if is_better and self._flat.contains(x, snap.ROUNDING) else start).copy()
            second = self._careful.solve(inputs, other, start, self.pivot_limit)
            pivots += second.pivots
            if not outcome.error <= second.error:
                x, outcome = other, second
        return State(x, outcome.active, outcome.misfits), pivots, outcome.error

    def _solve_in_ball(self, inputs: Inputs, start: Array) -> tuple[State, int, float]:
        """The sphere's multiplier is the weight of one more term, which pulls x to the centre."""
        part, sphere = self.problem.region.curves[0]
        assert isinstance(sphere, Sphere)
        place = len(self.problem.matrices)
        weights = np.insert(inputs.weights, place, 0)
        padded = Inputs(
            weights,
            np.append(inputs.targets, sphere.center),
            np.append(inputs.noise, 0 * sphere.center),
            inputs.linear_term,
        )

        def solve_at(multiplier: float) -> tuple[State, int, float]:
            weights[place] = multiplier
            return self._solve(padded, start)

        curvatures = self.problem.hessian_diagonal(inputs.weights)
        x, pivots, error = ball.solve(solve_at, sphere, part, curvatures)
        feasible = self.problem.region.contains(x)
        return self.problem.state(x, inputs.targets), pivots, error if feasible else np.inf


def sequence_width(problem: Problem) -> int | None:
    """The `bandwidth`, if a kernel for sequences suits the problem."""
    if sequence.edge_limits(problem.region) is not None:
        return bandwidth(problem)
    if as_convex_sequence(problem.region) is None or (width := bandwidth(problem)) is None:
        return None
    # Where the band is wide, an orthant's pivots are cheaper.
    return width if 8 * width <= problem.size or not primal_coordinates(problem.region) else None


def is_wide(problem: Problem) -> bool:
    """Whether x is long simplices, whose Gram matrices would not fit or would not pay."""
    region, size = problem.region, problem.size
    if size <= _WIDE_FROM or region.sums is None or region.penalties or problem.n_reweighted:
        return False
    entries = sum(map(stored_entries, problem.matrices))
    cheap = entries <= (200 * size if size <= MAX_SIZE else MAX_SIZE**2)
    return cheap and len(region.h) <= FEW_SUMS and bool((region.sums.groups >= 0).all())


def is_separate(region: Region) -> bool:
    """Whether there are only bounds and simplices."""
    return not region.penalties and (region.is_box or region.sums is not None)


def primal_coordinates(region: Region) -> Orthant | None:
    """The orthant (empty for a box), or None if only the dual will do."""
    if region.is_box and not region.penalties:
        return Orthant(np.zeros((0, 0)), np.zeros(0, np.int64))
    return as_orthant(region) if region.size <= MAX_ORTHANT else None


def _prepare(
    matrices: list[sp.csr_array], region: Region, width: int | None, wide: bool
) -> dispatch.Workspace:
    """The record of the kernel that suits a polyhedron, or a sequence of this bandwidth."""
    rows = snap.pack(region)
    stack, n, p = sp.vstack(matrices, format="csr").sorted_indices(), region.size, len(rows.d)

    def terms(stacked: Array) -> Terms:
        return Terms(
            stack.indptr.astype(np.uint64),
            stack.indices.astype(np.uint32),
            stack.data,
            np.cumsum([0] + [matrix.shape[0] for matrix in matrices]).astype(np.uint64),
            stacked,
            np.array([column_squares(matrix) for matrix in matrices]),
        )

    def columns(part: sp.csr_array) -> Columns:
        flipped, heights = part.tocsc(), [matrix.shape[0] for matrix in matrices]
        arrays = flipped.indptr.astype(np.uint64), flipped.indices.astype(np.uint32), flipped.data
        return Columns(*arrays, np.repeat(np.arange(len(matrices)), heights))

    if wide and region.sums is not None:
        room = np.empty((2, (n if n <= MAX_SIZE else _MOST_WORKING) ** 2))
        return Working(
            terms(np.zeros((0, 0, 0))), rows, room[0], room[1], region.sums, columns(stack)
        )
    grams = [_gram(matrix) for matrix in matrices]
    if width:
        bands = terms(np.array([bands_of(gram, width) for gram in grams]))
        space = np.empty((n, width)), np.empty((n, width))
        if bent := as_convex_sequence(region):
            return Knotted(bands, rows, *space, bent)
        return sequence.Banded(bands, rows, *space, *sequence.edge_limits(region) or ())
    dense, hessian, factor = np.zeros((len(grams), n, n)), *np.empty((2, n, n))
    for place, gram in zip(dense, grams, strict=True):
        place[:] = to_dense(gram)
    if is_separate(region) and n >= _WORKING_FROM:
        sums = region.sums or Sums(np.full(n, -1), np.zeros(0), np.zeros(0, np.int64))
        return Working(
            terms(dense), rows, hessian.ravel(), factor.ravel(), sums, columns(stack[:0])
        )
    if orthant := primal_coordinates(region):
        dense = orthant.basis.T @ dense @ orthant.basis if len(orthant.basis) else dense
        return Primal(terms(dense), rows, hessian, factor, orthant.basis, orthant.row)
    return Dual(terms(dense), rows, hessian, factor, np.empty((p, n)), *np.empty((2, p, p)))


def _gram(matrix: Matrix) -> Matrix:
    if sp.issparse(matrix) and matrix.nnz > 0.03 * matrix.shape[0] * matrix.shape[1]:
        matrix = matrix.toarray()
    return matrix.T @ matrix
