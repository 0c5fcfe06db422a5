"""What a worker does: sample simulated data, and keep only the scores."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Indices
from pymc_projected.diagnostics.calibration.scores import (
    Quantities,
    Score,
    at_bound,
    evaluate,
    score,
    split_names,
    tally,
    uncertain,
)
from pymc_projected.frontend.variables.distribution import current_prior
from pymc_projected.gibbs.randomness import Key
from pymc_projected.runs.runner import Arrays, Runner


@dataclass(frozen=True, eq=False)
class Plan:
    """What all simulations share."""

    runner: Runner
    var_name: str
    quantities: Quantities
    draws: int


class Outcome(NamedTuple):
    """All that is kept of one simulation."""

    scores: dict[str, Score]
    tally: Indices
    converged: bool
    warned: list[Warning]


def refit(plan: Plan, data: Arrays, truths: Arrays, key: Key) -> Outcome:
    """Sample one data set, and compare the draws with its ``truths``."""
    runner, name = plan.runner, plan.var_name
    model = runner.model
    for rv in model.observed_RVs:
        model.rvs_to_values[rv].set_value(np.array(data[rv.name], rv.dtype))
    warned = runner.sampler.read(only_observations=True)
    runner.start(key)
    draws, statistics = runner.advance(runner.tune + plan.draws)

    region = current_prior(model.named_vars[name]).region
    flat, truth = draws[name].reshape(plan.draws, -1), np.ravel(truths[name])
    scores = {name: score(name, flat, truth)}
    if uncertain(region).any():
        on = at_bound(region, truth)
        for row, side in zip(split_names(name), (on, ~on), strict=True):
            scores[row] = score(name, flat[:, side], truth[side])
    draws |= {row: evaluate(function, draws[name]) for row, function in plan.quantities.items()}
    scores |= {row: score(row, draws[row], truths[row]) for row in truths if row != name}
    converged = statistics["converged"].all() and not np.any(statistics.get("diverging", False))
    return Outcome(scores, tally(region, flat, truth), bool(converged), warned)
