"""Use a matrix without copying it, and notice if its owner changes it."""

import zlib

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import MAX_ENTRIES
from pymc_projected.operators.algebra import Matrix


def shared_view(value: Matrix) -> Matrix | None:
    """Return a matrix on the arrays of ``value``, or None if it must be converted or refused."""
    if getattr(value, "ndim", None) != 2 or getattr(value, "dtype", None) != np.float64:
        return None
    if sp.issparse(value) and value.format == "csr" and value.has_canonical_format:
        view = sp.csr_array(value)
    elif isinstance(value, np.ndarray) and not np.ma.is_masked(value) and value.size <= MAX_ENTRIES:
        view = np.asarray(value)
    else:
        return None
    arrays = _arrays(view)
    is_contiguous = all(array.flags.c_contiguous for array in arrays)
    # A sum finds NaN and infinities without allocating a mask of the matrix's size.
    return view if is_contiguous and np.isfinite(arrays[0].sum()) else None


def checksum(matrix: Matrix) -> list[int]:
    """Return the CRC of each array. A plain sum would miss a permutation or a change of sign."""
    return [zlib.crc32(array.data) for array in _arrays(matrix)]


def _arrays(matrix: Matrix) -> list[np.ndarray]:
    return [matrix.data, matrix.indices, matrix.indptr] if sp.issparse(matrix) else [matrix]
