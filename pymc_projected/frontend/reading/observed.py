"""Read the variables that hold data, or refuse them."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.type import TensorType

from pymc_projected.errors import FormError, ModelError
from pymc_projected.families.base import Family
from pymc_projected.families.counts import not_counts
from pymc_projected.families.links import Identity
from pymc_projected.families.registry import FAMILIES
from pymc_projected.frontend.graphs.affine import AffineMap
from pymc_projected.frontend.graphs.graph import Graph, is_random, names, op_name
from pymc_projected.frontend.reading.likelihood import Likelihood
from pymc_projected.frontend.reading.links import Linked, mean_behind_probability, read_link

_FRACTIONAL = "fractional_datum"
"""The tag of an observed constant, which holds a datum that PyMC has truncated and its entry."""


def note_truncation(model: pm.Model, data: object) -> None:
    """Record a fraction in the ``data`` of the model's newest observed variable, if it is discrete.

    PyMC truncates such data in silence. The note goes on the constant that holds them, because
    copies of the model share their constants, but may rebuild their random variables.
    """
    rv = model.observed_RVs[-1]
    if "int" not in rv.dtype or isinstance(data, Variable):
        return
    values = np.ravel(np.ma.filled(pm.pytensorf.convert_observed_data(data), 0))
    fractional = np.flatnonzero(values.astype(float) % 1 > 0)
    if len(fractional):
        entry = int(fractional[0])
        setattr(model.rvs_to_values[rv].tag, _FRACTIONAL, (values[entry].item(), entry))


def node_of(rv: Variable) -> Apply:
    """Return the node of the whole variable, of which ``rv`` may be only a part."""
    return rv.owner.inputs[0].owner if isinstance(rv.owner.op, PartialObservedRV) else rv.owner


def whole_name(model: pm.Model, rv: Variable) -> str | None:
    """Return the name of the variable that PyMC has split by its missing data, if it has."""
    name = rv.name.removesuffix("_observed" if rv in model.observed_RVs else "_unobserved")
    parts = (f"{name}{suffix}" for suffix in ("", "_observed", "_unobserved"))
    return name if all(part in model.named_vars for part in parts) else None


def family_of(rv: Variable) -> type[Family] | None:
    """Return the variable's family, which is None for a Gaussian or an unknown likelihood."""
    op = node_of(rv).op
    return next((each for each in FAMILIES if isinstance(op, getattr(pm, each.distribution))), None)


class LikelihoodParameters(NamedTuple):
    """A likelihood's mean as a link of a predictor, and any scale and shape."""

    mean: Linked
    scale: Variable | None
    shape: Variable | None

    @property
    def others(self) -> list[Variable]:
        """All the parameters but the predictor."""
        every = self.mean.multiplier, self.mean.background, self.scale, self.shape
        return [var for var in every if var is not None]


def parameters_of(
    graph: Graph, rv: Variable, xs: frozenset[Variable]
) -> LikelihoodParameters | None:
    """Return the parameters of a likelihood, or None if it is of a kind that cannot be read."""
    node = node_of(rv)
    family = family_of(rv)
    if family is None and not isinstance(node.op, pm.Normal | pm.MvNormal):
        return None
    roles = family.parameters if family else ("mean", "scale")
    given = dict(zip(roles, node.op.dist_params(node), strict=True))
    mean = given.get("mean")
    if mean is None:
        mean = mean_behind_probability(graph, given["probability"], given["shape"])
    if mean is None:
        return None
    linked = read_link(graph, mean, xs)
    if linked is None or linked.link not in (family.links if family else (Identity,)):
        linked = Linked(Identity, mean)
    return LikelihoodParameters(linked, given.get("scale"), given.get("shape"))


def read_likelihood(
    model: pm.Model, graph: Graph, rv: Variable, xs: frozenset[Variable]
) -> Likelihood | None:
    """Read a variable that depends on x.

    Return None for the missing part of a variable that is read whole with its observed part.
    """
    node = node_of(rv)
    is_observed = rv in model.observed_RVs
    whole = whole_name(model, rv)
    name = whole or rv.name
    used = names(graph.parents(*node.inputs) & xs)
    if not is_observed and not whole:
        raise FormError(
            f"The prior of {name!r} depends on {used}. Only a Gaussian one may, through its mean, "
            "and only if PolyhedralConeGibbs can draw it too. If no data depend on it, it can be "
            "computed afterwards with pm.sample_posterior_predictive."
        )
    parameters = parameters_of(graph, rv, xs)
    if parameters is None:
        known = ", ".join(["Normal", "MvNormal", *(each.distribution for each in FAMILIES)])
        refusal = FormError if isinstance(rv.type, TensorType) else ModelError
        raise refusal(
            f"The likelihood {name!r} is {_kind_of(rv)}, and depends on {used}. "
            f"PolyhedralConeGibbs reads {known}."
        )
    in_noise = graph.parents(*parameters.others) & xs
    if in_noise:
        raise FormError(
            f"The noise of {name!r} depends on {names(in_noise)}, so the posterior is not "
            "Gaussian. For counts use pm.Poisson. Fixed weights must come from a smooth fit, since "
            "weights from the noisy data themselves bias the result."
        )
    data = model.rvs_to_values[rv] if is_observed else None
    missing = None if is_observed else rv
    mask = None
    if node is not rv.owner:
        if not is_observed:
            return None
        missing = rv.owner.outputs[1]
        mask = rv.owner.inputs[1]
    if missing is not None and model.rvs_to_transforms.get(missing) is not None:
        raise FormError(f"The missing data of {name!r} have a transform.")
    if data is not None:
        check_not_truncated(name, data)
    return Likelihood(
        name,
        AffineMap(graph, parameters.mean.predictor, xs, name),
        pt.ones(()) if parameters.scale is None else parameters.scale,
        isinstance(node.op, pm.MvNormal),
        data,
        missing,
        mask,
        whole=model[name] if whole and node is rv.owner else None,
        family=family_of(rv),
        shape=parameters.shape,
        link=parameters.mean,
    )


def _kind_of(rv: Variable) -> str:
    """Describe a likelihood that cannot be read."""
    node = node_of(rv)
    if not isinstance(rv.type, TensorType):
        return "from pymc.dims, which is not read (give `dims=` to a plain distribution)"
    if (family := family_of(rv)) is not None:
        return f"a {family.distribution} that is not given by its mean"
    if hasattr(node.op, "_print_name"):
        return node.op._print_name[0]
    if is_random(rv):
        return type(node.op).__name__
    return f"no plain distribution (it comes from {op_name(node)})"


def check_not_truncated(name: str, data: Variable) -> None:
    """Refuse data in which `note_truncation` has found a fraction."""
    note = getattr(data.tag, _FRACTIONAL, None)
    if note is not None:
        raise not_counts(name, *note)
