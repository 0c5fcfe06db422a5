"""The proximal Newton method (Lee, Sun and Saunders, 2014), for terms that are not Gaussian.

Each step replaces every loss by a quadratic model, as in iteratively reweighted least squares
(IRLS), and minimises the result over the set. A loss safeguards its own model, so that no line
search is needed.
"""

from collections.abc import Sequence

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.gibbs.state import Perturbed
from pymc_projected.solvers.base import Problem, Quadratic

_NO_MODEL = Quadratic(np.zeros(0), np.zeros(0))


class Newton:
    """The sequence of quadratic models of one draw.

    Approximate IRLS weights stay within ``limits`` times the problem's typical ones.
    """

    def __init__(
        self, problem: Problem, limits: tuple[float, float], perturbed: Perturbed, residuals: Array
    ) -> None:
        self._problem = problem
        self.limits = limits
        self._parts: list[Quadratic | None] = [None] * problem.n_reweighted
        self.model = _NO_MODEL
        """The current model of all the reweighted rows."""
        self.renew(perturbed, residuals)

    def renew(self, perturbed: Perturbed, residuals: Array) -> None:
        """Expand the losses again, now that the last model has led to these residuals."""
        parts = []
        for loss, last, (_, rows) in zip(
            perturbed.losses, self._parts, self._problem.terms, strict=False
        ):
            typical = self._problem.typical_weights[rows]
            parts.append(loss.quadratic(residuals[rows], last, typical, self.limits))
        self._parts = list(parts)
        self.model = stacked(parts)

    def refine(self, perturbed: Perturbed, residuals: Array) -> float:
        """Renew the model, and return a bound on how many sd that will move the minimiser.

        The bound is the change in the gradient, in the norm of the new model's inverse Hessian.
        """
        if not perturbed.losses:
            return 0.0
        last = self.model
        self.renew(perturbed, residuals)
        change = self.model.weights * (residuals - self.model.response)
        change -= last.weights * (residuals - last.response)
        count = self._problem.n_reweighted
        term_weights = np.repeat(perturbed.weights[:count], self._problem.heights[:count])
        step = np.sqrt((term_weights * change) @ (change / self.model.weights))
        # A model that was expanded far from the residuals says little of the gradient at them.
        return float(step) + self.model.lag


def stacked(parts: Sequence[Quadratic]) -> Quadratic:
    """Join the models of consecutive terms."""
    if len(parts) <= 1:
        return parts[0] if parts else _NO_MODEL
    weights = np.concatenate([part.weights for part in parts])
    response = np.concatenate([part.response for part in parts])
    return Quadratic(weights, response, lag=max(part.lag for part in parts))
