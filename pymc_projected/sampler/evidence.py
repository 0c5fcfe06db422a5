"""The unperturbed fit, and MacKay's evidence rule for the precisions.

The rule takes each term's misfit at the fit, and lowers its count by its leverage: the degrees of
freedom that the term takes from the fit's face. It is iterated to a fixed point.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array
from pymc_projected.operators.algebra import is_explicit, to_dense
from pymc_projected.sampler.posterior import Evidence, Posterior
from pymc_projected.sampler.precisions import Tally
from pymc_projected.solvers.base import Problem, Solver, State
from pymc_projected.solvers.choose import Options
from pymc_projected.solvers.nearest import Batch

_MOST_ROUNDS = 100
_DENSE_WORK = 2e9
_PROBES = 15
_PROBE_SIZE = 0.25
# The last step is this share of a precision's own spread.
_SETTLED = 0.03


class Fit(NamedTuple):
    """The minimiser at these precisions, with each term's count less its leverage."""

    state: State
    precisions: list[float]
    counts: Array
    error: float


def fit_once(posterior: Posterior, solver: Solver, precisions: list[float], x: Array) -> Fit:
    """Solve from x without noise. Leverage is exact on a small face of a box, and else probed."""
    problem, weights = posterior.problem, posterior.weights_at(precisions)

    def noise(index: int) -> Array:
        rng = np.random.default_rng(index)
        return _PROBE_SIZE * bool(index) * rng.choice([-1.0, 1.0], len(posterior.targets))

    solver.forget()
    batch = Batch(posterior.targets, weights, 2**62, noise)
    found = solver.draw(batch, 0, solver.describe(x, posterior.targets))
    states, leverages = [found.state], _exact_leverages(problem, weights, found.state)
    if leverages is None:
        probes = _PROBES * (4 if problem.size <= 400 else 1)
        for index in range(1, 1 + probes):
            states.append(solver.draw(batch, index, states[-1]).state)
        states = states[1:]
        changes = problem.apply(np.column_stack([state.x - found.state.x for state in states]))
        products = np.einsum("ij,ji->i", changes, [noise(i + 1) for i in range(probes)]) / probes
        leverages = np.array([products[part].sum() for _, part in problem.terms])
        leverages = np.maximum(leverages * np.sqrt(weights[: len(leverages)]), 0) / _PROBE_SIZE**2
        if not problem.region.curves and leverages.any():
            # They add up to the face's dimension, which removes most of the probes' scatter.
            leverages *= np.mean([posterior.face_dim(state) for state in states]) / leverages.sum()
    counts = np.mean(
        [[posterior.count(term, state.active) for term in range(len(weights))] for state in states],
        0,
    )
    counts[: len(leverages)] -= leverages
    return Fit(found.state, precisions, np.maximum(counts, 0), found.error)


def _exact_leverages(problem: Problem, weights: Array, state: State) -> Array | None:
    region = problem.region
    if not region.is_box or region.penalties or not all(map(is_explicit, problem.matrices)):
        return None
    free = np.flatnonzero(~state.active)
    if problem.heights.sum() * float(len(free)) ** 2 > _DENSE_WORK:
        return None
    blocks = []
    for weight, matrix in zip(weights, problem.matrices, strict=True):
        block = matrix[:, free]
        used = np.diff(block.indptr) > 0 if sp.issparse(block) else slice(None)
        blocks.append(np.sqrt(weight) * to_dense(block[used]))
    rows = (np.linalg.qr(np.vstack(blocks))[0] ** 2).sum(axis=1)
    edges = np.cumsum([len(block) for block in blocks])[:-1]
    return np.array([part.sum() for part in np.split(rows, edges)])


def evidence_of(posterior: Posterior, fit: Fit) -> Evidence:
    """What the rule gives each precision at a fit."""
    return Tally(posterior).of(fit.counts, fit.state.misfits)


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
                [
                    [p.quantile(shape, rate, q) for q in (0.16, 0.5, 0.84)]
                    for p, shape, rate in parts
                ]
            )
            low, middle, high = np.log(levels).reshape(-1, 3).T
            # A face that flips back and forth would keep the full step from settling.
            gains = np.minimum(gains * np.where((middle - logs) * last < 0, 0.5, 1.2), 1)
            last, x = np.clip(gains * (middle - logs), -3, 3), fit.state.x
            if (abs(last) <= slack * _SETTLED * (high - low) / 2).all():
                break
            logs = logs + last
        return fit
