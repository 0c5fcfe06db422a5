"""Keep several consecutive draws in flight in one iterative method.

Draw k lives in lane ``k % width``. The method runs a window of iterations on all lanes, and then
each lane takes new weights from its predecessor's current iterate. The oldest lane is emitted
once it has converged, and refilled with the next draw. A draw's reported weights always come from
the predecessor that was emitted, so the result is the sequential chain, to within the tolerance.
"""

from abc import abstractmethod

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.gibbs.minimise.balancing import Balance
from pymc_projected.gibbs.minimise.newton import Loss, Quadratic
from pymc_projected.gibbs.minimise.pulls import Pulls
from pymc_projected.jit import is_disabled
from pymc_projected.solvers.base import Problem, Schedule, Solution, Solver, State
from pymc_projected.solvers.first_order.convergence import Audit, Momentum
from pymc_projected.solvers.first_order.spectrum import Spectrum

DEFAULT_MAX_ITER = 20_000
_LONGEST_WINDOW = 200
_UNEVEN = 3
# Where a model's curvature is capped, each renewal is one step of the method of multipliers, and a
# draw may need hundreds. Renewing more often than this gains little, and costs more than it saves.
_RENEWAL_PERIOD = 10
_NO_MODEL = Quadratic(np.zeros(0), np.zeros(0))


class PipelinedSolver(Solver):
    """The scheduling and the error estimate; a subclass supplies the iteration."""

    rough = False
    """Whether to guess the spectrum cheaply, for draws whose error nobody relies on."""
    limits: tuple[float, float]
    """For `Loss.model`."""
    models: list[Quadratic]
    """Each lane's model of the curved terms. The method takes them up at its next iteration."""
    width: int
    spectrum: Spectrum
    weights: Array
    """One row for each lane."""
    ages: Array
    _errors: Array
    _must_refill: bool
    _x: Array
    pulls: Pulls | None
    """The method applies and adjusts them as it iterates."""

    def __init__(self, problem: Problem, tol: float, max_iter: int | None) -> None:
        super().__init__(problem, tol, max_iter)
        self._schedule: Schedule | None = None
        self._since_estimate, self._stiffness = 0, 1.0
        self.forget()

    @staticmethod
    def objection(problem: Problem) -> str | None:
        return "its vector kernels need NUMBA_DISABLE_JIT to be unset" if is_disabled() else None

    @abstractmethod
    def _estimate(self, weights: Array, curvatures: Array) -> Spectrum:
        """Measure the Hessian as the method's preconditioner sees it."""

    @abstractmethod
    def _start(self, x: Array, targets: Array) -> None:
        """Put ``x`` in every lane, with no noise."""

    @abstractmethod
    def _make_pulls(self, balance: Balance) -> Pulls:
        """Pulls in the method's own coordinates."""

    @abstractmethod
    def _retarget(self, targets: Array) -> None:
        """Change the targets under the lanes in flight."""

    @abstractmethod
    def _load(self, lane: int, noise: Array) -> None:
        """Give a lane the noise of a new draw."""

    @abstractmethod
    def _rates(self) -> Array:
        """The least share of any mode of each lane's error that one plain iteration removes."""

    @abstractmethod
    def _iterate(self, count: int) -> None:
        """Run iterations on all lanes, at `weights` and with `momentum`."""

    @abstractmethod
    def _read(self) -> tuple[Array, Array, Array]:
        """New arrays of the feasible iterates, their misfits and the curved terms' residuals.

        Each has one lane to a row.
        """

    def _residuals(self) -> Array:
        """Return the last part of `_read`, which a method may have a quicker way to find."""
        return self._read()[2]

    def _review(self, spread: float, head: int) -> Array | float:
        """Adapt the method to its progress, and return the error that rounding may hide."""
        return 0.0

    def _calm(self) -> None:
        """Take more cautious steps, because the iterates diverge or are slower than predicted."""

    def forget(self) -> None:
        self._next: int | None = None
        self._audit, self._last_age = Audit(), DEFAULT_MAX_ITER

    def draw(self, schedule: Schedule, index: int, previous: State) -> Solution:
        if schedule is not self._schedule:
            weights, targets = self._plan(schedule, index, previous)[0], schedule.targets
            self.problem.check_sizes(previous.x, weights, targets, targets)
        if index != self._next:
            self._fill(schedule, index, previous)
        elif schedule is not self._schedule:
            self._retarget(schedule.targets)
            self._reweigh(schedule, index, previous, fresh=True)
            self._errors[:], self.ages[:] = np.inf, 0
            if self.pulls and schedule.balance:
                self.pulls.balance = schedule.balance
                for lane, weights in enumerate(self.weights):
                    self.pulls.load(lane, weights)
        self._schedule, self._next = schedule, index + 1
        lane, limit = index % self.width, self.max_iter or DEFAULT_MAX_ITER
        self._run(schedule, index, previous, limit, self.tol)
        if self._audit.is_due() and self._errors[lane] <= self.tol and not self.rough:
            self._run_audit(schedule, index, previous, limit)
        # Momentum can bring a lane to rest by chance, so a sudden drop is not taken at its word.
        error = max(self._errors[lane], min(self._earlier[lane], self.tol) / 3)
        pull = self.pulls.applied[:, lane].max() if self.pulls else 0.0
        solution = Solution(
            self._states[lane], self.weights[lane].copy(), int(self.ages[lane]), error, pull
        )
        self._weigh(schedule, index + self.width, self._states[lane - 1], fresh=True)
        self._refill(schedule, index + self.width)
        self.momentum.restart(lane)
        self._last_age = solution.iterations
        self._errors[lane], self._moves[lane], self.ages[lane] = np.inf, np.inf, 0
        return solution

    def _run(self, schedule: Schedule, index: int, previous: State, limit: int, tol: float) -> None:
        lane = index % self.width
        while self.ages[lane] < limit and not (tol and self._errors[lane] <= tol):
            self._advance(schedule, index, previous, limit - self.ages[lane], tol)
            if self._must_refill:
                ages = self.ages
                self._fill(schedule, index, previous)
                self.ages = ages

    def _run_audit(self, schedule: Schedule, index: int, previous: State, limit: int) -> None:
        """Solve on, well past the tolerance, to see how far off the converged lanes really were."""
        lane, x, claimed, errors = index % self.width, self._x, self._modelled, self._errors.copy()
        self._run(schedule, index, previous, min(limit, 2 * self.ages[lane] + 2), errors[lane] / 8)
        judged = (errors < 4 * self.tol) & (claimed > errors * self._spread / 4)
        judged &= (self._modelled < claimed / 3) & (errors > 1e-3 * self.tol)
        self._audit.record(self._lengths_of(self._x - x)[judged] / claimed[judged])
        self._run(schedule, index, previous, limit, self.tol)

    def _fill(self, schedule: Schedule, index: int, previous: State) -> None:
        self.momentum = Momentum(self.width)
        self.ages = np.zeros(self.width, int)
        self._errors, self._earlier, self._moves, self._first_moves = np.full(
            (4, self.width), np.inf
        )
        self._states, self.models = [previous] * self.width, [_NO_MODEL] * self.width
        self._newton_losses: dict[int, Loss] = {}
        self._x = np.tile(previous.x, (self.width, 1))
        self._spread, self._must_refill, self._modelled = 0.0, False, np.full(self.width, np.inf)
        self._reweigh(schedule, index, previous, fresh=True)
        self._update_spectrum(index % self.width)
        self._start(previous.x, schedule.targets)
        self.pulls = None if schedule.balance is None else self._make_pulls(schedule.balance)
        for ahead in range(index, index + self.width):
            self._refill(schedule, ahead)

    def _refill(self, schedule: Schedule, index: int) -> None:
        lane, noise = index % self.width, schedule.noise(index)
        self.problem.check_sizes(self._x[lane], self.weights[lane], schedule.targets, noise)
        self._load(lane, noise)
        if self.pulls:
            self.pulls.load(lane, self.weights[lane], self._states[lane].x)

    def _plan(self, schedule: Schedule, index: int, previous: State) -> tuple[Array, Loss | None]:
        if not self.problem.curved:
            return schedule.weights(index, previous), None
        loss = schedule.loss(index, previous)
        return loss.drawn.weights, loss

    def _weigh(self, schedule: Schedule, index: int, previous: State, fresh: bool) -> float:
        """Give a lane its weights and its next model. Return how far that will move it."""
        lane, problem = index % self.width, self.problem
        self.weights[lane], loss = self._plan(schedule, index, previous)
        if loss is None:
            return 0.0
        state = self._states[lane] = self._states[lane]._replace(drawn=loss.drawn)
        assert state.residuals is not None
        if fresh and lane in self._newton_losses:
            self._newton_losses[lane] = loss
        last = None if fresh else self.models[lane]
        model = self.models[lane] = loss.model(state.residuals, last, self.limits)
        if last is None:
            return np.inf
        if np.array_equal(model.targets, last.targets):
            self._newton_losses.pop(lane, None)
        else:
            self._newton_losses[lane] = loss
        weights = np.repeat(self.weights[lane, : problem.curved], problem.heights[: problem.curved])
        return (
            model.distance(last, state.residuals, weights) / min(len(weights), problem.size) ** 0.5
        )

    def _reweigh(
        self, schedule: Schedule, index: int, previous: State, fresh: bool = False
    ) -> Array:
        self.weights, moves = np.empty((self.width, len(previous.misfits))), np.empty(self.width)
        for ahead in range(index, index + self.width):
            moves[ahead % self.width] = self._weigh(schedule, ahead, previous, fresh)
            previous = self._states[ahead % self.width]
        return moves

    def _update_spectrum(self, head: int) -> None:
        curvatures = self.models[head].curvatures
        stiffness = float(np.mean(curvatures / self.problem.typical)) if len(curvatures) else 1.0
        if hasattr(self, "spectrum"):
            drift = self.spectrum.drift(self.weights[head])
            # The models of a loss are alike from draw to draw, but not while the first settles.
            drift *= max(stiffness / self._stiffness, self._stiffness / stiffness, 1.5) / 1.5
            # An old estimate stays valid but slows the method, so a new one must earn its cost.
            if drift < 4 and (
                drift < 1.25 or self._since_estimate * (drift - 1) < self.spectrum.cost
            ):
                return
        self.spectrum = self._estimate(self.weights[head, : len(self.problem.matrices)], curvatures)
        self._since_estimate, self._stiffness = 0, stiffness
        roots = np.sqrt(self.problem.curvatures(self.spectrum.weights))
        self._roots = roots if roots.max() > _UNEVEN * roots.min() else None

    def _advance(
        self, schedule: Schedule, index: int, previous: State, budget: int, tol: float
    ) -> None:
        head = index % self.width
        self._update_spectrum(head)
        time_constant = self._rates()[head] ** -0.5
        # Draws whose faces exclude the slowest modes are done sooner than those would be.
        longest = max(max(self._last_age, self.ages[head]) // 8, 30)
        count = max(round(min(0.7 * time_constant, longest)), 2)
        if tol and self._errors[head] < np.inf:
            # Aim at the iteration in which the oldest lane should converge.
            needed = np.ceil(time_constant * np.log(self._errors[head] / tol) / 1.3)
            count = int(np.clip(needed, np.ceil(count / 3), count + 1))
        count = min(count, _LONGEST_WINDOW, budget)
        self._iterate_and_renew(count, head)
        self.ages += count
        self._since_estimate += count

        x, misfits, residuals = self._read()
        change, self._x = x - self._x, x
        spread = self._measure_spread(head, previous)
        moves = self._lengths_of(change)
        self._first_moves = np.where(np.isinf(self._moves), moves, self._first_moves)
        if not moves.max() <= 1e3 * max(self._first_moves.max(), self._spread):
            self._calm()
            self._must_refill = True
            return
        patience = (20 - 3 * np.log(self.tol or 1e-300)) * time_constant
        if self.ages[head] // patience > (self.ages[head] - count) // patience:
            self._calm()
        region = self.problem.region
        self._states = [
            State(row, region.active(row), m, r if len(r) else None)
            for row, m, r in zip(x, misfits, residuals, strict=True)
        ]
        solved_at = self.weights
        remodelled = self._reweigh(schedule, index, previous)

        # Trust the slower of the predicted and the observed rate. The observed one is capped,
        # because new weights and rounding also make a lane move.
        predicted = self.momentum.close_window()
        observed = moves / np.maximum(self._moves - moves, 1e-300 + moves / (4 * predicted))
        self._moves = moves
        self._spread = spread
        self._modelled = moves * np.maximum(predicted, observed)
        distance = self._audit.factor * self._modelled + self._review(spread, head)
        # A relative change in a weight moves x by about that fraction of its spread.
        late = abs(self.weights / solved_at - 1).sum(axis=1) + remodelled
        late += self.pulls.errors if self.pulls else 0
        self._earlier = self._errors
        self._errors = np.nan_to_num(distance / spread + late, nan=np.inf, posinf=np.inf)

    def _iterate_and_renew(self, count: int, head: int) -> None:
        """Run a window of iterations, and renew within it the models that follow the iterates."""
        while head in self._newton_losses and count >= 2 * _RENEWAL_PERIOD:
            self._iterate(_RENEWAL_PERIOD)
            count -= _RENEWAL_PERIOD
            residuals = self._residuals()
            for lane, loss in self._newton_losses.items():
                self.models[lane] = loss.model(residuals[lane], self.models[lane], self.limits)
        self._iterate(count)

    def _measure_spread(self, head: int, previous: State) -> float:
        """The root mean square distance of a draw from the mean of the draws."""
        gaps = self._x - previous.x if self.width == 1 else self._x[1::2] - self._x[::2]
        ratio = self.spectrum.ratios(self.weights[head]).min()

        def measure(gaps: Array, trace: float) -> float:
            # The median of neighbours' distances ignores a trend while the chain settles.
            lengths, unit = _norms(gaps) / np.sqrt(2), np.sqrt(trace / ratio)
            # Lanes that are far from converged may differ by more than the Gaussian allows.
            spread = np.median(lengths) or lengths.mean()
            return float(np.clip(spread, 1e-9 * unit, unit / np.sqrt(self.spectrum.low)))

        spread = measure(gaps, self.spectrum.trace)
        if self._roots is not None:
            self._exchange = spread / measure(gaps * self._roots, self.problem.size)
        return spread

    def _lengths_of(self, changes: Array) -> Array:
        """Euclidean lengths, or more if they are a larger part of the spread in even units.

        Otherwise one component in large units would hide the error of all the others.
        """
        if self._roots is None:
            return _norms(changes)
        return np.maximum(_norms(changes), self._exchange * _norms(changes * self._roots))


def _norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
