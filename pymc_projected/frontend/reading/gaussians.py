"""Find the Gaussian variables that enter the means linearly, and so are drawn with x."""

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
    """A factor of a prior, in which ``value`` is Normal about ``mean``.

    ``scale`` is the standard deviation, or the covariance if the factor is ``multivariate``.
    """

    value: Variable
    mean: Variable
    scale: Variable
    multivariate: bool = False


@dataclass(frozen=True, eq=False)
class Joined:
    """A Gaussian variable that is drawn with x, and equals ``basis`` times its part of x.

    A non-centred variable is also multiplied by the square root of the precision ``scaled_by``. The
    ``terms`` are its prior, written as likelihoods of data that are 0.
    """

    rv: Variable
    shape: Shape
    prior: Prior
    basis: sp.csr_array
    terms: list[Likelihood]
    scaled_by: Precision | None


def factors_of(model: pm.Model, rv: Variable) -> list[Factor] | None:
    """Return a free variable's prior as Gaussian factors, or None if it is not Gaussian."""
    operation = kinds(rv.owner)
    transform = model.rvs_to_transforms.get(rv)
    if "ZeroSumNormalRV" in operation and isinstance(transform, ZeroSumTransform):
        return [Factor(rv, pt.zeros(()), rv.owner.inputs[2])]
    if transform is not None:
        return None
    if "RandomWalkRV" not in operation:
        return _factors(rv, rv)
    # The start and the steps have time as their first axis.
    path = pt.moveaxis(rv, -1, 0)
    (start, steps) = rv.owner.inputs[:2]
    first = _factors(start, path[:1])
    rest = _factors(steps, path[1:] - path[:-1])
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
    """Return whether a Gaussian prior has no flat part."""
    first = rv.owner.inputs[0] if "RandomWalkRV" in kinds(rv.owner) else rv
    return not isinstance(first.owner.op, pm.Flat)


def choose(
    graph: Graph,
    xs: frozenset[Variable],
    priors: dict[Variable, list[Factor]],
    means: list[Variable],
    barred: Collection[Variable],
) -> list[Variable]:
    """Return the variables of ``priors`` that can be drawn with x.

    Every mean that uses them must be jointly affine in them and in x, and they must be connected
    to x. ``means`` are those of the likelihoods. The ``barred`` variables have some other use.
    """
    # Of two factors of a product, the one with more axes joins.
    kept = sorted((rv for rv in priors if rv not in barred), key=lambda rv: -rv.ndim)
    while True:
        other_means = [factor.mean for rv in priors if rv not in kept for factor in priors[rv]]
        rejected = set(graph.parents(*other_means))
        for mean in means + [factor.mean for rv in kept for factor in priors[rv]]:
            linear = set(xs)
            for rv in kept:
                if rv not in graph.parents(mean) or rv in rejected:
                    continue
                if is_affine(graph, mean, linear | {rv}):
                    linear.add(rv)
                else:
                    rejected.add(rv)
        if rejected.isdisjoint(kept):
            break
        kept = [rv for rv in kept if rv not in rejected]
    edges = [graph.parents(mean) for mean in means]
    edges += [graph.parents(rv, *(factor.mean for factor in priors[rv])) for rv in kept]
    connected = set(xs)
    count = 0
    while len(connected) > count:
        count = len(connected)
        connected.update(*(edge.intersection(kept) for edge in edges if edge & connected))
    return [rv for rv in priors if rv in connected]


def join(
    rv: Variable, terms: list[Likelihood], is_determined: bool, scaled_by: Precision | None
) -> Joined:
    """Make a Gaussian variable a part of x. It ``is_determined`` if its prior alone is proper."""
    shape = shape_of(rv)
    axes = rv.owner.op.ndim_supp if "ZeroSumNormalRV" in kinds(rv.owner) else 0
    others = shape[: len(shape) - axes]
    summed = shape[len(shape) - axes :]
    identity = sp.eye_array(prod(others), format="csr")
    basis = sp.csr_array(reduce(sp.kron, map(_contrasts, summed), identity))
    size = basis.shape[1]
    structure = None
    if is_determined:
        structure = Structure(sp.eye_array(size, format="csr"), full_rank=True)
    prior = Prior((size,) if axes else shape, Region.everything(size), structure)
    return Joined(rv, shape, prior, basis, terms, scaled_by)


def _contrasts(length: int) -> sp.csr_array:
    """Return a sparse orthonormal basis of the vectors that sum to 0.

    It is the unbalanced Haar basis (Girardi and Sweldens, 1997). Each column contrasts the two
    halves of an interval, and the halves are then divided in turn.
    """
    starts = np.array([0])
    stops = np.array([length])
    levels = [sp.csr_array((0, length))]
    while (stops - starts > 1).any():
        divisible = stops - starts > 1
        starts = starts[divisible]
        stops = stops[divisible]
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
