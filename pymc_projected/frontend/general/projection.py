"""The Bregman projection of an unconstrained draw, by the proximal Newton method.

With F minus the log posterior, the draw z becomes the minimiser over the set of

    D(x) = F(x) - F(z) - ∇F(z)ᵀ(x - z).

Each step minimises a quadratic model of D over the set, and a line search safeguards it (Lee, Sun
and Saunders, 2014). Where F is not convex, z may be a saddle of D, from which x would run away. A
proximal term ½ (x - z)ᵀ C (x - z) is then added to D, so that z is its minimum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from pymc_projected.checks import Array, Shape
from pymc_projected.constraints.region import Region
from pymc_projected.solvers.active_set.solver import ActiveSetSolver
from pymc_projected.solvers.base import Inputs, Problem
from pymc_projected.solvers.choose import Options
from pymc_projected.solvers.external.via_cvxpy import CvxpySolver

TOL = Options().tol
"""A projection has converged if it is within this many standard deviations of the minimiser."""
# Steps go on to far below that, since they are cheap and the last ones settle the face.
_LAST_STEP = TOL / 100
# A projection usually takes fewer than ten steps, so one that takes this many has failed.
_MOST_STEPS = 50
# A Hessian costs a gradient for each unknown, so it is kept while steps shrink by this factor.
_CONTRACTION = 0.3
# A step must achieve this share of the decrease that its model predicts (Armijo's rule).
_SUFFICIENT_DECREASE = 0.1
_MOST_HALVINGS = 30
# A finite difference spans this share of a standard deviation, and this share of the value, which
# keeps it above rounding.
_DIFFERENCE_OF_SPREAD = 1e-5
_DIFFERENCE_OF_VALUE = 1e-11
# Smaller eigenvalues of a Hessian with a unit diagonal are lost in the finite differences' error.
_LEAST_EIGENVALUE = 1e-8
# These multiples of a unit curvature are tried across the face, until a Hessian is definite.
_AUGMENTATIONS = (0.0, 1.0, 10.0, 100.0)
# If D turns negative, F is not convex, and these multiples of the curvature are added to C.
_DAMPINGS = (0.0, 1.0, 10.0, 100.0)
# Damping includes this share of the curvature's diagonal, so that it acts in every direction.
_DIAGONAL_SHARE = 0.01
# D counts as negative below this, which is far above rounding and far below a draw's own F.
_NEGATIVE = -1e-4

Function = Callable[[Array], tuple[float, Array]]
"""Returns a value, which is inf where the function is undefined, and the gradient."""


class Space(NamedTuple):
    """The moving unknowns. The last ones lie in the ``region``, and those before them are free.

    ``spreads`` are rough standard deviations, which set the size of finite differences.
    """

    region: Region
    shapes: tuple[Shape, ...]
    spreads: Array

    @property
    def constrained(self) -> slice:
        """The place of the unknowns that lie in the region."""
        return slice(len(self.spreads) - self.region.size, None)


class Projected(NamedTuple):
    """A feasible x, its Newton steps, its error in standard deviations, and the damping needed."""

    x: Array
    steps: int = 0
    error: float = 0.0
    damping: float = 0.0


class _QuadraticModel:
    """Minimises quadratics with one positive definite Hessian over the set."""

    def __init__(self, hessian: Array, space: Space) -> None:
        self._root = cholesky(hessian)
        self._part = space.constrained
        # The last block of the factor is that of the Schur complement, which eliminates the rest.
        block = self._root[self._part, self._part].copy()
        self._problem = Problem((block,), space.region, space.shapes)
        kind = CvxpySolver if ActiveSetSolver.unsupported_reason(self._problem) else ActiveSetSolver
        self._solver = kind(self._problem, TOL / 10, None)

    def minimise(self, centre: Array, gradient: Array, feasible: Array) -> tuple[Array, float]:
        """Return the minimiser of the model with this gradient at ``centre``, and its error."""
        root = self._root
        part = self._part
        free = slice(part.start)
        noise = -solve_triangular(root, gradient, trans="T")
        targets = root[part, part] @ centre[part]
        start = self._problem.state(feasible[part], targets)
        solution = self._solver.solve(Inputs(np.ones(1), targets, noise[part]), start)
        x = centre.copy()
        x[part] = solution.state.x
        if part.start:
            rest = noise[free] - root[free, part] @ (x[part] - centre[part])
            x[free] += solve_triangular(root[free, free], rest)
        return x, solution.error

    def length(self, step: Array) -> float:
        """Return the length of a step in standard deviations."""
        return float(np.linalg.norm(self._root @ step))


def project(function: Function, z: Array, space: Space, feasible: Array) -> Projected:
    """Project z. The ``feasible`` point is the start if the first step leads to a worse one."""
    if space.region.contains(z[space.constrained]):
        return Projected(z)
    value, gradient = function(z)
    hessian = _hessian(function, z, gradient, space.spreads)
    curvature = _positive_definite(hessian, space.spreads)
    metric = curvature + _DIAGONAL_SHARE * np.diag(curvature.diagonal())
    steps = 0
    for damping in _DAMPINGS:
        proximal = curvature - hessian + damping * metric
        divergence = _Divergence(function, z, value, gradient, proximal)
        model = _QuadraticModel(curvature + damping * metric, space)
        first, _ = model.minimise(z, np.zeros(len(z)), feasible)
        start = min(first, feasible, key=lambda x: divergence(x)[0])
        found = _newton(divergence, model, start, space)
        steps += found.steps
        if found.error <= TOL or divergence(found.x)[0] >= _NEGATIVE:
            break
    return found._replace(steps=steps, damping=damping)


@dataclass(frozen=True)
class _Divergence:
    """D, given F with its value and gradient at z, and the matrix C of the proximal term."""

    function: Function
    z: Array
    value: float
    gradient: Array
    proximal: Array

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, gradient = self.function(x)
        shift = x - self.z
        pull = self.proximal @ shift
        value += (pull / 2 - self.gradient) @ shift - self.value
        return value, gradient - self.gradient + pull


def _newton(divergence: Function, model: _QuadraticModel, x: Array, space: Space) -> Projected:
    """Minimise D from a feasible x. A converged result is a solver's, so its face is exact."""
    value, gradient = divergence(x)
    last_length = np.inf
    for step in range(1, _MOST_STEPS + 1):
        if not _NEGATIVE <= value < np.inf:
            return Projected(x, step, np.inf)
        target, error = model.minimise(x, gradient, x)
        length = model.length(target - x)
        if length > max(_CONTRACTION * last_length, _LAST_STEP):
            hessian = _hessian(divergence, x, gradient, space.spreads)
            model = _QuadraticModel(_convexified(hessian, x, space), space)
            target, error = model.minimise(x, gradient, x)
            length = model.length(target - x)
        if length <= max(_LAST_STEP, error):
            break
        accepted = _line_search(divergence, x, target, value, gradient @ (target - x))
        if accepted is None:
            break
        x, value, gradient = accepted
        last_length = length
    error += length
    return Projected(target if error <= TOL else x, step, error)


def _line_search(
    function: Function, x: Array, target: Array, value: float, slope: float
) -> tuple[Array, float, Array] | None:
    """Halve the step until the function falls enough, and return that point, value and gradient."""
    trial = target
    for halvings in range(_MOST_HALVINGS):
        found, gradient = function(trial)
        if found < value + _SUFFICIENT_DECREASE * min(slope, 0) / 2**halvings:
            return trial, found, gradient
        trial = (x + trial) / 2
    return None


def _hessian(function: Function, x: Array, gradient: Array, spreads: Array) -> Array:
    """Difference the gradient, which spares compiling second derivatives."""
    rows = np.zeros((len(x), len(x)))
    for index, size in enumerate(_DIFFERENCE_OF_SPREAD * spreads + _DIFFERENCE_OF_VALUE * abs(x)):
        moved = x.copy()
        moved[index] += size
        value, other = function(moved)
        if value < np.inf:
            rows[index] = (other - gradient) / (moved[index] - x[index])
    return (rows + rows.T) / 2


def _convexified(hessian: Array, x: Array, space: Space) -> Array:
    """Return a positive definite Hessian, which if possible is unchanged along the face of x.

    At a constrained minimum the curvature across the face may be negative. Adding some there, as
    an augmented Lagrangian does, keeps the quick convergence of Newton's method.
    """
    region = space.region
    units = _units(hessian, space.spreads)
    active = region.normals[region.active(x[space.constrained])].toarray()
    normals = np.pad(active, [(0, 0), (space.constrained.start, 0)])
    normals /= np.linalg.norm(normals / units, axis=1, keepdims=True)
    across = normals.T @ normals
    for weight in _AUGMENTATIONS:
        if _is_positive_definite(hessian + weight * across, units):
            return hessian + weight * across
    return _positive_definite(hessian + _AUGMENTATIONS[-1] * across, space.spreads)


def _positive_definite(hessian: Array, spreads: Array) -> Array:
    """Return the Hessian, with any negative curvature reversed and any that is lacking supplied."""
    units = _units(hessian, spreads)
    if _is_positive_definite(hessian, units):
        return hessian
    values, vectors = np.linalg.eigh(hessian / np.outer(units, units))
    values = np.maximum(abs(values), _LEAST_EIGENVALUE * abs(values).max(initial=1))
    return (vectors * values) @ vectors.T * np.outer(units, units)


def _units(hessian: Array, spreads: Array) -> Array:
    """Return the factors that scale a Hessian to a unit diagonal."""
    return np.sqrt(np.maximum(abs(hessian.diagonal()), _LEAST_EIGENVALUE / spreads**2))


def _is_positive_definite(hessian: Array, units: Array) -> bool:
    try:
        cholesky(hessian / np.outer(units, units) - _LEAST_EIGENVALUE * np.eye(len(units)))
    except LinAlgError:
        return False
    return True
