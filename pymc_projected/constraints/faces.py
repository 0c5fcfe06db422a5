"""The dimension of a face, and the rank of a prior's structure on it."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array, Mask
from pymc_projected.constraints.cones import as_bent
from pymc_projected.constraints.region import Region
from pymc_projected.operators.rank import balance, dense_rank, is_incidence, nullity

_DENSE_ENTRIES = 2500
_REMEMBERED_BYTES = 2_000_000


class Faces:
    """Counts for the faces of ``region``. The columns of ``null`` span the prior's null space.

    The face of x is the null space of the active rows, so its dimension follows from their rank.
    """

    def __init__(self, region: Region, null: sp.csr_array | None = None) -> None:
        self.region = region
        self._null = null if null is not None and null.shape[1] else None
        self._only_bounds = not len(region.h) and not region.penalties
        self._known: dict[bytes, tuple[int, int]] = {}

    def dim(self, x: Array, active: Mask) -> int:
        """dim F(x), or -1 if it is unknown."""
        for part, curve in self.region.curves:
            if (dimension := curve.boundary_dim(x[part])) is not None:
                return dimension
        if self._only_bounds:
            return len(active) - int(np.count_nonzero(active))
        return self._count(active)[0]

    def rank(self, active: Mask) -> int:
        """``dim F - dim(span F ∩ null space)``, for the face of the polyhedral part."""
        return self._count(active)[1]

    def _count(self, active: Mask) -> tuple[int, int]:
        if self._only_bounds:
            dimension = len(active) - int(np.count_nonzero(active))
            return dimension, dimension - self._shared(active)
        key = np.packbits(active).tobytes()
        if key not in self._known:
            if len(self._known) * (len(key) + 200) > _REMEMBERED_BYTES:
                self._known.clear()
            dimension = self._dimension(active)
            self._known[key] = dimension, dimension - self._shared(active)
        return self._known[key]

    @cached_property
    def _normals(self) -> tuple[Any, bool]:
        """The normals in balanced units, and whether they only pin and tie components."""
        normals = self.region.normals
        if is_incidence(normals):
            return normals, True
        # The identity on top would hide the units of the columns.
        _, columns = balance(normals[self.region.size :])
        normals = sp.csr_array(normals * columns)
        small = len(self.region.h) * self.region.size <= _DENSE_ENTRIES and self.region.size <= 100
        return (normals.toarray() if small else normals), False

    def _dimension(self, active: Mask) -> int:
        if self.region.sums is not None and not self.region.penalties:
            return int(np.count_nonzero(~active[: self.region.size])) - len(self.region.h)
        if (bent := as_bent(self.region)) is not None:
            held = np.append(active[self.region.size :], False)[bent.rows]
            return int(np.count_nonzero(~(held | active[: self.region.size])))
        (normals, incidence), size = self._normals, self.region.size
        if sp.issparse(normals):
            return nullity(normals, active, incidence)
        free = ~active[:size]
        return int(np.count_nonzero(free)) - dense_rank(normals[size:][active[size:]][:, free])

    @cached_property
    def _null_images(self) -> Any:
        """How each normal acts on the null space, with cancelled entries set to 0."""
        assert self._null is not None
        normals = self.region.normals
        images = sp.csr_array(normals @ self._null)
        sizes = abs(normals) @ np.sqrt((self._null**2).sum(axis=1))
        images.data[abs(images.data) <= 1e-9 * np.repeat(sizes, np.diff(images.indptr))] = 0
        images.eliminate_zeros()
        if images.shape[1] == 1:
            return np.diff(images.indptr) > 0
        return images.toarray() if images.shape[1] <= 32 else images

    def _shared(self, active: Mask) -> int:
        """dim(span F ∩ null space)."""
        if self._null is None:
            return 0
        images = self._null_images
        if images.ndim == 1:
            return int(not np.count_nonzero(images & active))
        if sp.issparse(images):
            return nullity(images, active, incidence=False)
        return images.shape[1] - dense_rank(images[active], 1e-8)
