"""Finite-difference matrices."""

from collections.abc import Sequence
from math import prod

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import (
    MAX_ENTRIES,
    Shape,
    as_count,
    as_shape,
    check_choice,
    check_size,
    within_memory,
)

BOUNDARIES = ("free", "zero", "periodic")
_MAX_ORDER = 100


def difference(shape: int | Sequence[int], order: int = 1, boundary: str = "free") -> sp.csr_array:
    """Sparse finite differences along every axis of an array.

    Parameters
    ----------
    shape : int or sequence of int
        Shape of x. The matrix acts on x flattened in C order.
    order : int
        1 gives ``x[i + 1] - x[i]``, 2 the differences of those, and so on.
    boundary : {"free", "zero", "periodic"}
        What lies beyond the ends: nothing, zeros, or the other end. An axis of length n gives
        ``n - order``, ``n + order`` or n differences. Only ``"zero"`` has full column rank.

    Returns
    -------
    scipy.sparse.csr_array
        The differences along axis 0, then those along axis 1, and so on.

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
    what = f"the differences of `shape` {lengths}"
    entries = prod(lengths) * len(lengths) * (order + 1)
    check_size(entries, MAX_ENTRIES, f"The matrix of {what} has {{}} entries")
    with within_memory(what):
        blocks = [
            along_axis(_stencil(length, order, boundary), lengths, axis)
            for axis, length in enumerate(lengths)
        ]
        matrix = sp.vstack(blocks, format="csr")
    matrix.eliminate_zeros()
    return matrix


def along_axis(matrix: sp.csr_array, shape: Shape, axis: int) -> sp.csr_array:
    """The matrix that applies ``matrix`` along one axis of a flattened array."""
    before, after = sp.eye_array(prod(shape[:axis])), sp.eye_array(prod(shape[axis + 1 :]))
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
