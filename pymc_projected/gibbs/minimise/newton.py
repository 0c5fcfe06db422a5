"""Terms whose rows have weights of their own in each draw, or are not quadratic at all.

They come first in a `Problem`. A solver sees them only through quadratic models, which it renews
until they stop changing.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pymc_projected.checks import Array


class Quadratic(NamedTuple):
    """Each row adds its term's weight times ``curvature * (residual - target)² / 2``."""

    curvatures: Array
    targets: Array

    def distance(self, other: "Quadratic", residuals: Array, weights: Array) -> float:
        """At most how many sd its minimiser is from the other's, which has ``residuals``."""
        change = self.curvatures * (residuals - self.targets)
        change -= other.curvatures * (residuals - other.targets)
        return float(np.sqrt((weights * change) @ (change / self.curvatures)))


class Drawn(NamedTuple):
    """What was drawn before x: each term's weight, and each unknown shape of a likelihood."""

    weights: Array
    shapes: Array


class Loss(Protocol):
    """One draw's objective on those rows, with its perturbation."""

    @property
    def drawn(self) -> Drawn:
        """Its weights and shapes."""

    def model(
        self, residuals: Array, last: Quadratic | None, limits: tuple[float, float]
    ) -> Quadratic:
        """The next model, after the ``last`` one has led to ``residuals``.

        If it is only an approximation, its curvatures are within ``limits`` times the typical ones.
        """


class Fixed(NamedTuple):
    """The `Loss` that is this quadratic."""

    drawn: Drawn
    quadratic: Quadratic

    def model(
        self, residuals: Array, last: Quadratic | None, limits: tuple[float, float]
    ) -> Quadratic:
        return self.quadratic
