"""A whole draw over a box, or over a polyhedron that is an orthant in other coordinates."""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array, Indices
from pymc_projected.constraints.region import ACTIVE_RTOL, INEQUALITY
from pymc_projected.jit import kernel
from pymc_projected.solvers.active_set import boxqp
from pymc_projected.solvers.active_set.terms import (
    ROUNDS,
    Outcome,
    Terms,
    curvatures_of,
    descent,
    hessian,
    length_of,
    misfits,
    move,
)
from pymc_projected.solvers.base import Inputs
from pymc_projected.solvers.snap import ROUNDING, PackedRows, noise_level, slack, snap


class Primal(NamedTuple):
    """For a box, ``basis`` and ``owner`` are empty. Otherwise they are those of an `Orthant`, in
    whose coordinates the Gram matrices are.

    ``hessian`` and ``factor`` are work space, because fresh pages cost more than the arithmetic.
    """

    terms: Terms
    rows: PackedRows
    hessian: Array
    factor: Array
    basis: Array
    owner: Indices


@kernel
def _transform(basis: Array, descent: Array, sizes: Array) -> tuple[Array, Array]:
    new_descent, new_sizes = np.zeros(len(basis)), np.zeros(len(basis))
    for i in range(len(basis)):
        for j in range(len(basis)):
            new_descent[j] += basis[i, j] * descent[i]
            new_sizes[j] += abs(basis[i, j]) * sizes[i]
    return new_descent, new_sizes


@kernel
def solve(fixed: Primal, inputs: Inputs, x: Array, limit: int) -> Outcome:
    """Move x to the minimiser, in at most ``limit`` pivots."""
    terms, rows, basis, owner, size = fixed.terms, fixed.rows, fixed.basis, fixed.owner, len(x)
    H = hessian(terms, inputs.weights, fixed.hessian)
    curvatures = curvatures_of(terms, inputs.weights)
    lower, upper, y = np.full(size, -np.inf), np.full(size, np.inf), np.empty(size)
    free, tight = np.ones(size, np.bool_), np.zeros(len(rows.kind), np.bool_)
    pivots, error, work = 0, np.inf, boxqp.workspace(fixed.factor)
    for attempt in range(ROUNDS):
        q, sizes = descent(terms, inputs, x)
        q, slop = _transform(basis, q, sizes) if len(basis) else (q, sizes)
        for j in range(size):
            if not len(basis):
                lower[j], upper[j] = rows.lower[j] - x[j], rows.upper[j] - x[j]
                free[j], y[j] = lower[j] < 0 < upper[j], min(max(0.0, lower[j]), upper[j])
            elif owner[j] < 0:
                y[j], free[j] = 0, True
            else:
                gap, scale = slack(rows, owner[j], x)
                loose = rows.kind[owner[j]] == INEQUALITY
                lower[j], upper[j] = -gap, np.inf if loose else -gap
                free[j] = loose and gap > ACTIVE_RTOL * scale and not tight[owner[j]]
                y[j] = 0 if free[j] else -gap
        program = boxqp.Program(H, q, lower, upper, ROUNDING * slop)
        pivots += boxqp.solve(program, y, free, work, limit - pivots)
        error, settled = move(x, basis @ y if len(basis) else y, curvatures)
        for j in range(size):
            if len(basis) and owner[j] >= 0:
                tight[owner[j]] = y[j] == lower[j]
            elif y[j] == lower[j] or y[j] == upper[j]:
                x[j] = rows.lower[j] if y[j] == lower[j] else rows.upper[j]
        if pivots >= limit or (settled and attempt):
            break
    if pivots < limit and boxqp.hidden_step(program, y, free, work):
        error += length_of(basis @ y if len(basis) else y, curvatures)
    noise = noise_level(sizes, curvatures, len(basis) > 0)
    active, off = snap(rows, x, tight, noise, curvatures)
    error = error + off if pivots < limit else np.inf
    return Outcome(active, misfits(terms, inputs, rows, x), pivots + 1, error)
