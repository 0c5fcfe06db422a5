"""Solvers that make one draw at a time, with the searches for a loss's minimum and for a pull."""

from abc import abstractmethod

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.gibbs.minimise.balancing import fill_tilts, imbalance
from pymc_projected.gibbs.minimise.newton import Loss
from pymc_projected.solvers.base import EXACT, Inputs, Problem, Schedule, Solution, Solver, State

_MOST_SOLVES = 60
_MOST_MODELS = 60
_LIMITS = 1e-6, 1e18
_NO_TILT = np.zeros(0)


class SequentialSolver(Solver):
    """A subclass solves for given inputs."""

    @abstractmethod
    def solve(self, inputs: Inputs, previous: State) -> Solution:
        """As `draw`."""

    def weighted(self, roots: Array) -> "SequentialSolver":
        """A solver for `Problem.weighted`."""
        return type(self)(self.problem.weighted(roots), self.tol, self.max_iter)

    def draw(self, schedule: Schedule, index: int, previous: State) -> Solution:
        loss = schedule.loss(index, previous) if self.problem.curved else None
        weights = schedule.weights(index, previous) if loss is None else loss.drawn.weights
        inputs = Inputs(weights, schedule.targets, schedule.noise(index), _NO_TILT)
        self.problem.check_sizes(previous.x, weights, inputs.targets, inputs.noise)
        emptiness, strongest = None, 0.0
        if schedule.balance is not None:
            emptiness = schedule.balance.emptiness(previous.x, weights, self.problem.diagonals)
            strongest = schedule.balance.strongest
        if loss is not None:
            return self._newton(loss, inputs, emptiness, strongest, previous)
        if emptiness is None:
            return self.solve(inputs, previous)
        return self._balance(self.problem, emptiness, strongest, inputs, previous)

    def _newton(
        self, loss: Loss, inputs: Inputs, emptiness: Array | None, strongest: float, state: State
    ) -> Solution:
        """Solve one quadratic model after another, until the next would change too little."""
        problem, count, iterations = self.problem, len(self.problem.typical), 0
        weights = np.repeat(inputs.weights[: problem.curved], problem.heights[: problem.curved])
        targets, noise = inputs.targets.copy(), np.append(np.zeros(count), inputs.noise[count:])
        assert state.residuals is not None
        model = loss.model(state.residuals, None, _LIMITS)
        for _ in range(_MOST_MODELS):
            solver = self.weighted(roots := np.sqrt(model.curvatures))
            targets[:count] = roots * (inputs.targets[:count] + model.targets)
            plain = inputs._replace(targets=targets, noise=noise)
            if emptiness is None:
                found = solver.solve(plain, state)
            else:
                found = solver._balance(problem, emptiness, strongest, plain, state)
            images = [matrix @ found.state.x for matrix in problem.matrices[: problem.curved]]
            residuals = np.concatenate(images) - inputs.targets[:count]
            state = found.state._replace(residuals=residuals, drawn=loss.drawn)
            last, model = model, loss.model(residuals, model, _LIMITS)
            distance, iterations = (
                model.distance(last, residuals, weights),
                iterations + found.iterations,
            )
            if not distance > (self.tol or EXACT) / 2 or not found.error < np.inf:
                break
        error = found.error + distance
        return found._replace(
            state=state, iterations=iterations, error=error if error < np.inf else np.inf
        )

    def _balance(
        self, problem: Problem, emptiness: Array, strongest: float, inputs: Inputs, previous: State
    ) -> Solution:
        """Search one side at a time. The imbalance is piecewise linear, so secants are quick.

        The pull is in the units of ``problem``, of which this solver's may be one model.
        """
        region, emptiness = problem.region, emptiness[:, None]
        roots, tilts = (
            np.sqrt(problem.curvatures(inputs.weights))[:, None],
            np.empty_like(emptiness),
        )
        bounds = np.column_stack([region.lower, region.upper])
        stiffness = stiffness_of(problem, inputs.weights, emptiness[:, 0], roots[:, 0])
        strengths = np.array([[(emptiness > 0).any()], [(emptiness < 0).any()]], float)
        strengths *= min(1, strongest)
        enough, search, side, iterations = (self.tol or EXACT) / 4, _Search(strongest), 0, 0
        for _ in range(_MOST_SOLVES):
            fill_tilts(emptiness, roots, strengths, tilts)
            found = self.solve(tilted := inputs._replace(tilt=tilts[:, 0]), previous)
            previous, iterations, pull = found.state, iterations + found.iterations, strengths.max()
            forces = -self.problem.descent(tilted, previous.x)[:, None]
            now = imbalance(emptiness, roots, strengths, previous.x[:, None], bounds, forces)
            slopes = now.slope(stiffness)
            errors = [
                now._replace(value=now.value * only).error(strengths, slopes, stiffness, strongest)[
                    0
                ]
                for only in np.eye(2)[:, :, None]
            ]
            # With nothing at a bound the pull must be exactly 0, however little it moves x.
            idle = (now.value == -strengths * now.weight) & (strengths > 0)
            if not found.error < np.inf or (max(errors) <= enough and not idle.any()):
                break
            if errors[side] <= enough and not idle[side]:
                side, search = 1 - side, _Search(strongest)
            guess = search.next(strengths[side, 0], now.value[side, 0], slopes[side, 0])
            strengths[side] = 0 if idle[side] and not search.has_floor else guess
        return found._replace(iterations=iterations, error=found.error + sum(errors), pull=pull)


def stiffness_of(problem: Problem, weights: Array, emptiness: Array, roots: Array) -> float:
    """The curvature along the empty regions as a whole, over that of their components alone."""
    rows = problem.row_weights(weights)
    together = rows @ problem.apply(emptiness / roots) ** 2
    return float(max(together / (emptiness @ emptiness + 1e-300), 0.1))


class _Search:
    """Secants for the root of a falling function on ``[0, strongest]``, kept within a bracket."""

    def __init__(self, strongest: float) -> None:
        self._strongest = strongest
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
        guess = min(max(strength + value / slope, 0.0), self._strongest)
        if self._low < guess < self._high:
            return guess
        return (max(self._low, 0) + min(self._high, self._strongest)) / 2
