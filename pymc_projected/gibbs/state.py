"""The records that pass between the steps of a sweep."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.families.base import Loss
from pymc_projected.gibbs.minimise.balancing import Balance
from pymc_projected.solvers.base import State


class Parameters(NamedTuple):
    """Everything but x that a sweep draws.

    The ``precisions`` are the paper's λ and δ. The ``shapes`` are the variables that decide the
    likelihoods' shapes. For each term with a family, ``latent_weights`` has a weight for each
    datum, or None.
    """

    precisions: Sequence[float] = ()
    shapes: Sequence[float] = ()
    latent_weights: Sequence[Array | None] = ()

    @property
    def flat(self) -> Array:
        """The precisions and then the shapes, which is all that the next sweep needs of them."""
        return np.array([*self.precisions, *self.shapes], float)

    @classmethod
    def from_flat(cls, values: Array, n_precisions: int) -> "Parameters":
        """Invert `flat`."""
        return cls(values[:n_precisions].tolist(), values[n_precisions:].tolist())


class Perturbed(NamedTuple):
    """The randomly perturbed objective of one draw, whose minimiser over the set is that draw.

    Gaussian terms are perturbed by the ``noise``, which is a function because it is large and
    seldom needed. Each other term has one of the ``losses``, which holds its own perturbation.
    """

    number: int
    """The number of the draw."""
    version: int
    """The version of the objective that was perturbed."""
    parameters: Parameters
    weights: Array
    targets: Array
    noise: Callable[[], Array]
    losses: Sequence[Loss] = ()
    balance: Balance | None = None


class Minimum(NamedTuple):
    """The minimiser of a `Perturbed` objective, and the strength of any pull that balances it."""

    state: State
    iterations: int
    error: float
    pull: float = 0.0


Preview = Callable[[int, State, Parameters], Perturbed]
"""Gives the objective of a numbered draw, were this x and these parameters to precede it."""
