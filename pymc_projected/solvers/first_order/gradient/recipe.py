"""The paper's recipe: plain FISTA on one draw at a time, from the last, with no restarts."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array
from pymc_projected.gibbs.minimise.balancing import Balance
from pymc_projected.gibbs.minimise.pulls import Pulls
from pymc_projected.operators.algebra import Matrix
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.first_order.lanes import PipelinedSolver
from pymc_projected.solvers.first_order.spectrum import Spectrum, extremes


class Recipe(PipelinedSolver):
    """What ``solver="fista"`` means with ``tol=0``. Its error is estimated as any lane's is."""

    name = "fista"
    width = 1

    def __init__(self, problem: Problem, tol: float, max_iter: int | None) -> None:
        super().__init__(problem, tol, max_iter)
        self._normals = [partial(_normal, matrix, matrix.T) for matrix in problem.matrices]
        self._norms = np.array([extremes(f, problem.size, 50)[1] for f in self._normals])
        self._bounds = np.column_stack([problem.region.lower, problem.region.upper])

    @staticmethod
    def objection(problem: Problem) -> str | None:
        if not problem.region.is_box or problem.region.penalties or problem.curved:
            return "it handles only bounds on x, with Normal likelihoods"
        return None

    def _estimate(self, weights: Array, curvatures: Array) -> Spectrum:
        identity = sp.eye_array(self.problem.size, format="csr")
        return Spectrum.estimate(self.problem, weights, identity, self.rough)

    def _lengths(self) -> Array:
        return 0.99 / (self.weights @ self._norms)

    def _rates(self) -> Array:
        return self.spectrum.low * self.spectrum.ratios(self.weights).min(axis=1) * self._lengths()

    def _start(self, x: Array, targets: Array) -> None:
        self._current = self._last = x
        self._retarget(targets)

    def _make_pulls(self, balance: Balance) -> Pulls:
        size = self.problem.size
        return Pulls(balance, self.problem, np.zeros((size, 1)), np.arange(size), np.ones(size))

    def _back(self, rows: Array) -> Array:
        return np.array([matrix.T @ rows[part] for matrix, part in self.problem.terms])

    def _retarget(self, targets: Array) -> None:
        self._targets, self._data = targets, self._back(targets)

    def _load(self, lane: int, noise: Array) -> None:
        self._noise, self._t, self._factor = self._back(noise), 1.0, 0.0

    def _iterate(self, count: int) -> None:
        weights, length, rates = self.weights[0], self._lengths()[0], self._rates()
        pull = weights @ self._data + np.sqrt(weights) @ self._noise
        for _ in range(count):
            self.momentum.next(rates)
            ahead = self._current + self._factor * (self._current - self._last)
            last, self._t = self._t, (1 + np.sqrt(1 + 4 * self._t**2)) / 2
            force = pull - weights @ [normal(ahead) for normal in self._normals]
            if self.pulls:
                self.pulls.apply()
                force -= self.pulls.tilts[:, 0]
            trial, self._factor = ahead + length * force, (last - 1) / self._t
            self._last, self._current = self._current, np.clip(trial, *self._bounds.T)
            if self.pulls:
                forces = (self._current - trial)[:, None] / length
                self.pulls.adjust(self._current[:, None], self._bounds, forces, rates)

    def _read(self) -> tuple[Array, Array, Array]:
        misfits = self.problem.state(self._current, self._targets).misfits
        return self._current[None], misfits[None], np.zeros((1, 0))


def _normal(matrix: Matrix, transpose: Matrix, x: Array) -> Array:
    return transpose @ (matrix @ x)
