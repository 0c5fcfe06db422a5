"""One block of a model, with its current chain."""

from typing import Any

import pymc as pm

from pymc_projected.checks import Array
from pymc_projected.frontend.reading.numbers import BlockNumbers
from pymc_projected.frontend.step.initialiser import Starter
from pymc_projected.frontend.step.point_map import Coding
from pymc_projected.gibbs.chain import Bookmark, Chain, Draw
from pymc_projected.solvers.base import Solver
from pymc_projected.solvers.choose import Options


class BlockChain:
    """Successive chains share the numbers, the fit, and any solver that keeps no state."""

    chain: Chain

    def __init__(self, model: pm.Model, numbers: BlockNumbers, options: Options) -> None:
        self.numbers, self.options = numbers, options
        self.coding = Coding(model, numbers)
        self.starter = Starter(numbers, self.coding, options)
        self._spare: Solver | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_spare": None}

    def begin(self, bookmark: Bookmark) -> None:
        """Start or resume a chain."""
        if hasattr(self, "chain") and self.chain.solver and self.chain.solver.stateless:
            self._spare = self.chain.solver
        self.starter.rewind()
        self.chain = Chain(self.options, *bookmark, self._spare)

    def advance(self) -> Draw[float]:
        """Make the next draw."""
        return self.chain.advance(self.starter.posterior)

    def advance_by(self, most: int) -> Draw[Array]:
        """Make one or more draws, as `Chain.advance_by` does."""
        return self.chain.advance_by(self.starter.posterior, most)
