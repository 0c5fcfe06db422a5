"""The dimension of a face, and the rank of a prior's structure on it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array, Mask
from pymc_projected.constraints.cones import as_convex_sequence
from pymc_projected.constraints.region import Region
from pymc_projected.operators.algebra import Matrix
from pymc_projected.operators.rank import dense_rank, equilibrate, is_incidence, nullity

# Up to these sizes, a dense SVD of the active rows is quicker than sparse elimination.
_DENSE_ENTRIES = 2500
_DENSE_COLUMNS = 100
# A chain revisits faces, so their counts are cached. Python adds some bytes to each entry.
_CACHE_BYTES = 2_000_000
_BYTES_PER_ENTRY = 200
# The normals' products with a null space of up to this dimension are stored densely.
_DENSE_NULLITY = 32
# A computed null space is inexact, so these are looser than the tolerances for given rows.
_CANCELLATION_RTOL = 1e-9
_NULL_RANK_RTOL = 1e-8


class Faces:
    """Computes the dimensions of the faces of ``region``, and the prior's rank on them.

    The face of x is the null space of the active rows, so its dimension follows from their rank.
    The columns of ``null`` span the prior's null space.
    """

    def __init__(self, region: Region, null: sp.csr_array | None = None) -> None:
        self.region = region
        self._null = null if null is not None and null.shape[1] else None
        self._only_bounds = not len(region.h) and not region.penalties
        self._cache: dict[bytes, tuple[int, int]] = {}

    def dim(self, x: Array, active: Mask) -> int:
        """Return the dimension of the face F of x, or -1 if it is unknown."""
        for part, curve in self.region.curves:
            if (dimension := curve.boundary_dim(x[part])) is not None:
                return dimension
        if self._only_bounds:
            return len(active) - int(np.count_nonzero(active))
        return self._count(active)[0]

    def rank(self, active: Mask) -> int:
        """Return ``dim F - dim(span F ∩ null space)``, for the face F of the polyhedral part."""
        return self._count(active)[1]

    def _count(self, active: Mask) -> tuple[int, int]:
        """Return the dimension of a face, and the prior's rank on it."""
        if self._only_bounds:
            dimension = len(active) - int(np.count_nonzero(active))
            return dimension, dimension - self._null_overlap(active)
        key = np.packbits(active).tobytes()
        if key not in self._cache:
            if len(self._cache) * (len(key) + _BYTES_PER_ENTRY) > _CACHE_BYTES:
                self._cache.clear()
            dimension = self._dimension(active)
            self._cache[key] = dimension, dimension - self._null_overlap(active)
        return self._cache[key]

    @cached_property
    def _normals(self) -> tuple[Matrix, bool]:
        """The equilibrated normals, and whether they are the incidence matrix of a graph."""
        normals = self.region.normals
        if is_incidence(normals):
            return normals, True
        # The identity on top would hide the units of the columns.
        _, columns = equilibrate(normals[self.region.size :])
        normals = sp.csr_array(normals * columns)
        size = self.region.size
        small = len(self.region.h) * size <= _DENSE_ENTRIES and size <= _DENSE_COLUMNS
        return (normals.toarray() if small else normals), False

    def _dimension(self, active: Mask) -> int:
        if self.region.sums is not None and not self.region.penalties:
            return int(np.count_nonzero(~active[: self.region.size])) - len(self.region.h)
        if (sequence := as_convex_sequence(self.region)) is not None:
            not_knot = np.append(active[self.region.size :], False)[sequence.rows]
            return int(np.count_nonzero(~(not_knot | active[: self.region.size])))
        normals, is_graph = self._normals
        size = self.region.size
        if sp.issparse(normals):
            return nullity(normals, active, is_graph)
        free = ~active[:size]
        return int(np.count_nonzero(free)) - dense_rank(normals[size:][active[size:]][:, free])

    @cached_property
    def _null_images(self) -> Matrix:
        """The product of the normals and the null space, or its non-zeros for one column."""
        assert self._null is not None
        normals = self.region.normals
        images = sp.csr_array(normals @ self._null)
        sizes = abs(normals) @ np.sqrt((self._null**2).sum(axis=1))
        rounding = _CANCELLATION_RTOL * np.repeat(sizes, np.diff(images.indptr))
        images.data[abs(images.data) <= rounding] = 0
        images.eliminate_zeros()
        if images.shape[1] == 1:
            return np.diff(images.indptr) > 0
        return images.toarray() if images.shape[1] <= _DENSE_NULLITY else images

    def _null_overlap(self, active: Mask) -> int:
        """Return the dimension of the intersection of the face's span and the null space."""
        if self._null is None:
            return 0
        images = self._null_images
        if images.ndim == 1:
            return int(not np.count_nonzero(images & active))
        if sp.issparse(images):
            return nullity(images, active, incidence=False)
        return images.shape[1] - dense_rank(images[active], _NULL_RANK_RTOL)
