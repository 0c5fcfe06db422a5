"""What a model knows of a variable's axes, and what it is told of its bounds."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_projected.constraints.labels import Axis, Layout, as_labels
from pymc_projected.graphs.graph import kinds
from pymc_projected.sampler.prior import Prior


def layout_of(model: pm.Model | None, dims: Any) -> Layout:
    """The layout of a variable with these ``dims``."""
    if model is None or dims is None:
        return Layout()
    coords = [(dim, model.coords.get(dim)) for dim in ([dims] if isinstance(dims, str) else dims)]
    return Layout([Axis(dim, None if c is None else as_labels(c)) for dim, c in coords])


def declared_layout(var: Variable) -> Layout:
    """The layout of a variable of the model in context, or of an elementwise function of one."""
    model, waiting = pm.Model.get_context(error_if_none=False), [var]
    while model is not None and waiting:
        source = waiting.pop(0)
        dims = model.root.named_vars_to_dims.get(source.name)
        if dims and model.root.named_vars.get(source.name) is source:
            return layout_of(model, dims)
        if source.owner and kinds(source.owner) & {"ScalarOp", "TypeCastingOp"}:
            waiting += [each for each in source.owner.inputs if not all(each.type.broadcastable)]
    return Layout()


def register_bounds(model: pm.Model, rv: Variable, prior: Prior) -> None:
    """Add the bounds to the model's data, which PyMC copies into every result.

    They are constants, so ``pm.set_data`` refuses them and ``floatX`` does not round them. Their
    names end in two underscores, which leaves the plain ones to the user.
    """
    for side, values in (("lower", prior.region.lower), ("upper", prior.region.upper)):
        name = f"{rv.name}_{side}_bound__"
        taken = name in model.root.named_vars or name in model.coords
        if not taken and rv.ndim == len(prior.shape):
            bound = pt.constant(values.reshape(prior.shape), name=name, dtype="float64")
            model.register_data_var(bound, dims=model.named_vars_to_dims.get(rv.name))
