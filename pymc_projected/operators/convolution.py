"""Convolution with a measured kernel, by real FFTs."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from pymc_projected.checks import (
    MAX_ENTRIES,
    Array,
    Indices,
    Shape,
    as_array,
    as_shape,
    check_choice,
    check_size,
    within_memory,
)
from pymc_projected.operators.blur import BOUNDARIES, KEEP, source_of
from pymc_projected.operators.kronecker import Kronecker


def convolution(
    kernel: ArrayLike, shape: int | Sequence[int], boundary: str = "zero"
) -> LinearOperator:
    """Convolution with a kernel, such as a measured point spread function.

    The output has the shape of x, and is centred as in ``scipy.signal.convolve(x, kernel,
    mode="same")``: entry ``(k - 1) // 2`` of an axis of length k is the kernel's origin.

    Parameters
    ----------
    kernel : array_like
        With as many axes as x, from 1 to 3. It is not normalised, and may be larger than x.
    shape : int or sequence of int
        Shape of x. The operator acts on x flattened in C order.
    boundary : {"zero", "periodic", "reflect"}
        What lies beyond the ends: zeros, the other end, or a mirror image.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        Its ``tocsr()`` and ``toarray()`` give the entries.

    Examples
    --------
    >>> convolution([1, 2, 3], 4).toarray() @ [0, 1, 0, 0]
    array([1., 2., 3., 0.])
    """
    weights, lengths = as_array(kernel, "kernel"), as_shape(shape)
    check_choice(boundary, "boundary", BOUNDARIES)
    if not 1 <= len(lengths) <= 3 or weights.ndim != len(lengths):
        raise ValueError(
            f"`kernel` has shape {weights.shape}, and `shape` is {lengths}. Give both the same "
            "number of axes, from 1 to 3; an axis of length 1 in the kernel leaves x's alone."
        )
    if not weights.any():
        raise ValueError("`kernel` is empty or all zeros. Give it at least one non-zero entry.")
    with within_memory(f"a convolution of `shape` {lengths}"):
        return Convolution(weights, lengths, boundary)


class Convolution(LinearOperator):
    """A circular convolution on a grid that is long enough to hide the wrap, unless it is meant.

    Products keep single precision, for the lanes.
    """

    def __init__(self, kernel: Array, lengths: Shape, boundary: str) -> None:
        offsets = np.argwhere(kernel) - (np.array(kernel.shape) - 1) // 2
        felt = (abs(offsets) < lengths).all(axis=1) | (boundary != "zero")
        self._offsets, self._weights = offsets[felt], kernel[kernel != 0][felt]
        self._lengths, self._boundary = lengths, boundary
        self._axes, self._window = tuple(range(len(lengths))), tuple(map(slice, lengths))
        before, after = self._offsets.max(axis=0, initial=0), -self._offsets.min(axis=0, initial=0)
        room = before + after if boundary == "reflect" else np.maximum(before, after)
        padded = [fft.next_fast_len(int(n), real=True) for n in lengths + room]
        self._grid = lengths if boundary == "periodic" else tuple(padded)
        self._mirror = None
        if boundary == "reflect":
            self._mirror = Kronecker(list(map(_mirror, lengths, self._grid, before)))
        self._wrapped = np.zeros(self._grid)
        np.add.at(self._wrapped, tuple((self._offsets % self._grid).T), self._weights)
        self._spectrum = fft.rfftn(self._wrapped)[..., None]
        self.nnz = prod(lengths) * len(self._weights)
        self.is_nonnegative = bool((self._weights >= 0).all())
        super().__init__(np.float64, (prod(lengths),) * 2)

    def _circular(self, x: Array, spectrum: Array, kept: Shape) -> Array:
        """Axis by axis, so that no transform runs over padding or over what is cut off."""
        *first, last = self._axes
        x = fft.rfft(x, self._grid[last], last)
        for axis in reversed(first):
            x = fft.fft(x, self._grid[axis], axis, overwrite_x=True)
        x *= spectrum.astype(x.dtype, copy=False)
        for axis in first:
            x = fft.ifft(x, axis=axis, overwrite_x=True)[(*[slice(None)] * axis, slice(kept[axis]))]
        return fft.irfft(x, self._grid[last], last)[..., : kept[last], :].reshape(prod(kept), -1)

    def _matmat(self, x: Array) -> Array:
        source, lengths = (x, self._lengths) if not self._mirror else (self._mirror @ x, self._grid)
        return self._circular(np.reshape(source, (*lengths, -1)), self._spectrum, self._lengths)

    def _rmatmat(self, x: Array) -> Array:
        x, kept = np.reshape(x, (*self._lengths, -1)), self._grid if self._mirror else self._lengths
        back = self._circular(x, self._spectrum.conj(), kept)
        return self._mirror.T @ back if self._mirror else back

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x)

    @cached_property
    def column_squares(self) -> Array | None:
        """The squared norm of each column, unless a mirror makes entries overlap."""
        if self._mirror:
            return None
        spectrum = fft.rfftn(self._wrapped**2)[..., None].conj()
        squares = self._circular(np.ones((*self._lengths, 1)), spectrum, self._lengths)[:, 0]
        return np.where(squares > 1e-13 * squares.max(), squares, 0)

    def tocsr(self) -> sp.csr_array:
        """The entries, as a sparse matrix."""
        check_size(self.nnz, MAX_ENTRIES, "The convolution has {} non-zero entries", KEEP)
        with within_memory(f"the convolution's {self.nnz:,} entries", KEEP):
            columns, inside = np.zeros((2, self.shape[0], len(self._weights)), np.int32)
            places = np.indices(self._lengths, np.int32).reshape(len(self._lengths), -1, 1)
            for length, place, offsets in zip(self._lengths, places, self._offsets.T, strict=True):
                source = source_of(place - offsets.astype(np.int32), length, self._boundary)
                columns, inside = columns * length + source, inside + (source >= 0)
            rows, taps = np.nonzero(kept := inside == len(self._lengths))
            return sp.csr_array((self._weights[taps], (rows, columns[kept])), self.shape)

    def toarray(self) -> Array:
        """The entries, as a dense matrix."""
        check_size(prod(self.shape), MAX_ENTRIES, "The dense convolution has {} entries", KEEP)
        return self.tocsr().toarray()


def _mirror(length: int, grid: int, before: int) -> sp.csr_array:
    """Lay a line on a circular grid, with its mirror images after it and, at the end, before."""
    places: Indices = np.arange(grid)
    sources = source_of(np.where(places < grid - before, places, places - grid), length, "reflect")
    return sp.csr_array((np.ones(grid), (places, sources)), (grid, length))
