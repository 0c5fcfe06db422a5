"""A Gaussian as users give it, and the coordinates in which it is standard."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from pymc_projected.checks import Array, Shape, as_array, flatten_to, widened

LOG_ROOT_2PI = np.log(2 * np.pi) / 2


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The law of ``mean + root @ z`` for a standard normal z, with ``root`` lower triangular.

    In terms of z the oblique projection is the Euclidean one.
    """

    mean: Array
    root: Array

    @classmethod
    def checked(cls, mu: ArrayLike, cov: Any, shape: Shape) -> "Gaussian":
        """N(mu, cov) for an x of this shape; ``cov`` is a matrix, its diagonal or a scalar."""
        mean, size = flatten_to(as_array(mu, "mu"), shape, "mu"), prod(shape)
        matrix = as_array(widened(cov).toarray() if sp.issparse(cov) else cov, "cov")
        if matrix.shape not in ((), (size,), (size, size)):
            raise ValueError(
                f"`cov` has shape {matrix.shape}, but x has {size} components. "
                f"Give a {size}×{size} matrix, its diagonal, or one variance."
            )
        if matrix.ndim < 2:
            matrix = np.eye(size) * matrix
        spread = np.sqrt(abs(matrix.diagonal()))
        if (abs(matrix - matrix.T) > 1e-8 * np.outer(spread, spread)).any():
            raise ValueError("`cov` is not symmetric. Give the covariance, not a factor of it.")
        try:
            root = np.linalg.cholesky((matrix + matrix.T) / 2)
        except np.linalg.LinAlgError:
            root = np.zeros_like(matrix)
        # Rounding can leave a singular matrix with tiny positive pivots.
        if (root.diagonal() <= 1e-7 * spread).any():
            raise ValueError(
                "`cov` is not positive definite, so the projection is not defined. "
                "If it is singular, add a small diagonal."
            )
        return cls(mean, root)

    @property
    def log_volume(self) -> float:
        """log det ``root``."""
        return float(np.log(self.root.diagonal()).sum())

    def whiten(self, x: Array) -> Array:
        """The z of one point, or of each row."""
        return solve_triangular(self.root, (x - self.mean).T, lower=True).T
