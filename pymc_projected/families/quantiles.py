"""Gamma quantiles at a grid of normal scores, for variates whose shape is not yet known."""

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr

from pymc_projected.checks import Array
from pymc_projected.law import GIBBS

SCORES = np.linspace(-6.5, 6.5, GIBBS.score_nodes)
"""One normal variate in 1e10 lies beyond them."""


def gamma_quantiles(shape: float) -> Array:
    """Return the quantile of a standard Gamma at each of `SCORES`."""
    middle = len(SCORES) // 2
    tails = ndtr(-abs(SCORES))
    return np.append(gammaincinv(shape, tails[:middle]), gammainccinv(shape, tails[middle:]))
