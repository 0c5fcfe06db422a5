"""Independent draws with fixed weights, which serve projections, prior draws and leverages."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.families.base import Loss
from pymc_projected.gibbs.minimise.base import Minimiser
from pymc_projected.gibbs.state import Minimum, Parameters, Perturbed
from pymc_projected.solvers.base import State, new_version


@dataclass(frozen=True, eq=False)
class Batch:
    """``count`` draws, of which ``source`` gives the noise and ``losses`` any losses."""

    targets: Array
    weights: Array
    count: int
    source: Callable[[int], Array]
    losses: Callable[[int], Sequence[Loss]] | None = None
    version: int = field(default_factory=new_version, init=False)

    def noise(self, number: int) -> Array:
        """Return the noise of a draw."""
        if number < self.count:
            return self.source(number)
        # Spare lanes get draws of their own, because the error is measured against their spread.
        return np.random.default_rng(number).standard_normal(len(self.targets))

    def preview(self, number: int, state: State, parameters: Parameters) -> Perturbed:
        """Return the objective of a draw, which does not depend on the draw before it."""
        losses = self.losses(number) if self.losses else ()
        noise = partial(self.noise, number)
        return Perturbed(
            number, self.version, parameters, self.weights, self.targets, noise, losses
        )

    def minimise(self, minimiser: Minimiser, number: int, start: State) -> Minimum:
        """Make one draw. Consecutive numbers share the lanes of an iterative solver."""
        return minimiser.minimise(self.preview(number, start, Parameters()), start, self.preview)

    def minima(self, minimiser: Minimiser, start: State, first: int = 0) -> Iterator[Minimum]:
        """Yield the draws from the number ``first`` on, each started from the one before."""
        for number in range(first, self.count):
            minimum = self.minimise(minimiser, number, start)
            start = minimum.state
            yield minimum

    def fill(self, minimiser: Minimiser, start: Array, out: Array) -> int:
        """Put the draws into the rows of ``out``, and return how many missed the tolerance."""
        minimiser.forget()
        state = minimiser.solver.problem.state(start, self.targets)
        missed = 0
        for number, minimum in enumerate(self.minima(minimiser, state)):
            out[number] = minimum.state.x
            missed += not minimum.error <= minimiser.solver.tol
        return missed
