"""A block's `Posterior`, at the current values of the data and of the other variables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
import scipy.sparse as sp
from pytensor.graph.basic import Variable

from pymc_projected.checks import Array, Indices
from pymc_projected.constraints.region import Region
from pymc_projected.errors import ModelError
from pymc_projected.families.base import Family
from pymc_projected.families.stray import initial_curvatures
from pymc_projected.frontend.graphs.graph import Derived, Graph, Values, names
from pymc_projected.frontend.reading.hyperpriors import positive
from pymc_projected.frontend.reading.likelihood import Likelihood, LikelihoodTerm
from pymc_projected.frontend.reading.roles import Block, Unknown
from pymc_projected.gibbs.minimise.balancing import Balance
from pymc_projected.gibbs.objective import Posterior, Weight
from pymc_projected.gibbs.propriety import Anchor
from pymc_projected.operators.algebra import Matrix, compose, diagonal, spans
from pymc_projected.solvers.base import Problem


class Term(NamedTuple):
    """``weight * ‖matrix @ x - target‖² / 2``."""

    matrix: Matrix
    target: Array
    weight: Weight
    family: Family | None = None


def values_of(model: pm.Model, graph: Graph, blocks: list[Block]) -> Values:
    """With x at 0 a mean is its offset, and with a precision at 1 a weight is its factor."""
    aliases = {rv: model.rvs_to_values[rv] for rv in model.basic_RVs}
    for rv in model.free_RVs:
        if (transform := model.rvs_to_transforms.get(rv)) is not None:
            aliases[rv] = transform.backward(aliases[rv], *rv.owner.inputs)
    values = Values(graph, aliases)
    for block in blocks:
        for unknown in block.unknowns:
            values[unknown.rv] = np.zeros(unknown.prior.shape)
        for joined in block.joined:
            values[joined.rv] = np.zeros(joined.shape, joined.rv.dtype)
        for each in block.precisions:
            values[each.rv] = np.full(each.shape, each.natural(1.0), each.rv.dtype)
        for shape in block.shapes.values():
            each, typical = shape.variable, shape.prior(values).table.typical
            values[each.rv] = np.full(each.shape, each.natural(typical), each.rv.dtype)
    return values


class BlockNumbers:
    """Recomputes only what a change affects, so that unchanged matrices keep their solver."""

    def __init__(self, model: pm.Model, block: Block, values: Values) -> None:
        self.model, self.block, self.values = model, block, values
        members = block.members
        parts = spans(each.prior.region.size for each in members)
        self.parts = dict(zip((each.rv for each in members), parts, strict=True))
        """Where each variable lies in x."""
        identity = sp.eye_array(parts[-1].stop, format="csr")
        self.columns = {rv: identity[part] for rv, part in self.parts.items()}
        for joined in block.joined:
            self.columns[joined.rv] = sp.csr_array(joined.basis @ self.columns[joined.rv])
        self._null = sp.csr_array((1, parts[-1].stop))
        self._problem: Problem | None = None
        self._balance: tuple[Problem | None, Balance | None] = None, None

    @property
    def posterior(self) -> Posterior:
        """The same object for as long as nothing in it changes."""
        return self._posterior(self.values)

    def anchor(self, anchor: Anchor | None) -> None:
        """Add the set's equalities as a term, or remove them."""
        self._anchor, self._posterior = anchor, Derived(self._describe)

    def read(self) -> None:
        """Forget all numbers, because the data may have changed shape."""
        block, values = self.block, self.values
        if outdated := [u.rv for u in block.unknowns if u.rv.owner.op.is_outdated(self.model)]:
            raise ModelError(
                f"The shape or the structure of {names(outdated)} has changed since it was "
                "declared, and it cannot follow. Build the model again."
            )
        self.priors = tuple(
            u.prior if u.limits is None else u.prior.at(values[u.limits]) for u in block.unknowns
        ) + tuple(joined.prior for joined in block.joined)
        self._region = Region.product([prior.region for prior in self.priors])
        self._tau_groups = [self._groups(unknown.tau, 1) for unknown in block.unknowns]
        self._strength_groups = [self._groups(unknown.strength, 1) for unknown in block.unknowns]
        self.terms = [self._term(each) for each in block.likelihoods]
        observed = (term for term in self.terms if term.likelihood.data is not None)
        self.observed = sorted(observed, key=lambda term: term.likelihood.family is None)
        self.joined_terms = [list(map(self._term, joined.terms)) for joined in block.joined]
        self._factors: dict[Variable, tuple[Array, list[tuple[int, Indices | None, Matrix]]]] = {}
        self._targets = np.zeros(0)
        self.anchor(None)

    def _term(self, likelihood: Likelihood) -> LikelihoodTerm:
        groups = self._groups(likelihood.scale, likelihood.exponent)
        return LikelihoodTerm(likelihood, self.columns, self.values, groups)

    def _groups(self, scale: Variable, exponent: int) -> Indices | None:
        """Which entry of a vector of precisions each entry of a scale has, by numbering them."""
        owner, values = self.block.owners.get(scale), self.values
        if owner is None or owner.size == 1:
            return None
        plain, neutral = values[scale], values[owner.rv]
        values[owner.rv] = owner.natural(np.arange(1.0, owner.size + 1)).reshape(owner.shape)
        with np.errstate(all="ignore"):
            numbers = np.nan_to_num((values[scale] / plain) ** exponent, nan=1)
        values[owner.rv] = neutral
        return np.round(numbers).astype(int) - 1

    def precisions_in(self, scale: Variable, precisions: Array) -> Array:
        """Those of the block's precisions that are in a scale, or 1 if none is."""
        owner = self.block.owners.get(scale)
        return np.ones(1) if owner is None else precisions[self.block.places[owner]]

    def _weight(
        self, factor: float, scale: Variable, prior: int | None = None, group: int = 0
    ) -> Weight:
        penalised = prior is not None and bool(self.priors[prior].region.penalties)
        learnt = bool(self.values.graph.parents(scale)) and not penalised
        owner = self.block.owners.get(scale)
        number = None if owner is None else self.block.places[owner].start + group
        return Weight(factor, number, prior, learnt)

    def mean(self, unknown: Unknown) -> Array:
        """``mu``, for each component."""
        mu, size = self.values[unknown.mu], unknown.prior.region.size
        if len(mu) not in (1, size) or not np.isfinite(mu).all():
            raise ModelError(
                f"`mu` of {unknown.rv.name!r} must be finite, and a scalar or of length {size}."
            )
        return np.broadcast_to(mu, size)

    def _data_terms(self) -> Iterator[Term]:
        for term in self.observed:
            factor, scale = term.weight(self.values), term.likelihood.scale
            for matrix, target, group, count, places in term.pieces(self.values):
                weight, family = self._weight(factor, scale, None, group), None
                if (kind := term.likelihood.family) is not None:
                    shapes, number = term.shapes(self.values)[places], self.shape_number(term)
                    shape = shapes if np.ptp(shapes) else shapes[0]
                    family = kind(term.data(self.values)[places], shape, number)
                    self.curved.append((term, places))
                self.origins.append((term, places))
                yield Term(matrix, target, weight._replace(observations=count), family)

    def shape_number(self, term: LikelihoodTerm) -> int | None:
        """The place of a likelihood's shape among the block's unknown ones."""
        shape, every = self.block.shapes.get(term.likelihood.shape), self.block.shapes.values()
        return None if shape is None else list(dict.fromkeys(every)).index(shape)

    def _prior_terms(self) -> Iterator[Term]:
        for number, unknown in enumerate(self.block.unknowns):
            if unknown.prior.structure is None:
                continue
            tau = positive(self.values, unknown.tau, f"`tau` of {unknown.rv.name!r}")
            L, groups = unknown.prior.structure.L, self._tau_groups[number]
            if len(tau) not in (1, L.shape[0]):
                raise ModelError(
                    f"`tau` of {unknown.rv.name!r} must be a scalar or of length {L.shape[0]}."
                )
            pattern, known = tau / tau[0], self._factors.get(unknown.rv)
            if known is None or (len(tau) > 1 and not np.allclose(pattern, known[0], 1e-6, 0)):
                L = diagonal(np.sqrt(pattern)) if len(tau) > 1 else L
                blocks = _by_group(compose(L, self.columns[unknown.rv]), groups)
                known = self._factors[unknown.rv] = pattern, blocks
            mu = np.zeros(self._region.size)
            mu[self.parts[unknown.rv]] = self.mean(unknown)
            for group, members, matrix in known[1]:
                target = matrix @ mu if mu.any() else np.zeros(matrix.shape[0])
                weight = self._weight(tau[0], unknown.tau, number, group)
                yield Term(matrix, target, weight._replace(members=members))

    def _joined_terms(self) -> Iterator[Term]:
        pairs = zip(self.block.joined, self.joined_terms, strict=True)
        for number, (joined, terms) in enumerate(pairs, len(self.block.unknowns)):
            entries, dimension = joined.basis.shape
            for term in terms:
                factor, scale = term.weight(self.values), term.likelihood.scale
                for matrix, target, group, count, _ in term.pieces(self.values):
                    weight = self._weight(factor, scale, number, group)
                    yield Term(matrix, target, weight._replace(rank=count * dimension // entries))

    def _describe(self, values: Values) -> Posterior:
        self.curved: list[tuple[LikelihoodTerm, Indices]] = []
        """For each curved term, its likelihood and the places of its data."""
        self.origins: list[tuple[LikelihoodTerm, Indices]] = []
        """The same for every term that comes from data."""
        terms = [*self._data_terms(), *self._prior_terms(), *self._joined_terms()]
        if not terms:
            raise self.improper()
        if self._anchor is not None:
            first = terms[0].weight
            terms.append(Term(*self._anchor, Weight(first.factor, first.precision)))
        penalties = []
        for number, unknown in enumerate(self.block.unknowns):
            if unknown.prior.region.penalties:
                what = f"The penalty's strength for {unknown.rv.name!r}"
                strength = positive(values, unknown.strength, what)[0]
                group = self._strength_groups[number]
                entry = 0 if group is None else int(group[0])
                penalties.append(self._weight(strength, unknown.strength, number, entry))
        hyperpriors = tuple(p for each in self.block.precisions for p in each.hyperpriors(values))
        used = {weight.precision for weight in [*(term.weight for term in terms), *penalties]}
        # A precision is read back from a term, so one whose group has no data gets an empty one.
        for number in sorted(set(range(len(hyperpriors))) - used):
            terms.append(Term(self._null, np.zeros(1), Weight(1.0, number)))
        matrices, targets, weights, _ = zip(*terms, strict=True)
        families = tuple(term.family for term in terms if term.family is not None)
        typical = np.concatenate([[], *map(initial_curvatures, families, matrices, targets)])
        known = self._problem.matrices if self._problem else ()
        same = self._problem is not None and self._problem.region is self._region
        same = same and np.array_equal(self._problem.typical, typical)  # type: ignore[union-attr]
        if self._problem is None or not same or list(map(id, matrices)) != list(map(id, known)):
            shapes = tuple(prior.shape for prior in self.priors)
            self._problem = Problem(matrices, self._region, shapes, len(families), typical)
        if self.block.is_balanced and self._balance[0] is not self._problem:
            members = np.concatenate([[p.balanced] * p.region.size for p in self.priors])
            is_prior = np.array([weight.prior is not None for weight in weights])
            balance = Balance.of(self._region, members, list(matrices), is_prior)
            self._balance = self._problem, balance
        if not np.array_equal(stacked := np.concatenate(targets), self._targets):
            self._targets = stacked
        return Posterior(
            self._problem,
            self._targets,
            (*weights, *penalties),
            hyperpriors,
            self.priors,
            self._balance[1],
            families=families,
            shapes=tuple(
                shape.prior(values) for shape in dict.fromkeys(self.block.shapes.values())
            ),
        )

    def improper(self) -> ModelError:
        """The refusal of a posterior that is flat in some direction."""
        flat = " Or give a Flat variable a Normal prior." * bool(self.block.joined)
        return ModelError(
            f"The posterior of {names(self.columns)} is improper: there is a direction of x that "
            "neither the data, the Gaussian prior nor an equality determines; inequalities do not "
            "settle it. Use a positive `tau` and a structure of full rank, by adding rows to `L` "
            f"for what it leaves free, or fix that direction with Box or Polyhedron.{flat}"
        )


def _by_group(matrix: Matrix, groups: Indices | None) -> list[tuple[int, Indices | None, Matrix]]:
    """Each group, the rows that are in it, and their matrix."""
    if groups is None or len(groups) == 1:
        return [(0 if groups is None else int(groups[0]), None, matrix)]
    members = {int(group): np.flatnonzero(groups == group) for group in np.unique(groups)}
    return [(group, rows, matrix[rows]) for group, rows in members.items()]
