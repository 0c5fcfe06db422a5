"""A block's `Posterior`, at the current values of the data and of the other variables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
import scipy.sparse as sp
from pytensor.graph.basic import Variable

from pymc_projected.checks import Array
from pymc_projected.constraints.region import Region
from pymc_projected.errors import ModelError
from pymc_projected.graphs.graph import Derived, Graph, Values
from pymc_projected.operators.algebra import Matrix, compose, diagonal, spans
from pymc_projected.reading.hyperpriors import positive
from pymc_projected.reading.likelihood import LikelihoodTerm
from pymc_projected.reading.roles import Block, Unknown, names
from pymc_projected.sampler.posterior import Posterior, Weight
from pymc_projected.sampler.propriety import Anchor
from pymc_projected.solvers.balance import Balance
from pymc_projected.solvers.base import Problem


class Term(NamedTuple):
    """``weight * ‖matrix @ x - target‖² / 2``."""

    matrix: Matrix
    target: Array
    weight: Weight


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
        for each in block.precisions:
            values[each.rv] = np.ones(each.rv.type.shape, each.rv.dtype)
    return values


class BlockNumbers:
    """Recomputes only what a change affects, so that unchanged matrices keep their solver."""

    def __init__(self, model: pm.Model, block: Block, values: Values) -> None:
        self._model, self.block, self.values = model, block, values
        self._priors = tuple(unknown.prior for unknown in block.unknowns)
        self._region = Region.product([prior.region for prior in self._priors])
        self.parts = spans(prior.region.size for prior in self._priors)
        """Where each unknown lies in x."""
        identity = sp.eye_array(self._region.size, format="csr")
        self._columns = {
            u.rv: identity[part] for u, part in zip(block.unknowns, self.parts, strict=True)
        }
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
        if outdated := [
            u.rv for u in self.block.unknowns if u.rv.owner.op.is_outdated(self._model)
        ]:
            raise ModelError(
                f"The shape or the structure of {names(outdated)} has changed since it was "
                "declared, and it cannot follow. Build the model again."
            )
        self.terms = [
            LikelihoodTerm(each, self._columns, self.values) for each in self.block.likelihoods
        ]
        self.observed = [term for term in self.terms if term.likelihood.data is not None]
        self._factors: dict[Variable, tuple[Array, Matrix]] = {}
        self._targets = np.zeros(0)
        self.anchor(None)

    def _weight(self, factor: float, scale: Variable, prior: int | None = None) -> Weight:
        penalised = prior is not None and bool(self._priors[prior].region.penalties)
        learnt = bool(self.values.graph.parents(scale)) and not penalised
        return Weight(factor, self.block.owner(scale), prior, learnt)

    def mean(self, unknown: Unknown) -> Array:
        """``mu``, for each component."""
        mu, size = self.values[unknown.mu], unknown.prior.region.size
        if len(mu) not in (1, size) or not np.isfinite(mu).all():
            raise ModelError(
                f"`mu` of {unknown.rv.name!r} must be finite, and a scalar or of length {size}."
            )
        return np.broadcast_to(mu, size)

    def _prior_terms(self) -> Iterator[Term]:
        for number, unknown in enumerate(self.block.unknowns):
            if unknown.prior.structure is None:
                continue
            tau, L = (
                positive(self.values, unknown.tau, f"`tau` of {unknown.rv.name!r}"),
                unknown.prior.structure.L,
            )
            if len(tau) not in (1, L.shape[0]):
                raise ModelError(
                    f"`tau` of {unknown.rv.name!r} must be a scalar or of length {L.shape[0]}."
                )
            pattern, known = tau / tau[0], self._factors.get(unknown.rv)
            if known is None or (len(tau) > 1 and not np.allclose(pattern, known[0], 1e-6, 0)):
                L = diagonal(np.sqrt(pattern)) if len(tau) > 1 else L
                known = self._factors[unknown.rv] = pattern, compose(L, self._columns[unknown.rv])
            mu = np.zeros(self._region.size)
            mu[self.parts[number]] = self.mean(unknown)
            target = known[1] @ mu if mu.any() else np.zeros(known[1].shape[0])
            yield Term(known[1], target, self._weight(tau[0], unknown.tau, number))

    def _describe(self, values: Values) -> Posterior:
        terms = []
        for term in self.observed:
            weight = self._weight(term.weight(values), term.likelihood.scale)
            rows = term.rows(values)
            count = len(term.target(values)) - term.weightless(values)
            terms.append(Term(*rows, weight._replace(observations=count)))
        terms += self._prior_terms()
        if not terms:
            raise self.improper()
        if self._anchor is not None:
            first = terms[0].weight
            terms.append(Term(*self._anchor, Weight(first.factor, first.precision)))
        matrices, targets, weights = zip(*terms, strict=True)
        for number, unknown in enumerate(self.block.unknowns):
            if unknown.prior.region.penalties:
                strength = positive(
                    values, unknown.strength, f"The penalty's strength for {unknown.rv.name!r}"
                )
                weights += (self._weight(strength[0], unknown.strength, number),)
        known = self._problem.matrices if self._problem else ()
        if self._problem is None or list(map(id, matrices)) != list(map(id, known)):
            self._problem = Problem(
                matrices, self._region, tuple(prior.shape for prior in self._priors)
            )
        if self.block.is_balanced and self._balance[0] is not self._problem:
            members = np.concatenate([[p.balanced] * p.region.size for p in self._priors])
            is_prior = np.array([term.weight.prior is not None for term in terms])
            balance = Balance.of(self._region, members, list(matrices), is_prior)
            self._balance = self._problem, balance
        if not np.array_equal(stacked := np.concatenate(targets), self._targets):
            self._targets = stacked
        hyperpriors = tuple(each.hyperprior(values) for each in self.block.precisions)
        return Posterior(
            self._problem, self._targets, weights, hyperpriors, self._priors, self._balance[1]
        )

    def improper(self) -> ModelError:
        """The refusal of a posterior that is flat in some direction."""
        return ModelError(
            f"The posterior of {names(self._columns)} is improper: there is a direction of x that "
            "neither the data, the Gaussian prior nor an equality determines; inequalities do not "
            "settle it. Use a positive `tau` and a structure of full rank, such as "
            "difference(..., boundary='zero'), or fix it with Box or Polyhedron."
        )
