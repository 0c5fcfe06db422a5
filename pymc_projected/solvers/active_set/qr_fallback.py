"""Solve a draw by QR, for when the Hessian is too ill-conditioned to be formed."""

import numpy as np
from scipy.linalg import lapack, qr

from pymc_projected.checks import Array, Indices
from pymc_projected.constraints.region import ACTIVE_RTOL, EQUALITY, Region
from pymc_projected.operators.algebra import Matrix, spans, to_dense
from pymc_projected.solvers.active_set import tableau as pivoting
from pymc_projected.solvers.active_set.terms import Outcome, length_of
from pymc_projected.solvers.base import Inputs
from pymc_projected.solvers.snap import noise_level, pack, snap

MAX_ENTRIES = 40_000_000
_ROUNDS = 4
# A round without pivots that moves x by more than this is still mending the round before it.
_SETTLED = 1e-3


class Careful:
    """Pivots until a fresh factorisation leaves x where it is. Its last move is the error."""

    def __init__(self, matrices: list[Matrix], region: Region) -> None:
        self._matrices, self._region, self._rows = matrices, region, pack(region)
        self._parts = spans(matrix.shape[0] for matrix in matrices)
        self._factors = [qr(to_dense(matrix), mode="economic") for matrix in matrices]

    def objective(self, inputs: Inputs, x: Array) -> float:
        """What the draw minimises. It is infinite or NaN if x is huge."""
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
        pivots, error = 0, np.inf
        for attempt in range(_ROUNDS):
            self._return_to_face(tableau.directions[free:], tableau.owner[free:], x)
            tableau, before = self._factorise(tableau, R, roots, inputs, x), x.copy()
            free, count, doubt = pivoting.descend(tableau, self._rows, x, free, limit - pivots)
            pivots += count
            if pivots >= limit:
                error = np.inf
                break
            error = doubt + _relative(x - before, x - previous, tableau, free)
            if attempt and error < (1e-6 if count else _SETTLED):
                break
        self._return_to_face(tableau.directions[free:], tableau.owner[free:], x)
        # QR rounds x itself and no gradient, which leaves a tenth of the other kernels' noise.
        noise = noise_level(tableau.masses * abs(x), tableau.masses, True) / 10
        active, off = snap(self._rows, x, tableau.held, noise, curvatures)
        misfits = [
            ((matrix @ x - inputs.targets[part]) ** 2).sum()
            for matrix, part in zip(self._matrices, self._parts, strict=True)
        ]
        misfits += [abs(D @ x).sum() for D in region.penalties]
        return Outcome(active, np.array(misfits), pivots + 1, error + off)

    def _begin(
        self, x: Array, curvatures: Array, strengths: Array, tilt: Array
    ) -> tuple[pivoting.Tableau, int]:
        """Hold the rows that x is on. Bounds need only an ordering of the axes."""
        rows, size = self._region.rows, len(x)
        masses = np.where(curvatures > 0, curvatures, curvatures.max() or 1)
        gaps = rows.d - rows.C @ x
        on = abs(gaps) <= ACTIVE_RTOL * (abs(rows.C) @ abs(x) + abs(rows.d))
        bounds = np.flatnonzero(gaps[: self._rows.bound_rows] == 0)
        pinned = rows.C.indices[rows.C.indptr[bounds]]
        order = np.concatenate([np.setdiff1d(np.arange(size), pinned), pinned])
        free, directions = size - len(pinned), np.zeros((size, size))
        directions[np.arange(size), order] = np.concatenate(
            [masses[order[:free]] ** -0.5, rows.C.data[rows.C.indptr[bounds]]]
        )
        held = np.zeros(len(gaps), bool)
        held[bounds] = True
        low, high = rows.limits(strengths)
        tableau = pivoting.Tableau(
            directions,
            np.zeros((size, 0)),
            np.zeros(0),
            masses,
            np.concatenate([np.full(free, -1), bounds]),
            held,
            np.where(rows.kind >= 0, np.where(gaps < 0, high, low), 0.0),
            low,
            high,
            tilt if len(tilt) else np.zeros(size),
        )
        equal = rows.kind == EQUALITY
        for row in np.flatnonzero(equal & ~held).tolist():
            free = self._hold_equality(tableau, row, free)
        on[: self._rows.bound_rows] = False
        for row in np.flatnonzero(on & ~equal).tolist():
            free = pivoting.hold(tableau, self._rows, row, free)
        return tableau, free

    def _hold_equality(self, tableau: pivoting.Tableau, row: int, free: int) -> int:
        """If held inequalities imply the row, one of them gives way, or it could be left later."""
        if (fewer := pivoting.hold(tableau, self._rows, row, free)) < free:
            return fewer
        rows, B = self._region.rows, tableau.directions
        rates = (rows.C[[row]] @ B.T)[0]
        sizes = (abs(rows.C[[row]]) @ abs(B.T))[0]
        able = (abs(rates) > 1e-9 * sizes) & (rows.kind[tableau.owner] != EQUALITY)
        able[:free] = False
        if able.any():
            place = int((abs(rates) * able).argmax())
            direction = B[place] / rates[place]
            B[free:] -= np.outer(rates[free:], direction)
            tableau.held[tableau.owner[place]], tableau.held[row] = False, True
            B[place], tableau.owner[place] = direction, row
        return free

    def _return_to_face(self, directions: Array, owners: Indices, x: Array) -> None:
        rows = self._region.rows
        x += (rows.d - rows.C @ x)[owners] @ directions

    def _factorise(
        self, tableau: pivoting.Tableau, R: Array, roots: Array, inputs: Inputs, x: Array
    ) -> pivoting.Tableau:
        terms = zip(roots, self._matrices, self._parts, self._factors, strict=True)
        residual = np.concatenate(
            [
                (root * (inputs.targets[part] - matrix @ x) + inputs.noise[part]) @ Q
                for root, matrix, part, (Q, _) in terms
            ]
        )
        size, stacked = len(x), np.column_stack([R @ tableau.directions.T, residual])
        turned = np.zeros((size, size + 1))
        turned[: len(stacked)] = qr(stacked, mode="r", check_finite=False)[0][:size]
        return tableau._replace(images=turned[:, :size].T.copy(), residual=turned[:, size].copy())


def _relative(change: Array, travelled: Array, tableau: pivoting.Tableau, free: int) -> float:
    """A change over the spread of the draws, in x's own units and in even ones.

    The spread is the Gaussian's on this face, unless the last draw was nearer than that suggests.
    """
    if not free:
        return length_of(change, tableau.masses)
    axes = lapack.dtrtrs(tableau.images[:free, :free], tableau.directions[:free], lower=True)[0]
    variances = np.einsum("ji,ji->i", axes, axes)
    ratios = [
        units
        @ change**2
        / max(min(units @ variances, units @ travelled**2 / 4), units @ (1 / tableau.masses))
        for units in (np.ones(len(change)), tableau.masses)
    ]
    return float(np.sqrt(max(ratios)))
