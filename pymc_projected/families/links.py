"""Links, which map the linear predictor η to the mean of a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymc_projected.checks import Array


@dataclass(frozen=True, eq=False)
class Link(ABC):
    """The inverse of a link function, for the data of one term."""

    name: ClassVar[str]

    @abstractmethod
    def mean(self, predictor: Array) -> Array:
        """Return the mean at this predictor."""

    @abstractmethod
    def slope(self, predictor: Array) -> Array:
        """Return the derivative of the mean."""


class Identity(Link):
    """The predictor is the mean itself."""

    name = "identity"

    def mean(self, predictor: Array) -> Array:
        return predictor

    def slope(self, predictor: Array) -> Array:
        return np.ones(len(predictor))
