"""Where a block's chains start: at the user's x, or else at a fit to the data."""

from typing import Any

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.compat import Point
from pymc_projected.errors import ModelError, PriorScaleWarning
from pymc_projected.reading.numbers import BlockNumbers
from pymc_projected.sampler import start
from pymc_projected.solvers.base import Solver, State
from pymc_projected.stepping.coding import Coding


class Starter:
    """Keeps the fit, and the pilot's solver if it can serve again."""

    def __init__(self, numbers: BlockNumbers, coding: Coding) -> None:
        self._numbers, self._coding = numbers, coding
        self._solver: Solver | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solver": None}

    def _pilot(self, given: dict[int, float] | None = None) -> State:
        posterior, solver = self._numbers.posterior, self._solver
        if solver is None or solver.problem is not posterior.problem:
            solver = start.pilot_solver(posterior)
        self._solver = solver if solver.stateless else None
        return start.fit(posterior, solver, given)

    def fit(self) -> list[Warning]:
        """Find the chains' start, and return warnings of hyperpriors that outweigh the data."""
        state, posterior = self._pilot(), self._numbers.posterior
        self._fit = state.x
        return [
            PriorScaleWarning(
                f"The prior of {self._numbers.block.precisions[number].rv.name!r} outweighs the "
                f"data: its rate is {beta:.2g}, and the data add only about {rate:.1g}. "
                f"Unless that is intended, use beta={10 ** np.floor(np.log10(rate) - 3):.0e}, or "
                "rescale the data."
            )
            for number, beta, rate in start.outweighing_rates(posterior, state)
        ]

    def check(self, point: Point) -> None:
        """Refuse an initial x that is not feasible."""
        x = self._coding.position(point)
        for unknown, part in zip(self._numbers.block.unknowns, self._numbers.parts, strict=True):
            if not unknown.prior.region.contains(x[part]):
                raise ModelError(
                    f"The initial value of {unknown.rv.name!r} is outside its constraint. "
                    "Leave it out, or move it in with pymc_projected.project."
                )

    def x(self, point: Point | None) -> Array:
        """The user's x where there is one, and elsewhere the fit."""
        if point is None:
            return self._fit
        self.check(point)
        numbers, x = self._numbers, self._coding.position(point)
        unset = [
            part
            for unknown, part in zip(numbers.block.unknowns, numbers.parts, strict=True)
            if start.is_unset(x[part], unknown.prior.default_start(numbers.mean(unknown)))
        ]
        given = self._given_precisions(point) if unset else {}
        fitted = self._pilot(given).x if given else self._fit
        for part in unset:
            x[part] = fitted[part]
        return x

    def _given_precisions(self, point: Point) -> dict[int, float]:
        """Those that the user has started away from PyMC's default."""
        pairs = zip(self._numbers.block.precisions, self._coding.precisions(point), strict=True)
        return {
            number: value
            for number, (each, value) in enumerate(pairs)
            if not each.is_default(self._numbers.values, value)
        }
