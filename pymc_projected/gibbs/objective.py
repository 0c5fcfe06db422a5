"""A linear Gaussian model, in numbers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_projected import law
from pymc_projected.checks import Array, Indices, Mask
from pymc_projected.families.base import Family
from pymc_projected.gibbs.minimise.balancing import Balance
from pymc_projected.gibbs.minimise.newton import Drawn
from pymc_projected.gibbs.prior import Prior
from pymc_projected.gibbs.shape_priors import ShapePrior
from pymc_projected.operators.algebra import spans
from pymc_projected.solvers.base import Problem, State


class Hyperprior(Protocol):
    """The prior of an unknown precision g."""

    @property
    def typical(self) -> float:
        """A value of g to use when the data suggest none."""

    def quantile(self, shape: float, rate: float, level: float) -> float:
        """The quantile of this prior times ``g ** shape * exp(-rate * g)``."""


class Weight(NamedTuple):
    """A term's weight: ``factor``, times the unknown ``precision`` if there is one.

    ``prior`` numbers the variable whose prior the term is, and is None for a likelihood,
    which has ``observations``. A prior's rank depends on the face of x, or of those ``members``
    of the variable, unless ``rank`` gives it. ``learnt`` marks a factor that other samplers change.
    """

    factor: float
    precision: int | None = None
    prior: int | None = None
    learnt: bool = False
    observations: int = 0
    rank: int | None = None
    members: Indices | None = None


class Evidence(NamedTuple):
    """The shape and the rate that the terms give each precision."""

    shapes: list[float]
    rates: list[float]


class Place(NamedTuple):
    """Where a variable lies in x, and in the joint active mask."""

    x: slice
    active: slice | Mask


@dataclass(frozen=True, eq=False)
class Posterior:
    """x is the ``priors``' variables, end to end. The penalties' weights follow the terms'."""

    problem: Problem
    targets: Array
    weights: tuple[Weight, ...]
    hyperpriors: tuple[Hyperprior, ...]
    priors: tuple[Prior, ...]
    balance: Balance | None = None
    evidence: Evidence | None = None
    """What the precisions are drawn from, if not from the last x."""
    families: tuple[Family, ...] = ()
    """Those of the problem's curved terms."""
    shapes: tuple[ShapePrior, ...] = ()
    """Their unknown shapes, which follow the precisions in any list of those."""

    @property
    def widths(self) -> tuple[int, int]:
        """How many normal and uniform numbers a draw takes."""
        return len(self.targets), len(self.hyperpriors) + len(self.shapes)

    @cached_property
    def needs_fit(self) -> bool:
        """Whether its precisions follow the evidence rule."""
        return self.balance is not None or any(family.of_counts for family in self.families)

    @cached_property
    def robust(self) -> list[int]:
        """The precisions of heavy-tailed noise. The evidence rule would take each datum's weight
        as known, and halve their spread, so they are always drawn given x."""
        terms = zip(self.families, self.weights, strict=False)
        heavy = {w.precision for family, w in terms if not family.of_counts}
        heavy -= {w.precision for w in self.weights if w.prior is not None}
        return [number for number in heavy if number is not None]

    @property
    def rules(self) -> list[law.Rule]:
        """The rules that decide the law of this posterior's draws."""
        applies = {
            law.GIBBS: True,
            law.EVIDENCE: self.needs_fit,
            law.BALANCE: self.balance is not None,
            law.COUNTS: any(family.of_counts for family in self.families),
        }
        return [rule for rule, is_used in applies.items() if is_used]

    def drawn_at(self, precisions: Any) -> Drawn:
        """The weights and the shapes."""
        return Drawn(self.weights_at(precisions), np.array(precisions[len(self.hyperpriors) :]))

    @cached_property
    def places(self) -> list[Place]:
        """The place of each variable."""
        regions = [prior.region for prior in self.priors]
        if len(regions) == 1:
            return [Place(slice(None), slice(None))]
        sizes = np.array(
            [[r.size, len(r.h), sum(D.shape[0] for D in r.penalties)] for r in regions]
        )
        owners = np.repeat(np.tile(np.arange(len(regions)), 3), sizes.T.ravel())
        return [Place(part, owners == i) for i, part in enumerate(spans(sizes[:, 0]))]

    @cached_property
    def origin(self) -> Array:
        """A feasible point."""
        return np.concatenate([prior.point for prior in self.priors])

    def count(self, term: int, active: Mask) -> int:
        """A likelihood's number of data, or the rank of a prior on this face."""
        weight = self.weights[term]
        if weight.prior is None:
            return weight.observations
        if weight.rank is not None:
            return weight.rank
        active = active[self.places[weight.prior].active]
        if weight.members is not None:
            return int(np.count_nonzero(~active[weight.members]))
        return self.priors[weight.prior].faces.rank(active)

    def weights_at(self, precisions: list[float]) -> Array:
        """Each term's weight."""
        return np.array(
            [
                w.factor * (1 if w.precision is None else precisions[w.precision])
                for w in self.weights
            ]
        )

    def held_at(self, weights: Array) -> "Posterior":
        """The same model with these weights fixed, and no balance."""
        pairs = zip(self.weights, weights, strict=True)
        fixed = tuple(w._replace(factor=value, precision=None, learnt=False) for w, value in pairs)
        return replace(self, weights=fixed, hyperpriors=(), balance=None, evidence=None)

    def precisions_of(self, weights: Array) -> Array:
        """The inverse of `weights_at`, along the last axis."""
        terms, factors = self._witnesses
        return weights[..., terms] / factors

    @cached_property
    def _witnesses(self) -> tuple[Array, Array]:
        owners = [weight.precision for weight in self.weights]
        terms = np.array([owners.index(number) for number in range(len(self.hyperpriors))], int)
        return terms, np.array([weight.factor for weight in self.weights])[terms]

    def face_dim(self, state: State) -> int:
        """The dimension of the face of x, or -1 if it is unknown."""
        total = 0
        for prior, place in zip(self.priors, self.places, strict=True):
            if (dimension := prior.faces.dim(state.x[place.x], state.active[place.active])) < 0:
                return -1
            total += dimension
        return total
