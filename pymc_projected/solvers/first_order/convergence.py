"""Estimate the error of an iterative method from how far its iterates move."""

import numpy as np

from pymc_projected.checks import Array, Mask

# The model of the slowest mode can overshoot, which the many modes of a true error do not do
# together. So a window leaves at least this share of it, and its velocity is limited too.
_LEAST_REMAINING = 0.2
_FASTEST_DECAY = 0.5
# Rescaling the model by less than this would magnify an overshoot through 0.
_LEAST_RESCALING = 1e-3

# The correction is this margin times the worst ratio in so many recent audits.
_AUDIT_MARGIN = 1.4
_AUDITS_KEPT = 6
# An audit costs about one more solve, so only the first few are frequent. Periods are in draws.
_EARLY_AUDITS = 4
_EARLY_PERIOD = 20
_LATE_PERIOD = 120


class Momentum:
    """Tracks each lane's momentum, and its effect on the slowest mode of the error.

    A small step is no proof of convergence, because a mode that loses only the share ``rate`` of
    itself in a plain iteration hardly moves. Running that one mode through the same recurrence as
    the iterates tells how much error can lie behind a given movement.
    """

    def __init__(self, width: int) -> None:
        self.count = np.zeros(width)
        self._remaining = np.ones(width)
        self._velocity = np.zeros(width)

    def restart(self, lanes: int | Mask | slice) -> None:
        """Reset the momentum of some lanes to 0."""
        self.count[lanes] = self._velocity[lanes] = 0

    def next(self, rate: Array) -> Array:
        """Return the momentum factors of the next iteration.

        They follow Nesterov (1983), up to the value that damps the slowest mode critically.
        """
        root = np.sqrt(rate)
        factor = np.minimum(
            np.maximum(self.count - 1, 0) / (self.count + 2), (1 - root) / (1 + root)
        )
        self.count += 1
        remaining = (1 - rate) * (self._remaining + factor * self._velocity)
        self._velocity = remaining - self._remaining
        self._remaining = remaining
        return factor

    def close_window(self) -> Array:
        """Return the slowest mode's remaining error over its movement since the last call."""
        remaining = np.clip(self._remaining, _LEAST_REMAINING, 1 - 1e-16)
        self._velocity /= np.maximum(self._remaining, _LEAST_RESCALING)
        self._velocity = np.maximum(self._velocity, -_FASTEST_DECAY)
        self._remaining = np.ones_like(remaining)
        return remaining / (1 - remaining)


class Audit:
    """Corrects the error that `Momentum` models, by comparing it with longer solves.

    The model can be too low by a factor of two, because sweeps in random order have no exact rate.
    It is far too high where faces exclude the slowest modes, but it is never lowered: a rare draw
    frees such a mode, and a few audits do not see that.
    """

    def __init__(self) -> None:
        self.factor = 1.0
        self._worst: list[float] = []
        self._wait = 0

    def is_due(self) -> bool:
        """Count a draw, and return whether to check it."""
        self._wait -= 1
        return self._wait < 0

    def record(self, ratios: Array) -> None:
        """Record the ratio of the true error to the modelled one, for some lanes."""
        if len(ratios):
            self._worst = [*self._worst, float(ratios.max())][-_AUDITS_KEPT:]
            self.factor = max(_AUDIT_MARGIN * max(self._worst), 1.0)
        is_early = len(self._worst) < _EARLY_AUDITS and len(ratios) > 0
        self._wait = _EARLY_PERIOD if is_early else _LATE_PERIOD
