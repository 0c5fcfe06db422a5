"""The extreme eigenvalues of a problem's Hessian, from products alone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh_tridiagonal

from pymc_projected.checks import Array
from pymc_projected.solvers.base import Problem

_MAX_STEPS = 8000
_ROUGH_STEPS = 20
_UNKNOWN = 1e-12
_UNSEEN = 1e-8
# The curvatures of other draws may give a lower least eigenvalue.
_OTHER_DRAWS = 0.7


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigenvalues of ``Rᵀ H R`` lie in ``[low, high]``, for the Hessian H at ``weights``.

    ``R Rᵀ`` is a method's preconditioner, and ``trace`` its trace. The estimate took ``cost``
    products with H.
    """

    low: float
    high: float
    cost: int
    trace: float
    weights: Array

    @classmethod
    def estimate(
        cls,
        problem: Problem,
        weights: Array,
        root: sp.csr_array,
        rough: bool,
        curvatures: Array | None = None,
    ) -> "Spectrum":
        """Measure the Hessian, preconditioned by ``R = root``, at one draw's ``curvatures``."""
        row_weights, transpose = problem.row_weights(weights, curvatures), root.T
        low, high, cost = extremes(
            lambda v: transpose @ problem.adjoint(row_weights * problem.apply(root @ v)),
            root.shape[1],
            _ROUGH_STEPS if rough else None,
        )
        low, high = (low / 3, 1.05 * high) if rough else (low, high)
        low *= _OTHER_DRAWS if problem.n_reweighted else 1
        return cls(low, high, cost, root.data @ root.data, weights.copy())

    def ratios(self, weights: Array) -> Array:
        """Each term's weight over the one at which the estimate was made."""
        return weights[..., : len(self.weights)] / self.weights

    def drift(self, weights: Array) -> Array:
        """By how much the condition number at each row of ``weights`` can exceed this one."""
        ratios = self.ratios(weights)
        return ratios.max(axis=-1) / ratios.min(axis=-1)


def extremes(
    product: Callable[[Array], Array], size: int, steps: int | None = None
) -> tuple[float, float, int]:
    """The least and greatest eigenvalue of a positive semi-definite map, and the steps taken.

    This is Lanczos' method by way of conjugate gradients. A random right-hand side has a standard
    normal share along each eigenvector. If a small eigenvalue has been missed, the square of its
    share is at most the harmonic sum of the squared residuals. Below `_UNSEEN`, that has a chance
    of 1 in 10,000; ARPACK's stopping rule gives no such assurance. If that point is not reached,
    the least eigenvalue is reported as tiny, unless the caller has settled for what a number of
    ``steps`` can find.
    """
    residual = np.random.default_rng(0).standard_normal(size)
    direction, square = residual.copy(), residual @ residual
    diagonal, off_diagonal, carry, unseen = [], [], 0.0, square
    for _ in range(steps or _MAX_STEPS):
        image = product(direction)
        curvature = float(direction @ image / square)
        diagonal.append(curvature + carry)
        if curvature <= 0:
            break
        residual -= image / curvature
        ratio = float(residual @ residual / square)
        square *= ratio
        unseen *= square / (square + unseen)
        if unseen < _UNSEEN:
            break
        direction = residual + ratio * direction
        off_diagonal.append(np.sqrt(ratio) * curvature)
        carry = ratio * curvature
    count = len(diagonal)
    values = eigvalsh_tridiagonal(np.array(diagonal), np.array(off_diagonal[: count - 1]))
    low = values[0] if steps or unseen < _UNSEEN else min(values[0], _UNKNOWN * values[-1])
    return max(low, 1e-16 * values[-1]), values[-1], count
