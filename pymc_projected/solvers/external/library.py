"""The scaled form in which an external library sees a problem, and the library's interface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_projected.checks import Array
from pymc_projected.operators.algebra import diagonal, to_sparse, total
from pymc_projected.solvers.base import Problem, new_version

# A scaling serves until the logarithm of a weight has changed by this much.
_MOST_LOG_DRIFT = 5


def is_near(weights: Array, reference: Array) -> bool:
    """Return whether a scaling that was made for the reference still suits these weights."""
    return bool((abs(np.log(weights / reference)) <= _MOST_LOG_DRIFT).all())


class Scaling:
    """A problem in the variable ``x / scale``, with a unit diagonal at the given ``weights``.

    ``factors`` are the weighted matrices in that variable, and ``C`` is the region's rows divided
    by their ``norms``. If the problem is a `Problem.reweighted`, ``roots`` is what made it.
    """

    def __init__(self, problem: Problem, weights: Array, roots: Array) -> None:
        self.version = new_version()
        self.weights = weights.copy()
        self.roots = roots
        self.scale = problem.hessian_diagonal(weights) ** -0.5
        self.factors = [
            np.sqrt(weight) * to_sparse(matrix) @ diagonal(self.scale)
            for weight, matrix in zip(weights, problem.matrices, strict=True)
        ]
        self.grams = [sp.csr_array(factor.T @ factor) for factor in self.factors]
        C = problem.region.rows.C @ diagonal(self.scale)
        self.norms = np.sqrt((C**2).sum(axis=1))
        self.norms[self.norms == 0] = 1
        self.C = sp.csr_array(C / self.norms[:, None])

    def hessian(self, weights: Array) -> sp.csr_array:
        """Return the scaled Hessian at these weights of the terms."""
        relative = weights / self.weights
        return total([weight * gram for weight, gram in zip(relative, self.grams, strict=True)])


@dataclass(frozen=True, eq=False)
class ScaledDraw:
    """One draw in the variable u, where ``x = origin + unit * u``, with numbers of order 1.

    It is ``min ½ uᵀ H u - qᵀu``, with multipliers in ``[low, high]`` on ``C u - d``. H is the
    scaling's Hessian at the ``weights``.
    """

    scaling: Scaling
    weights: Array
    q: Array
    d: Array
    low: Array
    high: Array
    origin: Array
    unit: Array


class Guess(NamedTuple):
    """A library's approximate solution. On a curved set, ``distance`` bounds the error in u."""

    u: Array
    multipliers: Array
    iterations: int
    distance: float = np.inf


class Library(ABC):
    """An external solver that is set up once, for a problem and all its reweighted forms."""

    accuracies: tuple[float, ...]
    """The tolerances at which to call the library in turn, until its guess is good enough."""

    def __init__(self, problem: Problem, max_iter: int | None) -> None:
        self.problem = problem
        self.max_iter = max_iter

    @abstractmethod
    def guess(self, draw: ScaledDraw, accuracy: float) -> Guess | None:
        """Solve a draw approximately, or return None on failure."""
