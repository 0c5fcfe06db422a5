"""Whether the data and the equalities determine every direction that the prior leaves free.

Inequalities do not count, even if they bound the set: the objective would be flat along a segment,
and the draw would be whichever point of it a solver happened to stop at.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pymc_projected.checks import Array, Mask
from pymc_projected.constraints.region import EQUALITY, FEASIBLE_RTOL, INEQUALITY, Region
from pymc_projected.operators.algebra import compose, diagonal, to_dense, total
from pymc_projected.operators.rank import balance
from pymc_projected.sampler.posterior import Posterior
from pymc_projected.solvers.lanes.spectrum import extremes

_DENSE_ENTRIES = 5_000_000


class Anchor(NamedTuple):
    """Equalities ``matrix @ x == target`` that hold on the whole set.

    As one more term of the objective they are constant on the set, so they change no draw. They
    give the solvers the positive definite Hessian that they need.
    """

    matrix: sp.csr_array
    target: Array


def find_anchor(posterior: Posterior) -> Anchor | None:
    """The set's equalities, if it has any, scaled to be about as stiff as the first term."""
    region, stiffness = posterior.problem.region, posterior.problem.diagonals[0]
    equal = _equalities(region, posterior.origin)
    if not equal.any():
        return None
    C, felt = region.rows.C[equal], stiffness > 0
    stiffness = np.where(felt, stiffness, stiffness[felt].mean() if felt.any() else 1.0)
    scales = (C**2 @ (1 / stiffness)) ** -0.5
    return Anchor(sp.csr_array(sp.diags_array(scales) @ C), scales * region.rows.d[equal])


def _equalities(region: Region, point: Array) -> Mask:
    """Which of `Region.rows` are tight on the whole set, as two opposite inequalities are."""
    C, d, kind = region.rows.C, region.rows.d, region.rows.kind
    equal = kind == EQUALITY
    tight = (kind == INEQUALITY) & (d - C @ point <= FEASIBLE_RTOL * (abs(C) @ abs(point) + abs(d)))
    if not len(region.h) or not tight.any():
        return equal
    # One direction from the point opens every row that can open, and can be scaled until each has
    # a slack of 1. So maximising the slacks, capped at 1, leaves 0 in exactly the other rows.
    C, count = C[tight | equal], int(tight.sum())
    row_scale, column_scale = balance(C)
    C = sp.diags_array(row_scale) @ C @ sp.diags_array(column_scale)
    opens = tight[tight | equal]
    C = sp.hstack([C, sp.eye_array(len(opens), format="csr")[:, opens]], format="csr")
    cost, zeros = np.repeat([0.0, -1.0], [region.size, count]), np.zeros(len(opens))
    limits = np.repeat([[-np.inf, np.inf], [0, 1]], [region.size, count], axis=0)
    found = linprog(
        cost, C[opens], zeros[opens], C[~opens], zeros[~opens], limits, options={"time_limit": 10}
    )
    if found.success:
        equal[tight] = found.x[region.size :] < 0.5
    return equal


def is_proper(posterior: Posterior) -> bool:
    """False if the terms and any `Anchor` share a null direction."""
    null = sp.block_diag([prior.unrestrained for prior in posterior.priors], format="csr")
    problem, width = posterior.problem, null.shape[1]
    terms = [t for t, weight in enumerate(posterior.weights) if weight.prior is None or weight.rank]
    height = problem.heights[terms].sum()
    if not width or height < width:
        return not width
    # Measure each image against the size it would have if nothing cancelled.
    squares = problem.diagonals[terms] @ null**2
    totals = squares.sum(axis=1, keepdims=True)
    shares = 1 / np.where(totals > 0, totals, 1)
    sizes = np.sqrt((shares * squares).sum(axis=0))
    if not sizes.all():
        return False
    null = sp.csr_array(null @ diagonal(1 / sizes))
    images = [
        np.sqrt(s) * compose(problem.matrices[t], null)
        for s, t in zip(shares[:, 0], terms, strict=True)
    ]
    if height * width <= _DENSE_ENTRIES:
        return bool(
            np.linalg.svd(np.vstack([to_dense(m) for m in images]), compute_uv=False)[-1] > 1e-8
        )
    low, high, _ = extremes(lambda v: total([m.T @ (m @ v) for m in images]), width)
    return low > 2e-12 * max(high, 1)
