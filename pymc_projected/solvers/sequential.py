"""Solvers that make one draw at a time, and the search for a balanced draw's pull."""

from abc import abstractmethod

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.solvers.balance import STRONGEST, Balance, fill_tilts, imbalance
from pymc_projected.solvers.base import EXACT, Inputs, Problem, Schedule, Solution, Solver, State

_MOST_SOLVES = 60
_NO_TILT = np.zeros(0)


class SequentialSolver(Solver):
    """A subclass solves for given inputs."""

    @abstractmethod
    def solve(self, inputs: Inputs, previous: State) -> Solution:
        """As `draw`."""

    def draw(self, schedule: Schedule, index: int, previous: State) -> Solution:
        weights = schedule.weights(index, previous)
        inputs = Inputs(weights, schedule.targets, schedule.noise(index), _NO_TILT)
        self.problem.check_sizes(previous.x, weights, inputs.targets, inputs.noise)
        if schedule.balance is None:
            return self.solve(inputs, previous)
        return self._balance(schedule.balance, inputs, previous)

    def _balance(self, balance: Balance, inputs: Inputs, previous: State) -> Solution:
        """Search one side at a time. The imbalance is piecewise linear, so secants are quick."""
        problem, region = self.problem, self.problem.region
        emptiness = balance.emptiness(previous.x, inputs.weights, problem.diagonals)[:, None]
        roots, tilts = (
            np.sqrt(problem.curvatures(inputs.weights))[:, None],
            np.empty_like(emptiness),
        )
        bounds = np.column_stack([region.lower, region.upper])
        stiffness = stiffness_of(problem, inputs.weights, emptiness[:, 0], roots[:, 0])
        strengths = np.array([[(emptiness > 0).any()], [(emptiness < 0).any()]], float)
        enough, search, side, iterations = (self.tol or EXACT) / 4, _Search(), 0, 0
        for _ in range(_MOST_SOLVES):
            fill_tilts(emptiness, roots, strengths, tilts)
            found = self.solve(tilted := inputs._replace(tilt=tilts[:, 0]), previous)
            previous, iterations, pull = found.state, iterations + found.iterations, strengths.max()
            forces = -problem.descent(tilted, previous.x)[:, None]
            now = imbalance(emptiness, roots, strengths, previous.x[:, None], bounds, forces)
            slopes = now.slope(stiffness)
            errors = [
                now._replace(value=now.value * only).error(strengths, slopes, stiffness)[0]
                for only in np.eye(2)[:, :, None]
            ]
            # With nothing at a bound the pull must be exactly 0, however little it moves x.
            idle = (now.value == -strengths * now.weight) & (strengths > 0)
            if not found.error < np.inf or (max(errors) <= enough and not idle.any()):
                break
            if errors[side] <= enough and not idle[side]:
                side, search = 1 - side, _Search()
            guess = search.next(strengths[side, 0], now.value[side, 0], slopes[side, 0])
            strengths[side] = 0 if idle[side] and not search.has_floor else guess
        return found._replace(iterations=iterations, error=found.error + sum(errors), pull=pull)


def stiffness_of(problem: Problem, weights: Array, emptiness: Array, roots: Array) -> float:
    """The curvature along the empty regions as a whole, over that of their components alone."""
    rows = np.repeat(weights[: len(problem.matrices)], problem.heights)
    together = rows @ problem.apply(emptiness / roots) ** 2
    return float(max(together / (emptiness @ emptiness + 1e-300), 0.1))


class _Search:
    """Secants for the root of a falling function on ``[0, STRONGEST]``, kept within a bracket."""

    def __init__(self) -> None:
        self._low, self._high = -np.inf, np.inf
        self._last: tuple[float, float] | None = None

    @property
    def has_floor(self) -> bool:
        return self._low >= 0

    def next(self, strength: float, value: float, slope: float) -> float:
        self._low, self._high = (strength, self._high) if value > 0 else (self._low, strength)
        if self._last is not None and strength != self._last[0]:
            slope = max((self._last[1] - value) / (strength - self._last[0]), 1e-3 * slope)
        self._last = strength, value
        guess = min(max(strength + value / slope, 0.0), STRONGEST)
        if self._low < guess < self._high:
            return guess
        return (max(self._low, 0) + min(self._high, STRONGEST)) / 2
