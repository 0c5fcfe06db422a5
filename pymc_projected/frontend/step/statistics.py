"""The statistics of a block's draws that tell of its totals, its noise and its outliers."""

from typing import Any

import numpy as np

from pymc_projected.checks import Array, Shape
from pymc_projected.frontend.reading.numbers import BlockNumbers
from pymc_projected.gibbs.curved import terms_at
from pymc_projected.gibbs.start.excess import Excess, can_build_up, fitted_noise, has_two_sides
from pymc_projected.gibbs.start.pilot import Pilot
from pymc_projected.solvers.base import Solver, State


class Watch:
    """Which statistics there are depends on the model's structure alone, and not on its data."""

    def __init__(self, numbers: BlockNumbers) -> None:
        self._numbers, block = numbers, numbers.block
        families = [each.family for each in block.likelihoods if each.family is not None]
        self._watched = {
            f"{unknown.rv.name}_{kind}": (numbers.parts[unknown.rv], kind == "inward")
            for unknown in block.unknowns
            if not unknown.prior.balanced and can_build_up(unknown.prior.region)
            if not any(family.of_counts for family in families)
            for kind in ["excess", "inward"][: 1 + has_two_sides(unknown.prior.region)]
        }
        scales = numbers.values.graph.parents(*(each.scale for each in block.likelihoods))
        self._of_noise = bool(self._watched and scales and not block.is_balanced)

    @property
    def shapes(self) -> dict[str, Shape]:
        """The shape of each statistic."""
        found = dict.fromkeys(
            [*self._watched, *["noise_ratio"] * self._of_noise], tuple[int, ...]()
        )
        for term in self._numbers.observed:
            if (family := term.likelihood.family) is not None:
                suffix, by_datum = family.statistic
                found[f"{term.likelihood.name}_{suffix}"] = term.layout.shape if by_datum else ()
        return found

    def prepare(self, pilot: Pilot, solver: Solver) -> None:
        """Measure at the weights that the pilot has reached."""
        posterior = self._numbers.posterior
        self._excesses = {
            name: Excess(posterior, pilot, *what) for name, what in self._watched.items()
        }
        if self._of_noise:
            self._noise = fitted_noise(posterior, solver, pilot)

    def __call__(self, x: Array, weights: Array, state: State) -> dict[str, Any]:
        """For one draw, or for several in rows, of which ``state`` is the last."""
        posterior = self._numbers.posterior
        found = {name: excess(posterior, x, weights) for name, excess in self._excesses.items()}
        if self._of_noise:
            found["noise_ratio"] = np.sqrt((self._noise / weights).max(axis=-1))
        if state.residuals is None or state.drawn is None:
            return found
        terms = terms_at(posterior, state.residuals, state.drawn)
        for (term, places), (family, at) in zip(self._numbers.curved, terms, strict=True):
            suffix, by_datum = family.statistic
            name, batch = f"{term.likelihood.name}_{suffix}", x.shape[:-1]
            if by_datum:
                shape, own = term.layout
                found.setdefault(name, np.ones(batch + shape)).flat[own[places]] = family.report(at)
            else:
                found[name] = np.full(batch, family.report(at))
        return found
