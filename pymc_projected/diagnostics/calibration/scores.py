"""Reduce one simulation's draws to a few numbers, and pool those over simulations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_projected.checks import Array, Indices, Mask
from pymc_projected.constraints.region import FEASIBLE_RTOL, Region

Quantities = dict[str, Callable[[Array], ArrayLike]]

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
    """Name the report's rows for components whose truth is on a bound, and for the rest."""
    return f"{var_name} on a bound", f"{var_name} off a bound"


def evaluate(function: Callable[[Array], ArrayLike], values: Array) -> Array:
    """Evaluate a quantity at each x. It is given copies, which it may change."""
    return np.array([function(x.copy()) for x in values], float)


def at_bound(region: Region, x: Array) -> Mask:
    """Return which components of a flat x, or of each row, are on a bound."""
    return (x == region.lower) | (x == region.upper)


def may_be_at_bound(region: Region) -> Mask:
    """Return which components have a bound, and are not fixed by equal bounds."""
    return (np.isfinite(region.lower) | np.isfinite(region.upper)) & (region.lower < region.upper)


def score(name: str, draws: Array, truth: Array) -> Score:
    """Compare the draws, along the first axis, with the truth."""
    draws = draws.reshape(len(draws), -1).astype(float)
    truth = np.ravel(truth)
    if not np.isfinite(draws).all():
        raise ValueError(f"Some draws of {name!r} are not finite.")
    if not truth.size:
        return Score(0, 0, 0.0, 0.0)
    # With these positions, exact draws cover at the stated rate however few they are.
    levels = [(1 - PROB) / 2, 0.5, (1 + PROB) / 2]
    lower, median, upper = np.quantile(draws, levels, axis=0, method="weibull")
    # What the set fixes, such as a total, holds only to rounding.
    slack = FEASIBLE_RTOL * abs(truth)
    covered = (lower - slack <= truth) & (truth <= upper + slack)
    return Score(truth.size, int(covered.sum()), (median - truth).sum(), truth.sum())


def bound_counts(region: Region, draws: Array, truth: Array) -> Indices:
    """Count the components by whether the truth is on a bound, and how many draws are."""
    kept = may_be_at_bound(region)
    hits = at_bound(region, draws).sum(axis=0)[kept]
    truly = at_bound(region, truth)[kept]
    return np.array([np.bincount(hits[side], minlength=len(draws) + 1) for side in (~truly, truly)])


def pool(scores: list[Score]) -> Pooled:
    """Pool the simulations by a ratio estimator, since the components of one are dependent."""
    components, covered, error, truth = np.array(scores, float).T

    def ratio(sums: Array) -> tuple[float, float]:
        mean = sums.sum() / components.sum()
        count = len(sums)
        if np.count_nonzero(components) < 2:
            return float(mean), np.nan
        spread = np.sqrt(((sums - mean * components) ** 2).sum() * count / (count - 1))
        return float(mean), float(spread / components.sum())

    return Pooled(*ratio(covered), *ratio(error), ratio(truth)[0])
