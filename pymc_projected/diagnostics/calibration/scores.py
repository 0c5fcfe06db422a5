"""Reduce one simulation's draws to a few numbers, and pool those over simulations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_projected.checks import Array, Indices, Mask
from pymc_projected.constraints.region import FEASIBLE_RTOL, Region

Quantities = dict[str, Callable[[Array], Any]]

PROB = 0.95


class Score(NamedTuple):
    """Sums over a row's components, in one simulation. ``error`` is the median less the truth."""

    components: int
    covered: int
    error: float
    truth: float


class Pooled(NamedTuple):
    """Means over components and simulations, and standard errors over simulations."""

    coverage: float
    coverage_se: float
    bias: float
    bias_se: float
    mean_truth: float


def split_names(var_name: str) -> tuple[str, str]:
    """The rows for the components whose truth is on a bound, and for the rest."""
    return f"{var_name} on a bound", f"{var_name} off a bound"


def evaluate(function: Callable[[Array], Any], values: Array) -> Array:
    """A quantity at each x. It gets copies, which it may change."""
    return np.array([function(x.copy()) for x in values], float)


def at_bound(region: Region, x: Array) -> Mask:
    """Which components of a flat x, or of each row, are on a bound."""
    return (x == region.lower) | (x == region.upper)


def uncertain(region: Region) -> Mask:
    """Which components may be on a bound, and may not."""
    return (np.isfinite(region.lower) | np.isfinite(region.upper)) & (region.lower < region.upper)


def score(name: str, draws: Array, truth: Array) -> Score:
    """Compare the draws, along the first axis, with the truth."""
    draws, truth = draws.reshape(len(draws), -1).astype(float), np.ravel(truth)
    if not np.isfinite(draws).all():
        raise ValueError(f"Some draws of {name!r} are not finite.")
    if not truth.size:
        return Score(0, 0, 0.0, 0.0)
    # With these positions, exact draws cover at the stated rate however few they are.
    levels = [(1 - PROB) / 2, 0.5, (1 + PROB) / 2]
    lower, median, upper = np.quantile(draws, levels, axis=0, method="weibull")
    slack = FEASIBLE_RTOL * abs(truth)  # what the set fixes, such as a total, holds to rounding
    covered = (lower - slack <= truth) & (truth <= upper + slack)
    return Score(truth.size, int(covered.sum()), (median - truth).sum(), truth.sum())


def tally(region: Region, draws: Array, truth: Array) -> Indices:
    """For each number of draws at a bound, how many components were truly off one, and on one."""
    kept = uncertain(region)
    hits, truly = at_bound(region, draws).sum(axis=0)[kept], at_bound(region, truth)[kept]
    return np.array([np.bincount(hits[side], minlength=len(draws) + 1) for side in (~truly, truly)])


def pool(scores: list[Score]) -> Pooled:
    """Components of one simulation are not independent, so errors are those of a ratio of sums."""
    components, covered, error, truth = np.array(scores, float).T

    def ratio(sums: Array) -> tuple[float, float]:
        mean, count = sums.sum() / components.sum(), len(sums)
        if np.count_nonzero(components) < 2:
            return float(mean), np.nan
        spread = np.sqrt(((sums - mean * components) ** 2).sum() * count / (count - 1))
        return float(mean), float(spread / components.sum())

    return Pooled(*ratio(covered), *ratio(error), ratio(truth)[0])
