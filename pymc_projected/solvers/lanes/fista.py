"""FISTA with restarts on 16 draws at once. It needs only products with each matrix."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array, Indices
from pymc_projected.jit import kernel
from pymc_projected.operators.algebra import Matrix, diagonal, is_explicit
from pymc_projected.solvers.balance import Balance
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.lanes.pipeline import PipelinedSolver
from pymc_projected.solvers.lanes.proximal import Proximal
from pymc_projected.solvers.lanes.pulls import Pulls
from pymc_projected.solvers.lanes.simd import LANES, fma, load, splat, store
from pymc_projected.solvers.lanes.spectrum import Spectrum, extremes


class FistaSolver(PipelinedSolver):
    """Scaled by the Hessian's diagonal. With ``tol=0`` it is the paper's recipe instead.

    That recipe takes one draw at a time from the last, with a plain step and no restarts.
    """

    name = "fista"
    limits = 0.01, 4.0

    def __init__(self, problem: Problem, tol: float, max_iter: int | None) -> None:
        super().__init__(problem, tol, max_iter)
        self._plain = tol == 0 and not (problem.region.penalties or problem.curved)
        self._t, self._factor = 1.0, 0.0
        self.width = 1 if self._plain else LANES
        self._products = [self._product(matrix) for matrix in problem.matrices]
        pairs = list(zip(problem.matrices, self._products, strict=True))
        self._normals = [self._normal(*pair) for pair in pairs[problem.curved :]]
        self._backs = [self._product(matrix.T) for matrix in problem.matrices[: problem.curved]]

    @staticmethod
    def objection(problem: Problem) -> str | None:
        return (
            PipelinedSolver.objection(problem)
            if problem.region.is_box
            else "it handles only bounds on x"
        )

    def _product(self, matrix: Matrix) -> Callable[[Array], Array]:
        if sp.issparse(matrix) and not self._plain:
            matrix = sp.csr_array(matrix)
            return partial(_multiply, matrix.indptr, matrix.indices, matrix.data)
        return matrix.dot

    def _normal(
        self, matrix: Matrix, product: Callable[[Array], Array]
    ) -> Callable[[Array], Array]:
        """The product with ``MᵀM``, which is formed where that is the cheaper way."""
        narrow = sp.issparse(matrix) and np.diff(matrix.indptr).max(initial=0) <= 3
        if narrow or (isinstance(matrix, np.ndarray) and 2 * len(matrix) > matrix.shape[1]):
            return self._product(matrix.T @ matrix)
        transposed = self._product(matrix.T)
        return lambda x: transposed(product(x))

    def _estimate(self, weights: Array, curvatures: Array) -> Spectrum:
        masses = np.ones(self.problem.size) if self._plain else self.problem.curvatures(weights)
        self._scale, root = 1 / masses[:, None], diagonal(masses**-0.5)
        if self._plain and not hasattr(self, "_norms"):
            self._norms = np.array([extremes(f, self.problem.size, 50)[1] for f in self._normals])
        spectrum = Spectrum.estimate(self.problem, weights, root, self.rough, curvatures)
        if not self.problem.curved:
            return spectrum
        return replace(spectrum, high=Spectrum.estimate(self.problem, weights, root, True).high)

    def _lengths(self) -> Array:
        """Each lane's step length."""
        if self._plain:
            return 0.99 / (self.weights @ self._norms)
        ratios, typical = self.spectrum.ratios(self.weights), self.problem.typical
        for term, (_, part) in enumerate(self.problem.terms[: self.problem.curved]):
            ratios[:, term] *= [(m.curvatures[part] / typical[part]).max() for m in self.models]
        return 1 / (1.01 * self.spectrum.high * ratios.max(axis=1))

    def _rates(self) -> Array:
        return self.spectrum.low * self.spectrum.ratios(self.weights).min(axis=1) * self._lengths()

    def _start(self, x: Array, targets: Array) -> None:
        self._proximal = Proximal(self.problem.region)
        self._current = np.repeat(x[:, None], self.width, axis=1)
        self._last, self._ahead = self._current.copy(), self._current.copy()
        self._noise = np.zeros((len(self._products), self.width, len(x)))
        # Products are taken of the offset from here, which keeps the digits of a float32 operator.
        self._centre, self._central = x, self.problem.apply(x)
        self._roughness = np.zeros(len(self._central))
        if not all(map(is_explicit, self.problem.matrices)):
            self._roughness = (self._central - self.problem.apply(0.7 * x) / 0.7) ** 2
        self._retarget(targets)

    def _make_pulls(self, balance: Balance) -> Pulls:
        size = self.problem.size
        return Pulls(
            balance, self.problem, np.zeros_like(self._current), np.arange(size), np.ones(size)
        )

    def _back(self, rows: Array) -> Array:
        plain, none = self.problem.terms[self.problem.curved :], np.zeros(self.problem.size)
        return np.array([*[none] * self.problem.curved, *(M.T @ rows[part] for M, part in plain)])

    def _retarget(self, targets: Array) -> None:
        self._targets, self._descents = targets, self._back(targets - self._central)

    def _load(self, lane: int, noise: Array) -> None:
        self._noise[:, lane], self._t = self._back(noise), 1.0

    def _factors(self, rates: Array) -> Array:
        factors = self.momentum.next(rates)
        if self._plain:
            last, self._t = self._t, (1 + np.sqrt(1 + 4 * self._t**2)) / 2
            factors, self._factor = (
                np.array([self._factor if last > 1 else 0.0]),
                (last - 1) / self._t,
            )
        return factors

    def _iterate(self, count: int) -> None:
        weights, self._strengths = np.split(self.weights.T.copy(), [len(self._products)])
        pull = self._descents.T @ weights + np.einsum("tli,tl->il", self._noise, np.sqrt(weights))
        self._steps, rates = self._scale * self._lengths(), self._rates()
        curved, bends = self.problem.curved, []
        curvatures, targets = map(np.column_stack, zip(*self.models, strict=True))
        for weight, (_, part) in zip(weights, self.problem.terms[:curved], strict=False):
            shift = (self._central - self._targets)[part, None] - targets[part]
            bends.append((weight * curvatures[part], shift))
        for _ in range(count):
            _extrapolate(self._factors(rates), self._current, self._last, self._centre, self._ahead)
            if self.pulls:
                self.pulls.apply()
            self._trial = pull - self.pulls.tilts if self.pulls else pull.copy()
            for (bend, shift), product, back in zip(
                bends, self._products, self._backs, strict=False
            ):
                self._trial -= back(bend * (product(self._ahead) + shift))
            for weight, normal in zip(weights[curved:], self._normals, strict=True):
                _subtract(weight, np.ascontiguousarray(normal(self._ahead), float), self._trial)
            _step(self._centre, self._steps, self._ahead, self._trial)
            self._proximal.shrink(self._trial, self._steps, self._strengths)
            self._current, self._last = self._last, self._current
            arrays = self._trial, self._ahead, self._last, self._current
            uphill = _accept(self._proximal.bounds, self._scale[:, 0], *arrays)
            if self.pulls:
                forces = (self._current - self._trial) / self._steps
                self.pulls.adjust(self._current, self._proximal.bounds, forces, rates)
            if not self._plain:
                self.momentum.restart(uphill > 0)

    def _read(self) -> tuple[Array, Array, Array]:
        points = self._proximal.on_face(self._trial, self._steps, self._strengths)
        self._snapped = np.linalg.norm(points - self._current.T, axis=1)
        columns, misfits = points.T.copy(), []
        residuals = np.empty((self.width, len(self.problem.typical)))
        for product, (_, part) in zip(self._products, self.problem.terms, strict=True):
            residual = product(columns) - self._targets[part, None]
            misfits.append(np.einsum("il,il->l", residual, residual))
            if part.start < residuals.shape[1]:
                residuals[:, part] = residual.T
        misfits += [abs(D @ columns).sum(axis=0) for D in self.problem.region.penalties]
        return points, np.array(misfits).T, residuals

    def _review(self, spread: float, head: int) -> Array | float:
        # An operator's own rounding acts like more noise, beside the perturbation's variance of 1.
        terms = zip(self.weights[head], self.problem.terms, strict=False)
        variance = max(w * self._roughness[part].mean() for w, (M, part) in terms if M.shape[0])
        # A step below the last digit of x is lost, so slow modes stall about here.
        floor = np.finfo(float).eps * np.linalg.norm(self._current[:, head]) / self._rates()[head]
        return self._snapped + spread * np.sqrt(variance) + floor / 8


@kernel
def _multiply(indptr: Indices, indices: Indices, data: Array, x: Array) -> Array:
    product = np.empty((len(indptr) - 1, LANES))
    for row in range(len(product)):
        total = splat(x, 0)
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total = fma(splat(x, data[entry]), load(x, indices[entry]), total)
        store(product, row, total)
    return product


@kernel
def _extrapolate(factors: Array, current: Array, last: Array, centre: Array, ahead: Array) -> None:
    for i in range(len(current)):
        for lane in range(len(factors)):
            ahead[i, lane] = (
                current[i, lane] - centre[i] + factors[lane] * (current[i, lane] - last[i, lane])
            )


@kernel
def _subtract(weights: Array, values: Array, total: Array) -> None:
    for i in range(len(total)):
        for lane in range(len(weights)):
            total[i, lane] -= weights[lane] * values[i, lane]


@kernel
def _step(centre: Array, steps: Array, ahead: Array, descent: Array) -> None:
    """Make ``ahead`` a point again, and put the gradient step from it into ``descent``."""
    for i in range(len(ahead)):
        for lane in range(ahead.shape[1]):
            ahead[i, lane] += centre[i]
            descent[i, lane] = ahead[i, lane] + steps[i, lane] * descent[i, lane]


@kernel
def _accept(
    bounds: Array, scale: Array, trial: Array, ahead: Array, last: Array, new: Array
) -> Array:
    """Clip ``trial`` into ``new``. A lane's result is positive if its momentum pointed uphill."""
    uphill = np.zeros(trial.shape[1])
    for i in range(len(trial)):
        low, high, mass = bounds[i, 0], bounds[i, 1], 1 / scale[i]
        for lane in range(len(uphill)):
            value = new[i, lane] = min(max(trial[i, lane], low), high)
            uphill[lane] += mass * (ahead[i, lane] - value) * (value - last[i, lane])
    return uphill
