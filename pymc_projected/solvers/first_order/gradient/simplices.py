"""The projection onto simplices, for all lanes. Each is a row of the CSR arrays of its sum."""

import numpy as np

from pymc_projected.checks import Array, Indices
from pymc_projected.jit import kernel
from pymc_projected.solvers.first_order.simd import above, clip, differs, fma, load, splat, store


@kernel
def lower_to_totals(
    indptr: Indices, members: Indices, scale: Array, bounds: Array, v: Array
) -> None:
    """Lower each simplex's offsets v by a multiple of ``scale``, until their clipped sum is 0.

    That sum is convex and piecewise linear in the multiple, so Newton's method rises to the root
    and ends when the number of free members stays the same.
    """
    zero, one, far = splat(v, 0), splat(v, 1), splat(v, np.inf)
    for row in range(len(indptr) - 1):
        level, last = zero - far, zero
        for _ in range(indptr[row + 1] - indptr[row] + 1):
            total = weight = count = zero
            for entry in range(indptr[row], indptr[row + 1]):
                i = members[entry]
                value, low, step = load(v, i), splat(v, bounds[i, 0]), splat(v, scale[i])
                free = above(value - level * step, low)
                total = total + free * value + (one - free) * low
                weight, count = fma(free, step, weight), count + free
            if not differs(count, last):
                break
            # Rounding must not lower the level again. With no member free, this leaves it alone.
            level, last = clip(total / weight, level, far), count
        for entry in range(indptr[row], indptr[row + 1]):
            i = members[entry]
            store(v, i, load(v, i) - level * splat(v, scale[i]))


@kernel
def rescale(indptr: Indices, members: Indices, totals: Array, points: Array) -> None:
    """Remove the rounding from the sums in each row of ``points``."""
    for x in points:
        for row in range(len(totals)):
            total = 0.0
            for entry in range(indptr[row], indptr[row + 1]):
                total += x[members[entry]]
            for entry in range(indptr[row], indptr[row + 1]):
                x[members[entry]] *= totals[row] / total
