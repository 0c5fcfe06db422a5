"""Newton's model of ``μ - y log μ``, whose logarithm keeps the mean μ of counts from below 0.

Every family of counts uses it under the identity link.
"""

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.jit import kernel
from pymc_projected.law import COUNTS

LEAST_MEAN = 1e-145
"""The observed information at a smaller mean would overflow."""

# A count this small still keeps the mean from being negative, and is lost beside any spread.
_LEAST_COUNT = 1e-30
# A bin below this count only acts as a bound at 0, so its weight is capped for the conditioning.
_NEARLY_EMPTY = 0.01
_GREATEST_EMPTY_WEIGHT = 1e6
# Newton's first model is expanded about at least this share of a typical mean. That is 1 / weight
# under Fisher's weights, and its root under the observed information of a stray count.
_FIRST_MEAN_SHARE = 0.1


def floored_inverse(counts: Array, mean: Array) -> Array:
    """Return Fisher's weights 1 / mean, with a floor because an empty bin does not fix its mean."""
    usual = counts @ mean / counts.sum() if counts.any() else 0
    floor = COUNTS.highest_floor
    if usual > 0:
        floor = min(COUNTS.floor_share * usual, floor)
    return 1 / np.maximum(mean, floor)


@kernel
def barrier_model(
    counts: Array,
    mean: Array,
    last_weights: Array,
    last_response: Array,
    typical: Array,
    low: float,
    high: float,
) -> tuple[Array, Array, Array]:
    """Expand the loss about a positive mean that is near both the last mean and the last slope.

    Return the weights, the working response and that mean. Before the first model, the last
    weights are empty.

    At the optimum ``mean * z == count``, where ``1 - z`` is the slope. Moving the last pair onto
    that curve, as in the smoothing method of Chen, Harker, Kanzow and Smale, needs no line search:
    a mean that the last model sent to 0 comes back as a steep slope.
    """
    weights = np.empty(len(counts))
    response = np.empty(len(counts))
    centres = np.empty(len(counts))
    for i in range(len(counts)):
        count = max(counts[i], _LEAST_COUNT)
        unit = 1 / typical[i]
        if len(last_weights):
            gap = mean[i] - unit * (1 - last_weights[i] * (mean[i] - last_response[i]))
            half = (np.sqrt(gap * gap + 4 * count * unit) + abs(gap)) / 2
            centre = half if gap > 0 else count * unit / half
        else:
            centre = max(mean[i], _FIRST_MEAN_SHARE * max(unit, np.sqrt(unit)))
        ratio = count / centre
        most = high if count > _NEARLY_EMPTY else min(high, _GREATEST_EMPTY_WEIGHT)
        weights[i] = min(max(ratio / centre, low * typical[i]), most * typical[i])
        response[i] = centre - (1 - ratio) / weights[i]
        centres[i] = centre
    return weights, response, centres
