"""Counts. A draw minimises ``Σ (μ - y log μ)``, with ``y ~ Gamma(count + pseudo-count)``."""

from dataclasses import dataclass

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.families.base import Loss, TermState, Variates
from pymc_projected.families.counts import CountFamily
from pymc_projected.jit import kernel
from pymc_projected.law import COUNTS
from pymc_projected.operators.algebra import Matrix
from pymc_projected.solvers.base import Quadratic

# A count this small still keeps the mean from being negative, and is lost beside any spread.
_LEAST_COUNT = 1e-30
# A bin below this count only acts as a bound at 0, so its weight is capped for the conditioning.
_NEARLY_EMPTY = 0.01
_GREATEST_EMPTY_WEIGHT = 1e6
# Newton's first model is expanded about at least this share of a typical mean. That is 1 / weight
# under Fisher's weights, and its root under the observed information of a stray count.
_FIRST_MEAN_SHARE = 0.1
# Counts are stray if their observed information is this many times Fisher's. Solvers that cap the
# weights at a multiple of the typical ones are slow beyond that.
_STRAY_RATIO = 100
# Above this mean a count is never stray.
_STRAY_MEAN = 0.1
# The observed information at a smaller mean would overflow.
_LEAST_MEAN = 1e-145
# Each EM step is multiplicative, so a few find every mean's order of magnitude.
_EM_STEPS = 10


class Poisson(CountFamily):
    """With A = I and a flat prior, the draws are exactly Jeffreys' posterior."""

    distribution = "Poisson"
    parameters = ("mean",)

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, np.inf

    def initial_weights(self, matrix: Matrix, offset: Array) -> Array:
        """Return Fisher's weights at the data, raised for counts whose mean must stay near 0."""
        weights = self._fisher_weights(self.data)
        if not (self.data[offset < _STRAY_MEAN] > 0).any():
            return weights
        mean = _rough_mean(self.data, matrix, np.maximum(offset, 0))
        guess = self.typical_weights(TermState(mean, 1.0, 1.0))
        is_stray = (self.data > 0) & (mean < _STRAY_MEAN) & (guess > _STRAY_RATIO * weights)
        # Powers of 2 stay the same when another sampler moves the offset a little.
        return np.where(is_stray, 2 ** np.round(np.log2(guess)), weights)

    def typical_weights(self, at: TermState) -> Array:
        """Return Fisher's weights, or the observed information for stray counts."""
        weights = self._fisher_weights(at.predictor)
        observed = self.data / np.maximum(at.predictor, _LEAST_MEAN) ** 2
        return np.where((observed > _STRAY_RATIO * weights) & (at.predictor > 0), observed, weights)

    def _fisher_weights(self, mean: Array) -> Array:
        """Return 1 / mean, with a floor under the mean, because an empty bin does not fix it."""
        usual = self.data @ mean / self.data.sum() if self.data.any() else 0
        floor = COUNTS.highest_floor
        if usual > 0:
            floor = min(COUNTS.floor_share * usual, floor)
        return 1 / np.maximum(mean, floor)

    def working_model(self, at: TermState) -> Quadratic:
        weights = self._fisher_weights(at.predictor)
        slopes = 1 - self.data / np.maximum(at.predictor, COUNTS.least_mean_share / weights)
        return Quadratic(weights, at.predictor - slopes / weights)

    def fit_loss(self, at: TermState) -> Loss:
        return _PoissonLoss(self.data)

    def variates(self, rng: np.random.Generator) -> Variates:
        return (rng.standard_gamma(self.data + self.pseudo_counts),)

    def perturbed_loss(
        self, at: TermState, variates: Variates, latent_weights: Array | None
    ) -> Loss:
        # An empty bin asks for a lower mean however low that is, so the pull needs a limit.
        return _PoissonLoss(variates[0], variates[0].sum() - self.restored)

    @staticmethod
    def simulate(
        rng: np.random.Generator, mean: Array, scale: Array, shape: Array | float
    ) -> Array:
        return rng.poisson(np.maximum(mean, 0)).astype(float)


@dataclass(frozen=True, eq=False)
class _PoissonLoss(Loss):
    """``Σ (μ - counts * log μ)``, where the predictor is the mean μ."""

    counts: Array
    least_total: float | None = None

    def quadratic(
        self, predictor: Array, last: Quadratic | None, typical: Array, limits: tuple[float, float]
    ) -> Quadratic:
        last = last or Quadratic(typical[:0], typical[:0])
        model = _newton_model(self.counts, predictor, last.weights, last.response, typical, *limits)
        return Quadratic(*model)


@kernel
def _newton_model(
    counts: Array,
    mean: Array,
    last_weights: Array,
    last_response: Array,
    typical: Array,
    low: float,
    high: float,
) -> tuple[Array, Array]:
    """Expand the loss about a positive mean that is near both the last mean and the last slope.

    At the optimum ``mean * z == count``, where ``1 - z`` is the slope. Moving the last pair onto
    that curve, as in the smoothing method of Chen, Harker, Kanzow and Smale, needs no line search:
    a mean that the last model sent to 0 comes back as a steep slope.
    """
    weights = np.empty(len(counts))
    response = np.empty(len(counts))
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
    return weights, response


def _rough_mean(counts: Array, matrix: Matrix, offset: Array) -> Array:
    """Return the mean after a few steps of Richardson and Lucy's EM, which takes x to be >= 0."""
    least_divisor = np.finfo(float).tiny ** 0.5
    column_sums = matrix.T @ np.ones(len(counts))
    column_sums = np.where(column_sums > least_divisor, column_sums, np.inf)
    x = counts.sum() / len(column_sums) / column_sums
    for _ in range(_EM_STEPS):
        mean = matrix @ x + offset
        ratios = counts / np.where(mean > least_divisor, mean, np.inf)
        x = x * np.maximum(matrix.T @ ratios, 0) / column_sums
    return matrix @ x + offset
