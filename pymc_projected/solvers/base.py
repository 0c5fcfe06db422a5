"""The problem that every solver solves, and the interface that they share.

A draw minimises, over x in a region,

    sum over terms t of  ½ ‖√w_t (M_t x - c_t) - ε_t‖²  +  sum over penalties p of  s_p ‖D_p x‖₁.

The strengths s follow the weights w in one array. The matrices and the region are a `Problem`, and
stay. The weights and the noise ε change with each draw and come from a `Schedule`, which lets a
solver work ahead of the draw that it was asked for. The first terms may be curved: then
a `Loss` takes the place of their squares and their noise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pymc_projected.checks import Array, Indices, Mask, Shape
from pymc_projected.constraints.region import Region
from pymc_projected.gibbs.minimise.balancing import Balance
from pymc_projected.gibbs.minimise.newton import Drawn, Loss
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


class State(NamedTuple):
    """A point, its `Region.active` mask, and each ``‖M_t x - c_t‖²`` and then ``‖D_p x‖₁``.

    With curved terms it has their ``residuals``, and what was ``drawn`` before it.
    """

    x: Array
    active: Mask
    misfits: Array
    residuals: Array | None = None
    drawn: Drawn | None = None


class Solution(NamedTuple):
    """One draw. ``error`` is its distance from the exact solution over the spread of the draws."""

    state: State
    weights: Array
    iterations: int
    error: float
    pull: float = 0.0


class Inputs(NamedTuple):
    """What differs between draws. The objective gains ``tilt @ x``, unless that is empty."""

    weights: Array
    targets: Array
    noise: Array
    tilt: Array


class Stretch(NamedTuple):
    """Draw i has ``noise[i]`` and the weights ``numerators[i] / (rates + coupling @ misfits)``."""

    noise: Array
    numerators: Array
    rates: Array
    coupling: Array


class Solutions(NamedTuple):
    """As `Solution`, with one row for each draw."""

    x: Array
    active: Mask
    misfits: Array
    weights: Array
    iterations: Indices
    error: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """The matrices ``M_t`` and the region. x is arrays of the given ``shapes``, end to end.

    The first terms are ``curved``, and their rows' curvatures are about the ``typical`` ones.
    """

    matrices: tuple[Matrix, ...]
    region: Region
    shapes: tuple[Shape, ...]
    curved: int = 0
    typical: Array = field(default_factory=lambda: np.zeros(0))
    shelf: dict[str, Any] = field(default_factory=dict, init=False)
    """Large arrays that a method has made of the matrices, for its later solvers to share."""

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.region.size

    def __post_init__(self) -> None:
        if (widths := {matrix.shape[1] for matrix in self.matrices}) != {self.size}:
            raise ValueError(f"The matrices have {widths} columns, for {self.size} unknowns.")

    @cached_property
    def heights(self) -> Indices:
        """The number of rows of each term."""
        return np.array([matrix.shape[0] for matrix in self.matrices])

    @cached_property
    def terms(self) -> list[tuple[Matrix, slice]]:
        """Each matrix, with the place of its rows in stacked targets and noise."""
        return list(zip(self.matrices, spans(self.heights), strict=True))

    @cached_property
    def diagonals(self) -> Array:
        """The diagonal of each ``M_tᵀ M_t``, one term to a row."""
        return np.array(
            [
                column_squares(matrix, self.typical[part] if term < self.curved else None)
                for term, (matrix, part) in enumerate(self.terms)
            ]
        )

    def row_weights(self, weights: Array, curvatures: Array | None = None) -> Array:
        """Each row's weight in the Hessian, at these ``curvatures`` or the typical ones."""
        rows = np.repeat(weights[: len(self.matrices)], self.heights).astype(float, copy=False)
        rows[: len(self.typical)] *= self.typical if curvatures is None else curvatures
        return rows

    def weighted(self, roots: Array) -> "Problem":
        """The plain problem in which the curved rows are multiplied by ``roots``."""
        scaled = [
            roots[part, None] * M
            if isinstance(M, np.ndarray)
            else compose(diagonal(roots[part]), M)
            for M, part in self.terms[: self.curved]
        ]
        return Problem((*scaled, *self.matrices[self.curved :]), self.region, self.shapes)

    def curvatures(self, weights: Array) -> Array:
        """The Hessian's diagonal. A component that only the set determines gets a typical one."""
        curvatures = weights[: len(self.matrices)] @ self.diagonals
        return np.where(curvatures > 0, curvatures, curvatures.mean() or 1)

    def check_sizes(self, x: Array, weights: Array, targets: Array, noise: Array) -> None:
        """Kernels do not check their indices, so no draw reaches one without passing here."""
        if (found := (len(x), len(weights), len(targets), len(noise))) != self._sizes:
            raise ValueError(
                f"A draw's x, weights, targets and noise have the lengths {found}, but its "
                f"problem needs {self._sizes}."
            )

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        height = int(self.heights.sum())
        return self.size, len(self.matrices) + len(self.region.penalties), height, height

    def apply(self, x: Array) -> Array:
        """The stacked products ``M_t x``."""
        return np.concatenate([matrix @ x for matrix in self.matrices])

    def adjoint(self, rows: Array) -> Array:
        """The transpose of `apply`."""
        return total([transpose @ rows[part] for transpose, part in self._transposes])

    @cached_property
    def _transposes(self) -> list[tuple[Matrix, slice]]:
        return [(matrix.T, part) for matrix, part in self.terms]

    def descent(self, inputs: Inputs, x: Array) -> Array:
        """Minus the gradient of a draw's objective, without its penalties."""
        rows = np.repeat(inputs.weights[: len(self.matrices)], self.heights)
        pull = self.adjoint(rows * (inputs.targets - self.apply(x)) + np.sqrt(rows) * inputs.noise)
        return pull - inputs.tilt if len(inputs.tilt) else pull

    def state(self, x: Array, targets: Array) -> State:
        """Describe the point ``x``."""
        residuals = self.apply(x) - targets
        misfits = [(residuals[part] ** 2).sum() for _, part in self.terms]
        misfits += [abs(D @ x).sum() for D in self.region.penalties]
        curved = residuals[: len(self.typical)] if self.curved else None
        return State(x, self.region.active(x), np.array(misfits), curved)

    def salvage(self, x: Array, previous: State, targets: Array) -> State:
        """What to return from a failed solve: its x if that is feasible, or else the last draw."""
        x = np.clip(x, self.region.lower, self.region.upper)
        return self.state(x if self.region.contains(x) else previous.x, targets)


class Schedule(Protocol):
    """A numbered sequence of draws. It is immutable: other inputs make another schedule."""

    @property
    def targets(self) -> Array:
        """The stacked ``c_t``."""

    @property
    def balance(self) -> Balance | None:
        """How the draws are balanced, if they are."""

    def noise(self, index: int) -> Array:
        """The stacked ``ε_t`` of a draw."""

    def weights(self, index: int, previous: State) -> Array:
        """The ``w_t`` of a draw, given the draw before it."""

    def loss(self, index: int, previous: State) -> Loss:
        """In place of `weights`, for a problem with curved terms."""


class Solver(ABC):
    """A method for one problem. It may keep state between draws, and so serves one chain."""

    name: ClassVar[str]
    takes_stretches = False
    stateless = False
    """Whether its draws are unaffected by earlier ones, so that chains can share it."""

    def __init__(self, problem: Problem, tol: float, max_iter: int | None) -> None:
        self.problem = problem
        self.tol = tol
        self.max_iter = max_iter

    @staticmethod
    @abstractmethod
    def objection(problem: Problem) -> str | None:
        """Why this method cannot solve ``problem``, or None if it can."""

    @abstractmethod
    def draw(self, schedule: Schedule, index: int, previous: State) -> Solution:
        """Solve one draw, with x feasible and exactly on its face.

        A solve that fails reports a large error and does not raise, because an exception would
        discard the chain.
        """

    def describe(self, x: Array, targets: Array) -> State:
        """`Problem.state`, rounded as this solver's draws are, so that a resumed chain repeats."""
        return self.problem.state(x, targets)

    def draw_stretch(self, draws: Stretch, targets: Array, previous: State) -> Solutions | None:
        """As many of the draws as succeed in a row, if `takes_stretches`."""
        return None

    def forget(self) -> None:  # noqa: B027
        """Drop any work done ahead, because the next schedule is unrelated to the last."""
