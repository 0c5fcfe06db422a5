"""Replace a tall matrix by few rows that give the same misfit and the same law of draws.

For ``M = Q R`` with orthonormal Q, ``‖M x - c‖²`` is ``‖R x - Qᵀc‖²`` plus a constant. One more
row, of zeros, carries that constant.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array
from pymc_projected.operators.algebra import (
    CHEAP_ENTRIES,
    Matrix,
    column_squares,
    compose,
    expanded,
    is_explicit,
    selection,
    to_dense,
)
from pymc_projected.operators.kronecker import Kronecker

_TALL = 16
_ROUNDING = 1e-14
_MOST_COLUMNS = 10_000
_MOST_SKETCHED = 40_000_000


class Compressed:
    """``matrix`` is R with its row of zeros, or M itself if nothing is gained."""

    def __init__(self, M: Matrix, allowed: bool = True) -> None:
        self._Q: Any = None
        if allowed and isinstance(M, Kronecker) and all(map(is_explicit, M.factors)):
            ranges = {id(factor): _range(factor) for factor in M.factors}
            Q = M.map(lambda factor: ranges[id(factor)])
            if 2 * Q.shape[1] <= Q.shape[0]:
                self._Q, M = Q, M.map(lambda factor: ranges[id(factor)].T @ factor)
        elif allowed and isinstance(M, np.ndarray) and len(M) >= _TALL * M.shape[1]:
            self._Q, M = np.linalg.qr(M)
        elif allowed and (basis := _sketched_range(M)) is not None:
            self._Q, M = basis, np.asarray(M.T @ basis).T
        if isinstance(M, Kronecker):
            M = expanded(M)
            M = M.toarray() if sp.issparse(M) and 4 * M.nnz > M.shape[0] * M.shape[1] else M
        if self._Q is not None:
            M = compose(selection(np.append(np.arange(M.shape[0]), -1), M.shape[0]), M)
        self.matrix = M

    def target(self, c: Array) -> Array:
        """The target that goes with `matrix`."""
        if self._Q is None:
            return c
        inside = self._Q.T @ c
        return np.append(inside, np.linalg.norm(c - self._Q @ inside))


def _range(factor: Matrix) -> Matrix:
    """Orthonormal columns that span each column of the factor, to within its rounding."""
    height, width = factor.shape
    if height <= width or height * width > CHEAP_ENTRIES:
        return sp.eye_array(height, format="csr")
    lengths = np.sqrt(column_squares(factor))
    left, values, _ = np.linalg.svd(to_dense(factor) / np.where(lengths, lengths, 1), False)
    return left[:, : max(np.count_nonzero(values > _ROUNDING * values[0]), 1)]


def _sketched_range(M: Matrix) -> Array | None:
    """As `_range`, from products with random columns, for a large matrix of low rank."""
    (height, width), rng = M.shape, np.random.default_rng(0)
    filled = not sp.issparse(M) or 4 * M.nnz > height * width
    if not filled or width > _MOST_COLUMNS or height < 1024 or height * width < CHEAP_ENTRIES / 8:
        return None
    lengths, images = np.sqrt(column_squares(M))[:, None], np.zeros((height, 0))
    for count in (64, 256, 512, 1024):
        if count > height / 4 or count * height > _MOST_SKETCHED:
            break
        probes = rng.standard_normal(((count - images.shape[1]) // 16, width, 16))
        images = np.hstack([images, *(M @ (p / np.where(lengths, lengths, 1)) for p in probes)])
        Q, R = np.linalg.qr(images)
        left, values, _ = np.linalg.svd(R)
        if values[-16] <= _ROUNDING * values[0]:
            return Q @ left[:, : count - 16]
        if values[-1] > values[0] * 10 ** (-count / 64):
            break
    return None
