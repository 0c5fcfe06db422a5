"""Read the variables that hold data, or refuse them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.type import TensorType

from pymc_projected.errors import ModelError
from pymc_projected.families.base import Family
from pymc_projected.families.counts import CountFamily
from pymc_projected.families.registry import FAMILIES
from pymc_projected.frontend.graphs.affine import AffineMap
from pymc_projected.frontend.graphs.graph import Graph, is_random, kinds, names, op_name
from pymc_projected.frontend.reading.likelihood import Likelihood

_FRACTIONAL = "fractional_datum"
"""The tag of an observed constant, which holds one of the data that PyMC has truncated."""
_LINKS = {"Exp", "Exp2", "Softplus"}


def note_truncation(model: pm.Model, data: object) -> None:
    """Record a fraction in the ``data`` of the model's newest observed variable, if it is discrete.

    PyMC truncates such data in silence. The note goes on the constant that holds them, because
    copies of the model share their constants, but may rebuild their random variables.
    """
    rv = model.observed_RVs[-1]
    if "int" not in rv.dtype or isinstance(data, Variable):
        return
    values = np.ma.compressed(pm.pytensorf.convert_observed_data(data))
    if values.dtype.kind == "f" and (fractions := values[values % 1 > 0]).size:
        setattr(model.rvs_to_values[rv].tag, _FRACTIONAL, fractions[0].item())


def node_of(rv: Variable) -> Apply:
    """That of the whole variable, of which ``rv`` may be the observed or the missing part."""
    return rv.owner.inputs[0].owner if isinstance(rv.owner.op, PartialObservedRV) else rv.owner


def whole_name(model: pm.Model, rv: Variable) -> str | None:
    """PyMC splits a variable with missing data into two, and only their names tell of it."""
    name = rv.name.removesuffix("_observed" if rv in model.observed_RVs else "_unobserved")
    parts = (f"{name}{suffix}" for suffix in ("", "_observed", "_unobserved"))
    return name if all(part in model.named_vars for part in parts) else None


def family_of(rv: Variable) -> type[Family] | None:
    """None for a Gaussian, and for a likelihood that cannot be read."""
    op = node_of(rv).op
    return next((each for each in FAMILIES if isinstance(op, getattr(pm, each.distribution))), None)


def parameters_of(rv: Variable) -> dict[str, Variable] | None:
    """The "mean", and any "scale" and "shape", if this is a kind of likelihood that can be read."""
    node, family = node_of(rv), family_of(rv)
    if family is None and not isinstance(node.op, pm.Normal | pm.MvNormal):
        return None
    roles = family.parameters if family else ("mean", "scale")
    return dict(zip(roles, node.op.dist_params(node), strict=True))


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
    if (parameters := parameters_of(rv)) is None:
        kind = getattr(node.op, "_print_name", [type(node.op).__name__])[0]
        if not isinstance(rv.type, TensorType):
            kind = "from pymc.dims, which is not read"
        elif not is_random(rv) and not hasattr(node.op, "_print_name"):
            kind = f"no plain distribution (it comes from {op_name(node)})"
        raise ModelError(
            f"The likelihood {name!r} is {kind}, and depends on {used}. PolyhedralConeGibbs reads "
            f"Normal, MvNormal, {' and '.join(each.distribution for each in FAMILIES)}. Use one of "
            "those, after transforming the data if need be."
        )
    mean, family = parameters.pop("mean"), family_of(rv)
    if noisy := graph.parents(*parameters.values()) & xs:
        raise ModelError(
            f"The noise of {name!r} depends on {names(noisy)}, so the posterior is not Gaussian. "
            "For counts use pm.Poisson. Otherwise fix the weights beforehand, from a smooth fit: "
            "weights from the noisy data themselves bias the result."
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
    if family is not None and family.is_discrete:
        if observed:
            _check_not_truncated(name, parts["data"])
        _check_rate(graph, name, mean, xs)
    return Likelihood(
        name,
        AffineMap(graph, mean, xs, name),
        parameters.get("scale", pt.ones(())),
        isinstance(node.op, pm.MvNormal),
        family=family,
        shape=parameters.get("shape"),
        **parts,
    )


def _check_not_truncated(name: str, data: Variable) -> None:
    if (fraction := getattr(data.tag, _FRACTIONAL, None)) is not None:
        CountFamily.check_data(name, np.array([fraction]))


def _check_rate(graph: Graph, name: str, mean: Variable, xs: frozenset[Variable]) -> None:
    links = [var for var in graph.sources(mean) if var.owner and kinds(var.owner) & _LINKS]
    if used := graph.parents(*links) & xs:
        raise ModelError(
            f"The mean of the counts {name!r} is not linear in {names(used)}: it has a log link or "
            "its like. Let x be the rate itself, with Nonnegative() and mu=A @ x + background. If "
            "x must be in the exponent, as in transmission, give the logarithm of large counts to "
            "pm.Normal."
        )
