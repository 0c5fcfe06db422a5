"""The statistics by which `diagnose` judges a block's totals and noise levels."""

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.reading.numbers import BlockNumbers
from pymc_projected.sampler.excess import Excess, can_build_up, fitted_noise
from pymc_projected.sampler.start import Pilot
from pymc_projected.solvers.base import Solver


class Watch:
    """Which statistics there are depends on the model's structure alone, and not on its data."""

    def __init__(self, numbers: BlockNumbers) -> None:
        self._numbers, block = numbers, numbers.block
        self._watched = {
            f"{unknown.rv.name}_excess": numbers.parts[unknown.rv]
            for unknown in block.unknowns
            if not unknown.prior.balanced and can_build_up(unknown.prior.region)
        }
        scales = numbers.values.graph.parents(*(each.scale for each in block.likelihoods))
        self._of_noise = bool(self._watched and scales and not block.is_balanced)
        self.names = [*self._watched, *["noise_ratio"] * self._of_noise]

    def prepare(self, pilot: Pilot, solver: Solver) -> None:
        """Measure at the weights that the pilot has reached."""
        posterior = self._numbers.posterior
        self._excesses = {
            name: Excess(posterior, pilot.weights, part) for name, part in self._watched.items()
        }
        if self._of_noise:
            self._noise = fitted_noise(posterior, solver, pilot)

    def __call__(self, x: Array, weights: Array) -> dict[str, Array]:
        """For draws along any leading axes."""
        posterior = self._numbers.posterior
        found = {name: excess(posterior, x, weights) for name, excess in self._excesses.items()}
        if self._of_noise:
            found["noise_ratio"] = np.sqrt((self._noise / weights).max(axis=-1))
        return found
