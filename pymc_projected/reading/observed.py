"""Read the variables that hold data, or refuse them."""

from typing import Any

import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.type import TensorType

from pymc_projected.errors import ModelError
from pymc_projected.graphs.affine import AffineMap
from pymc_projected.graphs.graph import Graph, is_random, names, op_name
from pymc_projected.reading.likelihood import Likelihood


def node_of(rv: Variable) -> Apply:
    """That of the whole variable, of which ``rv`` may be the observed or the missing part."""
    return rv.owner.inputs[0].owner if isinstance(rv.owner.op, PartialObservedRV) else rv.owner


def whole_name(model: pm.Model, rv: Variable) -> str | None:
    """PyMC splits a variable with missing data into two, and only their names tell of it."""
    name = rv.name.removesuffix("_observed" if rv in model.observed_RVs else "_unobserved")
    parts = (f"{name}{suffix}" for suffix in ("", "_observed", "_unobserved"))
    return name if all(part in model.named_vars for part in parts) else None


def split_parameters(rv: Variable) -> tuple[Variable, list[Variable]] | None:
    """The mean and the other parameters, if this is a kind of likelihood that can be read."""
    node = node_of(rv)
    if not isinstance(node.op, pm.Normal | pm.MvNormal):
        return None
    mean, *rest = node.op.dist_params(node)
    return mean, rest


def read_likelihood(
    model: pm.Model, graph: Graph, rv: Variable, xs: frozenset[Variable]
) -> Likelihood | None:
    """None for the missing part of a variable that is read whole with its observed part."""
    node, observed, whole = node_of(rv), rv in model.observed_RVs, whole_name(model, rv)
    name, used = whole or rv.name, names(graph.parents(*node.inputs) & xs)
    if not observed and not whole:
        raise ModelError(
            f"The prior of {name!r} depends on {used}. Only a Gaussian one may, through its mean, "
            "and only if PolyhedralConeGibbs can draw it too. Integrate it out, or compute it "
            "afterwards with pm.sample_posterior_predictive."
        )
    if (parameters := split_parameters(rv)) is None:
        kind = getattr(node.op, "_print_name", [type(node.op).__name__])[0]
        if not isinstance(rv.type, TensorType):
            kind = "from pymc.dims, which is not read"
        elif not is_random(rv) and not hasattr(node.op, "_print_name"):
            kind = f"no plain distribution (it comes from {op_name(node)})"
        raise ModelError(
            f"The likelihood {name!r} is {kind}, and depends on {used}. PolyhedralConeGibbs needs "
            "Gaussian noise: use pm.Normal or pm.MvNormal, after transforming the data if need be."
        )
    mean, (scale,) = parameters
    if noisy := graph.parents(scale) & xs:
        raise ModelError(
            f"The noise of {name!r} depends on {names(noisy)}, so the posterior is not Gaussian. "
            "Compute the weights from the data instead."
        )
    parts: dict[str, Any] = {"data": model.rvs_to_values[rv]} if observed else {"missing": rv}
    if node is not rv.owner:
        if not observed:
            return None
        parts |= {"missing": rv.owner.outputs[1], "mask": rv.owner.inputs[1]}
    elif whole:
        parts["whole"] = model[name]
    if "missing" in parts and model.rvs_to_transforms.get(parts["missing"]) is not None:
        raise ModelError(f"The missing data of {name!r} have a transform. Remove it.")
    return Likelihood(
        name, AffineMap(graph, mean, xs, name), scale, isinstance(node.op, pm.MvNormal), **parts
    )
