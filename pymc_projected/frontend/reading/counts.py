"""Refuse a linear mean of counts that the set does not keep within its range."""

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array, Indices, Mask
from pymc_projected.constraints.region import EQUALITY, Region
from pymc_projected.errors import ModelError
from pymc_projected.families.counts import CountFamily
from pymc_projected.gibbs.objective import Objective
from pymc_projected.gibbs.terms import Term
from pymc_projected.operators.algebra import CHEAP_ENTRIES, Matrix, is_explicit, to_sparse

# What comes from an FFT has entries of up to this share of the largest in place of 0.
_ROUNDING = 1e-12
_MOST_PROGRAMS = 5000
_PROBES = 64
# The curvature of counts is count / mean², which overflows for a row much smaller than this.
_FAINTEST = 1e-130


def check_mean(term: Term, entries: Indices, objective: Objective) -> None:
    """Refuse a predictor that is a mean, and can leave its family's range on the set."""
    family = term.family
    if not isinstance(family, CountFamily) or not family.has_identity_link:
        return
    matrix, offset, _ = term.predictor
    _check_nonnegative(term.name, matrix, offset, family.data, entries, objective.problem.region)


def _check_nonnegative(
    name: str, matrix: Matrix, offset: Array, data: Array, entries: Indices, region: Region
) -> None:
    """``matrix @ x + offset`` must not be negative on the region, nor 0 where there are counts.

    Its rows are these ``entries`` of the user's data.
    """
    lower, upper = region.lower, region.upper
    offset_rounding = _ROUNDING * abs(offset).max(initial=0)
    if is_explicit(matrix) or matrix.shape[0] * matrix.shape[1] <= CHEAP_ENTRIES:
        rows = to_sparse(matrix)
        dust = _ROUNDING * max(rows.data.max(initial=0), -rows.data.min(initial=0))
        reach = np.maximum(rows.max(axis=1).toarray(), -rows.min(axis=1).toarray()).ravel() + offset
        if (faint := (reach > 0) & (reach < _FAINTEST) & (data > 0)).any():
            raise ModelError(
                f"Entry {entries[faint][0]} of {name!r} has counts, but its row of the matrix is "
                f"below {_FAINTEST:g}. Add a background to the mean, or leave that row out."
            )
        rising, falling = rows, sp.csr_array(rows.shape)
        if rows.data.min(initial=1) <= 0:
            rising, falling = (sp.csr_array(rows * mask) for mask in (rows > 0, rows < -dust))
            for part in (rising, falling):
                part.eliminate_zeros()
        least, most = rising @ lower + falling @ upper, rising @ upper + falling @ lower
        negative = least + offset < -offset_rounding
        if negative.any() and not region.is_box:
            negative[negative] = _falls_below(rows[negative], -offset[negative], region)
    elif np.isfinite(lower).all() and _is_nonnegative(matrix):
        least, reach = matrix @ lower, matrix @ (1.0 * (upper > lower))
        negative = least + offset < -1e-9 * abs(least).max() - offset_rounding
        most = np.where(reach > _ROUNDING * reach.max(), np.inf, least)
    else:
        negative, most = np.ones(len(offset), bool), offset
    if negative.any():
        raise ModelError(
            f"The mean of the counts {name!r} can be negative, as at entry "
            f"{entries[negative][0]}. Give every variable in it the constraint Nonnegative(), a "
            "background too, as a ProjectedGaussian, and clip any negative entries of the matrix "
            "and the offset to 0."
        )
    if (impossible := (most + offset <= 0) & (data > 0)).any():
        raise ModelError(
            f"Entry {entries[impossible][0]} of {name!r} has counts, but its mean is 0 whatever "
            "x is. Add a background to the mean, or leave that row out."
        )


def _is_nonnegative(operator: Matrix) -> bool:
    """By some of its columns, unless it knows. A draw's own loss keeps the mean from below 0."""
    if hasattr(operator, "is_nonnegative"):
        return operator.is_nonnegative
    width = operator.shape[1]
    for columns in np.linspace(0, width - 1, _PROBES).astype(int).reshape(-1, 8):
        images = operator @ (1.0 * (np.arange(width)[:, None] == columns))
        if images.min() < -1e-6 * images.max():
            return False
    return True


def _falls_below(rows: sp.csr_array, floors: Array, region: Region) -> Mask:
    """One convex program for each row, until one is found that can."""
    import cvxpy as cp

    found = np.full(len(floors), len(floors) > _MOST_PROGRAMS)
    x, row, equal = (
        cp.Variable(region.size),
        cp.Parameter(region.size),
        region.rows.kind == EQUALITY,
    )
    C, d, limiting = region.rows.C, region.rows.d, region.rows.kind < 0
    constraints = [each for part, curve in region.curves for each in curve.formulate(x[part])]
    constraints += [C[limiting] @ x <= d[limiting]] if limiting.any() else []
    constraints += [C[equal] @ x == d[equal]] if equal.any() else []
    program = cp.Problem(cp.Minimize(row @ x), constraints)
    for place, floor in enumerate(floors):
        if found.any():
            break
        size = abs(rows[[place]]).max() or 1
        row.value = rows[[place]].toarray()[0] / size
        least = program.solve(cp.CLARABEL)
        found[place] = least < floor / size - 1e-7 * (1 + abs(floor / size))
    return found
