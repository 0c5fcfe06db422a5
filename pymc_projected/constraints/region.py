"""The one form in which solvers see a constraint set, and the kinks of its penalties."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array, Indices, Mask

if TYPE_CHECKING:
    import cvxpy as cp

# Rows hold only to rounding. Both tolerances are fractions of |G| @ |x| + |h|, so they do not
# depend on the units of any component or row.
ACTIVE_RTOL = 1e-11
FEASIBLE_RTOL = 1e-9

INEQUALITY = -1
EQUALITY = -2


class Curve(Protocol):
    """A convex set that is not described by linear rows."""

    def formulate(self, x: "cp.Expression") -> list["cp.Constraint"]:
        """Return the CVXPY constraints on the flat expression ``x``."""

    def contains(self, x: Array) -> bool:
        """Return whether ``x`` is in the set."""

    def boundary_dim(self, x: Array) -> int | None:
        """Return the dimension of x's face, -1 if it is unknown, or None in the interior."""

    def step_to_boundary(self, x: Array, along: Callable[[Array], Array]) -> Array:
        """Return v such that ``x + along(v)`` is on the boundary, or 0 if x is not near it.

        ``along`` is a linear map onto the directions that keep x on its polyhedral face.
        """


@dataclass(frozen=True, eq=False)
class Region:
    """The flat x with ``lower <= x <= upper`` and ``G @ x <= h``, within any ``curves``.

    The rows of ``G`` marked in ``equal`` hold with equality. Each curve applies to a slice of x.
    Each matrix D in ``penalties`` adds a multiple of ``‖D @ x‖₁`` to the objective, and a zero of
    ``D @ x`` marks a face just as an active row does. ``rounding`` adds to ``|G|`` in the
    tolerances, for rows that were computed and so are inexact even in their zeros.
    """

    lower: Array
    upper: Array
    G: sp.csr_array
    h: Array
    equal: Mask
    rounding: sp.csr_array
    curves: tuple[tuple[slice, Curve], ...] = ()
    penalties: tuple[sp.csr_array, ...] = ()
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)
    """What solvers have derived from the region alone."""

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "Region":
        """Return the region that has only these bounds."""
        no_rows = sp.csr_array((0, len(lower)))
        return cls(lower, upper, no_rows, np.zeros(0), np.zeros(0, bool), no_rows)

    @classmethod
    def everything(cls, size: int) -> "Region":
        """Return the whole space."""
        return cls.box(np.full(size, -np.inf), np.full(size, np.inf))

    @classmethod
    def inequalities(
        cls, G: sp.csr_array, h: Array | None = None, equal: Mask | None = None
    ) -> "Region":
        """Return ``G @ x <= h``. A row on one component becomes a bound, which holds exactly."""
        h = np.zeros(G.shape[0]) if h is None else h
        equal = np.zeros(G.shape[0], bool) if equal is None else equal
        G = sp.csr_array(G, copy=True)
        G.eliminate_zeros()
        counts = np.diff(G.indptr)
        single = G[counts == 1]
        bounds = h[counts == 1] / single.data + 0.0
        is_equality = equal[counts == 1]
        lower = np.full(G.shape[1], -np.inf)
        upper = np.full(G.shape[1], np.inf)
        np.maximum.at(
            lower, single.indices, np.where(is_equality | (single.data < 0), bounds, -np.inf)
        )
        np.minimum.at(
            upper, single.indices, np.where(is_equality | (single.data > 0), bounds, np.inf)
        )
        coincide = np.isclose(lower, upper, rtol=ACTIVE_RTOL, atol=0)
        upper[coincide] = lower[coincide]
        if (lower > upper).any() or ((counts == 0) & ((h < 0) | (equal & (h != 0)))).any():
            raise ValueError("The polyhedron is empty: its rows contradict each other. Loosen one.")
        G = G[counts > 1]
        return cls(lower, upper, G, h[counts > 1], equal[counts > 1], sp.csr_array(G.shape))

    @classmethod
    def product(cls, regions: Sequence["Region"]) -> "Region":
        """Return the region of several vectors laid end to end."""
        if len(regions) == 1:
            return regions[0]
        starts = np.cumsum([0] + [region.size for region in regions])
        identity = sp.eye_array(starts[-1], format="csr")
        return cls(
            np.concatenate([region.lower for region in regions]),
            np.concatenate([region.upper for region in regions]),
            sp.block_diag([region.G for region in regions], format="csr"),
            np.concatenate([region.h for region in regions]),
            np.concatenate([region.equal for region in regions]),
            sp.block_diag([region.rounding for region in regions], format="csr"),
            tuple(
                (slice(start + part.start, start + part.stop), curve)
                for start, region in zip(starts, regions, strict=False)
                for part, curve in region.curves
            ),
            tuple(
                D @ identity[start : start + region.size]
                for start, region in zip(starts, regions, strict=False)
                for D in region.penalties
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
            rounding=sp.vstack([self.rounding, other.rounding], format="csr"),
            curves=self.curves + other.curves,
        )

    @property
    def size(self) -> int:
        """The number of components of x."""
        return len(self.lower)

    @property
    def is_box(self) -> bool:
        """Whether the only constraints are bounds."""
        return not len(self.h) and not self.curves

    @cached_property
    def sums(self) -> "Sums | None":
        """The simplices, if the set is a product of simplices and intervals, or else None."""
        G = self.G
        sizes = np.diff(self.G.indptr).astype(np.int64)
        if not len(self.h) or self.curves or not self.equal.all() or (G.data != 1).any():
            return None
        nonnegative = not self.lower[G.indices].any() and np.isinf(self.upper[G.indices]).all()
        if not nonnegative or np.bincount(G.indices).max() > 1 or (self.h <= 0).any():
            return None
        groups = np.full(self.size, -1)
        groups[G.indices] = np.repeat(np.arange(len(sizes)), sizes)
        return Sums(groups, self.h, sizes)

    @cached_property
    def _magnitudes(self) -> sp.csr_array:
        return abs(self.G) + self.rounding

    def _slack(self, x: Array) -> tuple[Array, Array]:
        """Return each row's slack, and the size of its terms."""
        return self.h - self.G @ x, self._magnitudes @ abs(x) + abs(self.h)

    def contains(self, x: Array, rtol: float = FEASIBLE_RTOL) -> bool:
        """Return whether ``x`` is in the region."""
        if not ((self.lower <= x) & (x <= self.upper) & np.isfinite(x)).all():
            return False
        slack, scale = self._slack(x)
        violation = np.where(self.equal, abs(slack), -slack)
        return bool((violation <= rtol * scale).all()) and all(
            curve.contains(x[part]) for part, curve in self.curves
        )

    def active(self, x: Array) -> Mask:
        """Return the active set: a mask over the bounds, the rows of G, and the rows of each D."""
        parts = [(x == self.lower) | (x == self.upper)]
        if len(self.h) and self.equal.all():
            parts.append(self.equal)
        elif len(self.h):
            slack, scale = self._slack(x)
            parts.append(self.equal | (slack <= ACTIVE_RTOL * scale))
        parts += [D @ x == 0 for D in self.penalties]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    @cached_property
    def normals(self) -> sp.csr_array:
        """The normal of each entry of `active`."""
        return sp.vstack([sp.eye_array(self.size), self.G, *self.penalties], format="csr")

    @cached_property
    def rows(self) -> "Rows":
        """Every bound, row and kink as one list."""
        fixed = self.lower == self.upper
        below = np.flatnonzero(np.isfinite(self.lower) & ~fixed)
        above = np.flatnonzero(np.isfinite(self.upper))
        identity = sp.eye_array(self.size, format="csr")
        kinks = [D.shape[0] for D in self.penalties]
        equal = np.concatenate([fixed[below], fixed[above], self.equal])
        return Rows(
            sp.vstack([-identity[below], identity[above], self.G, *self.penalties], format="csr"),
            np.concatenate([-self.lower[below], self.upper[above], self.h, np.zeros(sum(kinks))]),
            np.concatenate(
                [np.where(equal, EQUALITY, INEQUALITY), np.repeat(np.arange(len(kinks)), kinks)]
            ).astype(np.int64),
        )


class Sums(NamedTuple):
    """A product of simplices: each component's simplex or -1, and each simplex's total and size."""

    groups: Indices
    totals: Array
    sizes: Indices


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of ``C @ x - d``. Each ``kind`` is INEQUALITY, EQUALITY, or the number of a penalty.

    To a dual method the three differ only in the range of the row's multiplier.
    """

    C: sp.csr_array
    d: Array
    kind: Indices

    def limits(self, strengths: Array) -> tuple[Array, Array]:
        """Return the least and the greatest Lagrange multiplier of each row."""
        high = np.concatenate([strengths, [np.inf, np.inf]])[self.kind]
        return np.where(self.kind == INEQUALITY, 0.0, -high), high
