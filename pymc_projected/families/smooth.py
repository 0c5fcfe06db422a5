"""Newton's model of any loss that is smooth and finite for every value of its predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.families.base import Loss
from pymc_projected.solvers.base import Quadratic

# The curvature of these losses changes by a factor of e for each unit of the predictor. So a model
# is trusted for this many units, or in a flat tail for this share of the way to the data.
_TRUST_RADIUS = 2.0
_TRUST_SHARE = 0.5
# Where the loss is not convex, or nearly not, its curvature counts as this share of Fisher's.
_LEAST_FISHER_SHARE = 0.1


class Derivatives(NamedTuple):
    """A loss's gradient in the predictor, and its observed and its expected (Fisher) curvature."""

    gradient: Array
    observed: Array
    fisher: Array


@dataclass(frozen=True, eq=False)
class SmoothLoss(Loss):
    """Each row has a trust region of its own, which takes the place of a line search.

    ``saturated`` is a predictor at which each row's mean is near its datum.
    """

    derivatives: Callable[[Array], Derivatives]
    saturated: Array

    def quadratic(
        self, predictor: Array, last: Quadratic | None, typical: Array, limits: tuple[float, float]
    ) -> Quadratic:
        if last is None or last.centre is None:
            # Newton's method gains only one unit a step where an exponential is far too large.
            centre = np.minimum(predictor, self.saturated + 2 * _TRUST_RADIUS)
        else:
            radius = np.maximum(_TRUST_RADIUS, _TRUST_SHARE * abs(last.centre - self.saturated))
            centre = np.clip(predictor, last.centre - radius, last.centre + radius)
        gradient, observed, fisher = self.derivatives(centre)
        weights = np.maximum(observed, _LEAST_FISHER_SHARE * fisher)
        # In a flat tail, the solver's own floor would outweigh a weak prior and slow the method.
        weights = np.maximum(weights, limits[0] ** 2 * typical)
        lag = float(abs(predictor - centre).max())
        return Quadratic(weights, centre - gradient / weights, centre, lag)
