"""Which step draws which variable."""

from typing import Any

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pytensor.graph.basic import Variable

from pymc_projected.compat import Point, flatten_steps
from pymc_projected.declare.distribution import projected_variables
from pymc_projected.declare.ops import TRUNCATION
from pymc_projected.errors import ModelError
from pymc_projected.graphs.graph import Graph
from pymc_projected.reading.roles import read_model
from pymc_projected.stepping.step import PolyhedralConeGibbs

Selection = dict[type, list[Variable]]


def arrange(model: pm.Model, provided: Any, selected: Selection) -> Selection:
    """Correct PyMC's ``selected`` steps for the variables that no ``provided`` step has.

    PyMC asks for each variable's best step without showing the model, so it cannot know which
    belong with x.
    """
    for step in flatten_steps(provided):
        moved = [rv for rv in projected_variables(model) if model.rvs_to_values[rv] in step.vars]
        if moved and not isinstance(step, PolyhedralConeGibbs):
            raise ModelError(
                f"{type(step).__name__} cannot move the ProjectedGaussian {moved[0].name!r}. "
                f"{TRUNCATION}"
            )
    if not (xs := selected.get(PolyhedralConeGibbs)):
        return selected
    unassigned = {model.values_to_rvs[var] for each in selected.values() for var in each}
    ours = [
        model.rvs_to_values[rv]
        for block in read_model(model, Graph(model.basic_RVs), unassigned)
        if any(model.rvs_to_values[unknown.rv] in xs for unknown in block.unknowns)
        for rv in block.variables
        if rv in unassigned
    ]
    rest = {kind: [var for var in each if var not in ours] for kind, each in selected.items()}
    # A step keeps the place of its first variable.
    order = model.value_vars.index
    arranged = [(k, each) for k, each in (rest | {PolyhedralConeGibbs: ours}).items() if each]
    return dict(sorted(arranged, key=lambda pair: min(map(order, pair[1]))))


def steps_for(model: pm.Model, step: Any, initial: Point) -> list[Any]:
    """The steps that ``pm.sample`` would use."""
    provided, selected = assign_step_methods(model, step)
    selected = arrange(model, provided, selected)
    return flatten_steps(instantiate_steppers(model, provided, selected, initial_point=initial))
