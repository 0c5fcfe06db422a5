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
# A computed covariance may be this far from symmetric, as a correlation.
_SYMMETRY_RTOL = 1e-8
# Rounding can leave a singular matrix with Cholesky pivots of about the root of epsilon.
_MIN_PIVOT = 1e-7


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The law of ``mean + root @ z`` for a standard normal z, with ``root`` lower triangular.

    In terms of z the oblique projection is the Euclidean one.
    """

    mean: Array
    root: Array

    @classmethod
    def checked(cls, mu: ArrayLike, cov: Any, shape: Shape) -> "Gaussian":
        """Return N(mu, cov) for an x of this shape. ``cov`` is a matrix, a diagonal or a scalar."""
        mean = flatten_to(as_array(mu, "mu"), shape, "mu")
        size = prod(shape)
        matrix = as_array(widened(cov).toarray() if sp.issparse(cov) else cov, "cov")
        if matrix.shape not in ((), (size,), (size, size)):
            raise ValueError(
                f"`cov` has shape {matrix.shape}, but x has {size} components. "
                f"Give a {size}×{size} matrix, its diagonal, or one variance."
            )
        if matrix.ndim < 2:
            matrix = np.eye(size) * matrix
        sd = np.sqrt(abs(matrix.diagonal()))
        if (abs(matrix - matrix.T) > _SYMMETRY_RTOL * np.outer(sd, sd)).any():
            raise ValueError("`cov` is not symmetric. Give the covariance, not a factor of it.")
        try:
            root = np.linalg.cholesky((matrix + matrix.T) / 2)
        except np.linalg.LinAlgError:
            root = np.zeros_like(matrix)
        if (root.diagonal() <= _MIN_PIVOT * sd).any():
            raise ValueError(
                "`cov` is not positive definite, so the projection is not defined. "
                "If it is singular, add a small diagonal."
            )
        return cls(mean, root)

    @property
    def log_volume(self) -> float:
        """The logarithm of the determinant of ``root``."""
        return float(np.log(self.root.diagonal()).sum())

    def whiten(self, x: Array) -> Array:
        """Return the z of one point, or of each row."""
        return solve_triangular(self.root, (x - self.mean).T, lower=True).T
