"""A prior's structure as one factor L, whichever way it was given."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import splu

from pymc_projected.checks import Array, as_matrix, check_size
from pymc_projected.operators.algebra import Matrix, compact, diagonal, to_dense
from pymc_projected.operators.rank import check_factorable, null_space

_MAX_DENSE = 10_000
_MAX_GIVEN_DENSE = 20_000
_REMEDY = "Pass a sparse factor of the precision as `L`."


@dataclass(frozen=True, eq=False)
class Structure:
    """The precision ``LᵀL``, up to a scalar."""

    L: Matrix
    full_rank: bool = False
    """True if that is known without computing the null space."""

    @cached_property
    def null(self) -> sp.csr_array:
        """A basis of the null space of L."""
        return sp.csr_array((self.L.shape[1], 0)) if self.full_rank else null_space(self.L)

    @classmethod
    def from_factor(cls, value: Any, name: str = "L") -> "Structure":
        """From L itself."""
        return cls(compact(as_matrix(value, name)))

    @classmethod
    def from_precision(cls, value: Any, name: str = "Q") -> "Structure":
        """From a symmetric positive semi-definite matrix."""
        Q = compact(_symmetric(value, name))
        if sp.issparse(Q):
            if (L := _graph_factor(Q)) is not None:
                return cls(L)
            check_factorable(Q, f"`{name}`", _REMEDY)
            if (L := _sparse_factor(Q)) is not None:
                return cls(L)
        L = _dense_factor(Q, name)
        return cls(L, L.shape[0] == L.shape[1])

    @classmethod
    def from_covariance(cls, value: Any, name: str = "cov") -> "Structure":
        """From a symmetric matrix that is positive definite, or would be but for rounding."""
        cov = compact(_symmetric(value, name))
        if sp.issparse(cov) and cov.nnz == cov.shape[0] and (cov.diagonal() > 0).all():
            return cls(diagonal(cov.diagonal() ** -0.5), True)
        single = getattr(value, "dtype", None) == np.float32
        root = _covariance_root(
            _dense(cov, name), float(np.finfo("f4" if single else "f8").eps), name
        )
        return cls(solve_triangular(root, np.eye(len(root)), lower=True), True)


def cholesky(matrix: Array, name: str) -> Array:
    """The lower Cholesky factor, or an error that names the matrix."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"`{name}` is not positive definite. If only rounding makes it so, add a small "
            "multiple of the identity."
        ) from None


def _covariance_root(cov: Array, eps: float, name: str) -> Array:
    """A Cholesky factor, with a little added to each variance if the spectrum fades into rounding.

    A spectrum that drops to 0 at once is a true lack of rank, and is refused.
    """
    variances = np.diag(cov)
    if (variances > 0).all():
        try:
            return np.linalg.cholesky(cov)
        except np.linalg.LinAlgError:
            correlation = cov / np.sqrt(variances) / np.sqrt(variances)[:, None]
            factor, _, rank, _ = lapack.dpstrf(correlation, tol=10 * eps)
            if factor[rank - 1, rank - 1] ** 2 < eps ** (1 / 3):
                # Solvers square the factor, so with less they would lose the smooth directions.
                cov = cov + np.diag(eps ** (2 / 3) * variances)
    return cholesky(cov, name)


def _symmetric(value: Any, name: str) -> Matrix:
    if isinstance(value, np.ndarray) and value.ndim:
        check_size(len(value), _MAX_GIVEN_DENSE, f"`{name}` is dense with {{}} rows", _REMEDY)
    matrix = as_matrix(value, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"`{name}` must be square, got shape {matrix.shape}.")
    if abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
        raise ValueError(
            f"`{name}` must be symmetric. If it is a factor of the precision, pass `L`."
        )
    return (matrix + matrix.T) / 2


def _dense(matrix: Matrix, name: str) -> Array:
    if sp.issparse(matrix) and matrix.shape[0] > _MAX_DENSE:
        raise ValueError(
            f"`{name}` has {matrix.shape[0]:,} rows and no sparse factor, and the limit for a "
            f"dense one is {_MAX_DENSE:,}. {_REMEDY}"
        )
    return to_dense(matrix)


def _graph_factor(Q: sp.csr_array) -> sp.csr_array | None:
    """One row for each neighbouring pair and each surplus, if Q is diagonally dominant."""
    edges = sp.triu(Q, k=1, format="coo")
    surplus = 2 * Q.diagonal() - abs(Q).sum(axis=1)
    surplus[abs(surplus) <= 1e-14 * Q.diagonal()] = 0
    if (surplus < 0).any():
        return None
    roots, rows = np.sqrt(abs(edges.data)), np.tile(np.arange(edges.nnz), 2)
    values = np.concatenate([roots, np.sign(edges.data) * roots])
    pairs = sp.csr_array(
        (values, (rows, np.concatenate([edges.row, edges.col]))), (edges.nnz, Q.shape[0])
    )
    return sp.vstack([pairs, diagonal(np.sqrt(surplus))[surplus > 0]], format="csr")


def _sparse_factor(Q: sp.csr_array) -> sp.csr_array | None:
    """A sparse Cholesky factor, if Q is clearly positive definite."""
    try:
        lu = splu(Q.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if (lu.perm_r != lu.perm_c).any() or (pivots[lu.perm_c] <= 1e-7 * abs(Q.diagonal())).any():
        return None
    return sp.csr_array(diagonal(pivots**-0.5) @ lu.U)[:, lu.perm_c]


def _dense_factor(matrix: Matrix, name: str) -> Array:
    """A pivoted Cholesky factor, with one row for each unit of rank."""
    Q = _dense(matrix, name)
    scale = np.sqrt(np.where(np.diag(Q) > 0, np.diag(Q), 1))
    Q = Q / scale / scale[:, None]
    factor, order, rank, _ = lapack.dpstrf(Q, tol=2e-15 * len(Q))
    L = np.triu(factor)[:rank, np.argsort(order)]
    if abs(L.T @ L - Q).max() > 1e-6:
        raise ValueError(f"`{name}` is not positive semi-definite, so it is no precision matrix.")
    return L * scale
