"""The Gaussian variables that enter means linearly, and so are drawn with x."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph.basic import Variable

from pymc_projected.checks import Shape
from pymc_projected.constraints.region import Region
from pymc_projected.frontend.compat import shape_of
from pymc_projected.frontend.graphs.affine import is_affine
from pymc_projected.frontend.graphs.graph import Graph, kinds
from pymc_projected.frontend.reading.hyperpriors import Precision
from pymc_projected.frontend.reading.likelihood import Likelihood
from pymc_projected.gibbs.prior import Prior
from pymc_projected.operators.structure import Structure


class Factor(NamedTuple):
    """``value`` is Normal about ``mean``, with the sigma or the covariance ``scale``."""

    value: Variable
    mean: Variable
    scale: Variable
    multivariate: bool = False


@dataclass(frozen=True, eq=False)
class Joined:
    """A Gaussian variable, which is ``basis`` times its part of x.

    If it is non-centred, it is that times the root of the precision ``scaled_by``. Its ``terms``
    are its prior, as likelihoods of data that are 0.
    """

    rv: Variable
    shape: Shape
    prior: Prior
    basis: sp.csr_array
    terms: list[Likelihood]
    scaled_by: Precision | None


def factors_of(model: pm.Model, rv: Variable) -> list[Factor] | None:
    """A free variable's prior as Gaussian factors, or None if it is not Gaussian."""
    names, transform = kinds(rv.owner), model.rvs_to_transforms.get(rv)
    if "ZeroSumNormalRV" in names and isinstance(transform, ZeroSumTransform):
        return [Factor(rv, pt.zeros(()), rv.owner.inputs[2])]
    if transform is not None:
        return None
    if "RandomWalkRV" not in names:
        return _factors(rv, rv)
    # The start and the steps have time as their first axis.
    path, (start, steps) = pt.moveaxis(rv, -1, 0), rv.owner.inputs[:2]
    first, rest = _factors(start, path[:1]), _factors(steps, path[1:] - path[:-1])
    if first is None or not rest or rest[0].multivariate:
        return None
    return first + rest


def _factors(dist: Variable, value: Variable) -> list[Factor] | None:
    op = dist.owner.op
    if isinstance(op, pm.Normal | pm.MvNormal):
        mean, scale = op.dist_params(dist.owner)
        return [Factor(value, mean, scale, isinstance(op, pm.MvNormal))]
    return [] if isinstance(op, pm.Flat) else None


def is_proper(rv: Variable) -> bool:
    """Whether a Gaussian prior has no flat part."""
    first = rv.owner.inputs[0] if "RandomWalkRV" in kinds(rv.owner) else rv
    return not isinstance(first.owner.op, pm.Flat)


def choose(
    graph: Graph,
    xs: frozenset[Variable],
    priors: dict[Variable, list[Factor]],
    means: list[Variable],
    barred: Collection[Variable],
) -> list[Variable]:
    """Those of the ``priors``' variables in which, with x, every mean that uses them is affine.

    ``means`` are the likelihoods'. ``barred`` variables are used in some other way.
    """
    # Of two factors of a product, the one with more axes joins.
    kept = sorted((rv for rv in priors if rv not in barred), key=lambda rv: -rv.ndim)
    while True:
        lost = set(graph.parents(*(f.mean for rv in priors if rv not in kept for f in priors[rv])))
        for mean in means + [factor.mean for rv in kept for factor in priors[rv]]:
            linear = set(xs)
            for rv in (rv for rv in kept if rv in graph.parents(mean) and rv not in lost):
                (linear if is_affine(graph, mean, linear | {rv}) else lost).add(rv)
        if lost.isdisjoint(kept):
            break
        kept = [rv for rv in kept if rv not in lost]
    edges = [graph.parents(mean) for mean in means]
    edges += [graph.parents(rv, *(factor.mean for factor in priors[rv])) for rv in kept]
    reached, count = set(xs), 0
    while len(reached) > count:
        count = len(reached)
        reached.update(*(edge.intersection(kept) for edge in edges if edge & reached))
    return [rv for rv in priors if rv in reached]


def join(
    rv: Variable, terms: list[Likelihood], settled: bool, scaled_by: Precision | None
) -> Joined:
    """A variable is ``settled`` if its prior alone determines it."""
    shape = shape_of(rv)
    axes = rv.owner.op.ndim_supp if "ZeroSumNormalRV" in kinds(rv.owner) else 0
    others, summed = shape[: len(shape) - axes], shape[len(shape) - axes :]
    identity = sp.eye_array(prod(others), format="csr")
    basis = sp.csr_array(reduce(sp.kron, map(_contrasts, summed), identity))
    size = basis.shape[1]
    structure = Structure(sp.eye_array(size, format="csr"), full_rank=True) if settled else None
    prior = Prior((size,) if axes else shape, Region.everything(size), structure)
    return Joined(rv, shape, prior, basis, terms, scaled_by)


def _contrasts(length: int) -> sp.csr_array:
    """Sparse orthonormal columns that each sum to 0: each sets two halves against each other."""
    starts, stops = np.array([0]), np.array([length])
    levels = [sp.csr_array((0, length))]
    while (divisible := stops - starts > 1).any():
        starts, stops = starts[divisible], stops[divisible]
        middles = (starts + stops) // 2
        left = middles - starts
        right = stops - middles
        entries = np.column_stack([1 / left, -1 / right]) / np.sqrt(1 / left + 1 / right)[:, None]
        values = np.repeat(entries.ravel(), np.column_stack([left, right]).ravel())
        pointers = np.append(0, np.cumsum(left + right))
        places = np.arange(len(values)) + np.repeat(starts - pointers[:-1], left + right)
        levels.append(sp.csr_array((values, places, pointers), (len(starts), length)))
        starts = np.column_stack([starts, middles]).ravel()
        stops = np.column_stack([middles, stops]).ravel()
    return sp.vstack(levels, format="csr").T.tocsr()
