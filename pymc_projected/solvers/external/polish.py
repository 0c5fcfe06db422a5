"""Turn a general solver's approximate answer into the exact solution on its face."""

import logging
import warnings
from copy import copy
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from pymc_projected.checks import Array, Mask
from pymc_projected.operators.algebra import is_explicit
from pymc_projected.solvers import snap
from pymc_projected.solvers.active_set.solver import ActiveSetSolver
from pymc_projected.solvers.active_set.terms import relative_length
from pymc_projected.solvers.base import EXACT, DirectSolver, Inputs, Problem, Solution, State
from pymc_projected.solvers.external import kkt
from pymc_projected.solvers.external.library import Library, ScaledDraw, Scaling, is_near

_log = logging.getLogger("pymc.projected")

# Beyond these sizes, the sparse factors of the KKT system may not fit in memory.
MAX_HESSIAN_ENTRIES = 30_000_000
MAX_SIZE = 200_000
# A polish that has not found the face in so many rounds is cycling.
_ROUNDS = 40
# After so many rounds without progress, a better guess from the library is cheaper than more.
_PATIENCE = 4
# A round without progress exchanges only the rows that are at least this fraction of the worst.
_NEARLY_WORST = 0.9
# A row or a multiplier's limit holds if it is missed by no more than this fraction of its terms.
_ROW_RTOL = 1e-13
# Measured: a draw by dense pivoting costs as much as sparse factors with this many entries for each
# unit of (unknowns + rows)³.
_DENSE_COST = 4e-4
# A good guess needs no more rounds than this, so they are tried whatever they cost.
_FEWEST_ROUNDS = 8
# After so many draws in a row have needed dense pivoting, the library is no longer tried first.
_MOST_FAILURES = 3
# A factorisation costs about its entries squared over its order. Above this it takes a tenth
# of a second, and a draw may need dozens.
_SLOW_FACTORISATION = 5e8
# Moving x onto one curved set can lift it off another, so several are visited this many times.
_CURVE_PASSES = 8


class PolishedSolver(DirectSolver):
    """This solver lets a library guess the face, and corrects that face until it is optimal.

    The corrections can cycle where the Hessian is ill-conditioned and the active rows are
    dependent. Once they have cost as much as dense pivoting would, that takes the draw, if it can.
    """

    library_type: ClassVar[type[Library]]

    def __init__(self, problem: Problem, tol: float, max_iter: int | None) -> None:
        super().__init__(problem, tol, max_iter)
        self._library = self.library_type(problem, max_iter)
        self._rows = snap.pack(problem.region)
        self._original: PolishedSolver | None = None
        self._roots = np.zeros(0)
        self._scaling: Scaling | None = None
        self._has_warned = False
        self._failures = 0
        self._rounds = 0
        self._factor_entries = 0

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

    def reweighted(self, roots: Array) -> "PolishedSolver":
        """Return a copy that has a scaling of its own, and shares the library."""
        other = copy(self)
        other.problem = self.problem.reweighted(roots)
        other._original = self
        other._roots = roots
        other._scaling = None
        return other

    def forget(self) -> None:
        self._failures = 0

    def solve(self, inputs: Inputs, previous: State) -> Solution:
        tol = self.tol or EXACT
        pivoted = None
        if self._failures >= _MOST_FAILURES:
            pivoted = self._solve_by_pivoting(inputs, previous)
            if pivoted.error <= tol:
                return pivoted
        found = self._solve_by_library(inputs, previous)
        if found.error <= tol or not self._can_pivot:
            self._failures = 0
            return found
        self._failures += 1
        if self._failures == _MOST_FAILURES:
            _log.info(
                "Solver %r keeps missing the face here; trying 'active_set' first.", self.name
            )
        pivoted = pivoted or self._solve_by_pivoting(inputs, previous)
        return min(found, pivoted, key=lambda solution: solution.error)

    @cached_property
    def _can_pivot(self) -> bool:
        problem = (self._original or self).problem
        return not self.max_iter and ActiveSetSolver.unsupported_reason(problem) is None

    @cached_property
    def _pivoting(self) -> ActiveSetSolver:
        return ActiveSetSolver(self.problem, self.tol, None)

    def _solve_by_pivoting(self, inputs: Inputs, previous: State) -> Solution:
        if self._original is None:
            return self._pivoting.solve(inputs, previous)
        return self._original._pivoting.reweighted(self._roots).solve(inputs, previous)

    def _count_round(self, factor: SuperLU) -> None:
        """Add a round to this draw's cost, and warn once if such rounds make sampling slow."""
        self._rounds += 1
        self._factor_entries += factor.nnz
        original = self._original or self
        if factor.nnz**2 / factor.shape[0] > _SLOW_FACTORISATION and not original._has_warned:
            original._has_warned = True
            warnings.warn(
                f"Sampling will be slow: the constraint has {len(self._rows.d):,} rows on "
                f"{self.problem.size:,} unknowns that the model couples widely, as a blur does. A "
                "draw can take many seconds, or minutes if the data are nearly noiseless. Use a "
                "coarser grid, or bounds alone as the constraint.",
                stacklevel=2,
            )

    def _is_over_budget(self) -> bool:
        """Return whether this draw's corrections should give way to dense pivoting."""
        budget = _DENSE_COST * (self.problem.size + len(self._rows.d)) ** 3
        return self._rounds >= _FEWEST_ROUNDS and self._factor_entries > budget and self._can_pivot

    def _scaling_for(self, weights: Array) -> Scaling:
        """Return the last scaling, or a new one if these weights are too far from its own."""
        if self._scaling is None or not is_near(weights, self._scaling.weights):
            self._scaling = Scaling(self.problem, weights, self._roots)
        return self._scaling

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
        """Return the solution, and the best point to try again from, which may be infeasible."""
        problem = self.problem
        rows = problem.region.rows
        weights, strengths = np.split(inputs.weights, [len(problem.matrices)])
        scaling = self._scaling_for(weights)
        H = scaling.hessian(weights)
        g = scaling.scale * problem.negative_gradient(inputs, 0 * origin)
        d = rows.d / scaling.norms
        low, high = (limit * scaling.norms for limit in rows.limits(strengths))

        start = origin / scaling.scale
        q = scaling.scale * problem.negative_gradient(inputs, origin)
        gaps = d - scaling.C @ start
        violation = max(np.max(-gaps, initial=0), np.max(gaps * (low < 0), initial=0))
        size = max(abs(q).max(), violation) or 1.0
        unit = size * scaling.scale
        draw = ScaledDraw(
            scaling, weights, q / size, gaps / size, low / size, high / size, origin, unit
        )

        x = previous.x
        nearest = origin
        iterations = 0
        accuracies = self._library.accuracies
        for accuracy in accuracies[: 1 if self.max_iter else None]:
            guess = self._library.guess(draw, accuracy)
            if guess is None:
                continue
            u = start + size * guess.u
            # This estimate of the multipliers is strictly within its limits on the active rows.
            y = np.clip(size * guess.multipliers + scaling.C @ u - d, low, high)
            iterations += guess.iterations
            if problem.region.curves:
                x, error = self._close_gaps(scaling, u, (low < y) & (y < high))
                error += size * guess.distance / np.sqrt(len(u))
            else:
                nearest = scaling.scale * u
                patience = _ROUNDS if accuracy == accuracies[-1] else _PATIENCE
                x, error = self._polish(scaling, H, g, (low, high), u, y, patience)
            if error < np.inf:
                return Solution(problem.state(x, inputs.targets), iterations, error), x
            if self._is_over_budget():
                break
        state = problem.salvage(x, previous, inputs.targets)
        return Solution(state, iterations, np.inf), nearest

    def _polish(
        self,
        scaling: Scaling,
        H: sp.csr_array,
        g: Array,
        limits: tuple[Array, Array],
        u: Array,
        y: Array,
        patience: int,
    ) -> tuple[Array, float]:
        """Return x and its error, by the primal-dual active-set method in ``u = x / scale``.

        The method is that of Hintermüller, Ito and Kunisch (2002). It gives up after ``patience``
        rounds that do not lower the number of wrong rows.
        """
        C = scaling.C
        d = self._rows.d / scaling.norms
        low, high = limits
        active = (low < y) & (y < high)
        fewest = np.inf
        for _ in range(1 if self.max_iter else _ROUNDS):
            if self._is_over_budget():
                break
            guess = y[active]
            try:
                step, factor = kkt.solve_on_face(H, g, C, d, active, u, y)
            except RuntimeError:
                break
            self._count_round(factor)
            sizes = abs(H) @ abs(u) + abs(g)
            excess = C @ u - d
            rounding = _ROW_RTOL * (abs(C) @ abs(u) + abs(d)) + snap.ROUNDING * sizes.max()
            if (y != np.clip(y, low, high)).any() and (abs(excess) <= rounding)[active].all():
                minus_gradient = g - H @ u - C.T @ np.where(active, 0, y)
                y[active] = kkt.nearest_multipliers(factor, H, C[active], minus_gradient, guess)
            wrong = np.where(
                active, abs(y - np.clip(y, low, high)), np.where(y <= low, excess, -excess)
            )
            flips = wrong > np.where(active, _ROW_RTOL * sizes.max(), rounding)
            if not flips.any():
                x = scaling.scale * u
                curvatures = H.diagonal() / scaling.scale**2
                noise = scaling.scale * snap.noise_level(sizes, H.diagonal(), True)
                change = abs(step) + abs(kkt.hidden_step(H, C, active, y, limits, sizes.max()))
                change += abs(kkt.rounding_step(factor, sizes))
                face_error = snap.snap(self._rows, x, active, noise, curvatures)[1]
                return x, relative_length(scaling.scale * change, curvatures) + face_error
            if flips.sum() >= fewest:
                patience -= 1
                if not patience:
                    break
                # Exchanging all the wrong rows at once can cycle.
                flips &= wrong >= _NEARLY_WORST * wrong[flips].max()
            fewest = min(fewest, flips.sum())
            active = active ^ flips
            y = np.clip(y, low, high)
        return scaling.scale * u, np.inf

    def _close_gaps(self, scaling: Scaling, u: Array, active: Mask) -> tuple[Array, float]:
        """Return a nearby x on the face, and how far it is. A curved set has no linear polish."""
        region = self.problem.region
        scale = scaling.scale
        x = scale * u
        gaps = (region.rows.d - region.rows.C @ x) / scaling.norms

        def on_face(vector: Array, sides: Array) -> Array:
            nearest = np.zeros(len(u))
            identity = sp.eye_array(len(u))
            kkt.solve_on_face(identity, vector * scale, scaling.C, sides, active, nearest, 0 * gaps)
            return scale * nearest

        def along(part: slice, vector: Array) -> Array:
            whole = np.zeros(len(u))
            whole[part] = vector
            return on_face(whole, 0 * gaps)

        def along_within(part: slice, vector: Array) -> Array:
            return along(part, vector)[part]

        try:
            x += on_face(0 * u, gaps)
            for part, curve in region.curves * (1 if len(region.curves) == 1 else _CURVE_PASSES):
                normal_step = curve.step_to_boundary(x[part], partial(along_within, part))
                x += along(part, normal_step) if normal_step.any() else 0
        except RuntimeError:
            return x, np.inf
        curvatures = scale**-2
        noise = snap.ROUNDING * abs(u).max() * scale
        is_on_face = snap.snap(self._rows, x, active, noise, curvatures)[1] < np.inf
        if not (is_on_face and region.contains(x)):
            return x, np.inf
        return x, relative_length(x - scale * u, curvatures)


def hessian_entries(problem: Problem) -> int:
    """Return a bound on the non-zeros of the Hessian, or on an operator's entries."""
    entries = 0
    for matrix in problem.matrices:
        if not is_explicit(matrix):
            return problem.size * max(problem.size, matrix.shape[0])
        counts = np.diff(matrix.indptr) if sp.issparse(matrix) else np.count_nonzero(matrix, axis=1)
        entries += int(np.square(counts, dtype=float).sum())
    return min(entries, problem.size**2)
