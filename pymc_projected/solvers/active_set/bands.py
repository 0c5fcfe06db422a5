"""Symmetric banded matrices, stored as ``bands[i, d] = matrix[i, i + d]``."""

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array
from pymc_projected.jit import kernel
from pymc_projected.operators.algebra import Matrix, is_explicit
from pymc_projected.solvers.base import Problem

_MOST_WORK = 10**9
# A pivot below this fraction of its diagonal entry is mostly rounding. Steps with such a factor can
# be far too short, which would pass for convergence.
_LEAST_PIVOT = 1e-14
FORCE_REFINEMENTS = 3
"""Newton steps that take the rounding of x out of a gradient. Each gains two digits or more."""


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
    floors = _LEAST_PIVOT * K[:count, 0]
    for s in range(count):
        if not K[s, 0] > abs(floors[s]):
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
def distance_bound(H: Array, K: Array, residual: Array) -> float:
    """``√(rᵀ H⁻¹ r)``, for the residual r of the KKT conditions with feasible multipliers.

    By strong convexity this bounds the distance to the minimiser in the norm of H, whichever face
    that is on. In that norm the Gaussian's standard deviation is 1 in every direction.
    """
    for i in range(len(H)):
        for d in range(H.shape[1]):
            K[i, d] = H[i, d]
    step = residual.copy()
    return np.sqrt(abs((step * residual).sum())) if solve_bands(K, step) else np.inf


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
