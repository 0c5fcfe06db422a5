"""The curvatures that solvers should expect before there is a fit.

The data alone say nothing of stray counts, whose row of A is so small that their mean stays near 0.
Their curvature ``count / mean²`` can be any number of orders above that of the other rows.
"""

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.families.base import At, Family
from pymc_projected.operators.algebra import Matrix

# Each step is multiplicative, so a few find every mean's order of magnitude.
_EM_STEPS = 10
# Above this mean a count is not stray.
_FAINT = 0.1
# The fit has a prior and a set too, so this guess is only trusted where it differs by much more.
_CLEAR_RATIO = 100


def initial_curvatures(family: Family, matrix: Matrix, target: Array) -> Array:
    """Return `Family.typical` before a fit, raised for stray counts."""
    typical = family.typical(None)
    if not family.of_counts or not (family.data[-target < _FAINT] > 0).any():
        return typical
    mean = _rough_mean(family.data, matrix, np.maximum(-target, 0))
    guess = family.typical(At(mean, 1.0, None))
    is_stray = (family.data > 0) & (mean < _FAINT) & (guess > _CLEAR_RATIO * typical)
    # Powers of 2 stay the same when another sampler moves the offset a little.
    return np.where(is_stray, 2 ** np.round(np.log2(guess)), typical)


def _rough_mean(counts: Array, matrix: Matrix, offset: Array) -> Array:
    """Return the mean after a few steps of Richardson and Lucy's EM, which takes x to be >= 0."""
    column_sums = matrix.T @ np.ones(len(counts))
    column_sums = np.where(column_sums > np.finfo(float).tiny ** 0.5, column_sums, np.inf)
    x = counts.sum() / len(column_sums) / column_sums
    for _ in range(_EM_STEPS):
        mean = matrix @ x + offset
        ratios = counts / np.where(mean > np.finfo(float).tiny ** 0.5, mean, np.inf)
        x = x * np.maximum(matrix.T @ ratios, 0) / column_sums
    return matrix @ x + offset
