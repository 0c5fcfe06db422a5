"""Decide which step draws which variable."""

from collections.abc import Collection, Sequence

import pymc as pm
from pymc.sampling import mcmc
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import CompoundStep
from pytensor.graph.basic import Variable

from pymc_projected.errors import ModelError
from pymc_projected.frontend.compat import Point, Step, Steps, flatten_steps
from pymc_projected.frontend.general.step import ProjectedNUTS
from pymc_projected.frontend.graphs.graph import Graph
from pymc_projected.frontend.reading.roles import conjugate_variables, form_refusal, read_model
from pymc_projected.frontend.step.method import PolyhedralConeGibbs
from pymc_projected.frontend.variables.distribution import projected_variables
from pymc_projected.frontend.variables.ops import TRUNCATION

Selection = dict[type, list[Variable]]


def gibbs_steps(steps: Steps) -> list[PolyhedralConeGibbs]:
    """Return our own steps among these, however deeply they are nested."""
    return [step for step in flatten_steps(steps) if isinstance(step, PolyhedralConeGibbs)]


def arrange(
    model: pm.Model, provided: list[Step], selected: Selection, reserved: Collection[Variable] = ()
) -> Selection:
    """Correct PyMC's ``selected`` steps for the variables that no ``provided`` step has.

    PyMC asks for each variable's best step without showing the model, so it cannot know which
    belong with x. The ``reserved`` variables stay with PyMC's samplers.
    """
    if any(isinstance(step, ProjectedNUTS) for step in provided):
        return selected
    ours = gibbs_steps(provided)
    others = [step for step in flatten_steps(provided) if step not in ours]
    taken = {rv for step in others for rv in _variables_of(model, step)}
    left = set(reserved)
    if taken and ours:
        left |= taken - conjugate_variables(model)
    have_changed = [step._leave(left) for step in ours]
    if any(have_changed):
        selected = mcmc.assign_step_methods(model, provided)[1]
    _update_statistics(provided)
    xs = selected.get(PolyhedralConeGibbs)
    if not xs:
        return selected
    unassigned = {model.values_to_rvs[var] for each in selected.values() for var in each}
    blocks = read_model(model, Graph(model.basic_RVs), unassigned - set(reserved))
    drawn = [
        model.rvs_to_values[rv]
        for block in blocks
        if any(model.rvs_to_values[unknown.rv] in xs for unknown in block.unknowns)
        for rv in block.variables
        if rv in unassigned
    ]
    rest = {kind: [var for var in each if var not in drawn] for kind, each in selected.items()}
    # A step keeps the place of its first variable. But counts may be impossible until x has moved.
    counts = any(each.family and each.family.is_discrete for b in blocks for each in b.likelihoods)

    def order(var: Variable) -> tuple[bool, int]:
        return not (counts and var in drawn), model.value_vars.index(var)

    arranged = [(k, each) for k, each in (rest | {PolyhedralConeGibbs: drawn}).items() if each]
    return dict(sorted(arranged, key=lambda pair: min(map(order, pair[1]))))


def _variables_of(model: pm.Model, step: Step) -> set[Variable]:
    """Return the variables that another step draws, and refuse a `ProjectedGaussian`."""
    variables = {model.values_to_rvs.get(var, var) for var in step.vars}
    for rv in projected_variables(model):
        if rv in variables:
            raise ModelError(
                f"{type(step).__name__} cannot move the ProjectedGaussian {rv.name!r}. {TRUNCATION}"
            )
    return variables


def _update_statistics(steps: Sequence[Step]) -> None:
    """Have each ``CompoundStep`` list its steps' statistics again, as their shapes follow data."""
    for step in steps:
        if isinstance(step, CompoundStep):
            _update_statistics(step.methods)
            current = CompoundStep(step.methods)
            step.stats_dtypes = current.stats_dtypes
            step.stats_dtypes_shapes = current.stats_dtypes_shapes


def unnest_for_population(steps: list[Step]) -> list[Step]:
    """Dissolve the compound steps if there is a population sampler.

    PyMC then copies only the outermost steps for each chain, and the chains would share the rest.
    """
    flat = flatten_steps(steps)
    return flat if any(isinstance(step, PopulationArrayStepShared) for step in flat) else steps


def steps_for(
    model: pm.Model, step: Steps | None, initial: Point, reserved: Collection[Variable] = ()
) -> list[Step]:
    """Return the steps that ``pm.sample`` would use, unless it would take the general route."""
    if projected_variables(model) and (refusal := form_refusal(model)):
        raise refusal
    provided, selected = mcmc.assign_step_methods(model, step)
    selected = arrange(model, provided, selected, reserved)
    instantiate = getattr(mcmc.instantiate_steppers, "__wrapped__", mcmc.instantiate_steppers)
    return flatten_steps(instantiate(model, provided, selected, initial_point=initial))
