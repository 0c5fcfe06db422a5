"""The proximal step of total variation within bounds, for all lanes.

It minimises ``Σ (x[i] - v[i])² / (2 step[i]) + strength * Σ |x[i] - x[j]|`` over a list of edges.
Arrays have one column for each lane.
"""

import numpy as np

from pymc_projected.checks import Array, Indices
from pymc_projected.jit import kernel
from pymc_projected.operators.rank import find
from pymc_projected.solvers.lanes.simd import LANES, clip, fma, load, splat, store

_RELAXATION = 1.5


@kernel
def relax_flows(
    edges: Indices,
    strengths: Array,
    steps: Array,
    bounds: Array,
    flows: Array,
    v: Array,
    sweeps: int,
) -> None:
    """Projected over-relaxation on the dual, from the last ``flows``; v becomes the unclipped x.

    Each edge is its two ends and the row of ``strengths`` that it uses.
    """
    zero = splat(v, 0)
    for edge in range(len(edges)):
        i, j, flow = edges[edge, 0], edges[edge, 1], load(flows, edge)
        store(v, i, load(v, i) - load(steps, i) * flow)
        store(v, j, fma(load(steps, j), flow, load(v, j)))
    for _ in range(sweeps):
        for edge in range(len(edges)):
            i, j, limit = edges[edge, 0], edges[edge, 1], load(strengths, edges[edge, 2])
            first, second, old = load(v, i), load(v, j), load(flows, edge)
            jump = clip(first, splat(v, bounds[i, 0]), splat(v, bounds[i, 1])) - clip(
                second, splat(v, bounds[j, 0]), splat(v, bounds[j, 1])
            )
            gain = splat(v, _RELAXATION) / (load(steps, i) + load(steps, j))
            new = clip(fma(gain, jump, old), zero - limit, limit)
            store(flows, edge, new)
            store(v, i, fma(load(steps, i), old - new, first))
            store(v, j, fma(load(steps, j), new - old, second))


@kernel
def flatten(
    edges: Indices, strengths: Array, steps: Array, bounds: Array, flows: Array, v: Array
) -> Array:
    """One row for each lane, with one value on each region that unsaturated edges connect."""
    size = len(v)
    points = np.empty((LANES, size))
    for lane in range(LANES):
        parent, sums, masses = np.arange(size), np.zeros(size), np.zeros(size)
        low, high = bounds[:, 0].copy(), bounds[:, 1].copy()
        for edge in range(len(edges)):
            if abs(flows[edge, lane]) < strengths[edges[edge, 2], lane]:
                first, second = find(parent, edges[edge, 0]), find(parent, edges[edge, 1])
                parent[max(first, second)] = min(first, second)
        for i in range(size):
            root = parent[i] = parent[parent[i]]
            sums[root] += (v[i, lane] - v[root, lane]) / steps[i, lane]
            masses[root] += 1 / steps[i, lane]
            low[root], high[root] = max(low[root], low[i]), min(high[root], high[i])
        for i in range(size):
            root = parent[i]
            value = min(max(v[root, lane] + sums[root] / masses[root], low[root]), high[root])
            points[lane, i] = min(max(value, bounds[i, 0]), bounds[i, 1])
    return points
