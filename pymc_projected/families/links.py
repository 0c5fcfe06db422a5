"""Links, which map the linear predictor η to the mean ``multiplier * g(η) + background``."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from pymc_projected.checks import Array


class Expansion(NamedTuple):
    """The mean at some predictor, its derivative, and the derivative of that one's logarithm."""

    mean: Array
    slope: Array
    log_slope_derivative: Array | float


@dataclass(frozen=True, eq=False)
class Link(ABC):
    """The inverse link g, with the exposure and the background of one term's data."""

    multiplier: Array | float = 1.0
    background: Array | float = 0.0

    name: ClassVar[str]

    def mean(self, predictor: Array) -> Array:
        """Return the mean at this predictor."""
        return self.expand(predictor).mean

    @abstractmethod
    def expand(self, predictor: Array) -> Expansion:
        """Return the mean and its derivatives."""

    @abstractmethod
    def predictor_near(self, mean: Array) -> Array:
        """Return a finite predictor whose mean is as near to this one as the link allows."""

    @property
    @abstractmethod
    def range(self) -> tuple[Array, Array]:
        """The least and the greatest mean of each datum."""


class Identity(Link):
    """The predictor is the mean itself, so it holds any multiplier and background already."""

    name = "identity"

    def expand(self, predictor: Array) -> Expansion:
        return Expansion(predictor, np.ones(len(predictor)), 0.0)

    def predictor_near(self, mean: Array) -> Array:
        return mean

    @property
    def range(self) -> tuple[Array, Array]:
        return np.array(-np.inf), np.array(np.inf)


class Log(Link):
    """The mean is ``multiplier * exp(η) + background``."""

    name = "log"
    # Beyond this, the square of a mean could overflow or vanish.
    _LIMIT = 150
    # A mean at or below the background is taken to lie this share of itself above it.
    _LEAST_SHARE = 0.01

    def expand(self, predictor: Array) -> Expansion:
        slope = self.multiplier * np.exp(np.clip(predictor, -self._LIMIT, self._LIMIT))
        return Expansion(slope + self.background, slope, 1.0)

    def predictor_near(self, mean: Array) -> Array:
        signal = np.maximum(mean - self.background, self._LEAST_SHARE * mean)
        return np.log(signal / np.where(self.multiplier > 0, self.multiplier, signal))

    @property
    def range(self) -> tuple[Array, Array]:
        least = np.where(np.less(self.multiplier, 0), -np.inf, self.background)
        return least, np.where(np.greater(self.multiplier, 0), np.inf, self.background)


class Sigmoidal(Link):
    """An inverse link that is a symmetric distribution function, so that 1 - g(η) is g(-η)."""

    limit: ClassVar[float]
    """Beyond this predictor, the square of a tail's probability could vanish."""
    # A mean at or beyond an end of the range is taken to lie this share of the range inside it.
    _LEAST_SHARE = 1e-9

    @abstractmethod
    def _tails(self, predictor: Array) -> tuple[Array, Array, Array, Array]:
        """Return g(η), g(-η), the derivative of g, and the derivative of that one's logarithm."""

    @abstractmethod
    def _quantile(self, level: Array) -> Array:
        """Invert g."""

    def expand(self, predictor: Array) -> Expansion:
        return self.expand_with_complement(predictor)[0]

    def expand_with_complement(self, predictor: Array) -> tuple[Expansion, Array]:
        """Return the expansion and 1 - mean, both without cancellation in either tail."""
        below, above, density, derivative = self._tails(np.clip(predictor, -self.limit, self.limit))
        start = self.background
        end = self.background + self.multiplier
        expansion = Expansion(start * above + end * below, self.multiplier * density, derivative)
        return expansion, (1 - start) * above + (1 - end) * below

    def predictor_near(self, mean: Array) -> Array:
        level = (mean - self.background) / np.where(self.multiplier == 0, 1, self.multiplier)
        margin = np.maximum(np.minimum(mean, 1 - mean) / 2, self._LEAST_SHARE)
        return self._quantile(np.clip(level, margin, 1 - margin))

    @property
    def range(self) -> tuple[Array, Array]:
        end = self.background + self.multiplier
        return np.minimum(self.background, end), np.maximum(self.background, end)


class Logit(Sigmoidal):
    """g is the logistic function."""

    name = "logit"
    limit = 150

    def _tails(self, predictor: Array) -> tuple[Array, Array, Array, Array]:
        below = expit(predictor)
        above = expit(-predictor)
        return below, above, below * above, above - below

    def _quantile(self, level: Array) -> Array:
        return logit(level)


class Probit(Sigmoidal):
    """g is the standard normal distribution function."""

    name = "probit"
    limit = 20

    def _tails(self, predictor: Array) -> tuple[Array, Array, Array, Array]:
        density = np.exp(-(predictor**2) / 2) / np.sqrt(2 * np.pi)
        return ndtr(predictor), ndtr(-predictor), density, -predictor

    def _quantile(self, level: Array) -> Array:
        return ndtri(level)
