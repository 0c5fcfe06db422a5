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
_PRIOR_DRAWS = 4000
_PILOT_DRAWS = 200


class Held(NamedTuple):
    """Values, and sentences for the report on where they came from."""

    values: dict[Variable, Array]
    notes: list[str]


def choose_held(runner: Runner, x: Variable, has_truths: bool, key: Key) -> Held:
    """Fit to the real data what the prior cannot supply, or what must go with given truths."""
    model = runner.model
    projected = projected_variables(model)
    rest = [rv for rv in parameters(model) if rv not in projected]
    held = [rv for rv in projected if rv is not x and (has_truths or is_singular(rv))]
    notes = []
    if not has_truths and (reason := _why_not_drawn(model, rest, held)):
        notes.append(reason)
    if has_truths or notes:
        held += rest
    if not held:
        return Held({}, notes)

    left = {model.values_to_rvs[var] for step in runner.others for var in step.vars}
    pilot = _central_draw(runner, held, key) if left else {}
    try:
        found = find_mode({rv.name: pilot[rv.name] for rv in left}, model=model)
    except ModelError:  # such as for a penalty's unknown strength, which the sampler can learn
        found, left = pilot or _central_draw(runner, held, key), set(held)
    for source, members in (
        ("find_mode", [rv for rv in held if rv not in left]),
        ("a central posterior draw", [rv for rv in held if rv in left]),
    ):
        if members:
            listed = ", ".join(_describe(rv.name, found[rv.name]) for rv in members)
            notes.append(f"Held in every simulation, from {source} at the real data: {listed}.")
    return Held({rv: np.asarray(found[rv.name]) for rv in held}, notes)


def _why_not_drawn(model: pm.Model, variables: list[Variable], singular: list[Variable]) -> str:
    """Why the priors of these variables cannot supply true values, if they cannot."""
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
    """The draw nearest the medians, which unlike them is sure to be a valid point."""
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
