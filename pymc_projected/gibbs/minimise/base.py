"""The interface between a sweep and the solvers."""

from abc import ABC, abstractmethod

from pymc_projected.gibbs.state import Minimum, Perturbed, Preview
from pymc_projected.solvers.base import Solver, State


class Minimiser(ABC):
    """Drives a solver. It may keep work between draws, and so serves one chain at a time."""

    solver: Solver

    @abstractmethod
    def minimise(self, perturbed: Perturbed, start: State, preview: Preview) -> Minimum:
        """Return the minimiser over the set. A failure has a large error, and does not raise."""

    @abstractmethod
    def forget(self) -> None:
        """Drop any work done ahead, because the next draw does not follow the last."""
