"""Many sweeps of a tiny model in one compiled call, which spares Python's overhead.

It serves models with Normal noise in which only the noise's precisions are unknown and have Gamma
priors. Their Gamma shapes do not depend on x, so x only rescales a standard Gamma variate.
"""

from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array, Indices, Mask
from pymc_projected.gibbs.hyperpriors import Gamma
from pymc_projected.gibbs.sweep import Sweep
from pymc_projected.gibbs.updates import PrecisionUpdate
from pymc_projected.jit import kernel
from pymc_projected.solvers.active_set.dispatch import Workspace, solve_one
from pymc_projected.solvers.active_set.solver import ActiveSetSolver
from pymc_projected.solvers.base import Inputs, Solver, State


class _Plan(NamedTuple):
    """What the sweeps need. Draw i has ``gammas[i] / (prior_rates + rate_matrix @ misfits)``.

    A term's weight is its factor, times the precision that ``owners`` gives unless that is -1.
    """

    gammas: Array
    prior_rates: Array
    rate_matrix: Array
    factors: Array
    owners: Indices
    targets: Array
    noise: Array


class Sweeps(NamedTuple):
    """The results of consecutive sweeps, with a row for each."""

    x: Array
    active: Mask
    misfits: Array
    precisions: Array
    weights: Array
    pivots: Indices
    errors: Array

    def state(self, row: int) -> State:
        """Return the state after one of the sweeps."""
        return State(self.x[row].copy(), self.active[row], self.misfits[row])


def run_compiled(
    sweep: Sweep, solver: Solver, first: int, count: int, state: State
) -> Sweeps | None:
    """Make the draws up to the first that misses the tolerance. Return None for no draws."""
    objective = sweep.objective
    if not (isinstance(solver, ActiveSetSolver) and solver.is_tiny) or objective.needs_fit:
        return None
    if any(term.is_prior and term.precision is not None for term in objective.terms):
        return None
    if any(type(update) is not PrecisionUpdate for update in sweep.updates):
        return None
    priors = [prior for prior in objective.hyperpriors if isinstance(prior, Gamma)]
    if len(priors) < len(objective.hyperpriors):
        return None
    update = PrecisionUpdate(objective)
    gammas = sweep.numbers.uniforms.rows(first, count)
    for index, (prior, shape) in enumerate(
        zip(priors, update.statistics(state).shapes, strict=True)
    ):
        gammas[:, index] = Gamma(prior.alpha, 1.0).quantile(shape, 0, gammas[:, index])  # type: ignore[arg-type]
    plan = _Plan(
        gammas,
        np.array([prior.beta for prior in priors], float),
        update.rate_matrix,
        np.array([term.factor for term in objective.terms], float),
        np.array([-1 if term.precision is None else term.precision for term in objective.terms]),
        objective.targets,
        sweep.numbers.normals.rows(first, count),
    )
    objective.problem.check_sizes(state.x, plan.factors, plan.targets, plan.noise[0])
    found, done = _run(plan, solver.workspace, state, solver.pivot_limit, solver.accepted_error)
    return Sweeps._make(field[:done] for field in found) if done else None


@kernel
def _run(
    plan: _Plan, workspace: Workspace, start: State, pivot_limit: int, tol: float
) -> tuple[Sweeps, int]:
    count, n_terms = len(plan.noise), len(plan.factors)
    found = Sweeps(
        np.empty((count, len(start.x))),
        np.empty((count, len(start.active)), np.bool_),
        np.empty((count, n_terms)),
        np.empty_like(plan.gammas),
        np.empty((count, n_terms)),
        np.empty(count, np.int64),
        np.empty(count),
    )
    x = start.x.copy()
    misfits = start.misfits
    # The copies are loops, because slice assignments are slow to compile.
    for draw in range(count):
        for index in range(len(plan.prior_rates)):
            rate = plan.prior_rates[index]
            for term in range(n_terms):
                rate += plan.rate_matrix[index, term] * misfits[term]
            found.precisions[draw, index] = plan.gammas[draw, index] / rate
        for term in range(n_terms):
            owner = plan.owners[term]
            precision = 1.0 if owner < 0 else found.precisions[draw, owner]
            found.weights[draw, term] = plan.factors[term] * precision
        inputs = Inputs(found.weights[draw], plan.targets, plan.noise[draw], plan.targets[:0])
        outcome = solve_one(workspace, inputs, x, pivot_limit)
        if not outcome.error <= tol:
            return found, draw
        misfits = outcome.misfits
        found.pivots[draw] = outcome.pivots
        found.errors[draw] = outcome.error
        for i in range(len(x)):
            found.x[draw, i] = x[i]
        for i in range(len(outcome.active)):
            found.active[draw, i] = outcome.active[i]
        for term in range(n_terms):
            found.misfits[draw, term] = misfits[term]
    return found, count
