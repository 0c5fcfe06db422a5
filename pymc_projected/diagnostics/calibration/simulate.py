"""Run a model forward, and make a copy of it that takes the simulated data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import compile as compile_random
from pytensor.graph.basic import Variable

from pymc_projected.checks import Array
from pymc_projected.errors import ModelError
from pymc_projected.frontend.graphs.graph import Graph, Values, names
from pymc_projected.gibbs.randomness import Key
from pymc_projected.runs.runner import Arrays


class Simulated(NamedTuple):
    """The true values and the data, by name, with simulations along the first axis."""

    truths: Arrays
    data: Arrays


def with_replaceable_data(model: pm.Model) -> pm.Model:
    """Return a copy in which each observed value is a shared variable that nothing else uses."""
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    for rv in copy.observed_RVs:
        old = copy.rvs_to_values[rv]
        value = np.array(Values()[old], rv.dtype)
        new = pytensor.shared(value, name=rv.name, shape=old.type.shape)
        copy.values_to_rvs.pop(old, None)
        copy.rvs_to_values[rv] = new
        copy.values_to_rvs[new] = rv
    # The runner is faster without them, but then it would not impute.
    if len(parameters(copy)) == len(copy.free_RVs):
        copy.deterministics.clear()
    return copy


def parameters(model: pm.Model) -> list[Variable]:
    """Return the free variables other than imputed data, which are known by their names."""
    observed = {rv.name.removesuffix("_observed") for rv in model.observed_RVs}
    return [rv for rv in model.free_RVs if rv.name not in {f"{n}_unobserved" for n in observed}]


def forward_function(
    given: Sequence[Variable], drawn: Sequence[Variable], key: Key
) -> Callable[..., list[Array]]:
    """Compile a function from values of ``given`` to the next joint draw of ``drawn``."""
    return compile_random(
        list(given),
        list(drawn),
        random_seed=list(key),
        mode="FAST_COMPILE",  # Compiling would take longer than all the draws.
        on_unused_input="ignore",
        allow_input_downcast=True,
    )


def simulate(model: pm.Model, given: dict[Variable, Array], count: int, key: Key) -> Simulated:
    """Draw all but the ``given`` variables, whose rows are cycled.

    A given variable has a true value only if something is drawn from it. So the precision of a
    given x has none.
    """
    drawn = [rv for rv in parameters(model) if rv not in given] + list(model.observed_RVs)
    cycled = {rv: rows[np.arange(count) % len(rows)] for rv, rows in given.items()}
    function = forward_function(list(given), drawn, key)
    try:
        with np.errstate(all="ignore"):
            results = [
                [np.array(value) for value in function(*(rows[i] for rows in cycled.values()))]
                for i in range(count)
            ]
    except (ValueError, NotImplementedError) as error:
        raise ModelError(
            f"{names(drawn)} could not be simulated: {str(error).splitlines()[0]} Give `truths` "
            "at which each likelihood's parameters are valid, and each CustomDist a way to draw."
        ) from error
    values = dict(zip(drawn, map(np.array, zip(*results, strict=True)), strict=True))
    data = {
        rv.name: _fill_zero_weight_data(values.pop(rv), model.rvs_to_values[rv].get_value())
        for rv in model.observed_RVs
    }
    used = Graph(model.basic_RVs).parents(*(var for rv in drawn for var in rv.owner.inputs))
    values |= {rv: rows for rv, rows in cycled.items() if rv in used}
    return Simulated({rv.name: values[rv] for rv in model.free_RVs if rv in values}, data)


def _fill_zero_weight_data(simulated: Array, real: Array) -> Array:
    """Keep the real value of each datum of weight 0, which has no finite draws and no effect."""
    simulated = simulated.reshape(len(simulated), *real.shape)
    never = ~np.isfinite(simulated).any(axis=0)
    return simulated if never.all() else np.where(never, real, simulated)
