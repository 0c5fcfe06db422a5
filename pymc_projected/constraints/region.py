"""The one form in which solvers see a constraint set."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array, Mask

# Rows hold only to rounding. Both tolerances are fractions of |G| @ |x| + |h|, so they do not
# depend on the units of any component or row.
ACTIVE_RTOL = 1e-11
FEASIBLE_RTOL = 1e-9


class Curve(Protocol):
    """A convex set that is not described by linear rows."""

    def formulate(self, x: Any) -> list[Any]:
        """The CVXPY constraints on the flat expression ``x``."""

    def holds(self, x: Array) -> bool:
        """Whether ``x`` is in the set."""

    def boundary_dim(self, x: Array) -> int | None:
        """The dimension of x's face, -1 if it is unknown, or None if x is in the interior."""


@dataclass(frozen=True, eq=False)
class Region:
    """``lower <= x <= upper`` and ``G @ x <= h`` for a flat x, within any ``curves``.

    The rows of ``G`` marked in ``equal`` hold with equality. Each curve applies to a slice of x.
    """

    lower: Array
    upper: Array
    G: sp.csr_array
    h: Array
    equal: Mask
    curves: tuple[tuple[slice, Curve], ...] = ()

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "Region":
        """Bounds alone."""
        return cls(lower, upper, sp.csr_array((0, len(lower))), np.zeros(0), np.zeros(0, bool))

    @classmethod
    def everything(cls, size: int) -> "Region":
        """The whole space."""
        return cls.box(np.full(size, -np.inf), np.full(size, np.inf))

    @classmethod
    def product(cls, regions: Sequence["Region"]) -> "Region":
        """The region of several vectors laid end to end."""
        if len(regions) == 1:
            return regions[0]
        starts = np.cumsum([0] + [region.size for region in regions])
        return cls(
            np.concatenate([region.lower for region in regions]),
            np.concatenate([region.upper for region in regions]),
            sp.block_diag([region.G for region in regions], format="csr"),
            np.concatenate([region.h for region in regions]),
            np.concatenate([region.equal for region in regions]),
            tuple(
                (slice(start + part.start, start + part.stop), curve)
                for start, region in zip(starts, regions, strict=False)
                for part, curve in region.curves
            ),
        )

    def __and__(self, other: "Region") -> "Region":
        return replace(
            self,
            lower=np.maximum(self.lower, other.lower),
            upper=np.minimum(self.upper, other.upper),
            G=sp.vstack([self.G, other.G], format="csr"),
            h=np.concatenate([self.h, other.h]),
            equal=np.concatenate([self.equal, other.equal]),
            curves=self.curves + other.curves,
        )

    @property
    def size(self) -> int:
        """The number of components of x."""
        return len(self.lower)

    @property
    def is_box(self) -> bool:
        """Whether there are only bounds."""
        return not len(self.h) and not self.curves

    @cached_property
    def _magnitudes(self) -> sp.csr_array:
        return abs(self.G)

    def _slack(self, x: Array) -> tuple[Array, Array]:
        return self.h - self.G @ x, self._magnitudes @ abs(x) + abs(self.h)

    def contains(self, x: Array) -> bool:
        """Whether ``x`` is in the region."""
        if not ((self.lower <= x) & (x <= self.upper)).all():
            return False
        slack, scale = self._slack(x)
        violation = np.where(self.equal, abs(slack), -slack)
        return bool((violation <= FEASIBLE_RTOL * scale).all()) and all(
            curve.holds(x[part]) for part, curve in self.curves
        )

    def active(self, x: Array) -> Mask:
        """Which components of ``x`` are at a bound, followed by which rows are tight."""
        at_bound = (x == self.lower) | (x == self.upper)
        if not len(self.h):
            return at_bound
        slack, scale = self._slack(x)
        return np.concatenate([at_bound, self.equal | (slack <= ACTIVE_RTOL * scale)])

    @cached_property
    def rows(self) -> "Rows":
        """Every bound and row as one list."""
        fixed = self.lower == self.upper
        below = np.flatnonzero(np.isfinite(self.lower) & ~fixed)
        above = np.flatnonzero(np.isfinite(self.upper))
        identity = sp.eye_array(self.size, format="csr")
        return Rows(
            sp.vstack([-identity[below], identity[above], self.G], format="csr"),
            np.concatenate([-self.lower[below], self.upper[above], self.h]),
            np.concatenate([fixed[below], fixed[above], self.equal]),
            np.concatenate([below, above, self.size + np.arange(len(self.h))]),
        )


@dataclass(frozen=True, eq=False)
class Rows:
    """``C @ x <= d``, with equality where ``equal``; ``source`` indexes `Region.active`."""

    C: sp.csr_array
    d: Array
    equal: Mask
    source: Any
