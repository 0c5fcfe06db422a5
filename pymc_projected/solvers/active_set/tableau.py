"""A primal active-set method on the square root of the Hessian, by orthogonal updates.

The other kernels form the Hessian, which squares the condition number. This one is slower, and
works wherever least squares by QR does. Over a box it is the method of Lawson and Hanson.

Each row of ``directions`` is a direction of x. The first ``free`` are orthonormal in the units of
``masses`` and keep every held row; each later one raises its ``owner`` row of C by 1, and keeps the
rest. ``images[j]`` is the weighted matrix times direction j, turned so that the free ones are
triangular, and ``residual`` is turned with them.
"""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array, Indices, Mask
from pymc_projected.jit import REASSOCIATE, kernel
from pymc_projected.solvers.active_set.boxqp import backward_solve, forward_solve
from pymc_projected.solvers.snap import PackedRows, slack

_DEPENDENT = 1e-11
_NEGLIGIBLE = 1e-11


class Tableau(NamedTuple):
    """A row that is not ``held`` has its multiplier in ``prices``: 0, or a penalty's ±strength."""

    directions: Array
    images: Array
    residual: Array
    masses: Array
    owner: Indices
    held: Mask
    prices: Array
    low: Array
    high: Array
    tilt: Array


class Progress(NamedTuple):
    """``doubt`` is the most that a row which could not be released might gain, in noise units."""

    free: int
    pivots: int
    doubt: float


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
def _along(rows: PackedRows, row: int, direction: Array, masses: Array) -> tuple[float, float]:
    """How fast a direction raises a row, and the row's length in the units of ``masses``."""
    rate = square = 0.0
    for entry in range(rows.indptr[row], rows.indptr[row + 1]):
        rate += rows.data[entry] * direction[rows.indices[entry]]
        square += rows.data[entry] ** 2 / masses[rows.indices[entry]]
    return rate, np.sqrt(square)


@kernel
def hold(tableau: Tableau, rows: PackedRows, row: int, free: int) -> int:
    """Hold one more row, unless it depends on those held; return the number of free directions."""
    B, T, r = tableau.directions, tableau.images, tableau.residual
    rates, length = np.empty(len(B)), 0.0
    for j in range(len(B)):
        rates[j], length = _along(rows, row, B[j], tableau.masses)
    if not np.sqrt(_dot(rates[:free], rates[:free])) > _DEPENDENT * length:
        return free
    for j in range(free - 1):
        if rates[j] != 0:
            radius = np.hypot(rates[j], rates[j + 1])
            cos, sin = rates[j + 1] / radius, -rates[j] / radius
            rates[j + 1] = radius
            _rotate(B[j], B[j + 1], cos, sin)
            if len(r):
                _rotate(T[j, : j + 2], T[j + 1, : j + 2], cos, sin)
                radius = np.hypot(T[j, j], T[j, j + 1])
                if radius > 0:
                    cos, sin = T[j, j] / radius, T[j, j + 1] / radius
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
    tableau.owner[last], tableau.held[row], tableau.prices[row] = row, True, 0
    return last


@kernel(fastmath=REASSOCIATE)
def _release(tableau: Tableau, place: int, free: int) -> None:
    """Make the direction at ``place`` the last free one."""
    B, T, owner = tableau.directions, tableau.images, tableau.owner
    tableau.held[owner[place]], owner[place] = False, owner[free]
    for i in range(len(B)):
        B[place, i], B[free, i] = B[free, i], B[place, i]
        T[place, i], T[free, i] = T[free, i], T[place, i]
    for _ in range(2):
        weighted = tableau.masses * B[free]
        for j in range(free):
            overlap = _dot(weighted, B[j])
            if overlap != 0:
                _add(B[j], -overlap, B[free])
                _add(T[j], -overlap, T[free])
    length = np.sqrt(_dot(tableau.masses * B[free], B[free]))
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
    """The derivative of the penalties and the tilt along each direction."""
    gradient = tableau.tilt.copy()
    for row in range(len(rows.d)):
        if tableau.prices[row] != 0:
            for entry in range(rows.indptr[row], rows.indptr[row + 1]):
                gradient[rows.indices[entry]] += tableau.prices[row] * rows.data[entry]
    return tableau.directions @ gradient if gradient.any() else gradient


@kernel
def _blocker(tableau: Tableau, rows: PackedRows, x: Array, step: Array) -> tuple[int, float]:
    """The first row that the step meets, or -1, and the share of the step up to there."""
    first, share, size = -1, 1.0, np.sqrt(_dot(tableau.masses * step, step))
    for row in range(len(rows.d)):
        if not tableau.held[row]:
            rate, length = _along(rows, row, step, tableau.masses)
            side = -1.0 if tableau.prices[row] > 0 else 1.0
            if side * rate > 2 * _DEPENDENT * length * size:
                room = max(slack(rows, row, x)[0] / rate, 0.0)
                if room < share:
                    first, share = row, room
    return first, share


@kernel
def descend(tableau: Tableau, rows: PackedRows, x: Array, free: int, limit: int) -> Progress:
    """Move a feasible x to the minimiser, in at most ``limit`` pivots."""
    B, T, r, owner = tableau.directions, tableau.images, tableau.residual, tableau.owner
    stuck, released, stalls = np.zeros(len(rows.d), np.bool_), -1, 0
    for pivots in range(limit):
        slopes = _slopes(tableau, rows)
        # At the face's minimiser, this much residual is left to balance the penalties.
        balance = slopes[:free].copy()
        forward_solve(T, free, balance)
        amounts, step = r[:free] - balance, np.zeros(len(x))
        gain = np.sqrt(_dot(amounts, amounts))
        backward_solve(T, free, amounts)
        for j in range(free):
            _add(B[j], amounts[j], step)
        if not np.isfinite(step).all():
            break
        row, share = _blocker(tableau, rows, x, step)
        _add(step, share, x)
        _add(balance - r[:free], share, r[:free])
        if share * gain > _NEGLIGIBLE and row != released:
            stuck[:], stalls = False, 0
        elif row >= 0:
            stuck[row] |= row == released
            stalls += 1
        released = -1
        if row >= 0:
            free = hold(tableau, rows, row, free)
            continue
        best, place, price, doubt = 0.0, -1, 0.0, 0.0
        for j in range(free, len(B)):
            row, multiplier = owner[j], _dot(T[j], r) - slopes[j]
            nearest = min(max(multiplier, tableau.low[row]), tableau.high[row])
            if nearest == multiplier:
                continue
            gain = abs(multiplier - nearest) / np.sqrt(_dot(T[j, free:], T[j, free:]))
            if stuck[row] or not _NEGLIGIBLE < gain < np.inf:
                doubt = max(doubt, gain)
                continue
            # At a degenerate vertex, Bland's rule of the lowest row prevents a cycle.
            score = gain if stalls < len(x) else len(rows.d) - row
            if score > best:
                best, place, price = score, j, nearest
        if place < 0:
            return Progress(free, pivots, doubt)
        released = owner[place]
        _release(tableau, place, free)
        tableau.prices[released], free = price, free + 1
    return Progress(free, limit, np.inf)
