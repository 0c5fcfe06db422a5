"""What the likelihoods of counts share: their checks, their links and their pseudo-counts.

The rule for pseudo-counts is this package's own. ``docs/method.md`` states it.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from pymc_projected.checks import Array, Indices
from pymc_projected.errors import ModelError
from pymc_projected.families.base import Family, Loss, Statistic, TermState, Variates
from pymc_projected.families.links import Identity
from pymc_projected.families.smooth import Derivatives, SmoothLoss
from pymc_projected.law import COUNTS
from pymc_projected.operators.algebra import Matrix
from pymc_projected.solvers.base import Quadratic

# Fisher's weight vanishes in a link's tails, where the working response must still be finite.
_LEAST_WEIGHT = 1e-12
# Solvers expect at least this share of the mean weight in each row, so that their scales are even.
_LEAST_TYPICAL_SHARE = 0.01
# The ends of a link's range are sums, which may miss 0 or 1 by this much.
_ROUNDING = 1e-12


def not_counts(name: str, value: float, entry: int) -> ModelError:
    """Return the refusal of a datum that is negative or not whole."""
    return ModelError(
        f"The counts of {name!r} must be whole and not negative, got {value:g} at entry {entry}. "
        "Give the raw counts, and put any gain, exposure or subtracted background into the mean."
    )


def gamma_counts(rng: np.random.Generator, shapes: Array) -> Array:
    """Return Gamma variates with these shapes, of which the negligible ones are exactly 0."""
    counts = rng.standard_gamma(shapes)
    is_negligible = (counts < COUNTS.negligible_count) & (shapes < COUNTS.jeffreys_share / 2)
    return np.where(is_negligible, 0.0, counts)


def trial_pseudo_counts(rng: np.random.Generator, leverages: Array) -> Array:
    """Return pseudo-counts for a fit whose face is wanted, which are partly random."""
    means = COUNTS.jeffreys_share * leverages
    return means + COUNTS.random_share * (rng.standard_gamma(means) - means)


@dataclass(frozen=True, eq=False)
class CountFamily(Family):
    """A draw replaces each count by a Gamma variate, whose shape is that plus a pseudo-count."""

    pseudo_counts: Array | float = 0.0
    restored: float = 0.0
    """The sum of those pseudo-counts that make up for what a prior takes from the total."""

    statistic = Statistic("surplus", is_by_datum=False)
    rule = COUNTS
    is_discrete = True
    mean_range = 0.0, np.inf

    @abstractmethod
    def derivatives(self, predictor: Array, counts: Variates, shape: Array | float) -> Derivatives:
        """Return the derivatives of the loss of these counts, under a link that is not linear."""

    @abstractmethod
    def identity_loss(self, counts: Variates, shape: Array | float, is_draw: bool) -> Loss:
        """Return the loss of these counts under the identity link, where the mean has a bound."""

    @abstractmethod
    def identity_model(self, at: TermState) -> Quadratic:
        """Return the `working_model` under the identity link."""

    def observed_counts(self, shape: Array | float) -> Variates:
        """Return the counts of the loss without a perturbation."""
        return (self.data,)

    def perturbed_counts(self, variates: Variates, shape: Array | float) -> Variates:
        """Return the counts of a draw's loss."""
        return variates

    def expected_counts(self, at: TermState) -> Array:
        """Return the expectation of the data."""
        return self.trials * self.link.mean(at.predictor)

    def rough_mean(self) -> Array:
        """Return each datum's own estimate of its mean, which is never on the edge of its range."""
        return self.data + COUNTS.jeffreys_share

    @property
    def has_identity_link(self) -> bool:
        """Whether the predictor is the mean, which the set must then keep in `mean_range`."""
        return isinstance(self.link, Identity)

    def check(self, name: str, entries: Indices) -> None:
        wrong = np.flatnonzero((self.data < 0) | (self.data % 1 > 0))
        if wrong.size:
            raise not_counts(name, self.data[wrong[0]], entries[wrong[0]])
        if self.has_identity_link:
            return
        least, most = (np.broadcast_to(end, self.data.shape) for end in self.link.range)
        low, high = self.mean_range
        wrong = np.flatnonzero(~((least >= low - _ROUNDING) & (most <= high + _ROUNDING)))
        if wrong.size:
            raise ModelError(
                f"The mean of {name!r} must lie between {low:g} and {high:g}, but at entry "
                f"{entries[wrong[0]]} it ranges from {least[wrong[0]]:g} to {most[wrong[0]]:g}. "
                "Check that entry's exposure and background, which must not be negative or NaN."
            )
        wrong = np.flatnonzero((most <= 0) & (self.data > 0))
        if wrong.size:
            raise ModelError(
                f"Entry {entries[wrong[0]]} of {name!r} has counts, but its mean is 0 whatever x "
                "is. Give it a positive exposure, or leave that row out."
            )

    @cached_property
    def _saturated(self) -> Array:
        return self.link.predictor_near(self.rough_mean())

    def _loss(self, counts: Variates, shape: Array | float, is_draw: bool) -> Loss:
        if self.has_identity_link:
            return self.identity_loss(counts, shape, is_draw)
        return SmoothLoss(partial(self.derivatives, counts=counts, shape=shape), self._saturated)

    def fit_loss(self, at: TermState) -> Loss:
        return self._loss(self.observed_counts(at.shape), at.shape, is_draw=False)

    def perturbed_loss(
        self, at: TermState, variates: Variates, latent_weights: Array | None
    ) -> Loss:
        return self._loss(self.perturbed_counts(variates, at.shape), at.shape, is_draw=True)

    def working_model(self, at: TermState) -> Quadratic:
        if self.has_identity_link:
            return self.identity_model(at)
        found = self.derivatives(at.predictor, self.observed_counts(at.shape), at.shape)
        weights = np.maximum(found.fisher, _LEAST_WEIGHT)
        return Quadratic(weights, at.predictor - found.gradient / weights)

    def initial_weights(self, matrix: Matrix, offset: Array) -> Array:
        predictor = self.data / self.trials if self.has_identity_link else self._saturated
        return CountFamily.typical_weights(self, TermState(predictor, 1.0, self.shape))

    @property
    def trials(self) -> Array | float:
        """The factor from the mean to the expectation of the data."""
        return 1.0

    def typical_weights(self, at: TermState) -> Array:
        weights = self.working_model(at).weights
        if self.has_identity_link:
            return weights
        return np.maximum(weights, _LEAST_TYPICAL_SHARE * weights.mean())

    def augmented(self, fit: TermState, leverages: Array, rng: np.random.Generator) -> Self:
        """Add trial pseudo-counts, after raising a count below its fitted mean to that mean.

        Otherwise a background would explain the half count of an empty bin, its leverage would
        fall to 0, and the bin would have no upper limit.
        """
        data = np.maximum(self.data, self.expected_counts(fit))
        return replace(self, data=data + trial_pseudo_counts(rng, leverages))

    def with_pseudo_counts(self, fit: TermState, leverages: Array, is_balanced: bool) -> Self:
        """Give each count half its leverage, or what leaves a balanced total at that of the data.

        A Gaussian prior takes counts from the fit, which the posterior's mean does not lose: to
        second order, that mean is the fit with one more count for each unit of leverage. So the
        bins with counts get back what the fit lacks, up to that many.
        """
        jeffreys = COUNTS.jeffreys_share * leverages
        if not (is_balanced and self.has_identity_link):
            return replace(self, pseudo_counts=jeffreys)
        total = self.data.sum()
        allowance = max(COUNTS.jeffreys_share, COUNTS.balanced_allowance * np.sqrt(total))
        shared = jeffreys * min(1, allowance / (jeffreys.sum() or 1))
        shares = leverages * (self.data > 0)
        lacking = total - self.expected_counts(fit).sum()
        restored = float(np.clip(lacking, 0, leverages.sum())) if shares.any() else 0.0
        pseudo_counts = shared + restored * shares / (shares.sum() or 1)
        return replace(self, pseudo_counts=pseudo_counts, restored=restored)

    def total_variance(self, at: TermState) -> float:
        """Return the variance of the total of the data."""
        return self.data.sum()

    def report(self, at: TermState) -> float:
        """Return how many sd the total of the means lies above that of the counts."""
        total = self.data.sum()
        return (self.expected_counts(at).sum() - total) / np.sqrt(self.total_variance(at) + 1)
