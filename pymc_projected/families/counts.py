"""What the likelihoods of counts share: the check of their data, and the pseudo-counts of a draw.

The rule for pseudo-counts is this package's own. ``docs/method.md`` states it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.errors import ModelError
from pymc_projected.families.base import Family, Statistic, TermState
from pymc_projected.law import COUNTS


@dataclass(frozen=True, eq=False)
class CountFamily(Family):
    """A draw replaces each count by a Gamma variate, whose shape is that plus a pseudo-count."""

    pseudo_counts: Array | float = 0.0
    restored: float = 0.0
    """The sum of those pseudo-counts that make up for what a prior takes from the total."""

    statistic = Statistic("surplus", is_by_datum=False)
    rule = COUNTS
    is_discrete = True

    @staticmethod
    def check_data(name: str, data: Array) -> None:
        wrong = data[(data < 0) | (data % 1 > 0)]
        if wrong.size:
            raise ModelError(
                f"The counts of {name!r} must be whole and not negative, got {wrong[0]:g}. Give "
                "the raw counts, and put any gain, exposure or subtracted background into the mean."
            )

    def augmented(self, fit: TermState, leverages: Array, rng: np.random.Generator) -> Self:
        """Add random pseudo-counts, after raising a count below its fitted mean to that mean.

        Otherwise a background would explain the half count of an empty bin, its leverage would
        fall to 0, and the bin would have no upper limit.
        """
        data = np.maximum(self.data, self.link.mean(fit.predictor))
        return replace(self, data=data + rng.standard_gamma(COUNTS.jeffreys_share * leverages))

    def with_pseudo_counts(self, fit: TermState, leverages: Array, is_balanced: bool) -> Self:
        """Give each count half its leverage, or what leaves a balanced total at that of the data.

        A Gaussian prior takes counts from the fit, which the posterior's mean does not lose: to
        second order, that mean is the fit with one more count for each unit of leverage. So the
        bins with counts get back what the fit lacks, up to that many.
        """
        jeffreys = COUNTS.jeffreys_share * leverages
        if not is_balanced:
            return replace(self, pseudo_counts=jeffreys)
        total = self.data.sum()
        allowance = max(COUNTS.jeffreys_share, COUNTS.balanced_allowance * np.sqrt(total))
        shared = jeffreys * min(1, allowance / (jeffreys.sum() or 1))
        shares = leverages * (self.data > 0)
        lacking = total - self.link.mean(fit.predictor).sum()
        restored = float(np.clip(lacking, 0, leverages.sum())) if shares.any() else 0.0
        pseudo_counts = shared + restored * shares / (shares.sum() or 1)
        return replace(self, pseudo_counts=pseudo_counts, restored=restored)

    def report(self, at: TermState) -> float:
        """Return how many sd the total of the means lies above that of the counts."""
        total = self.data.sum()
        return (self.link.mean(at.predictor).sum() - total) / np.sqrt(total + 1)
