"""Sets that bound each component on its own."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_projected.checks import Array, Shape, as_array, flatten_to
from pymc_projected.constraints.base import Constraint, is_variable
from pymc_projected.constraints.labels import Layout, axes_of, snapshot
from pymc_projected.constraints.region import Region


class Box(Constraint):
    """The set ``lower <= x <= upper``.

    Parameters
    ----------
    lower, upper : float, array_like, pm.Data or None
        Bounds that broadcast to the shape of x. None or an infinite value is no bound. Equal bounds
        fix a component.

    Examples
    --------
    >>> Box(0, 1).face_dim([0.0, 0.3, 1.0])
    1
    """

    def __init__(self, lower: ArrayLike | None, upper: ArrayLike | None) -> None:
        self._variable = (lower, upper) if is_variable(lower) or is_variable(upper) else None
        lower, upper = (None if is_variable(bound) else bound for bound in (lower, upper))
        self._lower = _bound(lower, "lower", -np.inf)
        self._upper = _bound(upper, "upper", np.inf)
        self._given = snapshot(lower, self._lower), snapshot(upper, self._upper)
        # How labelled bounds pair up with each other is known only once x is.
        if not (any(map(axes_of, self._given)) and self._lower.ndim and self._upper.ndim):
            self._check()

    def _check(self) -> None:
        try:
            low, high = np.broadcast_arrays(self._lower, self._upper)
        except ValueError:
            raise ValueError(
                f"`lower` has shape {self._lower.shape} and `upper` has shape "
                f"{self._upper.shape}. Give scalars, or arrays of the shape of x."
            ) from None
        empty = (low > high) | (low == np.inf) | (high == -np.inf)
        if empty.any():
            where = f" at index {np.argwhere(empty)[0].tolist()}" if empty.ndim else ""
            raise ValueError(
                f"The box is empty{where}: `lower` is {low[empty][0]} and `upper` is "
                f"{high[empty][0]}. Make `lower` at most `upper`."
            )

    def _replaced(self, value_of: Callable[[Any], Any]) -> Constraint:
        if self._variable is None:
            return self
        pairs = zip(self._variable, self._given, strict=True)
        return Box(*(value_of(bound) if is_variable(bound) else kept for bound, kept in pairs))

    def _aligned(self, layout: Layout) -> Constraint:
        if not any(map(axes_of, self._given)):
            return self
        return Box(layout.array(self._given[0], "lower"), layout.array(self._given[1], "upper"))

    def _region(self, shape: Shape) -> Region:
        self._check()
        lower = flatten_to(self._lower, shape, "lower")
        return Region.box(lower, flatten_to(self._upper, shape, "upper"))

    def _shape(self) -> Shape | None:
        return np.broadcast_shapes(self._lower.shape, self._upper.shape) or None

    def __repr__(self) -> str:
        if type(self) is not Box:
            return super().__repr__()
        if self._lower.ndim or self._upper.ndim or self._variable:
            return "Box(...)"
        return f"Box({self._lower:g}, {self._upper:g})"


def _bound(value: ArrayLike | None, name: str, absent: float) -> Array:
    """Return a bound as an array, with ``absent`` in place of each None."""
    if not isinstance(value, np.ndarray) or value.dtype == object:
        entries = np.array(value, dtype=object)
        missing = np.array([entry is None for entry in entries.flat], bool).reshape(entries.shape)
        value = np.where(missing, absent, entries) if missing.any() else value
    return as_array(value, name, infinite=True)


class Nonnegative(Box):
    """The set ``x >= 0``.

    Examples
    --------
    >>> Nonnegative().contains([0.0, 2.0])
    True
    """

    def __init__(self) -> None:
        super().__init__(0, np.inf)


class Unconstrained(Box):
    """The whole space, for which the projected Gaussian is the Gaussian.

    Examples
    --------
    >>> Unconstrained().face_dim([0.0, -2.0])
    2
    """

    def __init__(self) -> None:
        super().__init__(-np.inf, np.inf)
