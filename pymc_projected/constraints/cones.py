"""Recognise cones, convex sequences, and polyhedra that are an orthant in other coordinates."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pymc_projected.checks import Array, Indices
from pymc_projected.constraints.region import ACTIVE_RTOL, EQUALITY, Region
from pymc_projected.operators.algebra import diagonal
from pymc_projected.operators.rank import difference_rows, equilibrate

# A sum this small beside its terms is 0. The margin allows for the rounding of many pivots.
_CANCELLATION_RTOL = 1e-10
# The same, for the result of a few operations.
_ROUNDING_RTOL = 1e-14
# An equilibrated linear programme over the unit cube has the optimum 0 to within this.
_LP_ZERO = 1e-9
# A recovered grid must reproduce its gaps this well, or its points are too crowded to use.
_GRID_RTOL = 1e-7


def is_cone(region: Region, apex: Array) -> bool:
    """Return whether the region minus ``apex`` is a polyhedral cone."""
    if region.curves or not region.contains(apex):
        return False
    rows = region.rows
    is_constraint = rows.kind < 0
    C = rows.C[is_constraint]
    d = rows.d[is_constraint]
    equal = rows.kind[is_constraint] == EQUALITY
    inactive = ~equal & (d - C @ apex > ACTIVE_RTOL * (abs(C) @ abs(apex) + abs(d)))
    if region.is_box or not inactive.any():
        return not inactive.any()
    # A row that is inactive at the apex is redundant only if the cone of the others never meets it.
    row_scale, column_scale = equilibrate(C)
    C = sp.csr_array(diagonal(row_scale) @ C @ diagonal(column_scale))
    active = ~inactive & ~equal
    zeros = np.zeros(C.shape[0])
    cone = C[active], zeros[active], C[equal], zeros[equal]
    return all(
        linprog(-C[[row]].toarray()[0], *cone, bounds=(-1, 1)).fun > -_LP_ZERO
        for row in np.flatnonzero(inactive)
    )


class ConvexSequence(NamedTuple):
    """A set of sequences x for which ``sign * x`` is convex on the grid.

    The slopes of ``sign * x`` have the sign ``slope``, unless that is 0. ``rows[i]`` is the row of
    G that is active if point i is not a knot, or -1 for an end that is always a knot. The other
    rows are implied by these.
    """

    grid: Array
    sign: float
    slope: int
    rows: Indices


def as_convex_sequence(region: Region) -> ConvexSequence | None:
    """Recognise a region that is one convex or concave sequence with uniform bounds."""
    if "convex_sequence" not in region.cache:
        uniform = all((bound == bound[0]).all() for bound in (region.lower, region.upper))
        homogeneous = not (
            region.curves or region.penalties or region.h.any() or region.equal.any()
        )
        eligible = uniform and homogeneous and region.size > 2 and region.lower[0] < region.upper[0]
        found = _read_second_differences(region.G.sorted_indices()) if eligible else None
        region.cache["convex_sequence"] = found
    return region.cache["convex_sequence"]


def _banded_rows(G: sp.csr_array, length: int) -> tuple[Indices, Array] | None:
    """Return the indices and the values of the rows that have ``length`` entries.

    Return None unless there is exactly one for each window of so many consecutive components.
    """
    rows = np.flatnonzero(np.diff(G.indptr) == length)
    rows = rows[np.argsort(G.indices[G.indptr[rows]])]
    entries = G.indptr[rows, None] + np.arange(length)
    windows = np.arange(G.shape[1] + 1 - length)[:, None] + np.arange(length)
    return (rows, G.data[entries]) if np.array_equal(G.indices[entries], windows) else None


def _read_second_differences(G: sp.csr_array) -> ConvexSequence | None:
    """Recover the grid, if G is the second differences on one, and perhaps the first ones too."""
    size = G.shape[1]
    second = _banded_rows(G, 3)
    first = _banded_rows(G, 2)
    if second is None or G.shape[0] != size - 2 + (size - 1) * (first is not None):
        return None
    second_rows, stencils = second
    rows = np.concatenate([[-1], second_rows, [-1]])
    sign = float(np.sign(stencils[0, 1]))
    before, middle, after = -sign * stencils.T
    sums_to_zero = (abs(before + middle + after) <= _ROUNDING_RTOL * -middle).all()
    if min(before.min(), after.min()) <= 0 or not sums_to_zero:
        return None
    gaps = np.cumprod(np.append(1, before / after))
    grid = np.append(0, np.cumsum(gaps))
    if not np.allclose(np.diff(grid), gaps, rtol=_GRID_RTOL, atol=0):
        return None
    slope = 0
    if first is not None:
        first_rows, stencils = first
        slopes = np.sign(sign * stencils[:, 0])
        if not difference_rows(G[first_rows]).all() or (slopes != slopes[0]).any():
            return None
        slope = int(slopes[0])
        end = 0 if slope > 0 else -1
        rows[end] = first_rows[end]
    return ConvexSequence(grid, sign, slope, rows.astype(np.int64))


class Orthant(NamedTuple):
    """Coordinates in which a polyhedron is an orthant.

    Moving along column j of ``basis`` changes the slack of ``Region.rows[row[j]]`` alone. A ``row``
    of -1 marks a free direction. The rows that are not listed are implied by these.
    """

    basis: Array
    row: Indices


def as_orthant(region: Region) -> Orthant | None:
    """Find coordinates in which a polyhedron is an orthant, if there are any to be found.

    Each row in turn replaces a free coordinate, or one whose sign it implies. A row that can do
    neither, and that the others do not imply, shows that the set is no orthant.
    """
    if "orthant" not in region.cache:
        region.cache["orthant"] = None if region.curves or region.penalties else _pivot(region)
    return region.cache["orthant"]


def _pivot(region: Region) -> Orthant | None:
    """Exchange coordinates for the rows' slacks, by Gauss-Jordan elimination."""
    rows = region.rows
    size = region.size
    origin = np.zeros(size)
    basis = np.diag(equilibrate(region.G)[1])
    row_of = np.full(size, -1)
    fixed = np.zeros(size, bool)
    # Equalities go first and bounds last, because other rows often imply most of them.
    is_bound = np.diff(rows.C.indptr) == 1
    waiting = list(np.lexsort((is_bound, rows.kind != EQUALITY)))
    while waiting:
        deferred = []
        for row in waiting:
            entries = slice(rows.C.indptr[row], rows.C.indptr[row + 1])
            where = rows.C.indices[entries]
            normal = rows.C.data[entries]
            # The row's slack is slope @ z + offset.
            slope = -normal @ basis[where]
            offset = rows.d[row] - normal @ origin[where]
            slope[abs(slope) <= _CANCELLATION_RTOL * (abs(normal) @ abs(basis[where]))] = 0
            offset *= abs(offset) > _CANCELLATION_RTOL * (abs(normal) @ abs(origin[where]))
            rising = np.flatnonzero((slope > 0) & ~fixed)
            equal = rows.kind[row] == EQUALITY
            if slope[row_of < 0].any():
                pivot = int((abs(slope) * (row_of < 0)).argmax())
            elif (slope[~fixed] >= 0).all() and (offset == 0 or (offset > 0 and not equal)):
                continue
            elif len(rising) == 1 and offset <= 0:
                pivot = rising[0]
            else:
                deferred.append(row)
                continue
            column = basis[:, pivot] / slope[pivot]
            touched = np.flatnonzero(slope)
            change = np.outer(column, slope[touched])
            updated = basis[:, touched] - change
            basis[:, touched] = np.where(abs(updated) <= _ROUNDING_RTOL * abs(change), 0, updated)
            basis[:, pivot] = column
            origin = origin - offset * column
            row_of[pivot] = row
            fixed[pivot] = equal
        if len(deferred) == len(waiting):
            return None
        waiting = deferred
    return Orthant(basis, row_of)
