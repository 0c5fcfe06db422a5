"""How much error lies behind the movement of an iterative method."""

import numpy as np

from pymc_projected.checks import Array, Mask


class Momentum:
    """Each lane's momentum, and what it does to the slowest mode of the error.

    A small step is no proof of convergence, because a mode that loses only the share ``rate`` of
    itself in a plain iteration hardly moves. Running that one mode through the same recurrence as
    the iterates tells how much error can lie behind a given movement.
    """

    def __init__(self, width: int) -> None:
        self.count = np.zeros(width)
        self._remaining = np.ones(width)
        self._velocity = np.zeros(width)

    def restart(self, lanes: int | Mask | slice) -> None:
        """Bring some lanes to rest."""
        self.count[lanes] = self._velocity[lanes] = 0

    def next(self, rate: Array) -> Array:
        """The factors for one iteration: Nesterov's, up to critical damping of the slowest mode."""
        root = np.sqrt(rate)
        factor = np.minimum(
            np.maximum(self.count - 1, 0) / (self.count + 2), (1 - root) / (1 + root)
        )
        self.count += 1
        remaining = (1 - rate) * (self._remaining + factor * self._velocity)
        self._velocity, self._remaining = remaining - self._remaining, remaining
        return factor

    def close_window(self) -> Array:
        """The slowest mode's remaining error over its movement since the last call."""
        remaining = np.clip(self._remaining, 0.2, 1 - 1e-16)
        self._velocity /= np.maximum(self._remaining, 1e-3)
        self._velocity = np.maximum(self._velocity, -0.5)
        self._remaining = np.ones_like(remaining)
        return remaining / (1 - remaining)


class Audit:
    """Raises the error that `Momentum` models, by what further iterations have shown.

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
        """Note the true over the modelled error, for some lanes."""
        if len(ratios):
            self._worst = [*self._worst[-5:], float(ratios.max())]
            self.factor = max(1.4 * max(self._worst), 1.0)
        self._wait = 20 if len(self._worst) < 4 and len(ratios) else 120
