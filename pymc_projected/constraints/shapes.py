"""Monotone, convex and concave sequences."""

from numbers import Integral
from typing import ClassVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from pymc_projected.checks import Array, Shape, as_array
from pymc_projected.constraints.base import Constraint
from pymc_projected.constraints.labels import Layout, axes_of, snapshot
from pymc_projected.constraints.region import Region
from pymc_projected.operators.algebra import diagonal
from pymc_projected.operators.differences import along_axis, difference

# The slope across a gap carries the rounding of x divided by that gap, which can hide a change of
# slope. So a gap must be at least this fraction of its distance from the nearer end of the grid.
_MIN_RELATIVE_GAP = 1e-8
# A gap of fewer units in the last place than this is itself only rounding.
_MIN_GAP_ULPS = 8
# A convex sequence may lie above its greatest convex minorant by this fraction of its size.
_MINORANT_RTOL = 1e-6


class _Monotone(Constraint):
    _sign: ClassVar[int]

    def __init__(self, axis: int = -1) -> None:
        if not isinstance(axis, Integral):
            raise ValueError(f"`axis` must be an integer, got {axis!r}.")
        self._axis: int = int(axis)

    def _region(self, shape: Shape) -> Region:
        if not -len(shape) <= self._axis < len(shape):
            raise ValueError(
                f"`axis` is {self._axis}, but x has shape {shape}. Pick one of its axes."
            )
        axis = self._axis % len(shape)
        return Region.inequalities(along_axis(self._sign * difference(shape[axis]), shape, axis))


class Increasing(_Monotone):
    """The set ``x[i] <= x[i + 1]``. Its faces are flat segments.

    Parameters
    ----------
    axis : int
        The axis along which x increases.

    Examples
    --------
    >>> Increasing().face_dim([1.0, 1.0, 1.0, 4.0])
    2
    """

    _sign = -1


class Decreasing(_Monotone):
    """The set ``x[i] >= x[i + 1]``.

    Parameters
    ----------
    axis : int
        The axis along which x decreases.

    Examples
    --------
    >>> Decreasing(axis=0).contains([[3.0, 5.0], [2.0, 5.0]])
    True
    """

    _sign = 1


class _ConvexOrConcave(Constraint):
    _sign: ClassVar[int]

    def __init__(self, grid: ArrayLike | None = None) -> None:
        self._grid = None if grid is None else as_array(grid, "grid", ndim=1)
        if self._grid is not None:
            _check_grid(self._grid)
        self._given = snapshot(grid, self._grid)

    def _aligned(self, layout: Layout) -> Constraint:
        if not axes_of(self._given):
            return self
        return type(self)(Layout(layout.axes[-1:]).array(self._given, "grid"))

    def _passes_global_check(self, x: Array) -> bool:
        if x.shape[-1] < 3:
            return True
        gaps = np.ones(x.shape[-1] - 1) if self._grid is None else np.diff(self._grid)
        for line in -self._sign * x.reshape(-1, x.shape[-1]):
            # These are the slopes of the line's greatest convex minorant.
            slopes = isotonic_regression(np.diff(line) / gaps, weights=gaps).x
            excess = line[1:] - line[0] - np.cumsum(slopes * gaps)
            if excess.max() > _MINORANT_RTOL * abs(line).max():
                return False
        return True

    def _region(self, shape: Shape) -> Region:
        length = shape[-1]
        grid = np.arange(length, dtype=float) if self._grid is None else self._grid
        if len(grid) != length:
            raise ValueError(
                f"`grid` has {len(grid)} positions, but x has shape {shape}. "
                "Give one for each entry along the last axis."
            )
        if length < 3:
            return Region.everything(int(np.prod(shape)))
        second = difference(length - 1) @ diagonal(1 / np.diff(grid)) @ difference(length)
        rows = sp.csr_array(diagonal(self._sign / abs(second.diagonal(1))) @ second)
        return Region.inequalities(along_axis(rows, shape, len(shape) - 1))

    def _shape(self) -> Shape | None:
        return None if self._grid is None else self._grid.shape


def _check_grid(grid: Array) -> None:
    """Refuse positions that are out of order, or too close to give a slope."""
    if not (np.diff(grid) > 0).all():
        raise ValueError(
            "`grid` must be strictly increasing. Sort it and merge repeated positions, "
            "as np.unique(grid, return_inverse=True) does."
        )
    # Near an end a short gap is harmless, as in a logarithmic grid, since little lies beyond it.
    to_end = np.minimum(grid[:-1] - grid[:1], grid[-1:] - grid[1:])
    rounding = _MIN_GAP_ULPS * np.spacing(np.maximum(abs(grid[:-1]), abs(grid[1:])))
    close = np.flatnonzero(np.diff(grid) < np.maximum(_MIN_RELATIVE_GAP * to_end, rounding))
    if close.size:
        first, second = grid[close[0] : close[0] + 2].tolist()
        raise ValueError(
            f"`grid` has positions {first!r} and {second!r}, which are too close to tell the slope "
            "between them from rounding. Merge them, as np.unique(grid.round(decimals), "
            "return_inverse=True) does."
        )


class Convex(_ConvexOrConcave):
    """Sequences whose slope never falls, along the last axis. Its faces are straight segments.

    Parameters
    ----------
    grid : array_like, optional
        The strictly increasing position of each entry. The default is evenly spaced.

    Examples
    --------
    >>> Convex(grid=[0, 1, 3]).face_dim([0.0, 1.0, 3.0])
    2
    """

    _sign = -1


class Concave(_ConvexOrConcave):
    """Sequences whose slope never rises, along the last axis.

    Parameters
    ----------
    grid : array_like, optional
        The strictly increasing position of each entry. The default is evenly spaced.

    Examples
    --------
    >>> Concave().contains([0.0, 2.0, 3.0])
    True
    """

    _sign = 1
