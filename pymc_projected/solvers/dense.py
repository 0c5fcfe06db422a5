"""The kernels of the active-set solver: a whole draw, in the primal or in the dual.

Both solve for the change from the current x, with a gradient taken from the matrices and not from
the Hessian. Repeating that is iterative refinement, and the last change measures the error.

``terms`` is the stacked matrix in CSR arrays, then the first row of each term, then each term's
Gram matrix. ``draw`` is the weights, the targets and the noise. ``rows`` is from `snap.pack`.
``scratch`` holds the large work arrays, because fresh pages would cost more than the arithmetic.
"""

from typing import Any

import numpy as np
from numba import njit

from pymc_projected.checks import Array, Mask
from pymc_projected.constraints.region import ACTIVE_RTOL, INEQUALITY
from pymc_projected.solvers import boxqp
from pymc_projected.solvers.snap import slack, snap

ROUNDS = 6
_ROUNDING = 1e-14
_ONE = np.uint64(1)  # unsigned indices spare Numba its check for negative ones


@njit(cache=True)
def hessian(grams: Array, weights: Array, out: Array) -> Array:
    np.dot(weights[: len(grams)], grams.reshape(len(grams), -1), out.reshape(-1))
    return out


@njit(cache=True, inline="always")
def _is_run(indices: Any, start: int, stop: int) -> bool:
    """Whether a row's columns are consecutive, so that its loops can be vectorised."""
    return stop - start > 7 and indices[stop - _ONE] - indices[start] == stop - start - _ONE


@njit(cache=True, inline="always")
def _row_product(indptr: Any, indices: Any, data: Array, row: int, x: Array) -> tuple[float, float]:
    start, stop = indptr[row], indptr[row + _ONE]
    value = size = 0.0
    if _is_run(indices, start, stop):
        first = np.uint64(indices[start])
        for step in range(stop - start):
            term = data[start + step] * x[first + step]
            value, size = value + term, size + abs(term)
    else:
        for entry in range(start, stop):
            term = data[entry] * x[indices[entry]]
            value, size = value + term, size + abs(term)
    return value, size


@njit(cache=True, fastmath=boxqp.REASSOCIATE)
def descent(terms: Any, draw: Any, x: Array) -> tuple[Array, Array]:
    """Minus the gradient, and the size of the terms that were summed for it."""
    (indptr, indices, data, edges, _), (weights, targets, noise) = terms, draw
    total, sizes = np.zeros(len(x)), np.zeros(len(x))
    for term in range(len(edges) - 1):
        weight, root = weights[term], np.sqrt(weights[term])
        for row in range(edges[term], edges[term + 1]):
            value, size = _row_product(indptr, indices, data, row, x)
            pull = weight * (targets[row] - value) + root * noise[row]
            size, start, stop = weight * size + abs(pull), indptr[row], indptr[row + _ONE]
            if _is_run(indices, start, stop):
                first = np.uint64(indices[start])
                for step in range(stop - start):
                    total[first + step] += data[start + step] * pull
                    sizes[first + step] += abs(data[start + step]) * size
            else:
                for entry in range(start, stop):
                    total[indices[entry]] += data[entry] * pull
                    sizes[indices[entry]] += abs(data[entry]) * size
    return total, sizes


@njit(cache=True, fastmath=boxqp.REASSOCIATE)
def misfits(terms: Any, draw: Any, rows: Any, x: Array) -> Array:
    (indptr, indices, data, edges, _), targets = terms, draw[1]
    kind, sums = rows[4], np.zeros(len(draw[0]))
    for term in range(len(edges) - 1):
        for row in range(edges[term], edges[term + 1]):
            sums[term] += (_row_product(indptr, indices, data, row, x)[0] - targets[row]) ** 2
    for row in range(len(kind)):
        if kind[row] >= 0:
            sums[len(edges) - 1 + kind[row]] += abs(slack(rows, row, x)[0])
    return sums


@njit(cache=True)
def move(x: Array, change: Array, curvatures: Array) -> tuple[float, bool]:
    """Add the change; return its size over the spread, and whether it was only rounding."""
    length = spread = scaled = reach = 0.0
    for i in range(len(x)):
        x[i] += change[i]
        length, spread = length + change[i] ** 2, spread + 1 / curvatures[i]
        scaled, reach = scaled + curvatures[i] * change[i] ** 2, reach + curvatures[i] * x[i] ** 2
    return np.sqrt(length / spread), scaled <= 1e-18 * reach


@njit(cache=True)
def noise_level(sizes: Array, curvatures: Array, coupled: bool) -> Array:
    """The rounding in each component. Rows carry the largest to every component."""
    noise, largest = np.empty(len(sizes)), 0.0
    for i in range(len(sizes)):
        largest = max(largest, sizes[i] / np.sqrt(curvatures[i]))
    for i in range(len(sizes)):
        size = largest * np.sqrt(curvatures[i]) if coupled else sizes[i]
        noise[i] = _ROUNDING * size / curvatures[i]
    return noise


@njit(cache=True)
def _curvatures(diagonals: Array, weights: Array) -> Array:
    curvatures = np.zeros(diagonals.shape[1])
    for term in range(len(diagonals)):
        for i in range(len(curvatures)):
            curvatures[i] += weights[term] * diagonals[term, i]
    return curvatures


@njit(cache=True)
def _transform(basis: Array, descent: Array, sizes: Array) -> tuple[Array, Array]:
    new_descent, new_sizes = np.zeros(len(basis)), np.zeros(len(basis))
    for i in range(len(basis)):
        for j in range(len(basis)):
            new_descent[j] += basis[i, j] * descent[i]
            new_sizes[j] += abs(basis[i, j]) * sizes[i]
    return new_descent, new_sizes


@njit(cache=True)
def primal(
    terms: Any,
    rows: Any,
    diagonals: Array,
    scratch: Any,
    basis: Array,
    owner: Any,
    draw: Any,
    x: Array,
    limit: int,
) -> tuple[Mask, Array, int, float]:
    """Solve over a box, or over an orthant with this ``basis`` if it is not empty.

    For an orthant the Gram matrices are in its coordinates, each the slack of the row ``owner``.
    """
    size, kind = len(x), rows[4]
    H, curvatures = hessian(terms[4], draw[0], scratch[0]), _curvatures(diagonals, draw[0])
    lower, upper, y = np.full(size, -np.inf), np.full(size, np.inf), np.empty(size)
    free, tight = np.ones(size, np.bool_), np.zeros(len(kind), np.bool_)
    pivots, error, work = 0, np.inf, boxqp.workspace(scratch[1])
    for attempt in range(ROUNDS):
        q, sizes = descent(terms, draw, x)
        q, slop = _transform(basis, q, sizes) if len(basis) else (q, sizes)
        for j in range(size):
            if not len(basis):
                lower[j], upper[j] = rows[5][j] - x[j], rows[6][j] - x[j]
                free[j], y[j] = lower[j] < 0 < upper[j], min(max(0.0, lower[j]), upper[j])
            elif owner[j] < 0:
                y[j] = 0
            else:
                gap, scale = slack(rows, owner[j], x)
                loose = kind[owner[j]] == INEQUALITY
                lower[j], upper[j] = -gap, np.inf if loose else -gap
                free[j] = loose and gap > ACTIVE_RTOL * scale and not tight[owner[j]]
                y[j] = 0 if free[j] else -gap
        pivots += boxqp.solve(H, q, (lower, upper), _ROUNDING * slop, y, free, work, limit - pivots)
        error, settled = move(x, basis @ y if len(basis) else y, curvatures)
        for j in range(size):
            if len(basis) and owner[j] >= 0:
                tight[owner[j]] = y[j] == lower[j]
            elif y[j] == lower[j] or y[j] == upper[j]:
                x[j] = rows[5][j] if y[j] == lower[j] else rows[6][j]
            elif not free[j]:
                error = np.inf  # the Hessian is singular to working precision
        if pivots >= limit or (settled and attempt):
            break
    active, sound = snap(rows, x, tight, noise_level(sizes, curvatures, len(basis) > 0))
    error = error if sound and pivots < limit else np.inf
    return active, misfits(terms, draw, rows, x), pivots + 1, error


@njit(cache=True, fastmath=boxqp.REASSOCIATE)
def _whiten(factor: Array, rows: Any, inverse: Array, whitened: Array) -> None:
    """``C @ factor⁻ᵀ``, by way of the inverse, because C is usually sparse."""
    indptr, indices, data = rows[:3]
    size = len(factor)
    inverse[:], whitened[:] = 0, 0
    for i in range(size):
        inverse[i, i] = 1
        for j in range(i + 1):
            total, column, row = 0.0, inverse[j, j:i], factor[i, j:i]
            for k in range(i - j):
                total += row[k] * column[k]
            inverse[j, i] = (inverse[j, i] - total) / factor[i, i]
    for place in range(len(whitened)):
        for entry in range(indptr[place], indptr[place + 1]):
            value, column = data[entry], inverse[indices[entry]]
            for i in range(size):
                whitened[place, i] += value * column[i]


@njit(cache=True)
def dual(
    terms: Any, rows: Any, diagonals: Array, scratch: Any, draw: Any, x: Array, limit: int
) -> tuple[Mask, Array, int, float]:
    """Solve for the multipliers of the rows, which lie in a box for any polyhedron and penalty."""
    indptr, indices, data, d, kind = rows[:5]
    size, count, curvatures = len(x), len(d), _curvatures(diagonals, draw[0])
    H, factor, B, K, dual_factor = scratch
    H, members = hessian(terms[4], draw[0], H), np.empty(size, np.int64)
    if boxqp.factorise(H, np.ones(size, np.bool_), factor, members, 0) < size:
        return np.zeros(0, np.bool_), np.zeros(0), 0, np.inf
    _whiten(factor, rows, H, B)
    np.dot(B, B.T, K)
    low, high, y = np.empty(count), np.empty(count), np.zeros(count)
    q, slop, free = np.empty(count), np.empty(count), np.empty(count, np.bool_)
    for row in range(count):
        gap, scale = slack(rows, row, x)
        high[row] = draw[0][len(diagonals) + kind[row]] if kind[row] >= 0 else np.inf
        low[row] = 0 if kind[row] == INEQUALITY else -high[row]
        free[row] = abs(gap) <= ACTIVE_RTOL * scale
        if kind[row] >= 0 and not free[row]:
            y[row] = low[row] if gap > 0 else high[row]
    pivots, error, work = 0, np.inf, boxqp.workspace(dual_factor)
    for attempt in range(ROUNDS):
        change, sizes = descent(terms, draw, x)
        for row in range(count):
            for entry in range(indptr[row], indptr[row + 1]):
                change[indices[entry]] -= data[entry] * y[row]
        boxqp.forward_solve(factor, size, change)
        for row in range(count):
            gap, slop[row] = slack(rows, row, x)
            q[row] = -gap
            for i in range(size):
                q[row] += B[row, i] * change[i]
                slop[row] += abs(B[row, i] * change[i])
        box, step = (low - y, high - y), np.zeros(count)
        pivots += boxqp.solve(K, q, box, 10 * _ROUNDING * slop, step, free, work, limit - pivots)
        for row in range(count):
            y[row] += step[row]
            if step[row] == box[0][row] or step[row] == box[1][row]:
                y[row] = low[row] if step[row] == box[0][row] else high[row]
            for i in range(size):
                change[i] -= B[row, i] * step[row]
        boxqp.backward_solve(factor, size, change)
        error, settled = move(x, change, curvatures)
        if pivots >= limit or (settled and attempt):
            break
    active, sound = snap(rows, x, free, noise_level(sizes, curvatures, True))
    error = error if sound and pivots < limit else np.inf
    return active, misfits(terms, draw, rows, x), pivots + 1, error
