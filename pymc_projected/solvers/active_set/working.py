"""Solve over bounds and simplices, for many components of which few are free.

Pivoting runs on a working set: the free components, and those that violate the KKT conditions most.
The set grows until no other component violates them. As in the reduced gradient method, the largest
component of each simplex is its basic variable, which the total determines. That leaves a box for
the others.
"""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array, Indices, Mask
from pymc_projected.constraints.region import Sums
from pymc_projected.jit import kernel
from pymc_projected.solvers.active_set import boxqp
from pymc_projected.solvers.active_set.terms import (
    ROUNDS,
    Outcome,
    Terms,
    hessian_diagonal,
    misfits,
    move,
    negative_gradient,
    relative_length,
)
from pymc_projected.solvers.base import Inputs
from pymc_projected.solvers.snap import ROUNDING, PackedRows, noise_level, snap

# Each round costs a gradient of all of x, so it may admit at least this many components.
_FEWEST_NEW = 24
# This keeps a component that no term sees from causing a division by zero.
_TINY = 1e-300


class Columns(NamedTuple):
    """The stacked matrices in CSC arrays, with the term of each row."""

    indptr: Indices
    indices: Indices
    data: Array
    terms: Indices


class WorkingSet(NamedTuple):
    """The workspace of this kernel, with flat matrices. A box has no simplices in ``sums``.

    Very wide simplices have ``columns`` in place of Gram matrices. Their solve fails if the set
    outgrows the work space.
    """

    terms: Terms
    rows: PackedRows
    hessian: Array
    factor: Array
    sums: Sums
    columns: Columns


@kernel
def _choose_basic(sums: Sums, x: Array, was_infeasible: Mask) -> Indices:
    """Return each component's basic variable, or -1, avoiding those that went negative."""
    best = np.full(len(sums.totals) + 1, -1)
    for i in range(len(x)):
        group = sums.groups[i]
        current = best[group]
        if group >= 0 and (
            current < 0 or (was_infeasible[current], x[i]) > (was_infeasible[i], x[current])
        ):
            best[group] = i
    return best[sums.groups]


@kernel
def _restore_totals(sums: Sums, basic: Indices, x: Array) -> None:
    """Set each basic variable so that its simplex has the right total."""
    remainders = sums.totals.copy()
    for i in range(len(x)):
        if basic[i] >= 0 and basic[i] != i:
            remainders[sums.groups[i]] -= x[i]
    for i in range(len(x)):
        if basic[i] == i:
            x[i] = remainders[sums.groups[i]]


@kernel
def _admit(
    rows: PackedRows, x: Array, q: Array, dual_tol: Array, roots: Array, chosen: Mask
) -> int:
    """Add the worst possible KKT violators to the set; return how many are certain or left."""
    scores = np.full(len(x), -np.inf)
    candidates = 0
    certain = 0
    for i in range(len(x)):
        if not chosen[i] and rows.lower[i] < rows.upper[i]:
            inward = q[i] if x[i] == rows.lower[i] else -q[i]
            if inward > -dual_tol[i]:
                scores[i] = inward / roots[i]
                candidates += 1
                certain += inward > dual_tol[i]
    room = max(_FEWEST_NEW, int(np.count_nonzero(chosen)) // 2)
    least = np.partition(scores, len(x) - room)[len(x) - room] if candidates > room else -np.inf
    for i in range(len(x)):
        chosen[i] |= scores[i] >= least and scores[i] > -np.inf
    return max(certain, candidates - room)


@kernel
def _gather(grams: Array, weights: Array, members: Indices, basic: Indices, K: Array) -> None:
    """Write the members' reduced Hessian into K, with the basic variables eliminated."""
    for a in range(len(members)):
        i = members[a]
        row = K[a]
        row[:] = 0
        for term in range(len(grams)):
            own = grams[term, i]
            of_basic = grams[term, max(basic[i], 0)]
            weight = weights[term]
            has_basic = 1.0 if basic[i] >= 0 else 0.0
            for b in range(a + 1):
                j = members[b]
                entry = own[j] - has_basic * of_basic[j]
                if basic[j] >= 0:
                    entry -= own[basic[j]] - has_basic * of_basic[basic[j]]
                row[b] += weight * entry
        for b in range(a):
            K[b, a] = row[b]


@kernel
def _multiply(columns: Columns, weights: Array, members: Indices, basic: Indices, K: Array) -> None:
    """Compute what `_gather` does, from the columns in place of the Gram matrices."""
    indptr, indices, data, terms = columns
    image = np.zeros(len(terms))
    products = np.empty(len(basic))
    others = np.unique(np.concatenate((members, basic[members])))
    for a, i in enumerate(members):
        for column, sign in ((i, 1), (basic[i], -1)):
            for entry in range(indptr[column], indptr[column + 1]):
                image[indices[entry]] += sign * weights[terms[indices[entry]]] * data[entry]
        for j in others:
            total = 0.0
            for entry in range(indptr[j], indptr[j + 1]):
                total += data[entry] * image[indices[entry]]
            products[j] = total
        for b in range(a + 1):
            K[a, b] = K[b, a] = products[members[b]] - products[basic[members[b]]]
        for column in (i, basic[i]):
            for entry in range(indptr[column], indptr[column + 1]):
                image[indices[entry]] = 0


@kernel
def _expand(y: Array, members: Indices, basic: Indices) -> Array:
    """Return the change in all of x, given the change y in the members."""
    change = np.zeros(len(basic))
    for a in range(len(members)):
        change[members[a]] = y[a]
        if basic[members[a]] >= 0:
            change[basic[members[a]]] -= y[a]
    return change


@kernel
def solve(workspace: WorkingSet, inputs: Inputs, x: Array, limit: int) -> Outcome:
    """Move x to the minimiser, in at most ``limit`` pivots."""
    terms = workspace.terms
    rows = workspace.rows
    sums = workspace.sums
    size = len(x)
    curvatures = hessian_diagonal(terms, inputs.weights)
    roots = np.sqrt(curvatures) + _TINY
    was_infeasible = np.zeros(size, np.bool_)
    chosen = (rows.lower < x) & (x < rows.upper)
    basic = _choose_basic(sums, x, was_infeasible)
    is_wide = len(workspace.columns.data) > 0
    if is_wide and chosen.all():
        chosen = basic == np.arange(size)
        x[:] = 0
        _restore_totals(sums, basic, x)
    members = np.zeros(0, np.int64)
    work = boxqp.workspace(np.empty((0, 0)))
    K = np.empty((0, 0))
    pivots = 0
    refinements = 0
    error = np.inf
    while pivots < limit:
        q, sizes = negative_gradient(terms, inputs, x)
        dual_tol = ROUNDING * sizes
        own = q.copy()
        for i in range(size):
            if basic[i] >= 0:
                q[i] = own[i] - own[basic[i]]
                dual_tol[i] += ROUNDING * sizes[basic[i]]
                chosen[i] |= basic[i] == i
        violated = _admit(rows, x, q, dual_tol, roots, chosen)
        wanted = np.nonzero(chosen & (basic != np.arange(size)))[0]
        count = len(wanted)
        same = np.array_equal(wanted, members)
        if count**2 > len(workspace.hessian):
            error = np.inf
            break
        if not same:
            members = wanted
            K = workspace.hessian[: count**2].reshape(count, count)
            if is_wide:
                _multiply(workspace.columns, inputs.weights, members, basic, K)
            else:
                _gather(terms.grams, inputs.weights, members, basic, K)
            work = boxqp.workspace(workspace.factor[: count**2].reshape(count, count))
        lower = rows.lower[members] - x[members]
        upper = rows.upper[members] - x[members]
        program = boxqp.Program(K, q[members], lower, upper, dual_tol[members])
        y = np.zeros(count)
        free = (lower < 0) & (upper > 0)
        pivots += 1 + boxqp.solve(program, y, free, work, limit - pivots)
        error, converged = move(x, _expand(y, members, basic), curvatures)
        for a in range(count):
            if y[a] == lower[a] or y[a] == upper[a]:
                x[members[a]] = (rows.lower if y[a] == lower[a] else rows.upper)[members[a]]
        _restore_totals(sums, basic, x)
        if violated:
            was_infeasible[:] = False
        is_infeasible = False
        for i in range(size):
            if basic[i] == i and x[i] < 0:
                x[i] = 0
                was_infeasible[i] = True
                is_infeasible = True
        if is_infeasible:
            basic = _choose_basic(sums, x, was_infeasible)
            members = members[:0]
            error = np.inf
            _restore_totals(sums, basic, x)
        elif not violated:
            refinements += 1
            if converged or refinements == ROUNDS:
                if boxqp.hidden_step(program, y, free, work):
                    error += relative_length(_expand(y, members, basic), curvatures)
                break
    noise = noise_level(sizes, curvatures, False)
    active, face_error = snap(rows, x, np.zeros(len(rows.d), np.bool_), noise, curvatures)
    error = error + face_error if pivots < limit else np.inf
    return Outcome(active, misfits(terms, inputs, rows, x), pivots, error)
