"""Recognise cones, convex sequences, and polyhedra that are an orthant in other coordinates."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pymc_projected.checks import Array, Indices
from pymc_projected.constraints.region import ACTIVE_RTOL, EQUALITY, Region
from pymc_projected.operators.algebra import diagonal
from pymc_projected.operators.rank import balance, ties

_CANCELLED = 1e-10


def is_cone(region: Region, apex: Array) -> bool:
    """Whether the region minus ``apex`` is a polyhedral cone."""
    if region.curves or not region.contains(apex):
        return False
    rows = region.rows
    constrains = rows.kind < 0
    C, d, equal = rows.C[constrains], rows.d[constrains], rows.kind[constrains] == EQUALITY
    loose = ~equal & (d - C @ apex > ACTIVE_RTOL * (abs(C) @ abs(apex) + abs(d)))
    if region.is_box or not loose.any():
        return not loose.any()
    # A row that is loose at the apex is harmless only if the cone of the others never meets it.
    row_scale, column_scale = balance(C)
    C = sp.csr_array(diagonal(row_scale) @ C @ diagonal(column_scale))
    tight, on = C[~loose & ~equal], C[equal]
    zeros = np.zeros(C.shape[0])
    return all(
        linprog(
            -C[[row]].toarray()[0], tight, zeros[~loose & ~equal], on, zeros[equal], (-1, 1)
        ).fun
        > -1e-9
        for row in np.flatnonzero(loose)
    )


class Bent(NamedTuple):
    """``sign * x`` is convex on the grid, and its slopes have the sign ``slope`` unless that is 0.

    ``rows[i]`` is the row of G that is tight if point i is no knot, or -1 for an end that always
    is one. The other rows follow from these.
    """

    grid: Array
    sign: float
    slope: int
    rows: Indices


def as_bent(region: Region) -> Bent | None:
    """The region as one convex or concave sequence with uniform bounds, however it was written."""
    if "bent" not in region.cache:
        uniform = all((bound == bound[0]).all() for bound in (region.lower, region.upper))
        plain = not (region.curves or region.penalties or region.h.any() or region.equal.any())
        sound = uniform and plain and region.size > 2 and region.lower[0] < region.upper[0]
        region.cache["bent"] = _read_bends(region.G.sorted_indices()) if sound else None
    return region.cache["bent"]


def _runs(G: sp.csr_array, length: int) -> tuple[Indices, Array] | None:
    """The rows with so many entries, and those, if one covers each run of the sequence."""
    rows = np.flatnonzero(np.diff(G.indptr) == length)
    rows = rows[np.argsort(G.indices[G.indptr[rows]])]
    entries = G.indptr[rows, None] + np.arange(length)
    runs = np.arange(G.shape[1] + 1 - length)[:, None] + np.arange(length)
    return (rows, G.data[entries]) if np.array_equal(G.indices[entries], runs) else None


def _read_bends(G: sp.csr_array) -> Bent | None:
    bends, steps, size = _runs(G, 3), _runs(G, 2), G.shape[1]
    if bends is None or G.shape[0] != size - 2 + (size - 1) * (steps is not None):
        return None
    rows, sign, slope = np.concatenate([[-1], bends[0], [-1]]), float(np.sign(bends[1][0, 1])), 0
    before, middle, after = -sign * bends[1].T
    if (
        min(before.min(), after.min()) <= 0
        or (abs(before + middle + after) > 1e-14 * -middle).any()
    ):
        return None
    gaps = np.cumprod(np.append(1, before / after))
    grid = np.append(0, np.cumsum(gaps))
    if not np.allclose(np.diff(grid), gaps, rtol=1e-7, atol=0):
        return None
    if steps is not None:
        slopes = np.sign(sign * steps[1][:, 0])
        if not ties(G[steps[0]]).all() or (slopes != slopes[0]).any():
            return None
        slope, end = int(slopes[0]), 0 if slopes[0] > 0 else -1
        rows[end] = steps[0][end]
    return Bent(grid, sign, slope, rows.astype(np.int64))


class Orthant(NamedTuple):
    """Moving along column j of ``basis`` changes the slack of ``Region.rows[row[j]]`` alone.

    A ``row`` of -1 marks a free direction. The rows that are not listed are implied by these.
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
    rows, size = region.rows, region.size
    origin, basis = np.zeros(size), np.diag(balance(region.G)[1])
    owner, fixed = np.full(size, -1), np.zeros(size, bool)
    # Equalities first, and bounds last, because other rows often imply most of them.
    is_bound = np.diff(rows.C.indptr) == 1
    waiting = list(np.lexsort((is_bound, rows.kind != EQUALITY)))
    while waiting:
        deferred = []
        for row in waiting:
            entries = slice(rows.C.indptr[row], rows.C.indptr[row + 1])
            where, normal = rows.C.indices[entries], rows.C.data[entries]
            # The row's slack is slope @ z + offset.
            slope, offset = -normal @ basis[where], rows.d[row] - normal @ origin[where]
            slope[abs(slope) <= _CANCELLED * (abs(normal) @ abs(basis[where]))] = 0
            offset *= abs(offset) > _CANCELLED * (abs(normal) @ abs(origin[where]))
            rising, equal = np.flatnonzero((slope > 0) & ~fixed), rows.kind[row] == EQUALITY
            if slope[owner < 0].any():
                pivot = int((abs(slope) * (owner < 0)).argmax())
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
            basis[:, touched] = np.where(abs(updated) <= 1e-14 * abs(change), 0, updated)
            basis[:, pivot] = column
            origin = origin - offset * column
            owner[pivot], fixed[pivot] = row, equal
        if len(deferred) == len(waiting):
            return None
        waiting = deferred
    return Orthant(basis, owner)
