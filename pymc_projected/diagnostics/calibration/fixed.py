"""Choose which variables keep one value in every simulation, and that value."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_projected.checks import Array
from pymc_projected.diagnostics.calibration.inputs import is_singular
from pymc_projected.diagnostics.calibration.simulate import forward_function, parameters
from pymc_projected.errors import ModelError
from pymc_projected.frontend.graphs.graph import names
from pymc_projected.frontend.mode import find_mode
from pymc_projected.frontend.variables.distribution import projected_variables
from pymc_projected.gibbs.randomness import Key
from pymc_projected.runs.runner import Arrays, Runner

# The central 95% of Gamma(1, b) spans a factor of 146, and that of a HalfNormal 71.
_VAGUE_SPAN = 100
# This many draws place a prior's quantiles well enough to tell those two apart.
_PRIOR_DRAWS = 4000
# A pilot run needs only to locate the middle of the posterior.
_PILOT_DRAWS = 200


class FixedValues(NamedTuple):
    """The values that all simulations share, and notes for the report on their source."""

    values: dict[Variable, Array]
    notes: list[str]


def choose_fixed(runner: Runner, x: Variable, has_truths: bool, key: Key) -> FixedValues:
    """Fit to the real data the variables that are not to be drawn from their priors.

    Those are all but x if ``has_truths``, or if some prior is singular, improper or vague.
    """
    model = runner.model
    projected = projected_variables(model)
    rest = [rv for rv in parameters(model) if rv not in projected]
    fixed = [rv for rv in projected if rv is not x and (has_truths or is_singular(rv))]
    reason = "" if has_truths else _why_not_drawn(model, rest, fixed)
    notes = [reason] if reason else []
    if has_truths or reason:
        fixed += rest
    if not fixed:
        return FixedValues({}, notes)

    from_pilot = {model.values_to_rvs[var] for step in runner.others for var in step.vars}
    pilot = _central_draw(runner, fixed, key) if from_pilot else {}
    try:
        found = find_mode({rv.name: pilot[rv.name] for rv in from_pilot}, model=model)
    except ModelError:
        # The sampler can learn what find_mode cannot, such as a penalty's unknown strength.
        found = pilot or _central_draw(runner, fixed, key)
        from_pilot = set(fixed)
    for source, members in (
        ("find_mode", [rv for rv in fixed if rv not in from_pilot]),
        ("a central posterior draw", [rv for rv in fixed if rv in from_pilot]),
    ):
        if members:
            listed = ", ".join(_describe(rv.name, found[rv.name]) for rv in members)
            notes.append(f"Held in every simulation, from {source} at the real data: {listed}.")
    return FixedValues({rv: np.asarray(found[rv.name]) for rv in fixed}, notes)


def _why_not_drawn(model: pm.Model, variables: list[Variable], singular: list[Variable]) -> str:
    """Return why the priors of these variables cannot supply true values, or "" if they can."""
    if singular:
        return f"The prior of {names(singular)} is singular."
    if not variables:
        return ""
    if model.potentials:
        return f"Draws from the prior would ignore the Potential {names(model.potentials)}."
    function = forward_function([], variables, (0,))
    try:
        draws = [[np.array(value) for value in function()] for _ in range(_PRIOR_DRAWS)]
    except NotImplementedError:
        return f"A prior among {names(variables)} is improper, or cannot be drawn from."
    pairs = zip(variables, map(np.array, zip(*draws, strict=True)), strict=True)
    vague = [rv for rv, values in pairs if _is_vague(values)]
    return f"The prior of {names(vague)} is too vague to supply true values." if vague else ""


def _is_vague(draws: Array) -> bool:
    if draws.dtype.kind != "f":
        return False
    if not np.isfinite(draws).all():
        return True
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    return bool(((draws >= 0).all(axis=0) & (high > _VAGUE_SPAN * low)).any())


def _central_draw(runner: Runner, variables: list[Variable], key: Key) -> Arrays:
    """Return the posterior draw nearest the medians, which may not be a valid point themselves."""
    runner.start(key)
    draws = runner.advance(runner.tune + _PILOT_DRAWS).posterior
    distance = np.zeros(_PILOT_DRAWS)
    for rv in variables:
        values = draws[rv.name].reshape(_PILOT_DRAWS, -1).astype(float)
        spread = values.std(axis=0)
        scaled = (values - np.median(values, axis=0)) / np.where(spread > 0, spread, 1)
        distance += (scaled**2).mean(axis=1)
    return {name: values[distance.argmin()] for name, values in draws.items()}


def _describe(name: str, value: Array) -> str:
    return f"{name} = {value.item():.4g}" if value.size == 1 else name
