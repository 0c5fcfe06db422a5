"""The records that the exact kernels share, and the arithmetic on a problem's terms.

Each kernel solves for the change from the current x, with a gradient taken from the matrices and
not from the Hessian. Repeating that is iterative refinement, and the last change measures the
error on the face. Whether the face is right is a separate question, which each kernel asks too.
"""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array, Indices, Mask
from pymc_projected.jit import REASSOCIATE, kernel
from pymc_projected.solvers.base import Inputs
from pymc_projected.solvers.snap import PackedRows, slack

ROUNDS = 6
_ONE = np.uint64(1)  # unsigned indices spare Numba its check for negative ones


class Terms(NamedTuple):
    """The stacked matrices in CSR arrays. Term t has the rows from ``edges[t]`` to the next edge.

    ``grams[t]`` is its Gram matrix in the kernel's own form, and ``diagonals[t]`` that of x.
    """

    indptr: Indices
    indices: Indices
    data: Array
    edges: Indices
    grams: Array
    diagonals: Array


class Outcome(NamedTuple):
    """What a kernel says of the x that it has written."""

    active: Mask
    misfits: Array
    pivots: int
    error: float


@kernel
def hessian(terms: Terms, weights: Array, out: Array) -> Array:
    """The weighted sum of the Gram matrices."""
    count = len(terms.grams)
    np.dot(weights[:count], terms.grams.reshape(count, -1), out.reshape(-1))
    return out


@kernel
def curvatures_of(terms: Terms, weights: Array) -> Array:
    """The Hessian's diagonal."""
    curvatures = np.zeros(terms.diagonals.shape[1])
    for term in range(len(terms.diagonals)):
        for i in range(len(curvatures)):
            curvatures[i] += weights[term] * terms.diagonals[term, i]
    return curvatures


@kernel(inline="always")
def _is_run(indices: Indices, start: int, stop: int) -> bool:
    """Whether a row's columns are consecutive, so that its loops can be vectorised."""
    return stop - start > 7 and indices[stop - _ONE] - indices[start] == stop - start - _ONE


@kernel(inline="always")
def _row_product(
    indptr: Indices, indices: Indices, data: Array, row: int, x: Array
) -> tuple[float, float]:
    start, stop = indptr[row], indptr[row + _ONE]
    value = size = 0.0
    if _is_run(indices, start, stop):
        first = np.uint64(indices[start])
        for step in range(stop - start):
            term = data[start + step] * x[first + step]
            value, size = value + term, size + abs(term)
    else:
        for entry in range(start, stop):
            term = data[entry] * x[indices[entry]]
            value, size = value + term, size + abs(term)
    return value, size


@kernel(fastmath=REASSOCIATE)
def descent(terms: Terms, inputs: Inputs, x: Array) -> tuple[Array, Array]:
    """Minus the gradient, and the size of the terms that were summed for it."""
    indptr, indices, data, edges = terms.indptr, terms.indices, terms.data, terms.edges
    targets, noise = inputs.targets, inputs.noise
    total, sizes = np.zeros(len(x)), np.zeros(len(x))
    for i in range(len(inputs.linear_term)):
        total[i], sizes[i] = -inputs.linear_term[i], abs(inputs.linear_term[i])
    for term in range(len(edges) - 1):
        weight, root = inputs.weights[term], np.sqrt(inputs.weights[term])
        for row in range(edges[term], edges[term + 1]):
            value, size = _row_product(indptr, indices, data, row, x)
            pull = weight * (targets[row] - value) + root * noise[row]
            size, start, stop = weight * size + abs(pull), indptr[row], indptr[row + _ONE]
            if _is_run(indices, start, stop):
                first = np.uint64(indices[start])
                for step in range(stop - start):
                    total[first + step] += data[start + step] * pull
                    sizes[first + step] += abs(data[start + step]) * size
            else:
                for entry in range(start, stop):
                    total[indices[entry]] += data[entry] * pull
                    sizes[indices[entry]] += abs(data[entry]) * size
    return total, sizes


@kernel(fastmath=REASSOCIATE)
def misfits(terms: Terms, inputs: Inputs, rows: PackedRows, x: Array) -> Array:
    """`State.misfits`."""
    indptr, indices, data, edges = terms.indptr, terms.indices, terms.data, terms.edges
    targets, sums = inputs.targets, np.zeros(len(inputs.weights))
    for term in range(len(edges) - 1):
        for row in range(edges[term], edges[term + 1]):
            sums[term] += (_row_product(indptr, indices, data, row, x)[0] - targets[row]) ** 2
    for row in range(len(rows.kind)):
        if rows.kind[row] >= 0:
            sums[len(edges) - 1 + rows.kind[row]] += abs(slack(rows, row, x)[0])
    return sums


@kernel
def length_of(change: Array, curvatures: Array) -> float:
    """A change in x, over a spread that the Gaussian's own cannot be below."""
    length = spread = scaled = 0.0
    for i in range(len(change)):
        if curvatures[i] > 0:
            length, spread = length + change[i] ** 2, spread + 1 / curvatures[i]
            scaled += curvatures[i] * change[i] ** 2
    # Also in even units, so that one loosely held component cannot hide the others' error.
    return np.sqrt(max(length / spread, scaled / len(change))) if spread else 0.0


@kernel
def move(x: Array, change: Array, curvatures: Array) -> tuple[float, bool]:
    """Add the change; return its `length_of`, and whether it was only rounding."""
    scaled = reach = 0.0
    for i in range(len(x)):
        x[i] += change[i]
        scaled, reach = scaled + curvatures[i] * change[i] ** 2, reach + curvatures[i] * x[i] ** 2
    length = length_of(change, curvatures)
    return length, scaled <= 1e-18 * reach and length < 1e-4
