"""Ranks and null spaces that do not depend on the units of rows or columns.

Wherever the pattern of a sparse matrix settles the answer, it is counted and not computed.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pymc_projected.checks import Array, Indices, Mask, check_size, within_memory
from pymc_projected.jit import kernel
from pymc_projected.operators.algebra import Matrix, diagonal, to_dense

_DENSE_COLUMNS = 600
_ZERO = 1e-12
_MAX_DENSE_ENTRIES = 100_000_000
_MAX_FACTORED = 500_000
_MAX_NULL_ENTRIES = 50_000_000
_NULL_REMEDY = "Add rows to `L` for what it leaves free, or use fewer unknowns."


def check_factorable(matrix: sp.csr_array, what: str, remedy: str) -> None:
    """Refuse a large sparse matrix whose factor would fill in, as that of a band does not."""
    if matrix.shape[1] > _MAX_FACTORED and matrix.nnz:
        starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
        last, first = (f.reduceat(matrix.indices, starts) for f in (np.maximum, np.minimum))
        if (last - first).mean() > 100:
            what = f"{what} needs a sparse factor of {{}} columns"
            check_size(matrix.shape[1], _MAX_FACTORED, what, remedy)


def balance(matrix: Matrix) -> tuple[Array, Array]:
    """Factors for the rows and the columns that give each about unit length."""
    squares = matrix**2
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(20):
        rows = _reciprocal(squares @ columns)
        columns = _reciprocal(squares.T @ rows)
        # Unless the matrix is square the two would drift apart.
        drift = np.exp(np.log(columns).mean()) if len(columns) else 1.0
        rows, columns = rows * drift, columns / drift
    return np.sqrt(rows), np.sqrt(columns)


def _reciprocal(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1)


def dense_rank(matrix: Array, rtol: float = 1e-10) -> int:
    """The rank of a matrix whose columns are in comparable units."""
    if min(matrix.shape) <= 1:
        return int(matrix.any())
    matrix = matrix * _reciprocal(abs(matrix).max(axis=1))[:, None]
    matrix = matrix * _reciprocal(abs(matrix).max(axis=0))
    return int(np.count_nonzero(np.linalg.svd(matrix, compute_uv=False) > rtol))


def ties(matrix: sp.csr_array) -> Mask:
    """Which rows are a multiple of ``x[i] - x[j]``."""
    return (np.diff(matrix.indptr) == 2) & (matrix.sum(axis=1) == 0)


def is_incidence(matrix: sp.csr_array) -> bool:
    """Whether each row ties two components or pins one."""
    return bool((ties(matrix) | (np.diff(matrix.indptr) <= 1)).all())


@kernel
def find(parent: Indices, item: int) -> int:
    """The representative of an item in a union-find forest."""
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


@kernel
def _groups(indptr: Indices, indices: Indices, chosen: Mask, size: int) -> tuple[Indices, int]:
    """Label the components that chosen incidence rows tie together; pinned ones get ``size``."""
    parent, count = np.arange(size + 1), size
    for row in range(len(chosen)):
        start, stop = indptr[row], indptr[row + 1]
        if chosen[row] and stop > start:
            first = find(parent, indices[start])
            second = find(parent, indices[start + 1] if stop - start == 2 else size)
            parent[min(first, second)] = max(first, second)
            count -= first != second
    for item in range(size):
        parent[item] = find(parent, item)
    return parent[:size], count


@kernel
def _peel(indptr: Indices, indices: Indices, chosen: Mask, size: int) -> tuple[int, Mask, Mask]:
    """Remove pivots that are alone in their row or column; return their number and the rest."""
    rows, columns = chosen.copy(), np.ones(size, np.bool_)
    uses, rank, before, backwards = np.zeros(size, np.int64), 0, -1, False
    for row in range(len(rows)):
        if rows[row]:
            for entry in range(indptr[row], indptr[row + 1]):
                uses[indices[entry]] += 1
    while rank > before:
        before = rank
        for step in range(len(rows)):
            row = len(rows) - 1 - step if backwards else step
            if not rows[row]:
                continue
            live, last, alone = 0, -1, -1
            for entry in range(indptr[row], indptr[row + 1]):
                column = indices[entry]
                if columns[column]:
                    live, last = live + 1, column
                    alone = column if uses[column] == 1 else alone
            if live <= 1 or alone >= 0:
                rows[row] = False
                for entry in range(indptr[row], indptr[row + 1]):
                    uses[indices[entry]] -= 1
                if live:
                    columns[alone if alone >= 0 else last] = False
                    rank += 1
        backwards = not backwards
    return rank, rows, columns & (uses > 0)


def nullity(matrix: sp.csr_array, chosen: Mask, incidence: bool) -> int:
    """The dimension of the null space of the chosen rows."""
    size = matrix.shape[1]
    if incidence:
        return _groups(matrix.indptr, matrix.indices, chosen, size)[1]
    rank, rows, columns = _peel(matrix.indptr, matrix.indices, chosen, size)
    if rows.any():
        core = matrix[rows][:, columns]
        if core.shape[1] <= 100:
            return size - rank - dense_rank(core.toarray())
        count, labels = connected_components(abs(core).T @ abs(core), directed=False)
        row_labels = labels[core.indices[core.indptr[:-1]]]
        for label in range(count):
            part = core[row_labels == label][:, labels == label]
            what = "The rank of a face of `constraint` needs a dense matrix of {} entries"
            check_size(part.shape[0] * part.shape[1], _MAX_DENSE_ENTRIES, what)
            rank += dense_rank(part.toarray())
    return size - rank


@within_memory("the null space of the prior's structure", _NULL_REMEDY)
def null_space(matrix: Matrix) -> sp.csr_array:
    """A basis of the null space, in columns."""
    rows = sp.csr_array(matrix)
    height, size = rows.shape
    everything = np.ones(height, bool)
    if is_incidence(rows):
        labels, count = _groups(rows.indptr, rows.indices, everything, size)
        free = np.flatnonzero(labels < size)
        groups = np.unique(labels[free], return_inverse=True)[1]
        return sp.csr_array((np.ones(len(free)), (free, groups)), (size, count))
    if _peel(rows.indptr, rows.indices, everything, size)[0] == size:
        return sp.csr_array((size, 0))
    large = size > _DENSE_COLUMNS and rows.nnz < 0.05 * size**2
    what = "The null space of the prior's structure"
    if large:
        check_factorable(rows, what, _NULL_REMEDY)
    else:
        what += " needs a dense factor of {} entries"
        check_size(size * size, _MAX_DENSE_ENTRIES, what, _NULL_REMEDY)
    row_scale, column_scale = balance(rows)
    # Balancing a banded matrix grades its columns, which would only hurt.
    if column_scale.max() < 1e3 * column_scale.min():
        row_scale, column_scale = np.sqrt(_reciprocal((rows**2).sum(axis=1))), np.ones(size)
    scaled = diagonal(row_scale) @ rows @ diagonal(column_scale)
    basis = _sparse_null_space(scaled) if large else _dense_null_space(to_dense(scaled))
    basis[abs(basis) < _ZERO] = 0
    return sp.csr_array(column_scale[:, None] * basis)


def _dense_null_space(matrix: Array) -> Array:
    _, values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return right[np.count_nonzero(values > _ZERO * max(values[0], 1)) :].T


def _sparse_null_space(matrix: sp.csr_array) -> Array:
    """Inverse iteration on the augmented system, which unlike MᵀM keeps tiny singular values."""
    height, size = matrix.shape
    shift = _ZERO / 10
    blocks = [[shift * sp.eye_array(height), matrix], [matrix.T, -shift * sp.eye_array(size)]]
    factor, rng = splu(sp.block_array(blocks, format="csc")), np.random.default_rng(0)
    width = max(size - height, 0) + 8
    while True:
        what = "The null space of the prior's structure needs a basis of {} entries"
        check_size(size * min(width, size), _MAX_NULL_ENTRIES, what, _NULL_REMEDY)
        block = rng.standard_normal((size, min(width, size)))
        for _ in range(3):
            padded = np.vstack([np.zeros((height, block.shape[1])), block])
            block = np.linalg.qr(factor.solve(padded)[height:])[0]
        basis = block @ _dense_null_space(matrix @ block)
        if basis.shape[1] < width:
            return basis
        width *= 4
