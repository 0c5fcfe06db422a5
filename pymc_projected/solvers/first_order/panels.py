"""Sparse matrices stored as panels of four neighbouring columns.

A sweep is bound by its traffic to the residual. Neighbouring pixels meet mostly the same rows, so
storing four columns densely over the union of their rows halves that traffic for CT and quarters
it for a blur.
"""

from collections.abc import Sequence
from math import isqrt, prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array, Indices, Shape
from pymc_projected.jit import kernel
from pymc_projected.operators.algebra import to_sparse
from pymc_projected.solvers.base import Problem

WIDTH = 4
TILE = 4
"""Panels that are visited together, because their rows are then still in the cache."""


class Panels(NamedTuple):
    """Entry q of panel p and term t, for ``pointers[p * T + t] <= q < pointers[p * T + t + 1]``,
    is ``values[q, :]`` in row ``rows[q]``. ``grams[p, t]`` is that block's Gram matrix.
    """

    pointers: Indices
    rows: Indices
    values: Array
    grams: Array


class Layout(NamedTuple):
    """The column of x in each slot (-1 for padding), and the stacked row in each row."""

    columns: Indices
    rows: Indices


class SharedPanels:
    """A problem's panels at some ``weights``. Forked chains share them; a copy makes its own."""

    def __init__(self, weights: Array) -> None:
        self.weights, self._built = weights.copy(), dict[type, tuple[Panels, Layout]]()

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return SharedPanels, (self.weights,)

    @classmethod
    def of(cls, problem: Problem, weights: Array) -> "SharedPanels":
        """Return the cached panels, or new ones if a weight has changed by a factor of 1e8."""
        known = problem.cache.setdefault("panels", cls(weights))
        assert isinstance(known, SharedPanels)
        return known if abs(np.log10(weights / known.weights)).max() < 8 else cls(weights)

    def get(self, problem: Problem, scale: Array, dtype: type) -> tuple[Panels, Layout]:
        """As `build_panels`."""
        if dtype not in self._built:
            self._built = {dtype: build_panels(problem, self.weights, scale, dtype)}
        return self._built[dtype]


def build_panels(
    problem: Problem, weights: Array, scale: Array, dtype: type
) -> tuple[Panels, Layout]:
    """Store each ``√w_t M_t diag(scale)``."""
    matrices = [to_sparse(matrix) for matrix in problem.matrices]
    columns = _order_columns(max(matrices, key=lambda matrix: matrix.nnz), problem.shapes)
    slots = slots_of(columns)
    count, terms = len(columns) // WIDTH, len(matrices)
    sizes, orders = np.zeros((count, terms), np.int64), []
    for term, matrix in enumerate(matrices):
        first, last = _survey(matrix.indptr, matrix.indices, slots, sizes[:, term])
        orders.append(_order_rows(first, last, count))
    pointers = np.concatenate([[0], np.cumsum(sizes)])
    panels = Panels(
        pointers.astype(np.uint64),
        np.zeros(pointers[-1], np.uint16 if problem.heights.sum() <= 2**16 else np.uint32),
        np.zeros((pointers[-1], WIDTH), dtype),
        np.zeros((count, terms, WIDTH, WIDTH), dtype),
    )
    starts = [part.start for _, part in problem.terms]
    for term, (matrix, order, start) in enumerate(zip(matrices, orders, starts, strict=True)):
        cursor = pointers[term:-1:terms].copy()
        factors = np.sqrt(weights[term]) * scale
        _pack(
            matrix.indptr, matrix.indices, matrix.data, factors, slots, order, start, cursor, panels
        )
    _form_grams(panels)
    rows = np.concatenate([start + order for start, order in zip(starts, orders, strict=True)])
    return panels, Layout(columns, rows)


def preconditioner_root(grams: Array) -> sp.csr_array:
    """R, where ``R Rᵀ g`` is the step that a sweep takes within each panel for a gradient g."""
    diagonals = np.einsum("pii->pi", grams)
    diagonals[diagonals == 0] = 1  # padding
    blocks = np.linalg.inv(np.triu(grams)) * np.sqrt(diagonals)[:, None, :]
    places = np.arange(len(blocks) + 1)
    return sp.bsr_array((blocks, places[:-1], places)).tocsr()


def slots_of(columns: Indices) -> Indices:
    """The slot of each column."""
    return np.argsort(columns)[np.count_nonzero(columns < 0) :]


def _order_columns(matrix: sp.csr_array, shapes: Sequence[Shape]) -> Indices:
    """Group columns as runs or as squares of an image, whichever shares more rows."""
    sample = matrix[:: max(1, matrix.shape[0] // 199)].tocoo()
    sizes = [prod(shape) for shape in shapes]
    # An image may have been declared flat.
    squares = [(isqrt(n), isqrt(n)) if isqrt(n) ** 2 == n else (n,) for n in sizes]

    def entries(columns: Indices) -> int:
        panel = slots_of(columns)[sample.col] // WIDTH
        return len(np.unique(panel * sample.shape[0] + sample.row))

    return min((_tiled(option) for option in (shapes, squares, [(sum(sizes),)])), key=entries)


def _tiled(shapes: Sequence[Shape]) -> Indices:
    parts, start = [], 0
    for shape in shapes:
        grid: Any = start + np.arange(prod(shape))
        start += grid.size
        if len(shape) >= 2 and min(shape[-2:]) >= 8:
            grid = grid.reshape(-1, shape[-1])
            grid = np.pad(grid, [(0, -length % 4) for length in grid.shape], constant_values=-1)
            grid = grid.reshape(len(grid) // 4, 2, 2, -1, 2, 2).transpose(0, 3, 1, 4, 2, 5).ravel()
        parts.append(np.pad(grid, (0, -grid.size % (WIDTH * TILE)), constant_values=-1))
    return np.concatenate(parts)


def _order_rows(first: Indices, last: Indices, count: int) -> Indices:
    """Put rows that begin and end in the same places together: in CT, rays that run alike."""
    return np.lexsort((first, last // (4 * TILE), first // (4 * TILE)))


@kernel
def _survey(
    indptr: Indices, indices: Indices, slots: Indices, sizes: Indices
) -> tuple[Indices, Indices]:
    """Count each panel's rows into ``sizes``, and find each row's first and last panel."""
    height = len(indptr) - 1
    first, last = np.full(height, len(sizes)), np.zeros(height, np.int64)
    seen = np.full(len(sizes), -1)
    for row in range(height):
        for entry in range(indptr[row], indptr[row + 1]):
            panel = slots[indices[entry]] // WIDTH
            first[row], last[row] = min(first[row], panel), max(last[row], panel)
            if seen[panel] != row:
                seen[panel] = row
                sizes[panel] += 1
    return first, last


@kernel
def _pack(
    indptr: Indices,
    indices: Indices,
    data: Array,
    factors: Array,
    slots: Indices,
    order: Indices,
    start: int,
    cursor: Indices,
    panels: Panels,
) -> None:
    seen = np.full(len(cursor), -1)
    for place, row in enumerate(order):
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            panel, slot = divmod(slots[column], WIDTH)
            if seen[panel] != row:
                seen[panel] = row
                panels.rows[cursor[panel]] = start + place
                cursor[panel] += 1
            panels.values[cursor[panel] - 1, slot] += data[entry] * factors[column]


@kernel
def _form_grams(panels: Panels) -> None:
    grams = panels.grams.reshape(-1, WIDTH, WIDTH)
    for block in range(len(grams)):
        for entry in range(panels.pointers[block], panels.pointers[block + 1]):
            for i in range(WIDTH):
                for j in range(WIDTH):
                    grams[block, i, j] += panels.values[entry, i] * panels.values[entry, j]
