"""Products along the axes of an array, kept as their factors."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from pymc_projected.checks import Array, Shape

# With fewer columns, one product of transposed data is quicker than a batch of products.
_MIN_BATCHED_COLUMNS = 8


class Kronecker(LinearOperator):
    """A Kronecker product, in which each factor acts along one axis of a flattened array.

    A factor that is an integer stands for the identity of that size.
    """

    def __init__(self, factors: Sequence[Any]) -> None:
        self._factors = list(factors)
        self.factors = [factor for factor in factors if not isinstance(factor, int)]
        shapes = [(f, f) if isinstance(f, int) else f.shape for f in factors]
        self._heights, self._widths = (tuple(side) for side in zip(*shapes, strict=True))
        self.nnz = prod(
            f if isinstance(f, int) else getattr(f, "nnz", prod(f.shape)) for f in self._factors
        )
        super().__init__(np.float64, (prod(self._heights), prod(self._widths)))

    @classmethod
    def along(cls, matrix: Any, shape: Shape, axis: int) -> "Kronecker":
        """Return the operator that applies ``matrix`` along one axis of a flattened array."""
        return cls([matrix if place == axis else int(n) for place, n in enumerate(shape)])

    def _matmat(self, x: Array) -> Array:
        current = np.asarray(x, float)
        before = 1
        for factor, height, width in zip(self._factors, self._heights, self._widths, strict=True):
            lines = current.reshape(before, width, -1)
            if isinstance(factor, np.ndarray) and lines.shape[2] >= _MIN_BATCHED_COLUMNS:
                current = factor @ lines
            elif not isinstance(factor, int):
                lines = factor @ lines.swapaxes(0, 1).reshape(width, -1)
                current = lines.reshape(height, before, -1).swapaxes(0, 1)
            before *= height
        return current.reshape(self.shape[0], -1)

    def _adjoint(self) -> "Kronecker":
        return self.map(lambda factor: factor.T)

    _transpose = _adjoint

    def map(self, function: Callable[[Any], Any]) -> "Kronecker":
        """Apply a function to each factor but the identities, and return the new product."""
        return Kronecker([f if isinstance(f, int) else function(f) for f in self._factors])

    def after(self, outer: Any) -> "Kronecker | None":
        """Return ``outer @ self`` if it is a Kronecker product too, or else None."""
        if not isinstance(outer, Kronecker):
            return self._scaled(outer)
        if outer._widths != self._heights or not (outer._is_stored and self._is_stored):
            return None
        return Kronecker(
            [
                right if isinstance(left, int) else left if isinstance(right, int) else left @ right
                for left, right in zip(outer._factors, self._factors, strict=True)
            ]
        )

    def before(self, inner: Any) -> "Kronecker | None":
        """Return ``self @ inner`` if it is a Kronecker product too, or else None."""
        return self._scaled(inner)

    def _scaled(self, matrix: Any) -> "Kronecker | None":
        """Return the product with ``matrix`` if that is a multiple of the identity, or None."""
        if not (sp.issparse(matrix) and matrix.shape == (matrix.nnz,) * 2 and self._is_stored):
            return None
        values = matrix.diagonal()
        if not values[0] or (values != values[0]).any():
            return None
        first = next(i for i, factor in enumerate(self._factors) if not isinstance(factor, int))
        return Kronecker([values[0] * f if i == first else f for i, f in enumerate(self._factors)])

    @property
    def _is_stored(self) -> bool:
        return not any(isinstance(factor, LinearOperator) for factor in self.factors)

    @cached_property
    def column_squares(self) -> Array | None:
        """The squared norm of each column, if the factors' entries are known."""
        if not self._is_stored:
            return None
        parts = [np.ones(f) if isinstance(f, int) else (f**2).sum(axis=0) for f in self._factors]
        return reduce(np.kron, parts)

    def tocsr(self) -> sp.csr_array:
        """Return the entries, as a sparse matrix."""
        parts = [
            sp.eye_array(f)
            if isinstance(f, int)
            else sp.csr_array(f @ np.eye(f.shape[1]) if isinstance(f, LinearOperator) else f)
            for f in self._factors
        ]
        return sp.csr_array(reduce(lambda left, right: sp.kron(left, right, format="csr"), parts))
