"""The proximal step of total variation within bounds, for all lanes.

It minimises ``Σ (x[i] - v[i])² / (2 scale[i]) + limit * Σ |x[i] - x[j]|`` over a list of edges.
Each edge is its two ends and the row of ``limits`` that it uses.
"""

import numpy as np

from pymc_projected.checks import Array, Indices
from pymc_projected.jit import kernel
from pymc_projected.operators.rank import find
from pymc_projected.solvers.first_order.simd import LANES, clip, fma, load, splat, store

RELAXATION = 1.5


@kernel
def relax_flows(
    edges: Indices,
    numbers: Array,
    limits: Array,
    scale: Array,
    bounds: Array,
    flows: Array,
    v: Array,
    sweeps: int,
) -> None:
    """Projected over-relaxation on the dual, from the last ``flows``; v becomes the unclipped x.

    v is an offset. An edge's ``numbers`` are its jump at an offset of 0, and its gain.
    """
    zero = splat(v, 0)
    for edge in range(len(edges)):
        i, j, flow = edges[edge, 0], edges[edge, 1], load(flows, edge)
        store(v, i, load(v, i) - splat(v, scale[i]) * flow)
        store(v, j, fma(splat(v, scale[j]), flow, load(v, j)))
    for _ in range(sweeps):
        for edge in range(len(edges)):
            i, j, limit = edges[edge, 0], edges[edge, 1], load(limits, edges[edge, 2])
            first, second, old = load(v, i), load(v, j), load(flows, edge)
            jump = clip(first, splat(v, bounds[i, 0]), splat(v, bounds[i, 1]))
            jump = jump - clip(second, splat(v, bounds[j, 0]), splat(v, bounds[j, 1]))
            jump = jump + splat(v, numbers[edge, 0])
            new = clip(fma(splat(v, numbers[edge, 1]), jump, old), zero - limit, limit)
            store(flows, edge, new)
            store(v, i, fma(splat(v, scale[i]), old - new, first))
            store(v, j, fma(splat(v, scale[j]), new - old, second))


@kernel
def flatten(
    edges: Indices,
    limits: Array,
    masses: Array,
    lower: Array,
    upper: Array,
    flows: Array,
    points: Array,
) -> None:
    """Give each row of ``points`` one value on each region that unsaturated edges connect."""
    size = len(lower)
    for lane in range(LANES):
        parent, sums, weights = np.arange(size), np.zeros(size), np.zeros(size)
        low, high, v = lower.copy(), upper.copy(), points[lane]
        for edge in range(len(edges)):
            if abs(flows[edge, lane]) < limits[edges[edge, 2], lane]:
                first, second = find(parent, edges[edge, 0]), find(parent, edges[edge, 1])
                parent[max(first, second)] = min(first, second)
        for i in range(size):
            root = parent[i] = parent[parent[i]]
            sums[root] += (v[i] - v[root]) * masses[i]
            weights[root] += masses[i]
            low[root], high[root] = max(low[root], low[i]), min(high[root], high[i])
        for i in range(size - 1, -1, -1):
            root = parent[i]
            value = min(max(v[root] + sums[root] / weights[root], low[root]), high[root])
            v[i] = min(max(value, lower[i]), upper[i])
