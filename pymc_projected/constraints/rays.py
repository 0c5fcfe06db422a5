"""Turn a cone's rays into its inequalities."""

from math import comb

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import ConvexHull

from pymc_projected.checks import Array, Shape, check_size

# These limits bound the time and the memory of Qhull, the dense SVD and the NNLS solves.
_MAX_FACETS = 200_000
_MAX_ROWS_OR_COLUMNS = 5_000
_MAX_DEPENDENT_ENTRIES = 300_000
# For rays of unit length, a singular value or a distance below this is 0.
_ROUNDING = 1e-10
_REMEDY = (
    "Give the cone by its inequalities, or put Nonnegative() on the coefficients z and use R @ z "
    "in the model."
)
# A ray this close to a facet lies on it. The facet's normal has rounding errors of its own.
_ON_FACET = 100 * _ROUNDING
# An entry of a normalised row this close to 0 or ±1 is taken to be that.
_WHOLE_NUMBER_ATOL = 1e-12
# A larger weight means that nearly opposite rays cancel, so a small residual proves nothing.
_MAX_WEIGHT = 1e6
# SciPy's default of 3 can be too few for dependent rays.
_NNLS_STEPS_PER_RAY = 50
# Rows and columns need only be scaled to within a small factor.
_SCALING_PASSES = 3


def check_rays(shape: Shape) -> None:
    """Refuse a matrix of rays that is too large to factor densely."""
    check_size(max(shape), _MAX_ROWS_OR_COLUMNS, "`R` has {} rows or columns", _REMEDY)


def facets(rays: Array) -> tuple[Array, Array, Array]:
    """Return G and E such that the cone of the columns is ``G @ x <= 0`` and ``E @ x == 0``.

    The third result is the scale of each of their columns, to which rounding errors are relative.
    """
    rays = rays[:, rays.any(axis=0)]
    units = np.ones(len(rays))
    for _ in range(_SCALING_PASSES):
        largest = abs(rays).max(axis=1, initial=0)
        factors = 1 / np.where(largest > 0, largest, 1)
        units = units * factors
        rays = factors[:, None] * rays
        rays = rays / np.linalg.norm(rays, axis=0)
    span, outside = _span_and_complement(rays)
    is_dependent = span.shape[1] < rays.shape[1]
    if is_dependent:
        check_size(
            rays.size, _MAX_DEPENDENT_ENTRIES, "`R` has dependent rays and {} entries", _REMEDY
        )
    # A ray whose opposite is in the cone lies on a line, and every facet contains that line.
    on_line = np.array([is_dependent and _in_cone(rays, -r) for r in rays.T], bool)
    lines, _ = _span_and_complement(rays[:, on_line])
    basis, _ = _span_and_complement(span - lines @ (lines.T @ span))
    normals = _pointed_facets(basis.T @ rays[:, ~on_line]) @ basis.T
    return _normalise(normals) * units, _normalise(_echelon(outside.T)) * units, units


def _span_and_complement(vectors: Array) -> tuple[Array, Array]:
    """Return orthonormal bases of the span of columns of about unit length, and of the rest."""
    left, values, _ = np.linalg.svd(vectors)
    rank = np.count_nonzero(values > _ROUNDING)
    return left[:, :rank], left[:, rank:]


def _in_cone(rays: Array, vector: Array) -> bool:
    """Return whether the vector is a non-negative combination of the rays."""
    if not rays.size:
        return False
    # The reported residual is unreliable for rank-deficient matrices in some SciPy versions.
    weights = nnls(rays, vector, maxiter=_NNLS_STEPS_PER_RAY * rays.shape[1])[0]
    residual = np.linalg.norm(rays @ weights - vector)
    return bool(residual <= _ROUNDING and weights.max() < _MAX_WEIGHT)


def _pointed_facets(rays: Array) -> Array:
    """Return the outward normals of a cone that is full-dimensional and contains no line."""
    dimension = len(rays)
    if not dimension:
        return np.zeros((0, 0))
    rays = rays / np.linalg.norm(rays, axis=0)
    for column in reversed(range(rays.shape[1])):
        others = np.delete(rays, column, axis=1)
        if rays.shape[1] > dimension and _in_cone(others, rays[:, column]):
            rays = others
    count = rays.shape[1]
    if count == dimension:
        return -np.linalg.inv(rays)
    # This is the upper bound theorem (McMullen, 1970), for a cross-section of the cone.
    d = dimension - 1
    n_facets = comb(count - (d + 1) // 2, d // 2) + comb(count - d // 2 - 1, (d + 1) // 2 - 1)
    if n_facets > _MAX_FACETS:
        raise ValueError(
            f"`R` has {count} extreme rays in {dimension} dimensions, which can give {n_facets:,} "
            f"facets; the limit is {_MAX_FACETS:,}. {_REMEDY}"
        )
    hull = ConvexHull(np.vstack([np.zeros(dimension), rays.T]))
    normals = hull.equations[abs(hull.equations[:, -1]) <= _ROUNDING, :-1]
    touching = abs(normals @ rays) <= _ON_FACET
    return normals[np.unique(touching, axis=0, return_index=True)[1]]


def _echelon(rows: Array) -> Array:
    """Return the reduced row echelon form, in which an equality on one component is one entry."""
    rows = rows.copy()
    for index, row in enumerate(rows):
        pivot = abs(row).argmax()
        row /= row[pivot]
        others = np.arange(len(rows)) != index
        rows[others] -= np.outer(rows[others, pivot], row)
    return rows


def _normalise(rows: Array) -> Array:
    """Scale rows to a largest entry of 1, and remove rounding from entries 0 and ±1."""
    rows = rows / abs(rows).max(axis=1, keepdims=True, initial=0)
    return np.where(abs(rows - rows.round()) <= _WHOLE_NUMBER_ATOL, rows.round(), rows)
