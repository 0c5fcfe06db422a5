"""The proximal step, which applies the set and the penalties after a gradient step."""

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.constraints.region import Region
from pymc_projected.solvers.active_set import sequence
from pymc_projected.solvers.first_order.gradient import simplices, variation
from pymc_projected.solvers.first_order.simd import aligned_zeros
from pymc_projected.solvers.first_order.sweeps import KINK, L1_WEIGHT, LOWER, UPPER, unpack

# The dual variables of total variation start from their last values, so few sweeps usually suffice.
_SWEEPS = 6
# Strong momentum can sustain the error of so few sweeps for ever. So a slow solve gets `_SWEEPS`
# more after every `_PATIENCE` iterations, up to a limit on the cost of one step.
_PATIENCE = 1000
_MOST_SWEEPS = 48


class Proximal:
    """The proximal operator, for offsets from a centre with one column for each lane.

    Component i has ``scale[i]`` times its lane's step length. ``limits`` has one row for each
    penalty: its strength times that length.
    """

    def __init__(self, region: Region, dtype: type) -> None:
        self._region = region
        self._dtype = dtype
        self._slots = np.arange(region.size)
        self._l1_parts = []
        edges = [np.zeros((0, 3), np.int64)]
        for number, D in enumerate(region.penalties):
            if D.nnz == 2 * D.shape[0]:
                ends = D.indices.reshape(-1, 2)
                edges.append(np.column_stack([ends, np.full(len(ends), number)]))
            else:
                self._l1_parts.append((number, slice(D.indices.min(), D.indices.max() + 1)))
        pairs = np.concatenate(edges)
        # Clipping after the unbounded step is exact only if the bounds are the same everywhere.
        self._is_sequence = sequence.edge_limits(region) is not None
        # Alternate edges share no pixel, so the processor can overlap their updates.
        self._edges = np.concatenate([pairs[::2], pairs[1::2]]).astype(np.uint32)
        self.is_inexact = len(pairs) > 0 and not self._is_sequence
        self._sweeps = _SWEEPS
        self._duals = aligned_zeros(len(pairs) * self.is_inexact, dtype)

    def place(self, centre: Array, scale: Array) -> None:
        """Take a new centre, which must be feasible, or new scales."""
        region = self._region
        first, second = self._edges.T[:2]
        self._centre = centre
        self.scale: Array = scale.astype(self._dtype)
        columns = region.lower - centre, region.upper - centre, -centre, 0 * centre
        with np.errstate(over="ignore"):
            self.bounds: Array = np.column_stack(columns).astype(self._dtype)
        for _, part in self._l1_parts:
            self.bounds[part, L1_WEIGHT] = 1
        gains = variation.RELAXATION / (scale[first] + scale[second])
        self._gains: Array = gains.astype(self._dtype)
        self._centre_jumps: Array = (centre[first] - centre[second]).astype(self._dtype)

    def adapt(self, iterations: int, is_limiting: bool) -> None:
        """Choose the number of sweeps for a draw that has taken so many iterations."""
        rounds = 1 + iterations // _PATIENCE if is_limiting else 1
        self._sweeps = min(_SWEEPS * rounds, _MOST_SWEEPS)

    def apply(self, v: Array, limits: Array) -> None:
        """Apply the penalties and the sums to ``v`` in place. Clipping then completes the step."""
        for number, part in self._l1_parts:
            threshold = self.scale[part, None] * limits[number]
            v[part] = np.clip(
                self.bounds[part, KINK, None], v[part] - threshold, v[part] + threshold
            )
        if self._is_sequence:
            self._lines = self._unclipped(v)
            scale = self.scale.astype(float)
            for line, limit in zip(self._lines, limits[0].tolist(), strict=True):
                sequence.proximal(line, scale, -limit, limit)
            v[:] = (self._lines - self._centre).T
        elif self.is_inexact:
            edges = self._edges, self._centre_jumps, self._gains
            variation.relax_duals(
                *edges, limits, self.scale, self.bounds, self._duals, v, self._sweeps
            )
        elif len(self._region.h):
            G = self._region.G
            simplices.lower_to_totals(G.indptr, G.indices, self.scale, self.bounds, v)

    def on_face(self, v: Array, limits: Array) -> Array:
        """Return the points of the last `apply`, exactly on their faces, with a row for each."""
        region = self._region
        if self._is_sequence:
            return np.clip(self._lines, region.lower, region.upper)
        if self.is_inexact:
            points = self._unclipped(v)
            scaling = 1 / self.scale.astype(float)
            bounds = region.lower, region.upper
            variation.average_regions(self._edges, limits, scaling, *bounds, self._duals, points)
            return points
        ones = np.ones(region.size)
        points = unpack(v, self.bounds, self._slots, self._centre, ones, region.lower, region.upper)
        if len(region.h):
            simplices.rescale(region.G.indptr, region.G.indices, region.h, points)
        return points

    def _unclipped(self, v: Array) -> Array:
        bounds = self.bounds.copy()
        infinity = np.full(len(v), np.inf)
        bounds[:, [LOWER, UPPER]] = -np.inf, np.inf
        return unpack(v, bounds, self._slots, self._centre, np.ones(len(v)), -infinity, infinity)
