"""What a likelihood must say of itself. Arrays have one entry for each of a term's data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.gibbs.minimise.newton import Quadratic

LOG_SHAPES = np.linspace(-7, 10, 171)
"""Where a likelihood is evaluated as a function of its shape."""


class At(NamedTuple):
    """A term's residuals ``M x - c``, its weight and its shape."""

    residuals: Array
    weight: float
    shape: Any


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """One term. Its ``shape`` is a parameter beside the mean and the scale, such as ν.

    ``number`` is the place of that shape among the unknown ones. A draw adds the
    ``pseudo_counts`` to count data.
    """

    data: Array
    shape: Any = None
    number: int | None = None
    pseudo_counts: Array | float = 0.0

    distribution: ClassVar[str]
    """Its name in PyMC."""
    parameters: ClassVar[tuple[str, ...]]
    """Those of PyMC's operation, in order, from "mean", "scale" and "shape"."""
    statistic: ClassVar[tuple[str, bool]]
    """The name of what `report` gives, and whether it has an entry for each datum."""
    of_counts: ClassVar[bool] = False
    """If so, its residual is its mean, which cannot be negative, and it needs a fit: for its
    leverages, and for the evidence rule."""

    def typical(self, at: At | None) -> Array:
        """The curvatures that solvers should expect, at a fit or before there is one."""
        return np.ones(len(self.data))

    @abstractmethod
    def working(self, at: At) -> Quadratic:
        """The weighted least squares that has the same gradient, for leverages and misfits."""

    @abstractmethod
    def randomness(self, rng: np.random.Generator) -> Any:
        """A draw's random numbers, which cannot depend on the chain's state."""

    @abstractmethod
    def perturb(self, randomness: Any, previous: At) -> tuple[Any, float]:
        """A draw's latent values, and the misfit that its term's weight is then drawn from."""

    @abstractmethod
    def model(
        self,
        latent: Any,
        at: At,
        last: Quadratic | None,
        typical: Array,
        limits: tuple[float, float],
    ) -> Quadratic:
        """As `Loss.model`, for these rows. With no ``latent`` it is the fit's."""

    def shape_likelihood(self, at: At) -> Array:
        """The log-likelihood at each of `LOG_SHAPES`, if there is a shape."""
        raise NotImplementedError

    @abstractmethod
    def report(self, at: At) -> Any:
        """A draw's `statistic`."""

    @staticmethod
    @abstractmethod
    def simulate(rng: np.random.Generator, mean: Array, scale: Array, shape: Any) -> Array:
        """New data."""
