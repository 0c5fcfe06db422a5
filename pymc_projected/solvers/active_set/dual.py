"""Solve for the rows' multipliers, which lie in a box for any polyhedron and penalty."""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.constraints.region import ACTIVE_RTOL, INEQUALITY
from pymc_projected.jit import REASSOCIATE, kernel
from pymc_projected.solvers.active_set import boxqp
from pymc_projected.solvers.active_set.terms import (
    ROUNDS,
    Outcome,
    Terms,
    hessian,
    hessian_diagonal,
    misfits,
    move,
    negative_gradient,
)
from pymc_projected.solvers.base import Inputs
from pymc_projected.solvers.snap import ROUNDING, PackedRows, noise_level, slack, snap

# The dual's gradient passes through two triangular solves, which add to its rounding.
_DUAL_ROUNDING = 10 * ROUNDING


class Dual(NamedTuple):
    """The workspace holds H, its factor, ``C @ factor⁻ᵀ``, and ``C H⁻¹ Cᵀ`` with its factor."""

    terms: Terms
    rows: PackedRows
    hessian: Array
    factor: Array
    whitened: Array
    dual_hessian: Array
    dual_factor: Array


@kernel(fastmath=REASSOCIATE)
def _whiten(factor: Array, rows: PackedRows, inverse: Array, whitened: Array) -> None:
    """Compute ``C @ factor⁻ᵀ`` by way of the inverse, because C is usually sparse."""
    size = len(factor)
    inverse[:] = 0
    whitened[:] = 0
    for i in range(size):
        inverse[i, i] = 1
        for j in range(i + 1):
            total = 0.0
            column = inverse[j, j:i]
            row = factor[i, j:i]
            for k in range(i - j):
                total += row[k] * column[k]
            inverse[j, i] = (inverse[j, i] - total) / factor[i, i]
    for place in range(len(whitened)):
        for entry in range(rows.indptr[place], rows.indptr[place + 1]):
            value = rows.data[entry]
            column = inverse[rows.indices[entry]]
            for i in range(size):
                whitened[place, i] += value * column[i]


@kernel
def solve(workspace: Dual, inputs: Inputs, x: Array, limit: int) -> Outcome:
    """Move x to the minimiser, in at most ``limit`` pivots.

    The multipliers are always within their limits, so a wrong face shows as a row that x misses.
    """
    terms = workspace.terms
    rows = workspace.rows
    factor = workspace.factor
    B = workspace.whitened
    size = len(x)
    count = len(rows.d)
    kind = rows.kind
    curvatures = hessian_diagonal(terms, inputs.weights)
    H = hessian(terms, inputs.weights, workspace.hessian)
    if boxqp.factorise(H, np.ones(size, np.bool_), boxqp.workspace(factor)) < size:
        return Outcome(np.zeros(0, np.bool_), np.zeros(0), 0, np.inf)
    _whiten(factor, rows, H, B)
    np.dot(B, B.T, workspace.dual_hessian)
    low = np.empty(count)
    high = np.empty(count)
    y = np.zeros(count)
    q = np.empty(count)
    q_sizes = np.empty(count)
    free = np.empty(count, np.bool_)
    for row in range(count):
        gap, scale = slack(rows, row, x)
        high[row] = inputs.weights[len(terms.grams) + kind[row]] if kind[row] >= 0 else np.inf
        low[row] = 0 if kind[row] == INEQUALITY else -high[row]
        free[row] = abs(gap) <= ACTIVE_RTOL * scale
        if kind[row] >= 0 and not free[row]:
            y[row] = low[row] if gap > 0 else high[row]
    pivots = 0
    error = np.inf
    work = boxqp.workspace(workspace.dual_factor)
    for attempt in range(ROUNDS):
        change, sizes = negative_gradient(terms, inputs, x)
        for row in range(count):
            for entry in range(rows.indptr[row], rows.indptr[row + 1]):
                change[rows.indices[entry]] -= rows.data[entry] * y[row]
        boxqp.forward_solve(factor, size, change)
        for row in range(count):
            gap, q_sizes[row] = slack(rows, row, x)
            q[row] = -gap
            for i in range(size):
                q[row] += B[row, i] * change[i]
                q_sizes[row] += abs(B[row, i] * change[i])
        program = boxqp.Program(
            workspace.dual_hessian, q, low - y, high - y, _DUAL_ROUNDING * q_sizes
        )
        step = np.zeros(count)
        pivots += boxqp.solve(program, step, free, work, limit - pivots)
        for row in range(count):
            y[row] += step[row]
            if step[row] == program.lower[row] or step[row] == program.upper[row]:
                y[row] = low[row] if step[row] == program.lower[row] else high[row]
            for i in range(size):
                change[i] -= B[row, i] * step[row]
        boxqp.backward_solve(factor, size, change)
        error, converged = move(x, change, curvatures)
        if pivots >= limit or (converged and attempt):
            break
    for row in range(count):
        # A row whose multiplier is strictly within its limits must hold, and a penalty's row whose
        # multiplier is at one must be on that side.
        crossed = kind[row] >= 0 and y[row] * slack(rows, row, x)[0] > 0
        free[row] |= low[row] < y[row] < high[row] or crossed
    active, face_error = snap(rows, x, free, noise_level(sizes, curvatures, True), curvatures)
    error = error + face_error if pivots < limit else np.inf
    return Outcome(active, misfits(terms, inputs, rows, x), pivots + 1, error)
