"""Solve a draw by QR, for when the Hessian is too ill-conditioned to be formed."""

import numpy as np
from scipy.linalg import lapack, qr

from pymc_projected.checks import Array, Indices
from pymc_projected.constraints.region import ACTIVE_RTOL, EQUALITY, Region
from pymc_projected.operators.algebra import Matrix, spans, to_dense
from pymc_projected.solvers.active_set import tableau as pivoting
from pymc_projected.solvers.active_set.terms import Outcome, relative_length
from pymc_projected.solvers.base import Inputs
from pymc_projected.solvers.snap import ROUNDING_MARGIN, noise_level, pack, snap

MAX_ENTRIES = 40_000_000
"""The dense matrices may have this many entries, which is 320 MB for each copy."""
# Each round is a fresh factorisation. Two usually suffice.
_ROUNDS = 4
# A round without pivots that moves x by more than this is still mending the round before it.
_SMALL_MOVE = 1e-3
# A round with pivots has rounding of its own, so its move must be far smaller.
_SMALL_MOVE_WITH_PIVOTS = 1e-6
# A smaller part of a sum's terms than this is cancellation, and no safe pivot.
_LEAST_PIVOT = 1e-9


class QRSolver:
    """This solver pivots until a fresh factorisation leaves x still. Its last move is the error."""

    def __init__(self, matrices: list[Matrix], region: Region) -> None:
        self._matrices = matrices
        self._region = region
        self._rows = pack(region)
        self._parts = spans(matrix.shape[0] for matrix in matrices)
        self._factors = [qr(to_dense(matrix), mode="economic") for matrix in matrices]

    def objective(self, inputs: Inputs, x: Array) -> float:
        """Return the value that the draw minimises, which is infinite or NaN if x is huge."""
        weights, strengths = np.split(inputs.weights, [len(self._matrices)])
        with np.errstate(over="ignore", invalid="ignore"):
            value = inputs.linear_term @ x if len(inputs.linear_term) else 0.0
            for weight, matrix, part in zip(weights, self._matrices, self._parts, strict=True):
                misfit = np.sqrt(weight) * (matrix @ x - inputs.targets[part]) - inputs.noise[part]
                value += misfit @ misfit / 2
            for strength, D in zip(strengths, self._region.penalties, strict=True):
                value += strength * abs(D @ x).sum()
        return float(value)

    def solve(self, inputs: Inputs, x: Array, previous: Array, limit: int) -> Outcome:
        """Move a feasible x to the minimiser. The ``previous`` draw tells of the spread."""
        region = self._region
        roots, strengths = np.split(inputs.weights, [len(self._matrices)])
        roots = np.sqrt(roots)
        R = np.vstack([root * R for root, (_, R) in zip(roots, self._factors, strict=True)])
        curvatures = np.einsum("ij,ij->j", R, R)
        tableau, free = self._begin(x, curvatures, strengths, inputs.linear_term)
        pivots = 0
        error = np.inf
        for attempt in range(_ROUNDS):
            self._return_to_face(tableau.directions[free:], tableau.active_rows[free:], x)
            tableau = self._factorise(tableau, R, roots, inputs, x)
            before = x.copy()
            free, count, error_bound = pivoting.minimise(
                tableau, self._rows, x, free, limit - pivots
            )
            pivots += count
            if pivots >= limit:
                error = np.inf
                break
            error = error_bound + _relative(x - before, x - previous, tableau, free)
            if attempt and error < (_SMALL_MOVE_WITH_PIVOTS if count else _SMALL_MOVE):
                break
        self._return_to_face(tableau.directions[free:], tableau.active_rows[free:], x)
        # QR rounds x itself and no gradient, so it needs no margin for the rounding of sums.
        noise = noise_level(tableau.scaling * abs(x), tableau.scaling, True) / ROUNDING_MARGIN
        active, face_error = snap(self._rows, x, tableau.active, noise, curvatures)
        misfits = [
            ((matrix @ x - inputs.targets[part]) ** 2).sum()
            for matrix, part in zip(self._matrices, self._parts, strict=True)
        ]
        misfits += [abs(D @ x).sum() for D in region.penalties]
        return Outcome(active, np.array(misfits), pivots + 1, error + face_error)

    def _begin(
        self, x: Array, curvatures: Array, strengths: Array, linear_term: Array
    ) -> tuple[pivoting.Tableau, int]:
        """Return a tableau in which the rows that x meets are active, and its free directions."""
        rows = self._region.rows
        size = len(x)
        scaling = np.where(curvatures > 0, curvatures, curvatures.max() or 1)
        gaps = rows.d - rows.C @ x
        is_met = abs(gaps) <= ACTIVE_RTOL * (abs(rows.C) @ abs(x) + abs(rows.d))
        bounds = np.flatnonzero(gaps[: self._rows.bound_rows] == 0)
        bounded = rows.C.indices[rows.C.indptr[bounds]]
        order = np.concatenate([np.setdiff1d(np.arange(size), bounded), bounded])
        free = size - len(bounded)
        directions = np.zeros((size, size))
        directions[np.arange(size), order] = np.concatenate(
            [scaling[order[:free]] ** -0.5, rows.C.data[rows.C.indptr[bounds]]]
        )
        active = np.zeros(len(gaps), bool)
        active[bounds] = True
        low, high = rows.limits(strengths)
        tableau = pivoting.Tableau(
            directions,
            np.zeros((size, 0)),
            np.zeros(0),
            scaling,
            np.concatenate([np.full(free, -1), bounds]),
            active,
            np.where(rows.kind >= 0, np.where(gaps < 0, high, low), 0.0),
            low,
            high,
            linear_term if len(linear_term) else np.zeros(size),
        )
        equal = rows.kind == EQUALITY
        for row in np.flatnonzero(equal & ~active).tolist():
            free = self._activate_equality(tableau, row, free)
        is_met[: self._rows.bound_rows] = False
        for row in np.flatnonzero(is_met & ~equal).tolist():
            free = pivoting.activate(tableau, self._rows, row, free)
        return tableau, free

    def _activate_equality(self, tableau: pivoting.Tableau, row: int, free: int) -> int:
        """Activate an equality, in place of an inequality if the active rows imply it.

        Otherwise x could leave the equality once that inequality was released.
        """
        fewer = pivoting.activate(tableau, self._rows, row, free)
        if fewer < free:
            return fewer
        rows = self._region.rows
        B = tableau.directions
        rates = (rows.C[[row]] @ B.T)[0]
        sizes = (abs(rows.C[[row]]) @ abs(B.T))[0]
        able = (abs(rates) > _LEAST_PIVOT * sizes) & (rows.kind[tableau.active_rows] != EQUALITY)
        able[:free] = False
        if able.any():
            place = int((abs(rates) * able).argmax())
            direction = B[place] / rates[place]
            B[free:] -= np.outer(rates[free:], direction)
            tableau.active[tableau.active_rows[place]] = False
            tableau.active[row] = True
            B[place] = direction
            tableau.active_rows[place] = row
        return free

    def _return_to_face(self, directions: Array, active_rows: Indices, x: Array) -> None:
        """Remove the rounding by which x misses its active rows."""
        rows = self._region.rows
        x += (rows.d - rows.C @ x)[active_rows] @ directions

    def _factorise(
        self, tableau: pivoting.Tableau, R: Array, roots: Array, inputs: Inputs, x: Array
    ) -> pivoting.Tableau:
        """Return the tableau with its images and residual computed afresh by QR."""
        terms = zip(roots, self._matrices, self._parts, self._factors, strict=True)
        residual = np.concatenate(
            [
                (root * (inputs.targets[part] - matrix @ x) + inputs.noise[part]) @ Q
                for root, matrix, part, (Q, _) in terms
            ]
        )
        size = len(x)
        stacked = np.column_stack([R @ tableau.directions.T, residual])
        rotated = np.zeros((size, size + 1))
        rotated[: len(stacked)] = qr(stacked, mode="r", check_finite=False)[0][:size]
        return tableau._replace(images=rotated[:, :size].T.copy(), residual=rotated[:, size].copy())


def _relative(change: Array, travelled: Array, tableau: pivoting.Tableau, free: int) -> float:
    """Return a change over the spread of the draws, the larger of unscaled and scaled.

    The spread is the Gaussian's on this face, unless the last draw was nearer than that suggests.
    """
    if not free:
        return relative_length(change, tableau.scaling)
    axes = lapack.dtrtrs(tableau.images[:free, :free], tableau.directions[:free], lower=True)[0]
    variances = np.einsum("ji,ji->i", axes, axes)
    ratios = [
        units
        @ change**2
        / max(min(units @ variances, units @ travelled**2 / 4), units @ (1 / tableau.scaling))
        for units in (np.ones(len(change)), tableau.scaling)
    ]
    return float(np.sqrt(max(ratios)))
