"""A primal active-set method on the square root of the Hessian, by orthogonal updates.

The other kernels form the Hessian, which squares the condition number. This one is slower, and
works wherever least squares by QR does. Over a box it is the method of Lawson and Hanson (1974).

Each row of ``directions`` is a direction of x. The first ``free`` are orthonormal under the
diagonal ``scaling`` and leave every active row unchanged. Each later one raises its entry of
``active_rows`` by 1, and leaves the rest unchanged. ``images[j]`` is the weighted matrix times
direction j, rotated so that the free ones are triangular, and ``residual`` is rotated likewise.
"""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array, Indices, Mask
from pymc_projected.jit import REASSOCIATE, kernel
from pymc_projected.solvers.active_set.boxqp import backward_solve, forward_solve
from pymc_projected.solvers.snap import PackedRows, slack

# A row depends on the active ones if no free direction changes it by this part of its length.
_DEPENDENT = 1e-11
# A step of fewer standard deviations than this is no progress.
_NEGLIGIBLE = 1e-11


class Tableau(NamedTuple):
    """The method's state. An inactive row's multiplier is 0, or a penalty's ±strength."""

    directions: Array
    images: Array
    residual: Array
    scaling: Array
    active_rows: Indices
    active: Mask
    multipliers: Array
    low: Array
    high: Array
    linear_term: Array


class Progress(NamedTuple):
    """The result of `minimise`. Its bound is the most sd that releasing a row might gain."""

    free: int
    pivots: int
    error_bound: float


@kernel(fastmath=REASSOCIATE)
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel(fastmath=REASSOCIATE)
def _add(source: Array, multiple: float, total: Array) -> None:
    for i in range(len(total)):
        total[i] += multiple * source[i]


@kernel
def _rotate(first: Array, second: Array, cos: float, sin: float) -> None:
    for i in range(len(first)):
        first[i], second[i] = cos * first[i] + sin * second[i], cos * second[i] - sin * first[i]


@kernel
def _along(rows: PackedRows, row: int, direction: Array, scaling: Array) -> tuple[float, float]:
    """Return how fast a direction raises a row, and the row's length under the scaling."""
    rate = square = 0.0
    for entry in range(rows.indptr[row], rows.indptr[row + 1]):
        rate += rows.data[entry] * direction[rows.indices[entry]]
        square += rows.data[entry] ** 2 / scaling[rows.indices[entry]]
    return rate, np.sqrt(square)


@kernel
def activate(tableau: Tableau, rows: PackedRows, row: int, free: int) -> int:
    """Make a row active, unless it depends on the active ones; return the free directions."""
    B = tableau.directions
    T = tableau.images
    r = tableau.residual
    rates = np.empty(len(B))
    length = 0.0
    for j in range(len(B)):
        rates[j], length = _along(rows, row, B[j], tableau.scaling)
    if not np.sqrt(_dot(rates[:free], rates[:free])) > _DEPENDENT * length:
        return free
    for j in range(free - 1):
        if rates[j] != 0:
            radius = np.hypot(rates[j], rates[j + 1])
            cos = rates[j + 1] / radius
            sin = -rates[j] / radius
            rates[j + 1] = radius
            _rotate(B[j], B[j + 1], cos, sin)
            if len(r):
                _rotate(T[j, : j + 2], T[j + 1, : j + 2], cos, sin)
                radius = np.hypot(T[j, j], T[j, j + 1])
                if radius > 0:
                    cos = T[j, j] / radius
                    sin = T[j, j + 1] / radius
                    _rotate(T[j:, j], T[j:, j + 1], cos, sin)
                    _rotate(r[j : j + 1], r[j + 1 : j + 2], cos, sin)
                    T[j, j + 1] = 0
    last = free - 1
    B[last] /= rates[last]
    T[last] /= rates[last]
    for j in range(free, len(B)):
        if rates[j] != 0:
            _add(B[last], -rates[j], B[j])
            _add(T[last], -rates[j], T[j])
    tableau.active_rows[last] = row
    tableau.active[row] = True
    tableau.multipliers[row] = 0
    return last


@kernel(fastmath=REASSOCIATE)
def _release(tableau: Tableau, place: int, free: int) -> None:
    """Make the direction at ``place`` the last free one."""
    B = tableau.directions
    T = tableau.images
    active_rows = tableau.active_rows
    tableau.active[active_rows[place]] = False
    active_rows[place] = active_rows[free]
    for i in range(len(B)):
        B[place, i], B[free, i] = B[free, i], B[place, i]
        T[place, i], T[free, i] = T[free, i], T[place, i]
    for _ in range(2):
        weighted = tableau.scaling * B[free]
        for j in range(free):
            overlap = _dot(weighted, B[j])
            if overlap != 0:
                _add(B[j], -overlap, B[free])
                _add(T[j], -overlap, T[free])
    length = np.sqrt(_dot(tableau.scaling * B[free], B[free]))
    B[free] /= length
    T[free] /= length
    normal = T[free, free:].copy()
    diagonal = -np.copysign(np.sqrt(_dot(normal, normal)), normal[0])
    normal[0] -= diagonal
    factor = 1 / (diagonal * normal[0])
    for j in range(free + 1, len(B)):
        _add(normal, factor * _dot(normal, T[j, free:]), T[j, free:])
    _add(normal, factor * _dot(normal, tableau.residual[free:]), tableau.residual[free:])
    T[free, free:] = 0
    T[free, free] = diagonal


@kernel
def _slopes(tableau: Tableau, rows: PackedRows) -> Array:
    """Return the derivative of the penalties and the linear term along each direction."""
    gradient = tableau.linear_term.copy()
    for row in range(len(rows.d)):
        if tableau.multipliers[row] != 0:
            for entry in range(rows.indptr[row], rows.indptr[row + 1]):
                gradient[rows.indices[entry]] += tableau.multipliers[row] * rows.data[entry]
    return tableau.directions @ gradient if gradient.any() else gradient


@kernel
def _blocker(tableau: Tableau, rows: PackedRows, x: Array, step: Array) -> tuple[int, float]:
    """Return the first row that the step meets, or -1, and the share of the step up to it."""
    first = -1
    share = 1.0
    size = np.sqrt(_dot(tableau.scaling * step, step))
    for row in range(len(rows.d)):
        if not tableau.active[row]:
            rate, length = _along(rows, row, step, tableau.scaling)
            side = -1.0 if tableau.multipliers[row] > 0 else 1.0
            if side * rate > 2 * _DEPENDENT * length * size:
                room = max(slack(rows, row, x)[0] / rate, 0.0)
                if room < share:
                    first = row
                    share = room
    return first, share


@kernel
def minimise(tableau: Tableau, rows: PackedRows, x: Array, free: int, limit: int) -> Progress:
    """Move a feasible x to the minimiser, in at most ``limit`` pivots."""
    B = tableau.directions
    T = tableau.images
    r = tableau.residual
    active_rows = tableau.active_rows
    stuck = np.zeros(len(rows.d), np.bool_)
    released = -1
    stalls = 0
    for pivots in range(limit):
        slopes = _slopes(tableau, rows)
        # At the face's minimiser, this much residual is left to offset the penalties.
        offset = slopes[:free].copy()
        forward_solve(T, free, offset)
        amounts = r[:free] - offset
        step = np.zeros(len(x))
        gain = np.sqrt(_dot(amounts, amounts))
        backward_solve(T, free, amounts)
        for j in range(free):
            _add(B[j], amounts[j], step)
        if not np.isfinite(step).all():
            break
        row, share = _blocker(tableau, rows, x, step)
        _add(step, share, x)
        _add(offset - r[:free], share, r[:free])
        if share * gain > _NEGLIGIBLE and row != released:
            stuck[:] = False
            stalls = 0
        elif row >= 0:
            stuck[row] |= row == released
            stalls += 1
        released = -1
        if row >= 0:
            free = activate(tableau, rows, row, free)
            continue
        best = 0.0
        place = -1
        limit_reached = 0.0
        error_bound = 0.0
        for j in range(free, len(B)):
            row = active_rows[j]
            multiplier = _dot(T[j], r) - slopes[j]
            nearest = min(max(multiplier, tableau.low[row]), tableau.high[row])
            if nearest == multiplier:
                continue
            gain = abs(multiplier - nearest) / np.sqrt(_dot(T[j, free:], T[j, free:]))
            if stuck[row] or not _NEGLIGIBLE < gain < np.inf:
                error_bound = max(error_bound, gain)
                continue
            # At a degenerate vertex, Bland's rule of the lowest row prevents a cycle.
            score = gain if stalls < len(x) else len(rows.d) - row
            if score > best:
                best = score
                place = j
                limit_reached = nearest
        if place < 0:
            return Progress(free, pivots, error_bound)
        released = active_rows[place]
        _release(tableau, place, free)
        tableau.multipliers[released] = limit_reached
        free += 1
    return Progress(free, limit, np.inf)
