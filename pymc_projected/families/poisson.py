"""Counts. A draw minimises ``Σ (μ - y log μ)``, with ``y ~ Gamma(count + pseudo-count)``."""

from functools import cached_property
from typing import Any

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.families.base import At, Family
from pymc_projected.gibbs.minimise.newton import Quadratic
from pymc_projected.jit import kernel
from pymc_projected.law import COUNTS

# So little keeps the mean from being negative, and is lost beside any spread.
_FEWEST = 1e-30
# A nearly empty bin is only a wall at 0, and a stiffer one would spoil the conditioning.
_NEARLY_EMPTY, _WALL = 0.01, 1e6
# Counts are stray if their curvature is this many times Fisher's weight. Solvers that cap the
# curvature at a multiple of the typical one are slow beyond that.
_STRAY = 100
# The curvature at a smaller mean would overflow.
_LEAST_MEAN = 1e-145


class Poisson(Family):
    """With A = I and a flat prior, the draws are exactly Jeffreys' posterior."""

    distribution, parameters, statistic, of_counts = "Poisson", ("mean",), ("surplus", False), True

    def typical(self, at: At | None) -> Array:
        """Fisher's weights, or the observed information for stray counts on a mean near 0."""
        weights = self._fisher_weights(at)
        if at is None:
            return weights
        observed = self.data / np.maximum(at.residuals, _LEAST_MEAN) ** 2
        return np.where((observed > _STRAY * weights) & (at.residuals > 0), observed, weights)

    def _fisher_weights(self, at: At | None) -> Array:
        """Fisher's weights, with a floor under the mean: an empty bin does not fix its mean."""
        mean = self.data if at is None else at.residuals
        lit = self.data @ mean / self.data.sum() if self.data.any() else 0
        floor = min(COUNTS.floor_share * lit or np.inf, COUNTS.highest_floor)
        return 1 / np.maximum(mean, floor if floor > 0 else COUNTS.highest_floor)

    def working(self, at: At) -> Quadratic:
        curvatures = self._fisher_weights(at)
        slopes = 1 - self.data / np.maximum(at.residuals, 1e-6 / curvatures)
        return Quadratic(curvatures, at.residuals - slopes / curvatures)

    @cached_property
    def _shapes(self) -> Array:
        return self.data + self.pseudo_counts

    def randomness(self, rng: np.random.Generator) -> Array:
        return rng.standard_gamma(self._shapes)

    def perturb(self, randomness: Array, previous: At) -> tuple[Array, float]:
        return randomness, 0.0

    def model(
        self,
        latent: Any,
        at: At,
        last: Quadratic | None,
        typical: Array,
        limits: tuple[float, float],
    ) -> Quadratic:
        y, last = (
            self.data if latent is None else latent,
            last or Quadratic(typical[:0], typical[:0]),
        )
        return Quadratic(*_newton(y, at.residuals, *last, typical, *limits))

    def report(self, at: At) -> float:
        """How far the total of the means is above that of the counts, in the latter's sd."""
        return (at.residuals.sum() - self.data.sum()) / np.sqrt(self.data.sum() + 1)

    @staticmethod
    def simulate(rng: np.random.Generator, mean: Array, scale: Array, shape: Any) -> Array:
        return rng.poisson(np.maximum(mean, 0))


@kernel
def _newton(
    y: Array,
    mean: Array,
    bends: Array,
    aims: Array,
    typical: Array,
    low: float,
    high: float,
) -> tuple[Array, Array]:
    """Newton's model, about a positive mean that is near both the last mean and the last slope.

    At the optimum ``mean * z == y``, where ``1 - z`` is the slope. Moving the last pair onto that
    curve, as in the smoothing method of Chen, Harker, Kanzow and Smale, needs no line search: a
    mean that the last model sent to 0 comes back as a steep slope.
    """
    curvatures, targets = np.empty(len(y)), np.empty(len(y))
    for i in range(len(y)):
        count, unit = max(y[i], _FEWEST), 1 / typical[i]
        if len(bends):
            gap = mean[i] - unit * (1 - bends[i] * (mean[i] - aims[i]))
            half = (np.sqrt(gap * gap + 4 * count * unit) + abs(gap)) / 2
            about = half if gap > 0 else count * unit / half
        else:
            about = max(mean[i], 0.1 * max(unit, np.sqrt(unit)))
        ratio, most = count / about, high if count > _NEARLY_EMPTY else min(high, _WALL)
        curvatures[i] = min(max(ratio / about, low * typical[i]), most * typical[i])
        targets[i] = about - (1 - ratio) / curvatures[i]
    return curvatures, targets
