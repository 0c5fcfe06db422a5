"""Finite-difference matrices."""

from collections.abc import Sequence
from math import prod

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pymc_projected.checks import (
    MAX_ENTRIES,
    Shape,
    as_array,
    as_axes,
    as_count,
    as_shape,
    check_choice,
    check_size,
    within_memory,
)

BOUNDARIES = ("free", "zero", "periodic")
# The coefficients grow like 2**order, so far higher orders would overflow.
_MAX_ORDER = 100


def difference(
    shape: int | Sequence[int],
    order: int = 1,
    boundary: str = "free",
    axes: int | Sequence[int] | None = None,
) -> sp.csr_array:
    """Sparse finite differences along the axes of an array.

    Parameters
    ----------
    shape : int or sequence of int
        Shape of x. The matrix acts on x flattened in C order.
    order : int
        1 gives ``x[i + 1] - x[i]``, 2 the differences of those, and so on.
    boundary : {"free", "zero", "periodic"}
        What lies beyond the ends: nothing, zeros, or the other end. An axis of length n gives
        ``n - order``, ``n + order`` or n differences. Only ``"zero"`` has full column rank.
    axes : int or sequence of int, optional
        The axes to take differences along. By default, all.

    Returns
    -------
    scipy.sparse.csr_array
        The differences along the first of the axes, then those along the next, and so on.

    Examples
    --------
    >>> difference(3) @ [1.0, 4.0, 9.0]
    array([3., 5.])
    >>> difference(3, boundary="zero") @ [1.0, 4.0, 9.0]
    array([ 1.,  3.,  5., -9.])
    """
    lengths = as_shape(shape)
    order = as_count(order, "order")
    check_choice(boundary, "boundary", BOUNDARIES)
    if not lengths:
        raise ValueError("`shape` must have at least one axis, got ().")
    check_size(order, _MAX_ORDER, "`order` is {}", "Higher ones are lost in rounding; use 1 or 2.")
    chosen = as_axes(axes, len(lengths), "axes")
    what = f"the differences of `shape` {lengths}"
    entries = prod(lengths) * len(chosen) * (order + 1)
    check_size(entries, MAX_ENTRIES, f"The matrix of {what} has {{}} entries")
    with within_memory(what):
        blocks = [
            along_axis(_stencil(lengths[axis], order, boundary), lengths, axis) for axis in chosen
        ]
        matrix = sp.vstack(blocks, format="csr")
    matrix.eliminate_zeros()
    return matrix


def graph_difference(edges: ArrayLike, n: int) -> sp.csr_array:
    """Differences across the edges of a mesh or a neighbour graph.

    Parameters
    ----------
    edges : array_like
        Pairs ``(i, j)`` of nodes, counted from 0, one to a row. An edge that is listed twice, in
        either direction, counts twice.
    n : int
        The number of nodes.

    Returns
    -------
    scipy.sparse.csr_array
        One row for each edge, which gives ``x[j] - x[i]``. A constant on each connected part of
        the graph is left free.

    Examples
    --------
    >>> graph_difference([(0, 1), (0, 2)], 3) @ [1.0, 4.0, 9.0]
    array([3., 8.])
    """
    pairs = as_array(edges, "edges")
    n = as_shape(as_count(n, "n"), "n")[0]
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(
            f"`edges` must have one pair of nodes in each row, got shape {pairs.shape}. For an "
            "adjacency matrix W, pass np.transpose(scipy.sparse.triu(W, 1).nonzero())."
        )
    wrong = ((pairs % 1 != 0) | (pairs < 0) | (pairs >= n)).any(axis=1)
    rows = np.flatnonzero(wrong | (pairs[:, 0] == pairs[:, 1]))
    if rows.size:
        raise ValueError(
            f"Row {rows[0]} of `edges` is {pairs[rows[0]].tolist()}. Each edge "
            f"must join two different nodes, numbered from 0 to {n - 1}."
        )
    places = np.repeat(np.arange(len(pairs)), 2), pairs.ravel().astype(np.int64)
    return sp.csr_array((np.tile([-1.0, 1.0], len(pairs)), places), (len(pairs), n))


def along_axis(matrix: sp.csr_array, shape: Shape, axis: int) -> sp.csr_array:
    """Return the matrix that applies ``matrix`` along one axis of a flattened array."""
    before = sp.eye_array(prod(shape[:axis]))
    after = sp.eye_array(prod(shape[axis + 1 :]))
    return sp.csr_array(sp.kron(sp.kron(before, matrix, format="csr"), after, format="csr"))


def _stencil(length: int, order: int, boundary: str) -> sp.csr_array:
    padding = order if boundary == "zero" else 0
    matrix = sp.eye_array(length + 2 * padding, length, k=-padding, format="csr")
    for _ in range(order):
        if boundary == "periodic":
            matrix = matrix[np.roll(np.arange(length), -1)] - matrix
        else:
            matrix = matrix[1:] - matrix[:-1]
    return matrix
