"""A block's `Objective`, at the current values of the data and of the other variables."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pymc as pm
import scipy.sparse as sp
from pytensor.graph.basic import Variable

from pymc_projected.checks import Array, Indices
from pymc_projected.constraints.region import Region
from pymc_projected.errors import ModelError
from pymc_projected.frontend.graphs.graph import Derived, Graph, Values, names
from pymc_projected.frontend.reading.hyperpriors import positive
from pymc_projected.frontend.reading.likelihood import Likelihood, LikelihoodTerm, Piece
from pymc_projected.frontend.reading.roles import Block, Unknown
from pymc_projected.gibbs.minimise.balancing import Balance
from pymc_projected.gibbs.objective import Objective, problem_of
from pymc_projected.gibbs.propriety import Anchor
from pymc_projected.gibbs.terms import Predictor, Role, Term
from pymc_projected.operators.algebra import Matrix, compose, diagonal, spans
from pymc_projected.solvers.base import Problem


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
        self._drawn = frozenset(block.variables)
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
        self._balance: Balance | None = None

    @property
    def objective(self) -> Objective:
        """The same object for as long as nothing in it changes."""
        return self._objective(self.values)

    def anchor(self, anchor: Anchor | None) -> None:
        """Add the set's equalities as a term, or remove them."""
        self._anchor, self._objective = anchor, Derived(self._describe)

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

    def _scaled(self, term: Term, scale: Variable, group: int = 0) -> Term:
        """Give a term the precision that its scale holds for this group, if it holds one."""
        is_penalised = term.is_prior and bool(self.priors[term.variable].region.penalties)
        is_free = bool(self.values.graph.parents(scale)) and not is_penalised
        owner = self.block.owners.get(scale)
        precision = None if owner is None else self.block.places[owner].start + group
        return replace(term, precision=precision, has_free_scale=is_free)

    def _predictor(self, likelihood: Likelihood, piece: Piece) -> Predictor:
        others = self.values.graph.parents(likelihood.mean.mean) - self._drawn
        return Predictor(piece.matrix, -piece.target, frozenset(rv.name for rv in others))

    def mean(self, unknown: Unknown) -> Array:
        """``mu``, for each component."""
        mu, size = self.values[unknown.mu], unknown.prior.region.size
        if len(mu) not in (1, size) or not np.isfinite(mu).all():
            raise ModelError(
                f"`mu` of {unknown.rv.name!r} must be finite, and a scalar or of length {size}."
            )
        return np.broadcast_to(mu, size)

    def _data_terms(self) -> Iterator[Term]:
        for source in self.observed:
            likelihood = source.likelihood
            factor = source.weight(self.values)
            for piece in source.pieces(self.values):
                self.origins.append((source, piece.places))
                family = source.family(self.values, piece.places, self.shape_number(source))
                predictor = self._predictor(likelihood, piece)
                term = Term(
                    likelihood.name, Role.LIKELIHOOD, predictor, factor, None, family, piece.data
                )
                yield self._scaled(term, likelihood.scale, piece.group)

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
                offset = -(matrix @ mu) if mu.any() else np.zeros(matrix.shape[0])
                predictor = Predictor(matrix, offset)
                term = Term(
                    unknown.rv.name,
                    Role.PRIOR,
                    predictor,
                    tau[0],
                    variable=number,
                    components=members,
                )
                yield self._scaled(term, unknown.tau, group)

    def _joined_terms(self) -> Iterator[Term]:
        pairs = zip(self.block.joined, self.joined_terms, strict=True)
        for number, (joined, sources) in enumerate(pairs, len(self.block.unknowns)):
            entries, dimension = joined.basis.shape
            for source in sources:
                factor = source.weight(self.values)
                for piece in source.pieces(self.values):
                    predictor = self._predictor(source.likelihood, piece)
                    rank = piece.data * dimension // entries
                    term = Term(
                        joined.rv.name, Role.PRIOR, predictor, factor, count=rank, variable=number
                    )
                    yield self._scaled(term, source.likelihood.scale, piece.group)

    def _penalties(self) -> Iterator[Term]:
        matrices = iter(self._region.penalties)
        for number, unknown in enumerate(self.block.unknowns):
            if unknown.prior.region.penalties:
                name = unknown.rv.name
                what = f"The penalty's strength for {name!r}"
                strength = positive(self.values, unknown.strength, what)[0]
                predictor = Predictor(next(matrices), np.zeros(0))
                term = Term(name, Role.PENALTY, predictor, strength, variable=number)
                groups = self._strength_groups[number]
                yield self._scaled(term, unknown.strength, 0 if groups is None else int(groups[0]))

    def _describe(self, values: Values) -> Objective:
        self.origins: list[tuple[LikelihoodTerm, Indices]] = []
        """For each term that comes from data, its likelihood and the places of its data."""
        terms = [*self._data_terms(), *self._prior_terms(), *self._joined_terms()]
        if not terms:
            raise self.improper()
        if self._anchor is not None:
            predictor = Predictor(self._anchor.matrix, -self._anchor.target)
            factor, precision = terms[0].factor, terms[0].precision
            terms.append(Term("equalities", Role.CONSTANT, predictor, factor, precision, count=0))
        penalties = list(self._penalties())
        hyperpriors = tuple(p for each in self.block.precisions for p in each.hyperpriors(values))
        # Every precision scales some term, so one whose group has no data gets an empty term.
        used = {term.precision for term in terms + penalties}
        for index in sorted(set(range(len(hyperpriors))) - used):
            predictor = Predictor(self._null, np.zeros(1))
            terms.append(Term("empty group", Role.CONSTANT, predictor, 1.0, index, count=0))
        known = self._problem
        self._problem = problem = problem_of(terms, self.priors, self._region, known)
        if self.block.is_balanced and (known is None or known.version != problem.version):
            members = np.concatenate([[p.balanced] * p.region.size for p in self.priors])
            is_prior = np.array([term.is_prior for term in terms])
            self._balance = Balance.of(self._region, members, list(problem.matrices), is_prior)
        shapes = dict.fromkeys(self.block.shapes.values())
        shape_priors = tuple(shape.prior(values) for shape in shapes)
        return Objective(
            (*terms, *penalties), problem, self.priors, hyperpriors, shape_priors, self._balance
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
