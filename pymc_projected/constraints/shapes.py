"""Monotone, convex and concave sequences."""

from numbers import Integral
from typing import ClassVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pymc_projected.checks import Shape, as_array
from pymc_projected.constraints.base import Constraint
from pymc_projected.constraints.region import Region
from pymc_projected.operators.algebra import diagonal
from pymc_projected.operators.differences import along_axis, difference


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
    """The set ``x[i] <= x[i + 1]``. Its faces are flat stretches.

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


class _Curved(Constraint):
    _sign: ClassVar[int]

    def __init__(self, grid: ArrayLike | None = None) -> None:
        self._grid = None if grid is None else as_array(grid, "grid", ndim=1)
        if self._grid is not None and not (np.diff(self._grid) > 0).all():
            raise ValueError(
                "`grid` must be strictly increasing. Sort it and merge repeated positions, "
                "as np.unique(grid, return_inverse=True) does."
            )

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
        bends = difference(length - 1) @ diagonal(1 / np.diff(grid)) @ difference(length)
        rows = sp.csr_array(diagonal(self._sign / abs(bends.diagonal(1))) @ bends)
        return Region.inequalities(along_axis(rows, shape, len(shape) - 1))

    def _shape(self) -> Shape | None:
        return None if self._grid is None else self._grid.shape


class Convex(_Curved):
    """Sequences whose slope never falls, along the last axis. Its faces are straight stretches.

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


class Concave(_Curved):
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
