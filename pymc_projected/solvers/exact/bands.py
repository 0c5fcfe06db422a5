"""Symmetric banded matrices, stored as ``bands[i, d] = matrix[i, i + d]``."""

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array
from pymc_projected.jit import kernel
from pymc_projected.operators.algebra import Matrix, is_explicit
from pymc_projected.solvers.base import Problem

_MOST_WORK = 10**9


def bandwidth(problem: Problem) -> int | None:
    """The Hessian's diagonals from the main one on, or None if they are too many or unknown."""
    if not all(map(is_explicit, problem.matrices)):
        return None
    width = 2
    for matrix in map(sp.csr_array, problem.matrices):
        if len(starts := matrix.indptr[:-1][np.diff(matrix.indptr) > 0]):
            last, first = (f.reduceat(matrix.indices, starts) for f in (np.maximum, np.minimum))
            width = max(width, int((last - first).max()) + 1)
    return width if problem.size * width**2 <= _MOST_WORK else None


def bands_of(gram: Matrix, width: int) -> Array:
    """The bands of a matrix."""
    entries, bands = sp.triu(sp.coo_array(gram), format="coo"), np.zeros((gram.shape[0], width))
    bands[entries.row, entries.col - entries.row] = entries.data
    return bands


@kernel
def descent_at(H: Array, origin: Array, first: Array, x: Array, out: Array) -> None:
    """``first - H @ (x - origin)``."""
    size, width = len(x), H.shape[1]
    for i in range(size):
        out[i] = first[i] - H[i, 0] * (x[i] - origin[i])
    for d in range(1, min(width, size)):
        for i in range(size - d):
            out[i] -= H[i, d] * (x[i + d] - origin[i + d])
        for i in range(size - d):
            out[i + d] -= H[i, d] * (x[i] - origin[i])


@kernel
def solve_bands(K: Array, vector: Array) -> bool:
    """``vector = K⁻¹ @ vector`` by LDLᵀ, which overwrites K; False if that is singular."""
    count, width = len(vector), K.shape[1]
    for s in range(count):
        if not K[s, 0] > 0:
            return False
        reach = min(width, count - s)
        for d in range(1, reach):
            ratio = K[s, d] / K[s, 0]
            vector[s + d] -= ratio * vector[s]
            for e in range(reach - d):
                K[s + d, e] -= ratio * K[s, d + e]
    for s in range(count - 1, -1, -1):
        for d in range(1, min(width, count - s)):
            vector[s] -= K[s, d] * vector[s + d]
        vector[s] /= K[s, 0]
    return True


@kernel
def step_from(H: Array, K: Array, slop: Array) -> Array:
    """How far a gradient of the size of the slop would move x, were nothing held."""
    # Irregular signs have a share in every mode, and even ones in the smooth modes.
    step = np.empty(len(slop))
    for i in range(len(slop)):
        step[i] = slop[i] * (1 + np.sign(np.sin(float(i) ** 2)))
        for d in range(H.shape[1]):
            K[i, d] = H[i, d]
    return step if solve_bands(K, step) else np.full(len(slop), np.inf)
