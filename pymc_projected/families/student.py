"""Student-t noise, which is Gaussian given one Gamma weight for each datum."""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import gammainccinv, gammaincinv, gammaln, ndtr

from pymc_projected.checks import Array
from pymc_projected.families.base import LOG_SHAPES, At, Family
from pymc_projected.gibbs.minimise.newton import Quadratic
from pymc_projected.jit import kernel

_SCORES = np.linspace(-6.5, 6.5, 131)
_LOG_SQUARES = np.linspace(-12, 30, 841)
_LIGHTEST = 1e-30


class StudentT(Family):
    """An unknown ν is drawn with the weights integrated out, which mixes far better."""

    distribution, parameters, statistic = "StudentT", ("shape", "mean", "scale"), ("weight", True)

    def report(self, at: At) -> Array:
        """Each datum's mean weight, given the draw."""
        return (at.shape + 1) / (at.shape + at.weight * at.residuals**2)

    def working(self, at: At) -> Quadratic:
        return Quadratic(self.report(at), np.zeros(len(self.data)))

    def randomness(self, rng: np.random.Generator) -> tuple[Array, Array]:
        noise = rng.standard_normal(len(self.data))
        if self.number is None:
            return noise, rng.standard_gamma((self.shape + 1) / 2, len(noise))
        return noise, rng.standard_normal(len(noise))

    def perturb(self, randomness: Any, previous: At) -> tuple[Any, float]:
        (noise, gammas), squares = randomness, previous.residuals**2
        if self.number is not None:
            gammas = _gammas((previous.shape + 1) / 2, gammas)
        weights = 2 * gammas / (previous.shape + previous.weight * squares)
        return (noise, np.maximum(weights, _LIGHTEST)), weights @ squares

    def model(
        self,
        latent: Any,
        at: At,
        last: Quadratic | None,
        typical: Array,
        limits: tuple[float, float],
    ) -> Quadratic:
        if latent is None:
            return self.working(at)
        noise, weights = latent
        return Quadratic(weights, noise / np.sqrt(at.weight * weights))

    def shape_likelihood(self, at: At) -> Array:
        constants, tails = _tables()
        places = np.log(at.weight * at.residuals**2 + np.exp(_LOG_SQUARES[0]))
        return len(places) * constants - tails @ _binned(places, _LOG_SQUARES)

    @staticmethod
    def simulate(rng: np.random.Generator, mean: Array, scale: Array, shape: Any) -> Array:
        return mean + scale * rng.standard_t(shape, len(mean))


@cache
def _tables() -> tuple[Array, Array]:
    """The log-density is a constant less a tail, for each shape and each squared residual."""
    nu = np.exp(LOG_SHAPES)
    constants = gammaln((nu + 1) / 2) - gammaln(nu / 2) - LOG_SHAPES / 2
    return constants, (nu[:, None] + 1) / 2 * np.log1p(np.exp(_LOG_SQUARES) / nu[:, None])


def _gammas(shape: float, scores: Array) -> Array:
    """Gamma variates from normal ones. Their cube root is nearly linear in those."""
    middle, tails = len(_SCORES) // 2, ndtr(-abs(_SCORES))
    nodes = np.append(gammaincinv(shape, tails[:middle]), gammainccinv(shape, tails[middle:]))
    return _cubes(np.cbrt(nodes), _SCORES, scores)


@kernel(inline="always")
def _locate(grid: Array, value: float) -> tuple[int, float]:
    """The interval of an even grid, and the share of the way along it. The ends extend."""
    place = (value - grid[0]) * (1 / (grid[1] - grid[0]))
    index = int(min(place, len(grid) - 2)) if place > 0 else 0
    return index, place - index


@kernel
def _cubes(roots: Array, grid: Array, values: Array) -> Array:
    cubes = np.empty(len(values))
    for i in range(len(values)):
        index, share = _locate(grid, values[i])
        cubes[i] = (roots[index] + share * (roots[index + 1] - roots[index])) ** 3
    return cubes


@kernel
def _binned(values: Array, grid: Array) -> Array:
    counts = np.zeros(len(grid))
    for value in values:
        index, share = _locate(grid, value)
        counts[index] += 1 - share
        counts[index + 1] += share
    return counts
