"""Turn a general solver's approximate answer into the exact solution on its face."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pymc_projected.checks import Array, Mask
from pymc_projected.operators.algebra import diagonal, is_explicit, to_sparse, total
from pymc_projected.solvers import snap
from pymc_projected.solvers.base import Inputs, Problem, Solution, State
from pymc_projected.solvers.exact.terms import length_of
from pymc_projected.solvers.sequential import SequentialSolver

MAX_HESSIAN_ENTRIES = 30_000_000
MAX_SIZE = 200_000
_ROUNDS = 40
# Keeps the system regular when tight rows are dependent. Refinement removes its effect on x.
_REGULARISER = 1e-12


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


class PolishedSolver(SequentialSolver):
    """Lets a library guess the face, and then solves on it and corrects it until it is optimal."""

    efforts: tuple[float, ...]
    """The tolerances at which to call the library, until its guess is good enough."""
    least_curvature = 1.0
    """The least eigenvalue of the Hessian that the library sees, if the set is curved."""

    def __init__(self, problem: Problem, tol: float, max_iter: int | None) -> None:
        super().__init__(problem, tol, max_iter)
        self._rows = snap.pack(problem.region)
        self._unit_weights: Array | None = None

    @staticmethod
    def objection(problem: Problem) -> str | None:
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
            self._scale = self.problem.curvatures(weights) ** -0.5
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
        found = self._solve_from(inputs, previous)
        if self.problem.region.curves and self.tol < found.error < np.inf and not self.max_iter:
            # The library's tolerances are relative to the distance from the start.
            again = self._solve_from(inputs, found.state)
            found = min(found, again, key=lambda solution: solution.error)
        return found

    def _solve_from(self, inputs: Inputs, previous: State) -> Solution:
        problem, rows, terms = self.problem, self.problem.region.rows, len(self.problem.matrices)
        weights, relative = inputs.weights, self._rescale(inputs.weights[:terms])
        H = total([weight * gram for weight, gram in zip(relative, self.grams, strict=True)])
        g, d = self._scale * problem.descent(inputs, 0 * previous.x), rows.d / self._norms
        limits = [limit * self._norms for limit in rows.limits(weights[terms:])]

        start = previous.x / self._scale
        q = self._scale * problem.descent(inputs, previous.x)
        gaps = d - self.C @ start
        size = (
            max(abs(q).max(), np.max(-gaps, initial=0), np.max(gaps * (limits[0] < 0), initial=0))
            or 1.0
        )
        low, high = limits[0] / size, limits[1] / size
        scaled = Scaled(relative, q / size, gaps / size, low, high, previous.x, size * self._scale)
        x, iterations, error = previous.x, 0, np.inf
        for effort in self.efforts[: 1 if self.max_iter else None]:
            if (guess := self._approximate(scaled, effort)) is None:
                continue
            u, y, iterations = start + size * guess[0], size * guess[1], iterations + guess[2]
            if problem.region.curves:
                # The objective is strongly convex, so the duality gap bounds the squared distance.
                reach = size * np.sqrt(2 * effort / (self.least_curvature * relative.min()))
                x, error = self._settle(u, y + self.C @ u - d, limits, reach)
            else:
                x, error = self._polish(H, g, d, limits, u, y)
            if error < np.inf:
                return Solution(problem.state(x, inputs.targets), weights, iterations, error)
        return Solution(problem.salvage(x, previous, inputs.targets), weights, iterations, np.inf)

    def _polish(
        self, H: sp.csr_array, g: Array, d: Array, limits: list[Array], u: Array, y: Array
    ) -> tuple[Array, float]:
        """The primal-dual active-set method, in the scaled ``u = x / scale``."""
        C, (low, high), fewest = self.C, limits, np.inf
        y = np.clip(y + C @ u - d, low, high)
        tight = (low < y) & (y < high)
        for _ in range(1 if self.max_iter else _ROUNDS):
            try:
                step = _solve_on_face(H, g, C, d, tight, u, y)
            except RuntimeError:
                break
            sizes = abs(H) @ abs(u) + abs(g)
            excess, rounding = C @ u - d, 1e-13 * (abs(C) @ abs(u) + abs(d)) + 1e-14 * sizes.max()
            wrong = np.where(
                tight, abs(y - np.clip(y, low, high)), np.where(y <= low, excess, -excess)
            )
            flips = wrong > np.where(tight, 1e-13 * sizes.max(), rounding)
            if not flips.any():
                x, curvatures = self._scale * u, H.diagonal() / self._scale**2
                noise = self._scale * snap.noise_level(sizes, H.diagonal(), True)
                change = abs(step) + abs(_hidden_step(H, C, tight, y, limits, sizes.max()))
                off = snap.snap(self._rows, x, tight, noise, curvatures)[1]
                return x, length_of(self._scale * change, curvatures) + off
            if flips.sum() >= fewest:  # exchanging all at once can cycle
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
                push = curve.settle(x[part], lambda v, part=part: along(part, v)[part])  # type: ignore[misc]
                x += along(part, push) if push.any() else 0
        except RuntimeError:
            return x, np.inf
        curvatures, noise = self._scale**-2, 1e-14 * abs(u).max() * self._scale
        sound = snap.snap(self._rows, x, tight, noise, curvatures)[1] < np.inf
        error = length_of(x - self._scale * u, curvatures) + accuracy / np.sqrt(len(u))
        return x, float(error) if sound and region.contains(x) else np.inf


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
) -> Array:
    """Update u and the tight rows' multipliers in place, and return the last change in u."""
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
    return step[:size]


def hessian_entries(problem: Problem) -> int:
    """An upper bound on the non-zeros of the Hessian, or of an operator's stored entries."""
    entries = 0
    for matrix in problem.matrices:
        if not is_explicit(matrix):
            return problem.size * max(problem.size, matrix.shape[0])
        counts = np.diff(matrix.indptr) if sp.issparse(matrix) else np.count_nonzero(matrix, axis=1)
        entries += int(np.square(counts, dtype=float).sum())
    return min(entries, problem.size**2)
