"""Where a block's chains start: at the user's x, or else at a fit to the data."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.errors import ModelError, PriorScaleWarning
from pymc_projected.frontend.compat import Point
from pymc_projected.frontend.reading.numbers import BlockNumbers
from pymc_projected.frontend.step.point_map import Coding
from pymc_projected.frontend.step.statistics import Watch
from pymc_projected.gibbs.objective import Posterior
from pymc_projected.gibbs.start import counts
from pymc_projected.gibbs.start import pilot as start
from pymc_projected.gibbs.start.evidence import (
    Fit,
    Fitter,
    evidence_of,
    undetermined,
)
from pymc_projected.solvers.base import Solver
from pymc_projected.solvers.choose import Options

_LOOSER = 10


class _Settled(NamedTuple):
    """The ``posterior`` is the ``source``, with the evidence of the ``fit``."""

    source: Posterior
    posterior: Posterior
    fit: Fit


class Starter:
    """Keeps the fit, and the pilot's solver if it can serve again."""

    _last: _Settled

    def __init__(self, numbers: BlockNumbers, coding: Coding, options: Options) -> None:
        self._numbers, self._coding, self.watch = numbers, coding, Watch(numbers)
        self._solver: Solver | None = None
        self._fitter = Fitter(options)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solver": None}

    def _pilot_solver(self) -> Solver:
        posterior, solver = self._numbers.posterior, self._solver
        if solver is None or solver.problem is not posterior.problem:
            solver = start.pilot_solver(posterior)
        self._solver = solver if solver.stateless else None
        return solver

    @property
    def posterior(self) -> Posterior:
        """The block's posterior, with the evidence for its precisions if it needs a fit.

        That is found again, from the last fit, whenever another sampler has changed the posterior.
        """
        posterior = self._numbers.posterior
        if not posterior.needs_fit:
            return posterior
        if self._last.source is not posterior:
            fit = self._last.fit
            self._last = self._settle(posterior, fit.precisions, fit.state.x, _LOOSER)
        return self._last.posterior

    def _settle(
        self, source: Posterior, precisions: list[float], x: Array, slack: float
    ) -> _Settled:
        posterior, last = source, self._last if slack > 1 else None
        if last is not None and source.balance is not None:
            assert last.posterior.balance is not None
            balance = replace(source.balance, strongest=last.posterior.balance.strongest)
            posterior = replace(posterior, balance=balance)
        if last is not None and last.source.problem is source.problem:
            pairs = zip(source.families, last.posterior.families, strict=True)
            families = tuple(replace(old, shape=new.shape) for new, old in pairs)
            posterior = replace(posterior, problem=last.posterior.problem, families=families)
        elif source.families:
            last = None
        if last is not None and not precisions:
            return _Settled(source, posterior, last.fit)
        fit = self._fitter.settle(posterior, precisions, x, slack)
        posterior = replace(posterior, evidence=evidence_of(posterior, fit))
        if last is None and any(family.of_counts for family in posterior.families):
            posterior = counts.with_typical_curvatures(posterior, fit)
            solver = self._fitter.solver(posterior.problem)
            posterior = counts.with_pseudo_counts(posterior, solver, fit)
            if posterior.balance is not None and slack == 1:
                posterior = counts.with_limited_pull(posterior, solver, fit.state.x)
        return _Settled(source, posterior, fit)

    def rewind(self) -> None:
        """Forget the fits of an earlier chain, so that a seed repeats its draws."""
        if self._numbers.posterior.needs_fit:
            self._last = self._first

    def fit(self) -> list[Warning]:
        """Find the chains' start, and return warnings of hyperpriors that outweigh the data."""
        posterior, block, found = self._numbers.posterior, self._numbers.block, list[Warning]()
        # The draws for these data must not depend, even by rounding, on the data before.
        posterior.problem.shelf.clear()
        if not posterior.needs_fit:
            pilot = start.fit(posterior, solver := self._pilot_solver())
        else:
            guesses = start.guess_precisions(posterior)
            self._first = self._last = self._settle(posterior, guesses, posterior.origin, 1)
            posterior, fit = self._first.posterior, self._first.fit
            solver = self._fitter.solver(posterior.problem)
            pilot = start.Pilot(fit.state, posterior.weights_at(fit.precisions))
            if posterior.balance is not None:
                pilot = start.settle_emptiness(posterior, solver, fit.state.x)
            self._fitter.release()
            found += [
                PriorScaleWarning(
                    "The fit passes through the data, so they do not tell the noise level "
                    f"{block.variable_of(number).name!r}, and its prior alone decides it. Fix "
                    "it, or give it an informative prior."
                )
                for number in undetermined(posterior, fit)
            ]
        self.watch.prepare(pilot, solver)
        self._fit, state = pilot.state.x, pilot.state
        return found + [
            PriorScaleWarning(
                f"The prior of {block.variable_of(number).name!r} outweighs the "
                f"data: its rate is {beta:.2g}, and the data add only about {rate:.1g}. "
                f"Unless that is intended, use beta={10 ** np.floor(np.log10(rate) - 3):.0e}, or "
                "rescale the data."
            )
            for number, beta, rate in start.outweighing_rates(posterior, state)
        ]

    def check(self, point: Point) -> None:
        """Refuse an initial x that is not feasible."""
        x = self._coding.position(point)
        for unknown, prior in zip(self._numbers.block.unknowns, self._numbers.priors, strict=False):
            if not prior.region.contains(x[self._numbers.parts[unknown.rv]]):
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
            numbers.parts[unknown.rv]
            for unknown, prior in zip(numbers.block.unknowns, numbers.priors, strict=False)
            if start.is_unset(
                x[numbers.parts[unknown.rv]], prior.default_start(numbers.mean(unknown))
            )
        ]
        given = self._given_precisions(point) if unset and not numbers.posterior.needs_fit else {}
        fitted = self._fit
        if given:
            fitted = start.fit(numbers.posterior, self._pilot_solver(), given).state.x
        joined = [numbers.parts[each.rv] for each in numbers.block.joined]
        for part in unset + [part for part in joined if unset or not x[part].any()]:
            x[part] = fitted[part]
        return x

    def _given_precisions(self, point: Point) -> dict[int, float]:
        """Those that the user has started away from PyMC's default."""
        precisions, values = self._coding.precisions(point), self._numbers.values
        places = self._numbers.block.places.items()
        usual = [flag for p, place in places for flag in p.are_default(values, precisions[place])]
        return {number: value for number, value in enumerate(precisions) if not usual[number]}
