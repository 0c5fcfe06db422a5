"""Put a solution exactly on its face: bounds met, ties equal and zeros 0.0."""

from typing import Any

import numpy as np
from numba import njit

from pymc_projected.checks import Array, Mask
from pymc_projected.constraints.region import (
    ACTIVE_RTOL,
    EQUALITY,
    FEASIBLE_RTOL,
    INEQUALITY,
    Region,
)
from pymc_projected.operators.rank import find


def pack(region: Region) -> tuple[Any, ...]:
    """The region's rows and bounds, as the kernels take them."""
    C = region.rows.C
    pattern = C.indptr.astype(np.int64), C.indices.astype(np.int64), C.data
    bound_rows = C.shape[0] - (region.normals.shape[0] - region.size)
    padding = [(bound_rows, C.shape[0] - bound_rows - len(region.h))]
    pointers = np.pad(region.rounding.indptr, padding, "edge").astype(np.int64)
    rounding = (
        pointers,
        region.rounding.indices.astype(np.int64),
        region.rounding.data.astype(float),
    )
    sides = region.rows.d, region.rows.kind, region.lower, region.upper
    return (*pattern, *sides, bound_rows, *rounding)


@njit(cache=True, inline="always")
def slack(rows: Any, row: int, x: Array) -> tuple[float, float]:
    """``d - C @ x`` for one row, and the size of its terms."""
    indptr, indices, data, d = rows[:4]
    value, size = 0.0, abs(d[row])
    for entry in range(indptr[row], indptr[row + 1]):
        term = data[entry] * x[indices[entry]]
        value, size = value + term, size + abs(term)
    for entry in range(rows[8][row], rows[8][row + 1]):
        size += rows[10][entry] * abs(x[rows[9][entry]])
    return d[row] - value, size


@njit(cache=True)
def snap(rows: Any, x: Array, tight: Mask, noise: Array) -> tuple[Mask, bool]:
    """Snap x in place; return `Region.active`, and whether x is feasible and on the face.

    ``tight`` is the solver's active set. It omits rows that depend on those in it, so rows within
    the rounding ``noise`` of each component are added.
    """
    indptr, indices, data, d, kind, lower, upper, bound_rows = rows[:8]
    size = len(x)
    parent, pins = np.arange(size), np.full(size, np.nan)
    for row in range(len(d)):
        first, length = indptr[row], indptr[row + 1] - indptr[row]
        tie = length == 2 and d[row] == 0 and data[first] == -data[first + 1]
        if length == 1 or tie:
            i, j = indices[first], indices[first + length - 1]
            gap, terms = slack(rows, row, x)
            if tight[row] or abs(gap) <= 1e-13 * terms + abs(data[first]) * max(noise[i], noise[j]):
                if tie:
                    parent[find(parent, j)] = find(parent, i)
                else:
                    pins[i] = d[row] / data[first]
    for i in range(size):
        value = 0.0 if abs(x[i]) <= noise[i] else x[i]
        if not np.isnan(pins[i]):
            pins[find(parent, i)] = pins[i]
        x[i] = value
    active = np.empty(size + len(d) - bound_rows, np.bool_)
    for i in range(size):
        root = find(parent, i)
        x[i] = min(max(x[root] if np.isnan(pins[root]) else pins[root], lower[i]), upper[i]) + 0.0
        active[i] = x[i] == lower[i] or x[i] == upper[i]
    sound = bool(np.isfinite(x).all())
    for row in range(bound_rows, len(d)):
        gap, terms = slack(rows, row, x)
        if kind[row] == INEQUALITY:
            on = gap <= ACTIVE_RTOL * terms
            sound &= gap >= -FEASIBLE_RTOL * terms
        else:
            on = abs(gap) <= (FEASIBLE_RTOL * terms if kind[row] == EQUALITY else 0.0)
            sound &= on or kind[row] != EQUALITY
        active[size + row - bound_rows] = on
        sound &= on or not tight[row]
    return active, sound
