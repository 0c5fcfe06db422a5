"""Turn a cone's rays into its inequalities."""

from math import comb

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import ConvexHull

from pymc_projected.checks import Array, Shape, check_size

_MAX_FACETS = 200_000
_MAX_SIDE = 5_000
_MAX_DEPENDENT_ENTRIES = 300_000
_ROUNDING = 1e-10
_REMEDY = (
    "Give the cone by its inequalities, or put Nonnegative() on the coefficients z and use R @ z "
    "in the model."
)


def check_rays(shape: Shape) -> None:
    """Refuse a matrix of rays that is too large to factor densely."""
    check_size(max(shape), _MAX_SIDE, "`R` has {} rows or columns", _REMEDY)


def facets(rays: Array) -> tuple[Array, Array, Array]:
    """G and E such that the cone of the columns is ``G @ x <= 0`` and ``E @ x == 0``.

    Their entries are exact to a fraction of the third result, which has one for each column.
    """
    rays = rays[:, rays.any(axis=0)]
    units = np.ones(len(rays))
    for _ in range(3):
        largest = abs(rays).max(axis=1, initial=0)
        factors = 1 / np.where(largest > 0, largest, 1)
        units, rays = units * factors, factors[:, None] * rays
        rays = rays / np.linalg.norm(rays, axis=0)
    span, outside = _split(rays)
    if span.shape[1] < rays.shape[1]:
        check_size(
            rays.size, _MAX_DEPENDENT_ENTRIES, "`R` has dependent rays and {} entries", _REMEDY
        )
    # A ray whose opposite is in the cone lies on a line, and every facet contains that line.
    on_line = np.array([span.shape[1] < rays.shape[1] and _spans(rays, -r) for r in rays.T], bool)
    lines, _ = _split(rays[:, on_line])
    basis, _ = _split(span - lines @ (lines.T @ span))
    normals = _pointed_facets(basis.T @ rays[:, ~on_line]) @ basis.T
    return _clean(normals) * units, _clean(_echelon(outside.T)) * units, units


def _split(vectors: Array) -> tuple[Array, Array]:
    """Orthonormal bases of the span of columns of moderate length, and of its complement."""
    left, values, _ = np.linalg.svd(vectors)
    rank = np.count_nonzero(values > _ROUNDING)
    return left[:, :rank], left[:, rank:]


def _spans(rays: Array, vector: Array) -> bool:
    if not rays.size:
        return False
    # The reported residual is unreliable for rank-deficient matrices in some SciPy versions.
    weights = nnls(rays, vector, maxiter=50 * rays.shape[1])[0]
    return bool(np.linalg.norm(rays @ weights - vector) <= _ROUNDING and weights.max() < 1e6)


def _pointed_facets(rays: Array) -> Array:
    """The outward normals of a cone that is full-dimensional and holds no line."""
    dimension = len(rays)
    if not dimension:
        return np.zeros((0, 0))
    rays = rays / np.linalg.norm(rays, axis=0)
    for column in reversed(range(rays.shape[1])):
        others = np.delete(rays, column, axis=1)
        if rays.shape[1] > dimension and _spans(others, rays[:, column]):
            rays = others
    count = rays.shape[1]
    if count == dimension:
        return -np.linalg.inv(rays)
    # McMullen's upper bound for a section of the cone.
    d = dimension - 1
    most = comb(count - (d + 1) // 2, d // 2) + comb(count - d // 2 - 1, (d + 1) // 2 - 1)
    if most > _MAX_FACETS:
        raise ValueError(
            f"`R` has {count} extreme rays in {dimension} dimensions, which can give {most:,} "
            f"facets; the limit is {_MAX_FACETS:,}. {_REMEDY}"
        )
    hull = ConvexHull(np.vstack([np.zeros(dimension), rays.T]))
    normals = hull.equations[abs(hull.equations[:, -1]) <= _ROUNDING, :-1]
    touching = abs(normals @ rays) <= 100 * _ROUNDING
    return normals[np.unique(touching, axis=0, return_index=True)[1]]


def _echelon(rows: Array) -> Array:
    """The same row space in reduced form, so that an equality on one component shows as such."""
    rows = rows.copy()
    for index, row in enumerate(rows):
        pivot = abs(row).argmax()
        row /= row[pivot]
        others = np.arange(len(rows)) != index
        rows[others] -= np.outer(rows[others, pivot], row)
    return rows


def _clean(rows: Array) -> Array:
    """Scale rows to a largest entry of 1, and remove rounding from entries 0 and ±1."""
    rows = rows / abs(rows).max(axis=1, keepdims=True, initial=0)
    return np.where(abs(rows - rows.round()) <= 1e-12, rows.round(), rows)
