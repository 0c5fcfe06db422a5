"""How the SIMD solvers reach their tolerance in single precision.

Each lane stores its offset from a float64 centre. What it stores is then of the size of the noise,
whatever the units and the size of the signal, so float32 is usually enough.
"""

import logging
from abc import abstractmethod

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.solvers.first_order.lanes import LaneSolver
from pymc_projected.solvers.first_order.simd import LANES

_log = logging.getLogger("pymc.projected")

FLOAT32_RANGE = 1e16
"""Products of numbers within this factor of 1 stay far from the ends of float32's range."""
ROUNDING_SHARE = 1 / 3
"""Rounding may use this share of the tolerance, which leaves most of it to the iteration."""
# An offset of more than this many spreads wastes digits, so the centre moves to the iterate.
_LARGEST_OFFSET = 4
# A step is lost in rounding once it is about this share of eps times the offset.
_LOST_STEP = 1 / 8


def stall_share(dtype: type, rate: float) -> float:
    """Return the share of an offset at which rounding stalls a mode that decays at ``rate``."""
    return _LOST_STEP * float(np.finfo(dtype).eps) / rate


class CentredSolver(LaneSolver):
    """A solver whose lanes hold offsets from a centre, in float32 for as long as that suffices."""

    width = LANES
    _dtype: type = np.float32
    _centre: Array
    _points: Array
    """The iterates that `_read` last returned."""

    @abstractmethod
    def _recentre(self, centre: Array) -> None:
        """Measure the offsets from a new centre, without moving the iterates."""

    def _to_lanes(self, values: Array) -> Array:
        """Convert an array with a row for each lane to the kernels' layout and precision."""
        return np.ascontiguousarray(values.T, self._dtype)

    def _control_rounding(
        self, spread: float, head: int, rate: float, least_error: float = 0, is_stale: bool = False
    ) -> float:
        """Return the error that rounding may hide, and reduce it if it is too large.

        No precision of the lanes removes ``least_error``. A centre that ``is_stale`` always moves.
        """
        distance = float(np.linalg.norm(self._points[head] - self._centre))
        error = stall_share(self._dtype, rate) * (distance + spread) + least_error
        if is_stale or distance > _LARGEST_OFFSET * spread:
            self._recentre(self._points[head].copy())
        elif error > ROUNDING_SHARE * self.tol * spread and self._dtype is np.float32:
            _log.debug("float32 cannot reach the tolerance; changing to float64.")
            self._use_float64()
        return error

    def _use_float64(self) -> None:
        self._dtype = np.float64
        self.must_restart = True  # The noise in the lanes has been rounded to float32.
