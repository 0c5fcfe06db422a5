"""An exact dense solver for ``min ½ yᵀK y - qᵀy`` over ``lower <= y <= upper``.

K may be singular, as it is in the dual of a problem with dependent rows.
"""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array, Indices, Mask
from pymc_projected.jit import REASSOCIATE, kernel

_DEPENDENT = 1e-13
_LAPACK_FROM = 200


class Program(NamedTuple):
    """A gradient below ``slop`` counts as zero."""

    K: Array
    q: Array
    lower: Array
    upper: Array
    slop: Array


class Work(NamedTuple):
    """``factor[:size[0], :size[0]]`` is the Cholesky factor of the free variables ``members``."""

    factor: Array
    members: Indices
    size: Indices


@kernel(fastmath=REASSOCIATE, inline="always")
def _add_row(row: Array, multiple: float, total: Array) -> None:
    for j in range(len(total)):
        total[j] += row[j] * multiple


@kernel(fastmath=REASSOCIATE)
def forward_solve(factor: Array, count: int, vector: Array) -> None:
    """``vector = factor⁻¹ @ vector``."""
    for i in range(count):
        total, row = 0.0, factor[i]
        for j in range(i):
            total += row[j] * vector[j]
        vector[i] = (vector[i] - total) / factor[i, i]


@kernel(fastmath=REASSOCIATE)
def backward_solve(factor: Array, count: int, vector: Array) -> None:
    """``vector = factor⁻ᵀ @ vector``."""
    for i in range(count - 1, -1, -1):
        value = vector[i] = vector[i] / factor[i, i]
        row = factor[i]
        for j in range(i):
            vector[j] -= row[j] * value


@kernel(fastmath=REASSOCIATE)
def _border(K: Array, factor: Array, members: Indices, count: int, new: int) -> float:
    """Write the factor's next row for the variable ``new``; return its squared pivot, or 0."""
    row, pivot = factor[count], K[new, new]
    for i in range(count):
        row[i] = K[new, members[i]]
    forward_solve(factor, count, row)
    for i in range(count):
        pivot -= row[i] * row[i]
    if not pivot > _DEPENDENT * K[new, new]:
        return 0.0
    row[count], members[count] = np.sqrt(pivot), new
    return pivot


@kernel
def _lapack(block: Array) -> Array:
    try:
        return np.linalg.cholesky(block)
    except Exception:
        return np.zeros_like(block)


@kernel(fastmath=REASSOCIATE)
def _small_cholesky(block: Array) -> Array:
    """As `_lapack`, without its overhead. It stops at the first pivot that is not positive."""
    upper = np.zeros_like(block)
    for j in range(len(block)):
        row = block[j, j:].copy()
        for k in range(0, j - 3, 4):
            a, b, c, d = upper[k, j:], upper[k + 1, j:], upper[k + 2, j:], upper[k + 3, j:]
            a0, b0, c0, d0 = a[0], b[0], c[0], d[0]
            for i in range(len(row)):
                row[i] -= a0 * a[i] + b0 * b[i] + c0 * c[i] + d0 * d[i]
        for k in range(j - j % 4, j):
            _add_row(upper[k, j:], -upper[k, j], row)
        if not row[0] > 0:
            break
        _add_row(row, row[0] ** -0.5, upper[j, j:])
    return upper.T


@kernel
def factorise(K: Array, free: Mask, work: Work) -> int:
    """Bring the factor up to date, and unfree any dependent variable; return their count."""
    factor, members, count, kept = work.factor, work.members, work.size[0], 0
    for place in range(count):
        kept += free[members[place]]
    total, waiting = int(np.count_nonzero(free)), free.copy()
    # A removal costs two additions, and starting afresh is several times quicker than either.
    if (2 * (count - kept) + total - kept) * (3 + min(total, 500) / 100) > total:
        count = 0
    for place in range(count - 1, -1, -1):
        waiting[members[place]] = False
        if not free[members[place]]:
            _remove(factor, members, count, place)
            count -= 1
    wanted, done = np.nonzero(waiting)[0], 0
    if count == 0 and total > 8:
        block = np.empty((total, total))
        for i in range(total):
            row = K[wanted[i]]
            for j in range(i + 1):
                block[i, j] = block[j, i] = row[wanted[j]]
        root = _lapack(block) if total >= _LAPACK_FROM else _small_cholesky(block)
        while count < total and root[count, count] ** 2 > _DEPENDENT * block[count, count]:
            for j in range(count + 1):
                factor[count, j] = root[count, j]
            members[count] = wanted[count]
            done = count = count + 1
    for new in wanted[done:]:
        free[new] = _border(K, factor, members, count, new) > 0
        count += free[new]
    work.size[0] = count
    return count


@kernel
def _remove(factor: Array, members: Indices, count: int, place: int) -> None:
    for i in range(place, count - 1):
        members[i] = members[i + 1]
        for j in range(i + 2):
            factor[i, j] = factor[i + 1, j]
    for j in range(place, count - 1):
        length = np.sqrt(factor[j, j] ** 2 + factor[j, j + 1] ** 2)
        cos, sin = factor[j, j] / length, factor[j, j + 1] / length
        for i in range(j, count - 1):
            left, right = factor[i, j], factor[i, j + 1]
            factor[i, j], factor[i, j + 1] = cos * left + sin * right, cos * right - sin * left


@kernel(fastmath=REASSOCIATE)
def _gradient(K: Array, q: Array, y: Array, gradient: Array) -> float:
    """Fill in the gradient. Its rounding is the returned number times ``√K[j, j]``."""
    size = 0.0
    for j in range(len(y)):
        gradient[j] = -q[j]
    for i in range(len(y)):
        value = y[i]
        if value != 0:
            size += np.sqrt(K[i, i]) * abs(value)
            _add_row(K[i], value, gradient)
    return 2e-15 * size


@kernel
def _newton(factor: Array, members: Indices, count: int, gradient: Array, step: Array) -> None:
    for i in range(count):
        step[i] = -gradient[members[i]]
    forward_solve(factor, count, step)
    backward_solve(factor, count, step)


@kernel
def _walk(box: Program, y: Array, members: Indices, count: int, step: Array, length: float) -> int:
    """Move by ``length * step``, or until a bound blocks; return the blocker's place, or -1."""
    blocker, stop = -1, 0.0
    for i in range(count):
        if step[i] != 0:
            bound = box.upper[members[i]] if step[i] > 0 else box.lower[members[i]]
            room = max((bound - y[members[i]]) / step[i], 0.0)
            if room < length:
                length, blocker, stop = room, i, bound
    if length < np.inf:
        for i in range(count):
            y[members[i]] += length * step[i]
    if blocker >= 0:
        y[members[blocker]] = stop
    return blocker


@kernel(inline="always")
def _pull(box: Program, y: Array, gradient: Array, j: int) -> float:
    """The size of the gradient, if the variable is able to follow it."""
    blocked = y[j] <= box.lower[j] if gradient[j] > 0 else y[j] >= box.upper[j]
    return 0.0 if blocked else abs(gradient[j])


@kernel
def workspace(factor: Array) -> Work:
    """An empty factor, which `solve` keeps for its next call."""
    return Work(factor, np.empty(len(factor), np.int64), np.zeros(1, np.int64))


@kernel
def solve(box: Program, y: Array, free: Mask, work: Work, limit: int) -> int:
    """Solve in place from the guess ``y`` and ``free``; return the pivots, ``limit`` on failure.

    Block principal pivoting comes first, because it usually needs a handful of pivots. It can
    cycle, so a method that descends finishes the job.
    """
    K, q, slop, factor, members, size = box.K, box.q, box.slop, work.factor, work.members, len(y)
    gradient, step = np.empty(size), np.empty(size)
    pivots, fewest, grace = 0, size + 1, 2
    _gradient(K, q, y, gradient)
    while grace >= 0 and pivots < limit:
        count = factorise(K, free, work)
        _newton(factor, members, count, gradient, step)
        for i in range(count):
            y[members[i]] += step[i]
        rounding, wrong = _gradient(K, q, y, gradient), 0
        for j in range(size):
            if free[j]:
                flip = not box.lower[j] <= y[j] <= box.upper[j]
            else:
                flip = _pull(box, y, gradient, j) > slop[j] + rounding * np.sqrt(K[j, j])
            free[j] ^= flip
            wrong += flip
        for j in range(size):
            clipped = min(max(y[j], box.lower[j]), box.upper[j])
            if clipped != y[j]:
                _add_row(K[j], clipped - y[j], gradient)
                y[j] = clipped
        if wrong == 0:
            return pivots
        pivots, grace, fewest = pivots + 1, grace - (wrong >= fewest), min(wrong, fewest)
    for j in range(size):
        free[j] = box.lower[j] < y[j] < box.upper[j]
    factorise(K, free, work)
    return pivots + _descend(box, y, free, work, limit - pivots)


@kernel
def _descend(box: Program, y: Array, free: Mask, work: Work, limit: int) -> int:
    """Free one variable at a time, as Goldfarb and Idnani do, so that dependent ones can swap."""
    K, q, slop, factor, members, size = box.K, box.q, box.slop, work.factor, work.members, len(y)
    gradient, step, stuck = np.empty(size), np.empty(size), np.zeros(size, np.bool_)
    count, new, stationary = work.size[0], -1, False
    for pivots in range(limit):
        rounding = _gradient(K, q, y, gradient)
        if not stationary:
            _newton(factor, members, count, gradient, step)
            blocker = _walk(box, y, members, count, step, 1.0)
            stationary = blocker < 0
        else:
            if new < 0:
                best = 0.0
                for j in range(size):
                    pull, root = _pull(box, y, gradient, j), np.sqrt(K[j, j])
                    if not (free[j] or stuck[j]) and pull > max(
                        slop[j] + rounding * root, best * root
                    ):
                        new, best = j, pull / root
                if new < 0:
                    work.size[0] = count
                    return pivots
            curvature, sign = _border(K, factor, members, count, new), np.sign(gradient[new])
            for i in range(count):
                step[i] = sign * factor[count, i]
            backward_solve(factor, count, step)
            step[count], members[count] = -sign, new
            length = abs(gradient[new]) / curvature if curvature > 0 else np.inf
            blocker = _walk(box, y, members, count + 1, step, length)
            if blocker < 0 or blocker == count:
                # With no curvature and no blocker the dual is unbounded: the caller will see it.
                stuck[new] = blocker < 0 and curvature == 0
                free[new] = blocker < 0 and curvature > 0
                count, new, blocker = count + free[new], -1, -1
        if blocker >= 0:
            free[members[blocker]] = False
            _remove(factor, members, count, blocker)
            count -= 1
    return limit


@kernel
def hidden_step(box: Program, y: Array, free: Mask, work: Work) -> bool:
    """Whether a held variable may be wrongly held. If so, y becomes the step that would mend it.

    A gradient within the slop is no proof of optimality. If the variable is nearly a combination
    of the free ones, the step that it hides is long, and if it is dependent, infinite.
    """
    K, factor, members, count = box.K, work.factor, work.members, work.size[0]
    gradient, step = np.empty(len(y)), np.zeros(len(y))
    rounding = _gradient(K, box.q, y, gradient)
    for j in range(len(y)):
        if free[j] or box.lower[j] == box.upper[j]:
            continue
        inwards = -1.0 if y[j] == box.upper[j] else 1.0
        pull = -inwards * gradient[j] if y[j] in (box.lower[j], box.upper[j]) else abs(gradient[j])
        pull += box.slop[j] / 10 + rounding * np.sqrt(K[j, j])
        if pull > 0:
            if not _border(K, factor, members, count, j):
                y[:] = np.inf
                return True
            step[count], count = inwards * pull, count + 1
    if count == work.size[0]:
        return False
    forward_solve(factor, count, step)
    backward_solve(factor, count, step)
    y[:] = 0
    for i in range(count):
        y[members[i]] = step[i]
    return True
