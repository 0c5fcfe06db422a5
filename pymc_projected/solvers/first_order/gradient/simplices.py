"""Project all lanes onto simplices. The members of each simplex are a row of a CSR matrix."""

import numpy as np

from pymc_projected.checks import Array, Indices
from pymc_projected.jit import kernel
from pymc_projected.solvers.first_order.simd import above, clip, differs, fma, load, splat, store
from pymc_projected.solvers.first_order.sweeps import LOWER


@kernel
def lower_to_totals(
    indptr: Indices, members: Indices, scale: Array, bounds: Array, v: Array
) -> None:
    """Lower each simplex's offsets v by a multiple of ``scale``, until their clipped sum is 0.

    That sum is convex and piecewise linear in the multiple, so Newton's method rises to the root
    and ends when the number of free members stays the same. This is the algorithm of Michelot
    (1986), as analysed by Cominetti, Mascarenhas and Silva (2014).
    """
    zero = splat(v, 0)
    one = splat(v, 1)
    infinity = splat(v, np.inf)
    for row in range(len(indptr) - 1):
        multiplier = zero - infinity
        last_count = zero
        for _ in range(indptr[row + 1] - indptr[row] + 1):
            total = weight = count = zero
            for entry in range(indptr[row], indptr[row + 1]):
                i = members[entry]
                value = load(v, i)
                low = splat(v, bounds[i, LOWER])
                step = splat(v, scale[i])
                free = above(value - multiplier * step, low)
                total = total + free * value + (one - free) * low
                weight = fma(free, step, weight)
                count = count + free
            if not differs(count, last_count):
                break
            # Rounding must not lower the multiplier again. With no free member, it stays.
            multiplier = clip(total / weight, multiplier, infinity)
            last_count = count
        for entry in range(indptr[row], indptr[row + 1]):
            i = members[entry]
            store(v, i, load(v, i) - multiplier * splat(v, scale[i]))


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
