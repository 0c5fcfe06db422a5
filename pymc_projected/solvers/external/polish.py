"""Turn a general solver's approximate answer into the exact solution on its face."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from pymc_projected.checks import Array, Mask
from pymc_projected.operators.algebra import diagonal, is_explicit, to_sparse, total
from pymc_projected.solvers import snap
from pymc_projected.solvers.active_set.solver import ActiveSetSolver
from pymc_projected.solvers.active_set.terms import length_of
from pymc_projected.solvers.base import EXACT, DirectSolver, Inputs, Problem, Solution, State

MAX_HESSIAN_ENTRIES = 30_000_000
MAX_SIZE = 200_000
_ROUNDS = 40
# After so many rounds without progress, a better guess from the library is cheaper than more.
_PATIENCE = 4
# Keeps the system regular when tight rows are dependent. Refinement removes its effect on x.
_REGULARISER = 1e-12
# A row holds if it is missed by no more than this fraction of its terms.
_ROW_RTOL = 1e-13
# One solve finds the multipliers, and the others remove the regulariser's effect on them.
_MULTIPLIER_REFINEMENTS = 3
# Measured: a draw by dense pivoting costs as much as sparse factors with this many entries for each
# unit of (unknowns + rows)³.
_DENSE_COST = 4e-4
# A good guess needs no more rounds than this, so they are tried whatever they cost.
_FEWEST_ROUNDS = 8
# After so many draws in a row have needed dense pivoting, the library is no longer tried first.
_MOST_FAILURES = 3


@dataclass(frozen=True, eq=False)
class Scaled:
    """One draw in the variable u, where ``x = origin + unit * u``, with numbers of order 1.

    It is ``min ½ uᵀ (Σ w_t gram_t) u - qᵀu``, with multipliers in ``[low, high]`` on ``C u - d``.
    """

    weights: Array
    q: Array
    d: Array
    low: Array
    high: Array
    origin: Array
    unit: Array


class PolishedSolver(DirectSolver):
    """Lets a library guess the face, and then solves on it and corrects it until it is optimal.

    The corrections can cycle where the Hessian is ill-conditioned and the tight rows are dependent.
    Once they have cost as much as dense pivoting would, that takes the draw, if it can.
    """

    efforts: tuple[float, ...]
    """The tolerances at which to call the library, until its guess is good enough."""
    least_curvature = 1.0
    """The least eigenvalue of the Hessian that the library sees, if the set is curved."""

    def __init__(self, problem: Problem, tol: float, max_iter: int | None) -> None:
        super().__init__(problem, tol, max_iter)
        self._rows = snap.pack(problem.region)
        self._unit_weights: Array | None = None
        self._failures = 0
        self._rounds = 0
        self._factor_entries = 0

    def reweighted(self, roots: Array) -> "PolishedSolver":
        return type(self)(self.problem.reweighted(roots), self.tol, self.max_iter)

    def forget(self) -> None:
        self._failures = 0

    @cached_property
    def _can_pivot(self) -> bool:
        return not self.max_iter and ActiveSetSolver.unsupported_reason(self.problem) is None

    @cached_property
    def _pivoting(self) -> ActiveSetSolver:
        return ActiveSetSolver(self.problem, self.tol, None)

    def _is_over_budget(self) -> bool:
        """Whether this draw's corrections should give way to dense pivoting."""
        budget = _DENSE_COST * sum(self.C.shape) ** 3
        return self._rounds >= _FEWEST_ROUNDS and self._factor_entries > budget and self._can_pivot

    @staticmethod
    def unsupported_reason(problem: Problem) -> str | None:
        if problem.size > MAX_SIZE:
            return f"x has {problem.size:,} components (the limit is {MAX_SIZE:,})"
        entries = hessian_entries(problem)
        if entries > MAX_HESSIAN_ENTRIES:
            return (
                f"its Hessian could have {entries:,} entries (the limit is {MAX_HESSIAN_ENTRIES:,})"
            )
        return None

    @abstractmethod
    def _set_up(self) -> None:
        """Prepare the library for `factors`, `grams` and `C`."""

    @abstractmethod
    def _approximate(self, draw: Scaled, effort: float) -> tuple[Array, Array, int] | None:
        """u, the multipliers and the iterations, or None on failure."""

    def _rescale(self, weights: Array) -> Array:
        """Keep the Hessian's diagonal near 1, and return the weights that go with `grams`."""
        if self._unit_weights is None or abs(np.log(weights / self._unit_weights)).max() > 5:
            self._unit_weights = weights.copy()
            self._scale = self.problem.hessian_diagonal(weights) ** -0.5
            self.factors = [
                np.sqrt(weight) * to_sparse(matrix) @ diagonal(self._scale)
                for weight, matrix in zip(weights, self.problem.matrices, strict=True)
            ]
            self.grams = [sp.csr_array(factor.T @ factor) for factor in self.factors]
            C = self.problem.region.rows.C @ diagonal(self._scale)
            self._norms = np.sqrt((C**2).sum(axis=1))
            self._norms[self._norms == 0] = 1
            self.C = sp.csr_array(C / self._norms[:, None])
            self._set_up()
        return weights / self._unit_weights

    def solve(self, inputs: Inputs, previous: State) -> Solution:
        tol = self.tol or EXACT
        tries = []
        if self._failures >= _MOST_FAILURES:
            tries.append(self._pivoting.solve(inputs, previous))
            if tries[0].error <= tol:
                return tries[0]
        found = self._solve_by_library(inputs, previous)
        if found.error <= tol or not self._can_pivot:
            self._failures = 0
            return found
        self._failures += 1
        pivoted = tries[0] if tries else self._pivoting.solve(inputs, previous)
        return min(found, pivoted, key=lambda solution: solution.error)

    def _solve_by_library(self, inputs: Inputs, previous: State) -> Solution:
        self._rounds = 0
        self._factor_entries = 0
        found, guess = self._solve_from(inputs, previous, previous.x)
        if self.problem.region.curves:
            may_improve = self.tol < found.error < np.inf
        else:
            may_improve = not found.error < np.inf and not self._is_over_budget()
        if may_improve and not self.max_iter:
            # The library's tolerances are relative to the distance from the start.
            again = self._solve_from(inputs, previous, guess)[0]
            found = min(found, again, key=lambda solution: solution.error)
        return found

    def _solve_from(self, inputs: Inputs, previous: State, origin: Array) -> tuple[Solution, Array]:
        """The solution, and the best point from which to try again, which may be infeasible."""
        problem, rows, terms = self.problem, self.problem.region.rows, len(self.problem.matrices)
        weights, relative = inputs.weights, self._rescale(inputs.weights[:terms])
        H = total([weight * gram for weight, gram in zip(relative, self.grams, strict=True)])
        g, d = self._scale * problem.negative_gradient(inputs, 0 * origin), rows.d / self._norms
        limits = [limit * self._norms for limit in rows.limits(weights[terms:])]

        start = origin / self._scale
        q = self._scale * problem.negative_gradient(inputs, origin)
        gaps = d - self.C @ start
        size = (
            max(abs(q).max(), np.max(-gaps, initial=0), np.max(gaps * (limits[0] < 0), initial=0))
            or 1.0
        )
        low, high = limits[0] / size, limits[1] / size
        scaled = Scaled(relative, q / size, gaps / size, low, high, origin, size * self._scale)
        x, iterations, error = previous.x, 0, np.inf
        nearest = origin
        for effort in self.efforts[: 1 if self.max_iter else None]:
            if (guess := self._approximate(scaled, effort)) is None:
                continue
            u, y, iterations = start + size * guess[0], size * guess[1], iterations + guess[2]
            if problem.region.curves:
                # The objective is strongly convex, so the duality gap bounds the squared distance.
                reach = size * np.sqrt(2 * effort / (self.least_curvature * relative.min()))
                x, error = self._settle(u, y + self.C @ u - d, limits, reach)
            else:
                nearest = self._scale * u
                patience = _ROUNDS if effort == self.efforts[-1] else _PATIENCE
                x, error = self._polish(H, g, d, limits, u, y, patience)
            if error < np.inf:
                return Solution(problem.state(x, inputs.targets), iterations, error), x
            if self._is_over_budget():
                break
        state = problem.salvage(x, previous, inputs.targets)
        return Solution(state, iterations, np.inf), nearest

    def _polish(
        self,
        H: sp.csr_array,
        g: Array,
        d: Array,
        limits: list[Array],
        u: Array,
        y: Array,
        patience: int,
    ) -> tuple[Array, float]:
        """The primal-dual active-set method, in the scaled ``u = x / scale``.

        It gives up after ``patience`` rounds that do not lower the number of wrong rows.
        """
        C, (low, high), fewest = self.C, limits, np.inf
        y = np.clip(y + C @ u - d, low, high)
        tight = (low < y) & (y < high)
        for _ in range(1 if self.max_iter else _ROUNDS):
            if self._is_over_budget():
                break
            guess = y[tight]
            try:
                step, factor = _solve_on_face(H, g, C, d, tight, u, y)
            except RuntimeError:
                break
            self._rounds += 1
            self._factor_entries += factor.nnz
            sizes = abs(H) @ abs(u) + abs(g)
            excess = C @ u - d
            rounding = _ROW_RTOL * (abs(C) @ abs(u) + abs(d)) + 1e-14 * sizes.max()
            if (y != np.clip(y, low, high)).any() and (abs(excess) <= rounding)[tight].all():
                descent = g - H @ u - C.T @ np.where(tight, 0, y)
                y[tight] = _nearest_multipliers(factor, H, C[tight], descent, guess)
            wrong = np.where(
                tight, abs(y - np.clip(y, low, high)), np.where(y <= low, excess, -excess)
            )
            flips = wrong > np.where(tight, 1e-13 * sizes.max(), rounding)
            if not flips.any():
                x, curvatures = self._scale * u, H.diagonal() / self._scale**2
                noise = self._scale * snap.noise_level(sizes, H.diagonal(), True)
                change = abs(step) + abs(_hidden_step(H, C, tight, y, limits, sizes.max()))
                change += abs(_rounding_step(factor, sizes))
                off = snap.snap(self._rows, x, tight, noise, curvatures)[1]
                return x, length_of(self._scale * change, curvatures) + off
            if flips.sum() >= fewest:  # exchanging all at once can cycle
                patience -= 1
                if not patience:
                    break
                flips &= wrong >= 0.9 * wrong[flips].max()
            fewest, tight, y = min(fewest, flips.sum()), tight ^ flips, np.clip(y, low, high)
        return self._scale * u, np.inf

    def _settle(
        self, u: Array, y: Array, limits: list[Array], accuracy: float
    ) -> tuple[Array, float]:
        """With a curved set there is no linear system to solve, so only close the small gaps."""
        region, x = self.problem.region, self._scale * u
        tight = (limits[0] < y) & (y < limits[1])
        gaps = (region.rows.d - region.rows.C @ x) / self._norms

        def on_face(vector: Array, sides: Array) -> Array:
            nearest, identity = np.zeros(len(u)), sp.eye_array(len(u))
            _solve_on_face(identity, vector * self._scale, self.C, sides, tight, nearest, 0 * y)
            return self._scale * nearest

        def along(part: slice, vector: Array) -> Array:
            whole = np.zeros(len(u))
            whole[part] = vector
            return on_face(whole, 0 * gaps)

        try:
            x += on_face(0 * u, gaps)
            # Settling on one sphere can lift x off another.
            for part, curve in region.curves * (1 if len(region.curves) == 1 else 8):
                push = curve.step_to_boundary(x[part], lambda v, part=part: along(part, v)[part])  # type: ignore[misc]
                x += along(part, push) if push.any() else 0
        except RuntimeError:
            return x, np.inf
        curvatures, noise = self._scale**-2, 1e-14 * abs(u).max() * self._scale
        sound = snap.snap(self._rows, x, tight, noise, curvatures)[1] < np.inf
        error = length_of(x - self._scale * u, curvatures) + accuracy / np.sqrt(len(u))
        return x, float(error) if sound and region.contains(x) else np.inf


def _rounding_step(factor: SuperLU, sizes: Array) -> Array:
    """How far the rounding of H and g could move u along its face. Refinement cannot see that."""
    force = np.zeros(factor.shape[0])
    # Irregular signs have a share in every mode.
    force[: len(sizes)] = np.finfo(float).eps * sizes * np.sin(np.arange(1, len(sizes) + 1) ** 2.0)
    return factor.solve(force)[: len(sizes)]


def _hidden_step(
    H: sp.csr_array, C: sp.csr_array, tight: Mask, y: Array, limits: list[Array], size: float
) -> Array:
    """How far u could move if the rows whose multipliers are within rounding of a limit let go."""
    low, high = limits
    excess = np.maximum(low - y, y - high) + 1e-15 * size
    doubtful, step = tight & (excess > 0), np.zeros(H.shape[0])
    if doubtful.any():
        force = C.T @ np.where(doubtful, np.where(y - low < high - y, -excess, excess), 0)
        try:
            _solve_on_face(H, force, C, 0 * y, tight & ~doubtful, step, 0 * y)
        except RuntimeError:
            step[:] = np.inf
    return step


def _solve_on_face(
    H: sp.csr_array, g: Array, C: sp.csr_array, d: Array, tight: Mask, u: Array, y: Array
) -> tuple[Array, SuperLU]:
    """Update u and the tight rows' multipliers in place; return u's last change and the factors."""
    face, size = C[tight], len(u)
    blocks = [[H, face.T], [face, -_REGULARISER * sp.eye_array(face.shape[0])]]
    factor, last = splu(sp.block_array(blocks, format="csc")), np.inf
    for _ in range(30):
        step = factor.solve(np.concatenate([g - H @ u - C.T @ y, d[tight] - face @ u]))
        u += step[:size]
        y[tight] += step[size:]
        length = abs(step[:size]).max()
        if not 1e-15 * abs(u).max() < length < 0.9 * last:
            break
        last = length
    return step[:size], factor


def _nearest_multipliers(
    factor: SuperLU, H: sp.csr_array, face: sp.csr_array, descent: Array, guess: Array
) -> Array:
    """The multipliers nearest to the guess that balance the descent, on a face that u is on.

    Dependent rows disagree by rounding, which the regulariser turns into large multipliers that
    cancel. Solving for a change of u that keeps the rows as they are leaves that rounding out.
    """
    size = len(descent)
    change = np.zeros(size)
    y = guess.copy()
    for _ in range(_MULTIPLIER_REFINEMENTS):
        step = factor.solve(np.concatenate([descent - H @ change - face.T @ y, -(face @ change)]))
        change += step[:size]
        y += step[size:]
    return y


def hessian_entries(problem: Problem) -> int:
    """An upper bound on the non-zeros of the Hessian, or of an operator's stored entries."""
    entries = 0
    for matrix in problem.matrices:
        if not is_explicit(matrix):
            return problem.size * max(problem.size, matrix.shape[0])
        counts = np.diff(matrix.indptr) if sp.issparse(matrix) else np.count_nonzero(matrix, axis=1)
        entries += int(np.square(counts, dtype=float).sum())
    return min(entries, problem.size**2)
