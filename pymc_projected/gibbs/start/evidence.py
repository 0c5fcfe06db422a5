"""The MAP fit, and the evidence rule for the precisions (MacKay, 1992, "Bayesian Interpolation").

The rule takes each term's misfit at the fit, and lowers its count by its leverage, which is the
degrees of freedom that the term takes from the fit's face. It is iterated to a fixed point.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.families.base import Loss
from pymc_projected.gibbs.hyperpriors import SufficientStatistics
from pymc_projected.gibbs.minimise.base import Minimiser
from pymc_projected.gibbs.objective import Objective
from pymc_projected.gibbs.start.leverage import Probes
from pymc_projected.gibbs.state import Minimum, Parameters
from pymc_projected.gibbs.updates import PrecisionUpdate, ShapeUpdate
from pymc_projected.law import EVIDENCE
from pymc_projected.solvers.base import State

# The iteration usually ends within twenty rounds.
_MOST_ROUNDS = 100
# The median, and one standard deviation to either side of it.
_LEVELS = 0.16, 0.5, 0.84
# A face that flips back and forth would keep full steps from converging. So a step's gain is cut
# when it turns back, and recovers slowly. No step changes a logarithm by more than the limit.
_GAIN_CUT = 0.5
_GAIN_GROWTH = 1.2
_LONGEST_STEP = 3
# The noise level is undetermined if the fit leaves fewer data than both this number and this share.
_FEWEST_SPARE_DATA = 5
_LEAST_SPARE_SHARE = 0.1


class Fit(NamedTuple):
    """The minimiser at these parameters, with each term's count less its leverage."""

    state: State
    parameters: Parameters
    leverages: Array
    counts: Array
    error: float


def map_estimate(
    objective: Objective, minimiser: Minimiser, parameters: Parameters, x: Array
) -> tuple[Minimum, Probes]:
    """Minimise the unperturbed objective from x, and return the probes that may follow it."""
    start = minimiser.solver.describe(x, objective.targets)
    probes = Probes.at(objective, start, parameters)
    minimiser.forget()
    if not objective.families:
        return probes.batch.minimise(minimiser, 0, start), probes
    unperturbed = [family.fit_loss(at) for family, at in objective.family_states(start, parameters)]

    def losses(number: int) -> Sequence[Loss]:
        # The spare lanes of an iterative solver need draws, against which to measure its error.
        return probes.losses(number) if number else unperturbed

    minimum = replace(probes.batch, losses=losses).minimise(minimiser, 0, start)
    return minimum, Probes.at(objective, minimum.state, parameters)


def fit_once(objective: Objective, minimiser: Minimiser, parameters: Parameters, x: Array) -> Fit:
    """Find the `map_estimate`, and count the degrees of freedom that are left to each term."""
    minimum, probes = map_estimate(objective, minimiser, parameters, x)
    state = minimum.state
    leverages, states = probes.on_face(objective, minimiser, state)
    counts = np.mean([[objective.count(t, s.active) for t in objective.terms] for s in states], 0)
    for index, (_, rows) in enumerate(objective.problem.terms):
        counts[index] -= leverages[rows].sum()
    misfits = state.misfits.copy()
    for index, (_, rows) in enumerate(objective.families):
        misfits[index] = probes.models[index].weights @ state.residuals[rows] ** 2
    return Fit(
        state._replace(misfits=misfits), parameters, leverages, np.maximum(counts, 0), minimum.error
    )


def evidence_of(objective: Objective, fit: Fit) -> SufficientStatistics:
    """Return the shape and the rate that the rule gives each precision at a fit."""
    return PrecisionUpdate(objective).statistics_of(fit.counts, fit.state.misfits)


def with_evidence(objective: Objective, fit: Fit) -> Objective:
    """Return the objective whose precisions and dispersions are drawn from what this fit tells."""
    terms = zip(objective.family_states(fit.state, fit.parameters), objective.families, strict=True)
    families = [family.at_fit(at, fit.leverages[rows]) for (family, at), (_, rows) in terms]
    return replace(objective.with_families(families), evidence=evidence_of(objective, fit))


def fixed_point(
    objective: Objective, minimiser: Minimiser, parameters: Parameters, x: Array, slack: float = 1
) -> Fit:
    """Iterate the rule from these parameters and this x. ``slack`` loosens the test for the end."""
    logs = np.log(parameters.flat)
    gains = np.ones(len(logs))
    step = np.zeros(len(logs))
    for _ in range(_MOST_ROUNDS):
        parameters = Parameters.from_flat(np.exp(logs), len(objective.hyperpriors))
        fit = fit_once(objective, minimiser, parameters, x)
        x = fit.state.x
        fitted = with_evidence(objective, fit)
        low, middle, high = (np.log(_quantiles(fitted, fit, level)) for level in _LEVELS)
        has_turned = (middle - logs) * step < 0
        gains = np.minimum(gains * np.where(has_turned, _GAIN_CUT, _GAIN_GROWTH), 1)
        step = np.clip(gains * (middle - logs), -_LONGEST_STEP, _LONGEST_STEP)
        if (abs(step) <= slack * EVIDENCE.last_step * (high - low) / 2).all():
            break
        logs = logs + step
    return fit


def _quantiles(objective: Objective, fit: Fit, level: float) -> list[float]:
    """Return this quantile of each precision and then of each shape, given a fit."""
    statistics = zip(objective.hyperpriors, *evidence_of(objective, fit), strict=True)
    precisions = [prior.quantile(shape, rate, level) for prior, shape, rate in statistics]
    levels = [level] * len(objective.shape_priors)
    return precisions + ShapeUpdate(objective).quantiles(fit.parameters, fit.state, levels)


def undetermined(objective: Objective, fit: Fit) -> Iterator[int]:
    """Yield each precision of noise for which the fit leaves next to no data to judge by."""
    for index, shape in enumerate(evidence_of(objective, fit).shapes):
        data = sum(term.observations for term in objective.terms if term.precision == index)
        if 2 * shape < min(_FEWEST_SPARE_DATA, _LEAST_SPARE_SHARE * data):
            yield index
