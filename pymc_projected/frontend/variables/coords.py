"""Look up the dims and the coords of a variable in its model."""

from collections.abc import Sequence

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_projected.constraints.labels import Axis, Layout, as_labels
from pymc_projected.frontend.graphs.graph import kinds


def layout_of(model: pm.Model | None, dims: str | Sequence[str | None] | None) -> Layout:
    """Return the labelled axes of a variable with these ``dims``."""
    if model is None or dims is None:
        return Layout()
    coords = [(dim, model.coords.get(dim)) for dim in ([dims] if isinstance(dims, str) else dims)]
    return Layout([Axis(dim, None if c is None else as_labels(c)) for dim, c in coords])


def declared_layout(var: Variable) -> Layout:
    """Return the labelled axes of a model's variable, or of an elementwise function of one."""
    model = pm.Model.get_context(error_if_none=False)
    waiting = [var]
    while model is not None and waiting:
        source = waiting.pop(0)
        dims = model.root.named_vars_to_dims.get(source.name)
        if dims and model.root.named_vars.get(source.name) is source:
            return layout_of(model, dims)
        if source.owner and kinds(source.owner) & {"ScalarOp", "TypeCastingOp"}:
            waiting += [each for each in source.owner.inputs if not all(each.type.broadcastable)]
    return Layout()
