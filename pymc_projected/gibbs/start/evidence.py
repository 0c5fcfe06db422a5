"""The unperturbed fit, and MacKay's evidence rule for the precisions.

The rule takes each term's misfit at the fit, and lowers its count by its leverage: the degrees of
freedom that the term takes from the fit's face. It is iterated to a fixed point.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.gibbs import curved
from pymc_projected.gibbs.minimise.newton import Loss, Quadratic
from pymc_projected.gibbs.objective import Evidence, Posterior
from pymc_projected.gibbs.start.leverage import Probes
from pymc_projected.gibbs.updates import Tally
from pymc_projected.law import EVIDENCE
from pymc_projected.solvers.base import Problem, Solution, Solver, State
from pymc_projected.solvers.choose import Options

_MOST_ROUNDS = 100
_FEWEST_LEFT = 5
_LEVELS = 0.16, 0.5, 0.84


class Fit(NamedTuple):
    """The minimiser at these precisions, with each term's count less its leverage."""

    state: State
    precisions: list[float]
    counts: Array
    error: float


def minimise(
    posterior: Posterior, solver: Solver, precisions: list[float], x: Array
) -> tuple[Solution, Probes]:
    """Solve from x without noise, and give the probes that may follow it in the same solver."""
    problem, drawn = posterior.problem, posterior.drawn_at(precisions)
    start = solver.describe(x, posterior.targets)

    def probes_at(state: State) -> Probes:
        if state.residuals is None:
            return Probes(posterior, drawn, Quadratic(problem.typical, problem.typical))
        return Probes(posterior, drawn, curved.working(posterior, state.residuals, drawn))

    probes, plain = probes_at(start), curved.FamilyLoss(posterior, drawn, [None] * problem.curved)

    def loss(index: int) -> Loss:
        return probes.loss(index) if index else plain

    solver.forget()
    found = solver.draw(
        replace(probes.batch, losses=loss) if problem.curved else probes.batch, 0, start
    )
    return found, probes_at(found.state) if problem.curved else probes


def fit_once(posterior: Posterior, solver: Solver, precisions: list[float], x: Array) -> Fit:
    """`minimise`, and count what is left to each term."""
    found, probes = minimise(posterior, solver, precisions, x)
    problem, state, terms = posterior.problem, found.state, range(len(posterior.weights))
    rows, states = probes.on_face(solver, state)
    counts = np.mean([[posterior.count(term, s.active) for term in terms] for s in states], 0)
    counts[: len(problem.terms)] -= [rows[part].sum() for _, part in problem.terms]
    misfits = state.misfits.copy()
    for term, (_, part) in enumerate(problem.terms[: problem.curved]):
        assert state.residuals is not None
        misfits[term] = probes.model.curvatures[part] @ state.residuals[part] ** 2
    return Fit(state._replace(misfits=misfits), precisions, np.maximum(counts, 0), found.error)


def evidence_of(posterior: Posterior, fit: Fit) -> Evidence:
    """What the rule gives each precision at a fit."""
    return Tally(posterior).of(fit.counts, fit.state.misfits)


def undetermined(posterior: Posterior, fit: Fit) -> Iterator[int]:
    """The precisions of noise of which the fit leaves next to no data to judge by."""
    evidence = evidence_of(posterior, fit)
    for number, shape in enumerate(evidence.shapes):
        data = sum(w.observations for w in posterior.weights if w.precision == number)
        if 2 * shape < min(_FEWEST_LEFT, data / 10):
            yield number


class Fitter:
    """Finds the rule's fixed point, and keeps its solver for as long as the problem is the same."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._solver: Solver | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solver": None}

    def solver(self, problem: Problem) -> Solver:
        """The solver for this problem."""
        if self._solver is None or self._solver.problem is not problem:
            self._solver = self._options.build(problem)
        return self._solver

    def release(self) -> None:
        """Free a solver that holds a copy of the matrices for its lanes."""
        self._solver = self._solver if self._solver and self._solver.stateless else None

    def settle(
        self, posterior: Posterior, precisions: list[float], x: Array, slack: float = 1
    ) -> Fit:
        """Iterate from these precisions and this x. ``slack`` loosens the test for stopping."""
        logs, solver = np.log(precisions), self.solver(posterior.problem)
        gains, last = np.ones(len(logs)), np.zeros(len(logs))
        for _ in range(_MOST_ROUNDS):
            fit = fit_once(posterior, solver, np.exp(logs).tolist(), x)
            parts = list(zip(posterior.hyperpriors, *evidence_of(posterior, fit), strict=True))
            levels = np.array(
                [[p.quantile(shape, rate, q) for q in _LEVELS] for p, shape, rate in parts]
            )
            if posterior.shapes and (residuals := fit.state.residuals) is not None:
                drawn, ones = posterior.drawn_at(fit.precisions), np.ones(len(posterior.shapes))
                shapes = [
                    curved.draw_shapes(posterior, residuals, drawn, q * ones) for q in _LEVELS
                ]
                levels = np.append(levels, np.transpose(shapes))
            low, middle, high = np.log(levels).reshape(-1, 3).T
            # A face that flips back and forth would keep the full step from settling.
            gains = np.minimum(gains * np.where((middle - logs) * last < 0, 0.5, 1.2), 1)
            last, x = np.clip(gains * (middle - logs), -3, 3), fit.state.x
            if (abs(last) <= slack * EVIDENCE.last_step * (high - low) / 2).all():
                break
            logs = logs + last
        return fit
