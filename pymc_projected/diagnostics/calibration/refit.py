"""The task of a worker: sample one simulated data set, and keep only its scores."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Indices
from pymc_projected.diagnostics.calibration.scores import (
    Quantities,
    Score,
    at_bound,
    bound_counts,
    evaluate,
    may_be_at_bound,
    score,
    split_names,
)
from pymc_projected.frontend.variables.distribution import current_prior
from pymc_projected.gibbs.randomness import Key
from pymc_projected.runs.runner import Arrays, Runner


@dataclass(frozen=True, eq=False)
class Plan:
    """The runner and the settings that all simulations share."""

    runner: Runner
    var_name: str
    quantities: Quantities
    draws: int


class Outcome(NamedTuple):
    """The scores of one simulation, and any trouble that it had."""

    scores: dict[str, Score]
    bound_counts: Indices
    converged: bool
    warned: list[Warning]


def refit(plan: Plan, data: Arrays, truths: Arrays, key: Key) -> Outcome:
    """Sample one data set, and compare the draws with its ``truths``."""
    runner = plan.runner
    name = plan.var_name
    model = runner.model
    for rv in model.observed_RVs:
        model.rvs_to_values[rv].set_value(np.array(data[rv.name], rv.dtype))
    warned = runner.sampler.read(only_observations=True, verify=False)
    runner.start(key)
    draws, statistics = runner.advance(runner.tune + plan.draws)

    region = current_prior(model.named_vars[name]).region
    flat = draws[name].reshape(plan.draws, -1)
    truth = np.ravel(truths[name])
    scores = {name: score(name, flat, truth)}
    if may_be_at_bound(region).any():
        is_at_bound = at_bound(region, truth)
        for row, side in zip(split_names(name), (is_at_bound, ~is_at_bound), strict=True):
            scores[row] = score(name, flat[:, side], truth[side])
    draws |= {row: evaluate(function, draws[name]) for row, function in plan.quantities.items()}
    scores |= {row: score(row, draws[row], truths[row]) for row in truths if row != name}
    converged = statistics["converged"].all() and not np.any(statistics.get("diverging", False))
    return Outcome(scores, bound_counts(region, flat, truth), bool(converged), warned)
