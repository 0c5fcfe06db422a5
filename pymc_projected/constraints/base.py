"""The base class of the constraint sets, and their intersection."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_projected.checks import Array, Shape, as_array
from pymc_projected.constraints.faces import Faces
from pymc_projected.constraints.labels import Layout, axes_of
from pymc_projected.constraints.region import Region


class Constraint(ABC):
    """A closed convex set. It adapts to the shape of x; ``a & b`` is an intersection."""

    _last: tuple[Shape, Region] | None = None
    """The shape and the region of the last call to `_locate`."""

    @abstractmethod
    def _region(self, shape: Shape) -> Region:
        """Describe the set for an x of this shape, or say why it does not fit."""

    def _shape(self) -> Shape | None:
        """Return the shape of x, if the set implies one."""
        return None

    def _aligned(self, layout: Layout) -> "Constraint":
        """Return the same set, with any labelled input in the order of x."""
        return self

    def _replaced(self, value_of: Callable[[Any], Any]) -> "Constraint":
        """Return the same set, with ``value_of(p)`` for each symbolic parameter p."""
        return self

    def _current(self) -> "Constraint":
        """Return the set at the values that its ``pm.Data`` have now."""
        return self._replaced(lambda var: var.eval())

    def _passes_global_check(self, x: Array) -> bool:
        """Return False if violations that each row tolerates as rounding add up to a real one."""
        return True

    def contains(self, x: ArrayLike) -> bool:
        """Return whether the point ``x`` is in the set.

        Bounds must hold exactly, and other inequalities to 1e-9 of the size of their terms.
        """
        aligned = self._current()._aligned(Layout(axes_of(x)))
        array = np.atleast_1d(as_array(x, "x"))
        point, region = aligned._locate(array)
        return region.contains(point) and aligned._passes_global_check(array)

    def face_dim(self, x: ArrayLike) -> int:
        """The dimension of the smallest face of the set that holds the point ``x``.

        Examples
        --------
        >>> from pymc_projected import Increasing, Nonnegative
        >>> (Nonnegative() & Increasing()).face_dim([0, 0, 1, 1, 2])
        2
        """
        if not self.contains(x):
            raise ValueError(f"`x` is not in {self!r}, so it is on no face. Project it first.")
        point, region = self._current()._aligned(Layout(axes_of(x)))._locate(x)
        dimension = Faces(region).dim(point, region.active(point))
        if dimension < 0:
            raise ValueError(
                "The faces on the boundary of a ConvexSet are not known. "
                "Describe the set with Polyhedron and Ball if you need them."
            )
        return dimension

    def _locate(self, x: ArrayLike) -> tuple[Array, Region]:
        """Return x as a flat array, and the region for its shape."""
        point = np.atleast_1d(as_array(x, "x"))
        if self._last is None or self._last[0] != point.shape:
            self._last = point.shape, self._region(point.shape)
        return point.ravel(), self._last[1]

    def __and__(self, other: "Constraint") -> "Constraint":
        return _Intersection(self, other) if isinstance(other, Constraint) else NotImplemented

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class _Intersection(Constraint):
    def __init__(self, first: Constraint, second: Constraint) -> None:
        self._first = first
        self._second = second

    def _region(self, shape: Shape) -> Region:
        region = self._first._region(shape) & self._second._region(shape)
        if (crossed := np.flatnonzero(region.lower > region.upper)).size:
            raise ValueError(
                f"`constraint` is empty: the bounds of {self!r} cross at component {crossed[0]}. "
                "Loosen one of them."
            )
        return region

    def _shape(self) -> Shape | None:
        return self._first._shape() or self._second._shape()

    def _aligned(self, layout: Layout) -> Constraint:
        first = self._first._aligned(layout)
        second = self._second._aligned(layout)
        return self if first is self._first and second is self._second else first & second

    def _replaced(self, value_of: Callable[[Any], Any]) -> Constraint:
        first = self._first._replaced(value_of)
        second = self._second._replaced(value_of)
        return self if first is self._first and second is self._second else first & second

    def _passes_global_check(self, x: Array) -> bool:
        return self._first._passes_global_check(x) and self._second._passes_global_check(x)

    def __repr__(self) -> str:
        return f"{self._first!r} & {self._second!r}"


def is_variable(value: object) -> bool:
    """Return whether a parameter is part of a model's graph, as ``pm.Data`` is."""
    return hasattr(value, "owner") and not axes_of(value)


def check_constraint(constraint: object) -> Constraint:
    """Return ``constraint``, or raise TypeError if it is not a `Constraint`."""
    if isinstance(constraint, Constraint):
        return constraint
    if isinstance(constraint, type) and issubclass(constraint, Constraint):
        raise TypeError(f"`constraint` is a class. Call it: {constraint.__name__}(...).")
    raise TypeError(
        f"`constraint` must be a set such as Nonnegative() or Box(0, 1), got {constraint!r}."
    )
