"""The part of a gradient step that applies the bounds and the penalties."""

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.constraints.region import Region
from pymc_projected.solvers.exact import sequence
from pymc_projected.solvers.lanes import variation
from pymc_projected.solvers.lanes.simd import LANES

_SWEEPS = 6


class Proximal:
    """For arrays with one column for each lane. ``strengths`` has one row for each penalty."""

    def __init__(self, region: Region) -> None:
        self.bounds = np.column_stack([region.lower, region.upper])
        self._sparse, edges = [], [np.zeros((0, 3), np.int64)]
        for number, D in enumerate(region.penalties):
            if D.nnz == 2 * D.shape[0]:
                edges.append(
                    np.column_stack([D.indices.reshape(-1, 2), np.full(D.shape[0], number)])
                )
            else:
                self._sparse.append((number, slice(D.indices.min(), D.indices.max() + 1)))
        pairs = np.concatenate(edges)
        # Clipping after the unbounded step is exact only if the bounds are the same everywhere.
        self._is_sequence = sequence.edge_limits(region) is not None
        # Alternate edges share no pixel, so the processor can overlap their updates.
        self._edges = np.concatenate([pairs[::2], pairs[1::2]]).astype(np.uint32)
        self._iterative = len(pairs) > 0 and not self._is_sequence
        self._flows = np.zeros((len(pairs) * self._iterative, LANES))

    def shrink(self, v: Array, steps: Array, strengths: Array) -> None:
        """Apply the penalties to ``v`` in place. Clipping it then completes the step."""
        for number, part in self._sparse:
            threshold = steps[part] * strengths[number]
            v[part] -= np.clip(v[part], -threshold, threshold)
        if self._is_sequence:
            lanes, lane_steps = v.T.copy(), steps.T.copy()
            for lane, strength in enumerate(strengths[0]):
                sequence.proximal(lanes[lane], lane_steps[lane], -strength, strength)
            v[:] = lanes.T
        elif self._iterative:
            variation.relax_flows(
                self._edges, strengths, steps, self.bounds, self._flows, v, _SWEEPS
            )

    def on_face(self, v: Array, steps: Array, strengths: Array) -> Array:
        """The result of the last `shrink`, clipped and exactly on its face, one lane to a row."""
        if self._iterative:
            return variation.flatten(self._edges, strengths, steps, self.bounds, self._flows, v)
        return np.clip(v.T, self.bounds[:, 0], self.bounds[:, 1], order="C")
