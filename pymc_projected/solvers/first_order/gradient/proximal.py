"""The part of a gradient step that applies the set and the penalties."""

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.constraints.region import Region
from pymc_projected.solvers.active_set import sequence
from pymc_projected.solvers.first_order.gradient import simplices, variation
from pymc_projected.solvers.first_order.simd import aligned_zeros
from pymc_projected.solvers.first_order.sweeps import unpack

_SWEEPS = 6
# Strong momentum can feed on the error of so few sweeps for ever. So a slow draw gets as many again
# for each so many iterations that it has taken, up to a limit on the cost of one step.
_PATIENCE = 1000
_MOST_SWEEPS = 48


class Proximal:
    """For offsets from a centre, with one column for each lane.

    Component i has ``scale[i]`` times its lane's step length. ``limits`` has one row for each
    penalty: its strength times that length.
    """

    def __init__(self, region: Region, dtype: type) -> None:
        self._region, self._dtype, self._order = region, dtype, np.arange(region.size)
        self._sparse, edges = [], [np.zeros((0, 3), np.int64)]
        for number, D in enumerate(region.penalties):
            if D.nnz == 2 * D.shape[0]:
                ends = D.indices.reshape(-1, 2)
                edges.append(np.column_stack([ends, np.full(len(ends), number)]))
            else:
                self._sparse.append((number, slice(D.indices.min(), D.indices.max() + 1)))
        pairs = np.concatenate(edges)
        # Clipping after the unbounded step is exact only if the bounds are the same everywhere.
        self._is_sequence = sequence.edge_limits(region) is not None
        # Alternate edges share no pixel, so the processor can overlap their updates.
        self._edges = np.concatenate([pairs[::2], pairs[1::2]]).astype(np.uint32)
        self.is_inexact = len(pairs) > 0 and not self._is_sequence
        self._sweeps = _SWEEPS
        self._flows = aligned_zeros(len(pairs) * self.is_inexact, dtype)

    def place(self, centre: Array, scale: Array) -> None:
        """Take a new centre, which must be feasible, or new scales."""
        region, (first, second) = self._region, self._edges.T[:2]
        self._centre = centre
        self.scale: Array = scale.astype(self._dtype)
        marks = region.lower - centre, region.upper - centre, -centre, 0 * centre
        with np.errstate(over="ignore"):
            self.bounds: Array = np.column_stack(marks).astype(self._dtype)
        for _, part in self._sparse:
            self.bounds[part, 3] = 1
        gains = variation.RELAXATION / (scale[first] + scale[second])
        self._numbers: Array = np.column_stack([centre[first] - centre[second], gains])
        self._numbers = self._numbers.astype(self._dtype)

    def adapt(self, iterations: int, is_limiting: bool) -> None:
        """Choose the number of sweeps for a draw that has taken so many iterations."""
        rounds = 1 + iterations // _PATIENCE if is_limiting else 1
        self._sweeps = min(_SWEEPS * rounds, _MOST_SWEEPS)

    def shrink(self, v: Array, limits: Array) -> None:
        """Apply the penalties and the sums to ``v`` in place. Clipping then completes the step."""
        for number, part in self._sparse:
            reach = self.scale[part, None] * limits[number]
            v[part] = np.clip(self.bounds[part, 2:3], v[part] - reach, v[part] + reach)
        if self._is_sequence:
            self._lines, scale = self._unclipped(v), self.scale.astype(float)
            for line, limit in zip(self._lines, limits[0].tolist(), strict=True):
                sequence.proximal(line, scale, -limit, limit)
            v[:] = (self._lines - self._centre).T
        elif self.is_inexact:
            arrays = self._numbers, limits, self.scale, self.bounds, self._flows
            variation.relax_flows(self._edges, *arrays, v, self._sweeps)
        elif len(self._region.h):
            G = self._region.G
            simplices.lower_to_totals(G.indptr, G.indices, self.scale, self.bounds, v)

    def on_face(self, v: Array, limits: Array) -> Array:
        """The points of the last `shrink`, clipped and exactly on their faces, one to a row."""
        region = self._region
        if self._is_sequence:
            return np.clip(self._lines, region.lower, region.upper)
        if self.is_inexact:
            points, masses = self._unclipped(v), 1 / self.scale.astype(float)
            bounds = region.lower, region.upper
            variation.flatten(self._edges, limits, masses, *bounds, self._flows, points)
            return points
        ones = np.ones(region.size)
        points = unpack(v, self.bounds, self._order, self._centre, ones, region.lower, region.upper)
        if len(region.h):
            simplices.rescale(region.G.indptr, region.G.indices, region.h, points)
        return points

    def _unclipped(self, v: Array) -> Array:
        bounds, far = self.bounds.copy(), np.full(len(v), np.inf)
        bounds[:, :2] = -np.inf, np.inf
        return unpack(v, bounds, self._order, self._centre, np.ones(len(v)), -far, far)
