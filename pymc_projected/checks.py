"""Turn what users pass into clean arrays, or say what is wrong with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""An array of float64. NumPy's stubs often cannot infer the dtype, so it is left open."""
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]

# Larger input is nearly always a mistake, and would exhaust the memory before any other error.
MAX_COMPONENTS = 50_000_000
MAX_ENTRIES = 500_000_000
_SEQUENCES = tuple, list, range, np.ndarray
SMALLER = "Use a coarser grid, or split the problem into independent parts."


def check_size(size: int, limit: int, what: str, remedy: str = SMALLER) -> None:
    """Refuse a ``size`` past ``limit``. ``what`` is a clause with ``{}`` for the size."""
    if size > limit:
        raise ValueError(f"{what.format(f'{size:,}')}, and the limit is {limit:,}. {remedy}")


@contextmanager
def within_memory(what: str, remedy: str = SMALLER) -> Iterator[None]:
    """Explain a lack of memory, which a small machine meets before any stated limit."""
    try:
        yield
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        raise ValueError(f"There is not enough memory for {what}{detail}. {remedy}") from None


def as_array(value: Any, name: str, *, ndim: int | None = None, infinite: bool = False) -> Array:
    """Return a float64 copy of ``value``, which must be real and, by default, finite."""
    remedy = "Use a sparse matrix, an operator or a smaller problem."
    if isinstance(value, np.ndarray):
        check_size(value.size, MAX_ENTRIES, f"`{name}` has {{}} entries", remedy)
    if np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Fill them in.")
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex; stack the real and imaginary parts")
        array = np.array(value, dtype=np.float64, order="C")
    except MemoryError as error:
        raise ValueError(f"There is not enough memory for `{name}` ({error}). {remedy}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be an array of real numbers, got {type(value).__name__} ({error})."
        ) from None
    if ndim is not None and array.ndim != ndim:
        kind = ("a scalar", "a vector", "a matrix")[ndim]
        raise ValueError(f"`{name}` must be {kind}, got shape {array.shape}.")
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        needed = "not be NaN" if infinite else "be finite"
        hint = " For no bound, use -np.inf or np.inf." if infinite else ""
        raise ValueError(f"`{name}` must {needed}, got {array[bad][0]}{where}.{hint}")
    return array


def as_matrix(value: Any, name: str) -> Any:
    """Return a finite float64 copy of a matrix, in CSR format if it is sparse."""
    if not sp.issparse(value):
        return as_array(value, name, ndim=2)
    if value.ndim != 2:
        raise ValueError(f"`{name}` must be a matrix, got shape {value.shape}.")
    if np.iscomplexobj(value):
        raise ValueError(f"`{name}` is complex. Stack its real and imaginary parts.")
    check_size(max(value.shape), MAX_ENTRIES, f"`{name}` has {{}} rows or columns")
    with within_memory(f"`{name}`, of shape {value.shape}"):
        matrix = sp.csr_array(widened(value), copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"`{name}` must be finite, but it holds NaN or infinite entries.")
    return matrix


def widened(matrix: sp.sparray) -> sp.sparray:
    """Convert a sparse matrix to float64, without adding duplicates in its narrower type."""
    if matrix.dtype == np.float64:
        return matrix
    entries = matrix.tocoo()
    return sp.csr_array((entries.data.astype(float), (entries.row, entries.col)), matrix.shape)


def as_positive(value: object, name: str) -> float:
    """Return a finite, positive scalar."""
    number = float(as_array(value, name, ndim=0))
    if number <= 0:
        raise ValueError(f"`{name}` must be positive, got {number}.")
    return number


def as_count(value: object, name: str, minimum: int = 1) -> int:
    """Return an integer that is at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def as_shape(value: Any, name: str = "shape") -> Shape:
    """Return a tuple of positive lengths from one length or several."""
    lengths = value if np.iterable(value) else (value,)
    shape = tuple(as_count(length, name) for length in lengths)
    check_size(prod(shape), MAX_COMPONENTS, f"`{name}` {shape} has {{}} components")
    return shape


def as_axes(value: Any, count: int, name: str) -> tuple[int, ...]:
    """Return distinct axes of an array that has ``count``. None means all of them."""
    given = range(count) if value is None else value if isinstance(value, _SEQUENCES) else [value]
    axes = tuple(
        int(axis) % count
        for axis in given
        if isinstance(axis, Integral) and not isinstance(axis, bool) and -count <= int(axis) < count
    )
    if not axes or len(set(axes)) < len(given):
        raise ValueError(f"`{name}` must be distinct axes of x, which has {count}, got {value!r}.")
    return axes


def check_choice(value: object, name: str, options: tuple[str, ...]) -> None:
    """Raise unless ``value`` is one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}, got {value!r}.")


def flatten_to(array: Array, shape: Shape, name: str) -> Array:
    """Broadcast ``array`` to the ``shape`` of x and flatten it; it may be flat already."""
    if array.shape == (np.prod(shape),):
        return array
    try:
        return np.broadcast_to(array, shape).flatten()
    except ValueError:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but x has shape {shape}. "
            "Give a scalar, or one value for each component of x."
        ) from None
