"""A whole draw over bounds and simplices, for many components of which few are free.

Pivoting runs on a working set: the free components, and those that pull hardest on their bounds.
The set grows until no other component pulls. In each simplex the largest component, its *payer*,
makes up the total, which leaves a box for the others.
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
    curvatures_of,
    descent,
    length_of,
    misfits,
    move,
)
from pymc_projected.solvers.base import Inputs
from pymc_projected.solvers.snap import ROUNDING, PackedRows, noise_level, snap

_FEWEST_NEW = 24


class Columns(NamedTuple):
    """The stacked matrices in CSC arrays, with the term of each row."""

    indptr: Indices
    indices: Indices
    data: Array
    terms: Indices


class Working(NamedTuple):
    """``hessian`` and ``factor`` are flat work space. A box has no simplices in ``sums``.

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
def _payers(sums: Sums, x: Array, spent: Mask) -> Indices:
    """Each component's payer, or -1. One that has been overdrawn is the last choice."""
    best = np.full(len(sums.totals) + 1, -1)
    for i in range(len(x)):
        group = sums.groups[i]
        rival = best[group]
        if group >= 0 and (rival < 0 or (spent[rival], x[i]) > (spent[i], x[rival])):
            best[group] = i
    return best[sums.groups]


@kernel
def _make_up(sums: Sums, payers: Indices, x: Array) -> None:
    owed = sums.totals.copy()
    for i in range(len(x)):
        if payers[i] >= 0 and payers[i] != i:
            owed[sums.groups[i]] -= x[i]
    for i in range(len(x)):
        if payers[i] == i:
            x[i] = owed[sums.groups[i]]


@kernel
def _admit(rows: PackedRows, x: Array, q: Array, slop: Array, roots: Array, chosen: Mask) -> int:
    """Add the components that may pull, the hardest first; return how many surely do."""
    pulls, wanting, sure = np.full(len(x), -np.inf), 0, 0
    for i in range(len(x)):
        if not chosen[i] and rows.lower[i] < rows.upper[i]:
            pull = q[i] if x[i] == rows.lower[i] else -q[i]
            if pull > -slop[i]:
                pulls[i], wanting, sure = pull / roots[i], wanting + 1, sure + (pull > slop[i])
    room = max(_FEWEST_NEW, int(np.count_nonzero(chosen)) // 2)
    least = np.partition(pulls, len(x) - room)[len(x) - room] if wanting > room else -np.inf
    for i in range(len(x)):
        chosen[i] |= pulls[i] >= least and pulls[i] > -np.inf
    return max(sure, wanting - room)


@kernel
def _gather(grams: Array, weights: Array, members: Indices, payers: Indices, K: Array) -> None:
    """The Hessian in the members' own directions, each of which its payer moves against."""
    for a in range(len(members)):
        i, row = members[a], K[a]
        row[:] = 0
        for term in range(len(grams)):
            own, paid, weight = grams[term, i], grams[term, max(payers[i], 0)], weights[term]
            pays = 1.0 if payers[i] >= 0 else 0.0
            for b in range(a + 1):
                j = members[b]
                entry = own[j] - pays * paid[j]
                if payers[j] >= 0:
                    entry -= own[payers[j]] - pays * paid[payers[j]]
                row[b] += weight * entry
        for b in range(a):
            K[b, a] = row[b]


@kernel
def _multiply(
    columns: Columns, weights: Array, members: Indices, payers: Indices, K: Array
) -> None:
    """As `_gather`, from the columns."""
    indptr, indices, data, terms = columns
    image, products = np.zeros(len(terms)), np.empty(len(payers))
    others = np.unique(np.concatenate((members, payers[members])))
    for a, i in enumerate(members):
        for column, sign in ((i, 1), (payers[i], -1)):
            for entry in range(indptr[column], indptr[column + 1]):
                image[indices[entry]] += sign * weights[terms[indices[entry]]] * data[entry]
        for j in others:
            total = 0.0
            for entry in range(indptr[j], indptr[j + 1]):
                total += data[entry] * image[indices[entry]]
            products[j] = total
        for b in range(a + 1):
            K[a, b] = K[b, a] = products[members[b]] - products[payers[members[b]]]
        for column in (i, payers[i]):
            for entry in range(indptr[column], indptr[column + 1]):
                image[indices[entry]] = 0


@kernel
def _spread(y: Array, members: Indices, payers: Indices) -> Array:
    """The change in all of x."""
    change = np.zeros(len(payers))
    for a in range(len(members)):
        change[members[a]] = y[a]
        if payers[members[a]] >= 0:
            change[payers[members[a]]] -= y[a]
    return change


@kernel
def solve(fixed: Working, inputs: Inputs, x: Array, limit: int) -> Outcome:
    """Move x to the minimiser, in at most ``limit`` pivots."""
    terms, rows, sums, size = fixed.terms, fixed.rows, fixed.sums, len(x)
    curvatures = curvatures_of(terms, inputs.weights)
    roots, spent = np.sqrt(curvatures) + 1e-300, np.zeros(size, np.bool_)
    chosen, payers = (rows.lower < x) & (x < rows.upper), _payers(sums, x, spent)
    is_wide = len(fixed.columns.data) > 0
    if is_wide and chosen.all():
        chosen = payers == np.arange(size)
        x[:] = 0
        _make_up(sums, payers, x)
    members, work = np.zeros(0, np.int64), boxqp.workspace(np.empty((0, 0)))
    K, pivots, refinements, error = np.empty((0, 0)), 0, 0, np.inf
    while pivots < limit:
        q, sizes = descent(terms, inputs, x)
        slop, own = ROUNDING * sizes, q.copy()
        for i in range(size):
            if payers[i] >= 0:
                q[i], slop[i] = own[i] - own[payers[i]], slop[i] + ROUNDING * sizes[payers[i]]
                chosen[i] |= payers[i] == i
        pulling = _admit(rows, x, q, slop, roots, chosen)
        wanted = np.nonzero(chosen & (payers != np.arange(size)))[0]
        count, same = len(wanted), np.array_equal(wanted, members)
        if count**2 > len(fixed.hessian):
            error = np.inf
            break
        if not same:
            members, K = wanted, fixed.hessian[: count**2].reshape(count, count)
            if is_wide:
                _multiply(fixed.columns, inputs.weights, members, payers, K)
            else:
                _gather(terms.grams, inputs.weights, members, payers, K)
            work = boxqp.workspace(fixed.factor[: count**2].reshape(count, count))
        lower, upper = rows.lower[members] - x[members], rows.upper[members] - x[members]
        program, y = boxqp.Program(K, q[members], lower, upper, slop[members]), np.zeros(count)
        free = (lower < 0) & (upper > 0)
        pivots += 1 + boxqp.solve(program, y, free, work, limit - pivots)
        error, settled = move(x, _spread(y, members, payers), curvatures)
        for a in range(count):
            if y[a] == lower[a] or y[a] == upper[a]:
                x[members[a]] = (rows.lower if y[a] == lower[a] else rows.upper)[members[a]]
        _make_up(sums, payers, x)
        if pulling:
            spent[:] = False
        overdrawn = False
        for i in range(size):
            if payers[i] == i and x[i] < 0:
                x[i], spent[i], overdrawn = 0, True, True
        if overdrawn:
            payers, members, error = _payers(sums, x, spent), members[:0], np.inf
            _make_up(sums, payers, x)
        elif not pulling:
            refinements += 1
            if settled or refinements == ROUNDS:
                if boxqp.hidden_step(program, y, free, work):
                    error += length_of(_spread(y, members, payers), curvatures)
                break
    noise = noise_level(sizes, curvatures, False)
    active, off = snap(rows, x, np.zeros(len(rows.d), np.bool_), noise, curvatures)
    error = error + off if pivots < limit else np.inf
    return Outcome(active, misfits(terms, inputs, rows, x), pivots, error)
