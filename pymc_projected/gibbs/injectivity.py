"""Find whether stacked matrices or operators, with columns of about unit length, have full rank."""

from enum import Enum, auto

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve, svdvals

from pymc_projected.checks import Array
from pymc_projected.operators.algebra import Matrix, to_dense, total
from pymc_projected.operators.blur import SeparableOperator
from pymc_projected.operators.kronecker import Kronecker
from pymc_projected.solvers.active_set.solver import MAX_SIZE
from pymc_projected.solvers.first_order.spectrum import UNRESOLVED, extremes

# A singular value decomposition of this many entries takes a few seconds.
_DENSE_ENTRIES = 5_000_000
# The square of a smaller singular value is lost to rounding in the Hessian.
_NEGLIGIBLE = 1e-8
# Singular values that drop by this factor at once end in a true null space, and do not just fade.
_GAP = 1e6
# As shares of the greatest eigenvalue: `extremes` reports more than the first only if it has found
# the least one, and less than the second only if it has found a null vector.
_RESOLVED = 2 * UNRESOLVED
_NULL = 1e-14
# Each step of inverse iteration gains the ratio of the two least eigenvalues.
_INVERSE_STEPS = 8
# Columns whose directions differ by less than this are the same but for rounding.
_PARALLEL = 1e-11
# Columns that are not parallel will not have equal products with so many random vectors.
_PROBES = 8
# Products with so many columns at a time need little memory.
_BLOCK = 64


class Rank(Enum):
    """What the singular values of a matrix show."""

    FULL = auto()
    """None of them is negligible."""
    FADING = auto()
    """They decay smoothly into rounding, as those of a blur do."""
    DEFICIENT = auto()
    """There is a null vector."""
    UNKNOWN = auto()
    """The matrix is too large to tell whether they fade or there is a null vector."""


def is_injective_product(matrix: Matrix, is_confined: bool) -> bool:
    """Return whether this is a Kronecker product whose factors show that it has full rank.

    Unless a penalty confines x, the product's own condition number must be moderate too.
    """
    if not isinstance(matrix, SeparableOperator | Kronecker):
        return False
    ratios = []
    for factor in matrix.factors:
        height, width = factor.shape
        if height < width or height * width > _DENSE_ENTRIES:
            return False
        values = svdvals(to_dense(factor))
        ratios.append(values[-1] / values[0] if values[0] else 0.0)
        if is_confined and _has_gap(values):
            return False
    if is_confined:
        return min(ratios, default=1.0) > _NULL
    return bool(np.prod(ratios) > _NEGLIGIBLE)


def rank_of(blocks: list[Matrix], may_factorise: bool = True) -> Rank:
    """Classify the stacked blocks, by an SVD if they are small and else by the Lanczos method.

    Where that does not finish, ``may_factorise`` allows a dense factor of the Gram matrix.
    """
    width = blocks[0].shape[1]
    if sum(block.shape[0] for block in blocks) * width <= _DENSE_ENTRIES:
        values = svdvals(np.vstack([to_dense(block) for block in blocks]))
        if values[-1] > _NEGLIGIBLE:
            return Rank.FULL
        return Rank.DEFICIENT if _has_gap(values) or _has_parallel_columns(blocks) else Rank.FADING
    least = _least_eigenvalue(blocks)
    if least > _RESOLVED:
        return Rank.FULL
    # Beyond the active-set solver's size, what defeats conjugate gradients defeats every solver.
    if may_factorise and width <= MAX_SIZE and _least_singular_value(blocks) ** 2 > _RESOLVED:
        return Rank.FULL
    return Rank.DEFICIENT if least <= _NULL or _has_parallel_columns(blocks) else Rank.UNKNOWN


def _has_gap(values: Array) -> bool:
    """Return whether falling singular values become negligible in one drop."""
    values = np.maximum(values, np.finfo(float).eps * values[0])
    drops = (values[:-1] > _GAP * values[1:]) & (values[1:] <= _NEGLIGIBLE * values[0])
    return bool(drops.any() or values[0] <= _NEGLIGIBLE)


def _has_parallel_columns(blocks: list[Matrix]) -> bool:
    """Return whether a column is 0 or a multiple of another, which a fading spectrum can hide."""
    rng = np.random.default_rng(0)
    images = total([block.T @ rng.standard_normal((block.shape[0], _PROBES)) for block in blocks])
    lengths = np.linalg.norm(images, axis=1)
    if not lengths.all():
        return True
    images = images / np.copysign(lengths, images[:, 0])[:, None]
    images = images[np.argsort(images[:, 0])]
    return bool((np.linalg.norm(np.diff(images, axis=0), axis=1) < _PARALLEL).any())


def _gram_product(blocks: list[Matrix], vectors: Array) -> Array:
    return total([block.T @ (block @ vectors) for block in blocks])


def _least_eigenvalue(blocks: list[Matrix]) -> float:
    """Estimate the Gram matrix's least eigenvalue, as a share of the greatest one."""
    low, high, _ = extremes(lambda v: _gram_product(blocks, v), blocks[0].shape[1])
    return low / max(high, 1)


def _least_singular_value(blocks: list[Matrix]) -> float:
    """Estimate the least singular value, by inverse iteration on the Gram matrix."""
    width = blocks[0].shape[1]
    identity = sp.eye_array(width, format="csc")
    gram = np.empty((width, width), order="F")
    for start in range(0, width, _BLOCK):
        columns = slice(start, start + _BLOCK)
        gram[:, columns] = _gram_product(blocks, identity[:, columns].toarray())
    # The shift keeps every pivot from being exactly 0.
    gram[np.diag_indices(width)] += 10 * np.finfo(float).eps
    factor = lu_factor(gram, overwrite_a=True)
    vector = np.random.default_rng(0).standard_normal(width)
    for _ in range(_INVERSE_STEPS):
        vector = lu_solve(factor, vector)
        vector /= np.linalg.norm(vector)
    return float(np.linalg.norm(np.concatenate([block @ vector for block in blocks])))
