"""Find the role of each variable in a model, or refuse the model. Nothing here is numerical."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.basic import Variable
from pytensor.tensor.type import TensorType

from pymc_projected.declare.distribution import ProjectedGaussianRV, projected_variables
from pymc_projected.errors import ModelError
from pymc_projected.graphs.affine import AffineMap
from pymc_projected.graphs.graph import Graph, is_random, op_name
from pymc_projected.graphs.powers import is_scalar, powers
from pymc_projected.reading.hyperpriors import Precision, find_precisions
from pymc_projected.reading.likelihood import Likelihood
from pymc_projected.sampler.prior import Prior


class Unknown(NamedTuple):
    """A `ProjectedGaussian` variable and its parameters."""

    rv: Variable
    prior: Prior
    mu: Variable
    tau: Variable
    strength: Variable


@dataclass(frozen=True, eq=False)
class Block:
    """Unknowns that are drawn together, with their likelihoods and precisions.

    ``owners`` maps each scale (a sigma, covariance, tau or strength) to its precision.
    """

    unknowns: list[Unknown]
    likelihoods: list[Likelihood]
    precisions: list[Precision]
    owners: dict[Variable, Precision]

    @property
    def variables(self) -> list[Variable]:
        """The free variables that the block draws."""
        missing = [each.missing for each in self.likelihoods if each.missing is not None]
        return [*(p.rv for p in self.precisions), *(u.rv for u in self.unknowns), *missing]

    @property
    def is_balanced(self) -> bool:
        """Whether any of its unknowns is."""
        return any(unknown.prior.balanced for unknown in self.unknowns)

    def owner(self, scale: Variable) -> int | None:
        """The number of the precision in a scale, if there is one."""
        return self.precisions.index(self.owners[scale]) if scale in self.owners else None


def names(variables: Iterable[Variable]) -> str:
    """Variables, as a message lists them."""
    return ", ".join(sorted(repr(var.name) for var in variables))


def read_model(
    model: pm.Model, graph: Graph, wanted: Collection[Variable] | None = None
) -> list[Block]:
    """Split the model into blocks. Only ``wanted`` Gamma variables get the conjugate step."""
    for rv in model.observed_RVs:
        if isinstance(rv.owner.op, ProjectedGaussianRV):
            raise ModelError(
                f"The ProjectedGaussian {rv.name!r} is observed. Observe it through pm.Normal."
            )
    unknowns = [_read_unknown(model, graph, rv) for rv in projected_variables(model)]
    if not unknowns:
        raise ModelError(
            "The model has no ProjectedGaussian variable, so PolyhedralConeGibbs has nothing to "
            "sample. Declare x with pymc_projected.ProjectedGaussian."
        )
    xs = frozenset(unknown.rv for unknown in unknowns)
    factors = {rv: graph.parents(*rv.owner.inputs) for rv in model.basic_RVs}
    for potential in model.potentials:
        factors[potential] = graph.parents(potential)
        if used := factors[potential] & xs:
            raise ModelError(
                f"The Potential {potential.name!r} depends on {names(used)}, so the posterior is "
                "not a projected Gaussian. Express it as a `constraint`, a `penalty` or a Normal "
                "likelihood."
            )
    # Not from the model's list, in which PyMC 5's posterior predictive repeats the observed ones.
    members = [rv for rv, parents in factors.items() if parents & xs]
    likelihoods = [each for rv in members if (each := _read_likelihood(model, graph, rv, xs))]
    imputed = {each.missing for each in likelihoods} - {None}
    for factor, parents in factors.items():
        if used := parents & imputed:
            raise ModelError(
                f"{factor.name!r} depends on the missing data {names(used)}, so they cannot be "
                "left out of the solve. Fill them in, or drop those rows."
            )
    elsewhere = frozenset().union(
        *(p for f, p in factors.items() if f not in xs and f not in members)
    )
    elsewhere |= graph.parents(*(each.mean.mean for each in likelihoods))
    candidates = [
        rv for rv in model.free_RVs if rv not in elsewhere and (wanted is None or rv in wanted)
    ]
    owners = find_precisions(model, graph, candidates, _scales(unknowns, likelihoods))
    return _split(graph, unknowns, likelihoods, owners)


def _inner(rv: Variable) -> Variable:
    """The whole variable, of which ``rv`` may be the observed or the missing part."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv


def _read_unknown(model: pm.Model, graph: Graph, rv: Variable) -> Unknown:
    op, (_, size, *params) = rv.owner.op, rv.owner.inputs
    unknown = Unknown(rv, op.prior, *params)
    tau, strength = powers(graph, unknown.tau), powers(graph, unknown.strength)
    if not rv_size_is_none(size) or model.rvs_to_transforms.get(rv) is not None:
        raise ModelError(
            f"{rv.name!r} has a `size` or a transform. Give it only `shape` or `dims`."
        )
    if used := graph.parents(unknown.mu):
        raise ModelError(f"`mu` of {rv.name!r} depends on {names(used)}. It must be fixed.")
    if not all(map(is_scalar, tau)):
        raise ModelError(
            f"The entries of `tau` of {rv.name!r} vary with {names(graph.parents(unknown.tau))} "
            "separately, which changes the structure. Use a scalar variable times a fixed vector."
        )
    if (tau or strength) and op.prior.region.curves:
        raise ModelError(
            f"{rv.name!r} has a curved constraint and an unknown prior scale, "
            f"{names(graph.parents(unknown.tau, unknown.strength))}. The rule for that scale holds "
            "only on polyhedra. Fix it, or describe the set with Polyhedron."
        )
    tied = tau == {quantity: 2 * power for quantity, power in strength.items()}
    if op.prior.region.penalties and op.prior.structure is not None and not tied:
        raise ModelError(
            f"The penalised prior of {rv.name!r} does not scale exactly with "
            f"{names(graph.parents(unknown.tau, unknown.strength))}. {PENALTY_REMEDY}"
        )
    return unknown


PENALTY_REMEDY = (
    "With mu=0, either set tau=0 and make the strength unknown, or make the strength proportional "
    "to one variable d and tau to d**2. Otherwise fix both."
)


def _read_likelihood(
    model: pm.Model, graph: Graph, rv: Variable, xs: frozenset[Variable]
) -> Likelihood | None:
    node = _inner(rv).owner
    used, observed = names(graph.parents(*node.inputs) & xs), rv in model.observed_RVs
    # PyMC splits a variable with missing data into two, and only their names tell of it.
    name = rv.name.removesuffix("_observed" if observed else "_unobserved")
    was_split = all(
        f"{name}{suffix}" in model.named_vars for suffix in ("", "_observed", "_unobserved")
    )
    name = name if was_split else rv.name
    if not observed and not was_split:
        raise ModelError(
            f"The prior of {name!r} depends on {used}. Only observed Normal and MvNormal variables "
            "may. Integrate it out, or compute it afterwards with pm.sample_posterior_predictive."
        )
    if not isinstance(node.op, pm.Normal | pm.MvNormal):
        kind = getattr(node.op, "_print_name", [type(node.op).__name__])[0]
        if not isinstance(rv.type, TensorType):
            kind = "from pymc.dims, which is not read"
        elif not is_random(rv) and not hasattr(node.op, "_print_name"):
            kind = f"no plain distribution (it comes from {op_name(node)})"
        raise ModelError(
            f"The likelihood {name!r} is {kind}, and depends on {used}. PolyhedralConeGibbs needs "
            "Gaussian noise: use pm.Normal or pm.MvNormal, after transforming the data if need be."
        )
    mean, scale = node.op.dist_params(node)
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
    elif was_split:
        parts["whole"] = model[name]
    if "missing" in parts and model.rvs_to_transforms.get(parts["missing"]) is not None:
        raise ModelError(f"The missing data of {name!r} have a transform. Remove it.")
    return Likelihood(
        name, AffineMap(graph, mean, xs, name), scale, isinstance(node.op, pm.MvNormal), **parts
    )


def _scales(unknowns: list[Unknown], likelihoods: list[Likelihood]) -> list[tuple[Variable, int]]:
    """Each scale, with the power of it that is a weight. Beside a Gaussian, a strength is none."""
    scales = [(each.scale, -1 if each.multivariate else -2) for each in likelihoods]
    for unknown in unknowns:
        scales += [(unknown.tau, 1), (unknown.strength, int(unknown.prior.structure is None))]
    return scales


def _split(
    graph: Graph,
    unknowns: list[Unknown],
    likelihoods: list[Likelihood],
    owners: dict[Variable, Precision],
) -> list[Block]:
    def links(*scales: Variable) -> set[Variable]:
        return {owners[scale].rv for scale in scales if scale in owners}

    xs = {unknown.rv for unknown in unknowns}
    edges = [{unknown.rv} | links(unknown.tau, unknown.strength) for unknown in unknowns]
    edges += [set(graph.parents(each.mean.mean) & xs) | links(each.scale) for each in likelihoods]
    groups: list[set[Variable]] = []
    for edge in edges:
        groups = [g for g in groups if not g & edge] + [
            edge.union(*(g for g in groups if g & edge))
        ]
    blocks = [
        Block(
            [unknown for unknown in unknowns if unknown.rv in group],
            [each for each in likelihoods if graph.parents(each.mean.mean) & group & xs],
            [each for each in dict.fromkeys(owners.values()) if each.rv in group],
            owners,
        )
        for group in groups
    ]
    return sorted(blocks, key=lambda block: block.unknowns[0].rv.name)
