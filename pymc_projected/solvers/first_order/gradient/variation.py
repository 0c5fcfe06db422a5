"""The proximal step of total variation within bounds, for all lanes.

It minimises ``Σ (x[i] - v[i])² / (2 scale[i]) + limit * Σ |x[i] - x[j]|`` over a list of edges.
Each edge is its two ends and the row of ``limits`` that it uses. The method works on the dual
problem (Chambolle, 2004), which has one variable for each edge, bounded by that edge's limit.
"""

import numpy as np

from pymc_projected.checks import Array, Indices
from pymc_projected.jit import kernel
from pymc_projected.operators.rank import find_root
from pymc_projected.solvers.first_order.simd import LANES, clip, fma, load, splat, store
from pymc_projected.solvers.first_order.sweeps import LOWER, UPPER

RELAXATION = 1.5
"""Over-relaxation speeds up the dual sweeps, which converge for any value below 2."""


@kernel
def relax_duals(
    edges: Indices,
    centre_jumps: Array,
    gains: Array,
    limits: Array,
    scale: Array,
    bounds: Array,
    duals: Array,
    v: Array,
    sweeps: int,
) -> None:
    """Improve the ``duals`` by projected over-relaxation, and turn v into the unclipped x.

    v is an offset from the centre, at which the edges have the ``centre_jumps``. ``gains`` holds
    the step length of each dual variable.
    """
    zero = splat(v, 0)
    for edge in range(len(edges)):
        i = edges[edge, 0]
        j = edges[edge, 1]
        dual = load(duals, edge)
        store(v, i, load(v, i) - splat(v, scale[i]) * dual)
        store(v, j, fma(splat(v, scale[j]), dual, load(v, j)))
    for _ in range(sweeps):
        for edge in range(len(edges)):
            i = edges[edge, 0]
            j = edges[edge, 1]
            limit = load(limits, edges[edge, 2])
            first = load(v, i)
            second = load(v, j)
            old = load(duals, edge)
            jump = clip(first, splat(v, bounds[i, LOWER]), splat(v, bounds[i, UPPER]))
            jump = jump - clip(second, splat(v, bounds[j, LOWER]), splat(v, bounds[j, UPPER]))
            jump = jump + splat(v, centre_jumps[edge])
            new = clip(fma(splat(v, gains[edge]), jump, old), zero - limit, limit)
            store(duals, edge, new)
            store(v, i, fma(splat(v, scale[i]), old - new, first))
            store(v, j, fma(splat(v, scale[j]), new - old, second))


@kernel
def average_regions(
    edges: Indices,
    limits: Array,
    scaling: Array,
    lower: Array,
    upper: Array,
    duals: Array,
    points: Array,
) -> None:
    """Average each row of ``points`` over each region that edges with free duals connect."""
    size = len(lower)
    for lane in range(LANES):
        parent = np.arange(size)
        sums = np.zeros(size)
        weights = np.zeros(size)
        low = lower.copy()
        high = upper.copy()
        v = points[lane]
        for edge in range(len(edges)):
            if abs(duals[edge, lane]) < limits[edges[edge, 2], lane]:
                first = find_root(parent, edges[edge, 0])
                second = find_root(parent, edges[edge, 1])
                parent[max(first, second)] = min(first, second)
        for i in range(size):
            root = parent[i] = parent[parent[i]]
            sums[root] += (v[i] - v[root]) * scaling[i]
            weights[root] += scaling[i]
            low[root] = max(low[root], low[i])
            high[root] = min(high[root], high[i])
        for i in range(size - 1, -1, -1):
            root = parent[i]
            value = min(max(v[root] + sums[root] / weights[root], low[root]), high[root])
            v[i] = min(max(value, lower[i]), upper[i])
