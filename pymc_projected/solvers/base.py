"""The constrained least-squares problem that every solver solves, and the solvers' interface.

A solver minimises, over x in a region,

    Σ_t ½ ‖√w_t (M_t x - c_t) - ε_t‖²  +  Σ_p s_p ‖D_p x‖₁  +  gᵀx.

The matrices M and D and the region are a `Problem`, for which a solver is set up once. The weights
w and s, the targets c, the noise ε and the linear term g are the `Inputs` of one solve.
"""

import secrets
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array, Indices, Mask, Shape
from pymc_projected.constraints.region import Region
from pymc_projected.operators.algebra import (
    Matrix,
    column_squares,
    compose,
    diagonal,
    spans,
    total,
)

EXACT = 1e-9
"""With ``tol=0``, an error below this is rounding and counts as converged."""


def new_version() -> int:
    """Return a number that tells a cache which immutable object it was computed from.

    It is random, because a counter would repeat in a process that unpickles such an object.
    """
    return secrets.randbits(63)


class State(NamedTuple):
    """A point x, with what the sampler needs to know of it.

    ``active`` is its `Region.active` mask. ``misfits`` holds each ``‖M_t x - c_t‖²`` and then each
    ``‖D_p x‖₁``. ``residuals`` holds ``M_t x - c_t`` for the rows of the reweighted terms.
    """

    x: Array
    active: Mask
    misfits: Array
    residuals: Array = np.zeros(0)


class Solution(NamedTuple):
    """The result of a solve. Its error is the distance from the exact solution over the spread."""

    state: State
    iterations: int
    error: float


class Inputs(NamedTuple):
    """What differs between solves. The penalties' strengths follow the terms' ``weights``.

    An empty ``linear_term`` stands for 0.
    """

    weights: Array
    targets: Array
    noise: Array
    linear_term: Array = np.zeros(0)


class Quadratic(NamedTuple):
    """The IRLS weights and the working response that stand in for a loss on some rows.

    Each row adds its term's weight times ``weights * (residual - response)² / 2`` to the
    objective. A loss may keep in ``centre`` what it needs to know of this model when it makes the
    next. ``lag`` is how far the point of expansion is still behind the residuals.
    """

    weights: Array
    response: Array
    centre: Array | None = None
    lag: float = 0.0


@dataclass(frozen=True, eq=False)
class Problem:
    """The matrices ``M_t`` and the region. x is arrays of the given ``shapes``, end to end.

    Each row of the first ``n_reweighted`` terms has an IRLS weight of its own, which changes
    between solves. Solvers scale themselves for the ``typical_weights`` of those rows.
    """

    matrices: tuple[Matrix, ...]
    region: Region
    shapes: tuple[Shape, ...]
    n_reweighted: int = 0
    typical_weights: Array = field(default_factory=lambda: np.zeros(0))
    version: int = field(default_factory=new_version, init=False)
    cache: dict[str, object] = field(default_factory=dict, init=False)
    """Large arrays that a method has made of the matrices, for its later solvers to share."""

    def __post_init__(self) -> None:
        widths = {matrix.shape[1] for matrix in self.matrices}
        if widths != {self.size}:
            raise ValueError(f"The matrices have {widths} columns, for {self.size} unknowns.")

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.region.size

    @cached_property
    def heights(self) -> Indices:
        """The number of rows of each term."""
        return np.array([matrix.shape[0] for matrix in self.matrices])

    @cached_property
    def terms(self) -> list[tuple[Matrix, slice]]:
        """Each matrix, with the place of its rows in the stacked targets and noise."""
        return list(zip(self.matrices, spans(self.heights), strict=True))

    @cached_property
    def diagonals(self) -> Array:
        """The diagonal of each ``M_tᵀ M_t`` at the typical IRLS weights, one term to a row."""
        return np.array(
            [
                column_squares(M, self.typical_weights[rows] if term < self.n_reweighted else None)
                for term, (M, rows) in enumerate(self.terms)
            ]
        )

    def row_weights(self, weights: Array, irls_weights: Array | None = None) -> Array:
        """Return each row's weight in the Hessian, at these IRLS weights or the typical ones."""
        if irls_weights is None:
            irls_weights = self.typical_weights
        rows = np.repeat(weights[: len(self.matrices)], self.heights).astype(float, copy=False)
        rows[: len(irls_weights)] *= irls_weights
        return rows

    def reweighted(self, roots: Array) -> "Problem":
        """Return the ordinary problem in which the reweighted rows are multiplied by ``roots``."""
        matrices = list(self.matrices)
        for term, (matrix, rows) in enumerate(self.terms[: self.n_reweighted]):
            if isinstance(matrix, np.ndarray):
                matrices[term] = roots[rows, None] * matrix
            elif isinstance(matrix, sp.csr_array):
                # For a small matrix this is several times as quick as a sparse product.
                matrices[term] = scaled = matrix.copy()
                scaled.data = matrix.data * np.repeat(roots[rows], np.diff(matrix.indptr))
            else:
                matrices[term] = compose(diagonal(roots[rows]), matrix)
        return Problem(tuple(matrices), self.region, self.shapes)

    def hessian_diagonal(self, weights: Array) -> Array:
        """Return the Hessian's diagonal, with its mean for a component that no term sees."""
        entries = weights[: len(self.matrices)] @ self.diagonals
        return np.where(entries > 0, entries, entries.mean() or 1)

    def check_sizes(self, x: Array, weights: Array, targets: Array, noise: Array) -> None:
        """Raise ValueError for inputs of the wrong lengths, since kernels do not check indices."""
        found = len(x), len(weights), len(targets), len(noise)
        if found != self._sizes:
            raise ValueError(
                f"A draw's x, weights, targets and noise have the lengths {found}, but its "
                f"problem needs {self._sizes}."
            )

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        height = int(self.heights.sum())
        return self.size, len(self.matrices) + len(self.region.penalties), height, height

    def apply(self, x: Array) -> Array:
        """Return the stacked products ``M_t x``."""
        return np.concatenate([matrix @ x for matrix in self.matrices])

    def adjoint(self, rows: Array) -> Array:
        """Apply the transpose of `apply`."""
        return total([transpose @ rows[part] for transpose, part in self._transposes])

    @cached_property
    def _transposes(self) -> list[tuple[Matrix, slice]]:
        return [(matrix.T, rows) for matrix, rows in self.terms]

    def negative_gradient(self, inputs: Inputs, x: Array) -> Array:
        """Return minus the gradient of the objective without its penalties."""
        weights = np.repeat(inputs.weights[: len(self.matrices)], self.heights)
        residuals = inputs.targets - self.apply(x)
        result = self.adjoint(weights * residuals + np.sqrt(weights) * inputs.noise)
        return result - inputs.linear_term if len(inputs.linear_term) else result

    def state(self, x: Array, targets: Array) -> State:
        """Describe the point x."""
        residuals = self.apply(x) - targets
        misfits = [(residuals[rows] ** 2).sum() for _, rows in self.terms]
        misfits += [abs(D @ x).sum() for D in self.region.penalties]
        reweighted = residuals[: len(self.typical_weights)]
        return State(x, self.region.active(x), np.array(misfits), reweighted)

    def salvage(self, x: Array, previous: State, targets: Array) -> State:
        """Return the x of a failed solve if it is feasible, or else the point where it started."""
        x = np.clip(x, self.region.lower, self.region.upper)
        return self.state(x if self.region.contains(x) else previous.x, targets)


class Solver(ABC):
    """A method that is set up for one problem. It is a `DirectSolver` or a `LaneSolver`."""

    name: ClassVar[str]
    is_stateless = False
    """Whether a solve is unaffected by earlier ones, so that chains can share the solver."""

    def __init__(self, problem: Problem, tol: float, max_iter: int | None) -> None:
        self.problem = problem
        self.tol = tol
        self.max_iter = max_iter

    @staticmethod
    @abstractmethod
    def unsupported_reason(problem: Problem) -> str | None:
        """Return why this method cannot solve the problem, or None if it can."""

    def describe(self, x: Array, targets: Array) -> State:
        """Return `Problem.state` with this solver's rounding, so that a resumed chain repeats."""
        return self.problem.state(x, targets)

    def forget(self) -> None:  # noqa: B027
        """Forget what earlier solves have taught, because the next one is unrelated."""


class DirectSolver(Solver):
    """A solver that finishes one solve in one call."""

    @abstractmethod
    def solve(self, inputs: Inputs, previous: State) -> Solution:
        """Solve from the previous point, and return an x that is feasible and exactly on its face.

        A solve that fails reports a large error and does not raise, because an exception would
        discard the chain.
        """

    @abstractmethod
    def reweighted(self, roots: Array) -> "DirectSolver":
        """Return a solver for `Problem.reweighted`, which shares this one's set-up."""
