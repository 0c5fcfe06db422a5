"""The one place where a solver is chosen."""

import logging
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array, Mask, as_array, as_count, check_choice
from pymc_projected.errors import ModelError
from pymc_projected.operators.algebra import stored_entries
from pymc_projected.solvers.active_set.solver import (
    FEW_SUMS,
    MAX_SIZE,
    ActiveSetSolver,
    is_wide,
    primal_coordinates,
    sequence_width,
)
from pymc_projected.solvers.base import (
    EXACT,
    Problem,
    Schedule,
    Solution,
    Solutions,
    Solver,
    State,
    Stretch,
)
from pymc_projected.solvers.external.via_cvxpy import CvxpySolver
from pymc_projected.solvers.external.via_osqp import OsqpSolver
from pymc_projected.solvers.first_order.coordinate import CoordinateSolver
from pymc_projected.solvers.first_order.gradient.fista import FistaSolver
from pymc_projected.solvers.first_order.gradient.recipe import Recipe
from pymc_projected.solvers.first_order.lanes import DEFAULT_MAX_ITER, PipelinedSolver

_log = logging.getLogger("pymc.projected")

# Newton's method solves about this many quadratic models for a draw of counts, each by pivoting.
_NEWTON_STEPS = 10

SOLVERS: dict[str, type[Solver]] = {
    solver.name: solver
    for solver in (ActiveSetSolver, CoordinateSolver, FistaSolver, OsqpSolver, CvxpySolver)
}


@dataclass(frozen=True)
class Options:
    """The user's choice of solver and accuracy."""

    solver: str = "auto"
    tol: float = 0.01
    max_iter: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.solver, "solver", ("auto", *SOLVERS))
        if as_array(self.tol, "tol", ndim=0) < 0:
            raise ValueError(f"`tol` must not be negative, got {self.tol}.")
        if self.max_iter is not None:
            as_count(self.max_iter, "max_iter")
        elif self.tol == 0 and self.solver in ("auto", "coordinate", "fista"):
            raise ValueError("With `tol=0` an iterative solver never stops. Give `max_iter` too.")

    def met_by(self, error: float | Array) -> bool | Mask:
        """Whether a draw with this error has converged, or each of an array of them."""
        return error <= (self.tol or EXACT)

    def candidates(self, problem: Problem) -> list[type[Solver]]:
        """The solvers to try, best first. Raise `ModelError` if there is none."""
        objections = {name: solver.objection(problem) for name, solver in SOLVERS.items()}
        able = [name for name in _by_preference(problem) if objections[name] is None]
        if not able:
            reasons = "".join(f"\n  {name}: {why}." for name, why in objections.items())
            raise ModelError(
                f"No solver can take this problem, with {problem.size:,} unknowns:{reasons}\n"
                "Use a coarser grid, a sparser A, or bounds alone as the constraint."
            )
        if self.solver == "auto":
            return [SOLVERS[name] for name in able[: 1 if self.max_iter else None]]
        if objections[self.solver]:
            raise ModelError(
                f"solver={self.solver!r} cannot take this problem: {objections[self.solver]}. "
                f"Use solver='auto', which would choose {able[0]!r}."
            )
        return [SOLVERS[self.solver]]

    def build(self, problem: Problem) -> Solver:
        """A new solver, for one chain."""
        first, *rest = self.candidates(problem)
        if first is FistaSolver and self.tol == 0 and Recipe.objection(problem) is None:
            first = Recipe
        return (
            _Fallback(problem, self, [first, *rest])
            if rest
            else first(problem, self.tol, self.max_iter)
        )


def _by_preference(problem: Problem) -> list[str]:
    region, size = problem.region, problem.size
    # Coordinate descent needs fewer passes, but dense matrices and operators have faster products.
    sparse = all(sp.issparse(matrix) or hasattr(matrix, "tocsr") for matrix in problem.matrices)
    # The limits are where `python -m benchmarks sizes` finds the methods to cost about the same.
    if region.is_box and not region.penalties:
        small = size <= (200 if sparse else 400)
    elif region.sums is not None and not region.penalties:
        small = size <= 250 or (len(region.h) <= FEW_SUMS and size <= MAX_SIZE) or is_wide(problem)
    else:
        rows = 900 if not sparse else 120 if region.is_box else 450
        small = (size <= 300 and len(region.rows.d) <= rows) or bool(sequence_width(problem))
        small = small or (not region.is_box and primal_coordinates(region) is not None)
    sweeps = sparse and CoordinateSolver.objection(problem) is None
    iterative = ["coordinate", "fista"] if sweeps else ["fista", "coordinate"]
    if small:
        return ["active_set", "cvxpy", "osqp", *iterative]
    if region.is_box or (region.sums is not None and not region.penalties):
        return [iterative[0], "active_set", iterative[1], "osqp", "cvxpy"]
    return ["osqp", "cvxpy", "active_set"]


class _Fallback(Solver):
    """Gives a draw that one method fails on to the next, and stays with a method that does better.

    An iterative method counts as failed once it has cost as much as dense pivoting would.
    """

    def __init__(self, problem: Problem, options: Options, candidates: list[type[Solver]]) -> None:
        super().__init__(problem, options.tol, None)
        self._options, self._candidates = options, candidates
        self._solvers: dict[type[Solver], Solver] = {}
        self._failures = 0
        self.stateless = candidates[0].stateless
        self.takes_stretches = self._get(candidates[0]).takes_stretches

    @staticmethod
    def objection(problem: Problem) -> str | None:
        return None

    def _get(self, kind: type[Solver]) -> Solver:
        if kind not in self._solvers:
            limited = issubclass(kind, PipelinedSolver) and ActiveSetSolver in self._candidates
            self._solvers[kind] = kind(self.problem, self.tol, self._budget(0) if limited else None)
        return self._solvers[kind]

    def _budget(self, free: int) -> int:
        """Return the iterations that an iterative method is allowed before pivoting takes over."""
        solves = _NEWTON_STEPS if self.problem.curved else 1
        return solves * int(np.clip(self._pivoting_cost(free), 500, DEFAULT_MAX_ITER))

    def _pivoting_cost(self, free: int) -> float:
        """The iterations that cost as much as pivoting on a face with so many free components.

        Measured: a draw's share of a pass costs about as much for each stored entry as pivoting
        does for each unit of ``free³ + 50 n²``.
        """
        region, size = self.problem.region, self.problem.size
        entries = sum(map(stored_entries, self.problem.matrices)) + 100 * size
        free = size + 2 * len(region.rows.d) if region.penalties else free
        return (free**3 + 50 * size**2) / entries

    def draw(self, schedule: Schedule, index: int, previous: State) -> Solution:
        first = self._candidates[0]
        best = (solver := self._get(first)).draw(schedule, index, previous)
        while not self._options.met_by(best.error) and solver.max_iter:
            free = np.count_nonzero(~best.state.active[: self.problem.size])
            if (budget := self._budget(int(free))) < 2 * solver.max_iter:
                break
            solver.max_iter = budget
            best = solver.draw(schedule, index, previous)
        # When no method reaches the tolerance, trying them all on every draw only wastes time.
        if self._options.met_by(best.error) or self._failures >= 3:
            return best
        for kind in self._candidates[1:3]:
            self._get(kind).forget()
            solution = self._get(kind).draw(schedule, index, previous)
            if self._options.met_by(solution.error):
                self._get(first).forget()
                # Pivoting that costs more than a failed draw must not take over the later ones.
                is_costly = kind is ActiveSetSolver and self._pivoting_cost(0) > DEFAULT_MAX_ITER
                if (issubclass(first, PipelinedSolver) and not is_costly) or is_wide(self.problem):
                    _log.info("Solver %r is slow here; changing to %r.", first.name, kind.name)
                    self._candidates = [
                        kind,
                        *(c for c in self._candidates if c not in (kind, first)),
                    ]
                    del self._solvers[first]
                return solution
            best = min(best, solution, key=lambda candidate: candidate.error)
        self._failures += 1
        return best

    def describe(self, x: Array, targets: Array) -> State:
        return self._get(self._candidates[0]).describe(x, targets)

    def draw_stretch(self, draws: Stretch, targets: Array, previous: State) -> Solutions | None:
        return self._get(self._candidates[0]).draw_stretch(draws, targets, previous)

    def forget(self) -> None:
        first = self._candidates[0]
        self._solvers = {first: self._solvers[first]} if first in self._solvers else {}
        self._failures = 0
        for solver in self._solvers.values():
            solver.forget()
