"""The balancing pull of each draw in flight, which converges along with its lane."""

import numpy as np

from pymc_projected.checks import Array, Indices
from pymc_projected.gibbs.minimise.balancing import Balance, fill_tilts, imbalance
from pymc_projected.gibbs.minimise.direct import stiffness_of
from pymc_projected.solvers.base import Problem


class Pulls:
    """A lane takes its emptiness from the last draw that it made, and not from its predecessor.

    That keeps the lanes independent, and leaves the law of each draw as it is. ``tilts`` is in the
    method's own coordinates: component i is in row ``slots[i]``, in units of ``scale[i]``.
    """

    def __init__(
        self, balance: Balance, problem: Problem, tilts: Array, slots: Indices, scale: Array
    ) -> None:
        self.balance, self._problem, self._slots, self._scale = balance, problem, slots, scale
        self.tilts, width = tilts, tilts.shape[1]
        self._emptiness, self._roots = np.zeros_like(tilts), np.ones_like(tilts)
        self.strengths, self._gains, self._ceilings = np.ones((3, 2, width))
        self._values, self.errors = np.zeros((2, width)), np.full(width, np.inf)
        self._sources: dict[int, Array] = {}
        self._stiffness, self._loads = 1.0, 0

    def load(self, lane: int, weights: Array, source: Array | None = None) -> None:
        """Begin a new draw after the draw ``source``, or take new weights for the same draw."""
        if source is not None:
            self._sources[lane] = source
            self.strengths[:, lane] = np.median(self.strengths, axis=1)
        self.strengths[:, lane] = self.strengths[:, lane].clip(0, self.balance.strongest)
        emptiness = self.balance.emptiness(self._sources[lane], weights, self._problem.diagonals)
        roots = np.sqrt(self._problem.curvatures(weights))
        if self._loads % 64 == 0:
            self._stiffness = stiffness_of(self._problem, weights, emptiness, roots)
        self._loads += 1
        self._emptiness[self._slots, lane] = emptiness
        self._roots[self._slots, lane] = roots * self._scale
        self._gains[:, lane], self._ceilings[:, lane] = 1.5, 12
        self._values[:, lane], self.errors[lane] = 0, np.inf

    def apply(self) -> None:
        """Bring `tilts` up to date, and note in ``applied`` the strengths that they are for."""
        self.applied = self.strengths.copy()
        fill_tilts(self._emptiness, self._roots, self.applied, self.tilts)

    def adjust(self, x: Array, bounds: Array, forces: Array, rates: Array) -> None:
        """Judge the iterates, and take a damped Newton step on each strength."""
        now = imbalance(self._emptiness, self._roots, self.applied, x, bounds, forces)
        slope = now.slope(self._stiffness)
        self.errors = now.error(self.applied, slope, self._stiffness, self.balance.strongest)
        # A lane follows its pull only at this pace. Longer steps would resonate with its momentum.
        pace, agreement = np.sqrt(rates), now.value * self._values
        # Each overshoot lowers the ceiling for good, so that no oscillation can last.
        self._ceilings = np.maximum(self._ceilings * np.where(agreement < 0, 0.8, 1), 0.3)
        self._gains *= np.where(agreement < 0, 0.7, np.where(agreement > 0, 1 + 0.3 * pace, 1))
        self._gains, self._values = np.clip(self._gains, 0.2, self._ceilings), now.value
        step = np.clip(np.minimum(pace * self._gains, 1.5) * now.value / slope, -1, 1)
        idle = now.value == -self.applied * now.weight
        self.strengths = np.where(idle, 0, np.clip(self.applied + step, 0, self.balance.strongest))
        self.errors[(idle & (self.applied > 0)).any(axis=0)] = np.inf
