"""Shares that add up to a total."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Shape, as_array, as_axes
from pymc_projected.constraints.base import Constraint, is_variable
from pymc_projected.constraints.labels import Layout, axes_of, snapshot
from pymc_projected.constraints.region import Region


class Simplex(Constraint):
    """The set ``x >= 0`` with ``x.sum(axis) == total``.

    Parameters
    ----------
    total : float, array_like or pm.Data
        The positive sum. An array has one for each slice.
    axis : int, str or a tuple of them, optional
        The axes, or the dims, to sum over. By default all of x has one sum, with a warning if it
        has several axes.

    Examples
    --------
    >>> Simplex().face_dim([0.25, 0.0, 0.75])
    1
    >>> Simplex(axis=-1).contains([[0.5, 0.5], [1.0, 0.0]])
    True
    """

    def __init__(self, total: Any = 1, axis: int | str | Sequence[int | str] | None = None) -> None:
        self._total = total
        self._axis = axis
        if not is_variable(total):
            checked = as_array(total, "total")
            if (checked <= 0).any():
                raise ValueError(f"`total` must be positive, got {checked.min()}.")
            self._total = snapshot(total, checked)

    def _replaced(self, value_of: Callable[[Any], Any]) -> Constraint:
        return Simplex(value_of(self._total), self._axis) if is_variable(self._total) else self

    def _aligned(self, layout: Layout) -> Constraint:
        given: list[Any] = (
            list(self._axis) if isinstance(self._axis, tuple | list) else [self._axis]
        )
        dims: list[Hashable] = [axis.name for axis in layout.axes]
        if self._axis is None or not dims or not (axes_of(self._total) or set(given) & set(dims)):
            return self
        axes = as_axes([dims.index(a) if a in dims else a for a in given], len(dims), "axis")
        others = Layout([axis for place, axis in enumerate(layout.axes) if place not in axes])
        return Simplex(others.array(self._total, "total"), axes)

    def _region(self, shape: Shape) -> Region:
        if self._axis is None and sum(length > 1 for length in shape) > 1:
            every = tuple(range(len(shape)))
            warnings.warn(
                f"Simplex() gives all of an x of shape {shape} one sum. For a sum in each slice, "
                f"give `axis`, such as axis=-1. If one sum is meant, say axis={every}.",
                stacklevel=2,
            )
        axes = as_axes(self._axis, len(shape), "axis")
        keepdims_shape = tuple(1 if axis in axes else length for axis, length in enumerate(shape))
        slices_shape = tuple(length for axis, length in enumerate(shape) if axis not in axes)
        total = np.asarray(self._total, float)
        size = prod(shape)
        try:
            totals = np.broadcast_to(
                total, keepdims_shape if total.shape == keepdims_shape else slices_shape
            ).flatten()
        except ValueError:
            raise ValueError(
                f"`total` has shape {total.shape}, but the slices of x have shape {slices_shape}. "
                "Give a scalar, or one value for each slice."
            ) from None
        rows = np.broadcast_to(np.arange(len(totals)).reshape(keepdims_shape), shape).ravel()
        sums = sp.csr_array((np.ones(size), (rows, np.arange(size))))
        equalities = Region.inequalities(sums, totals, np.ones(len(totals), bool))
        return equalities & Region.box(np.zeros(size), np.full(size, np.inf))
