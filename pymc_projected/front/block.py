"""Sample one block of a model: from the graph to numbers, and from a draw back to a point."""

from collections.abc import Iterator
from math import log
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import scipy.sparse as sp
from pytensor.graph.basic import Variable

from pymc_projected.checks import Array
from pymc_projected.constraints.cones import is_cone
from pymc_projected.constraints.region import Region
from pymc_projected.errors import ApproximationWarning, ModelError, PriorScaleWarning
from pymc_projected.front.graph import Derived, Values
from pymc_projected.front.likelihood import LikelihoodTerm
from pymc_projected.front.reader import PENALTY_REMEDY, Block, Unknown, names
from pymc_projected.operators.algebra import Matrix, compose, diagonal, spans
from pymc_projected.sampler import start
from pymc_projected.sampler.gibbs import Chain, Draw, Gamma, Posterior, Weight
from pymc_projected.sampler.propriety import Anchor, find_anchor, is_proper
from pymc_projected.sampler.randomness import Key
from pymc_projected.solvers.base import Problem, Solver
from pymc_projected.solvers.choose import Options

Point = dict[str, Any]


class Bookmark(NamedTuple):
    """All that a chain's next draw depends on, apart from the posterior."""

    key: Key
    x: Array
    draws: int


class BlockSampler:
    """Holds what a block's chains share, and the state of the current one."""

    def __init__(self, model: pm.Model, block: Block, values: Values, options: Options) -> None:
        self._model, self.block, self.values, self.options = model, block, values, options
        self._value_vars = {rv: model.rvs_to_values[rv] for rv in block.variables}
        self._logged = [model.rvs_to_transforms.get(rv) is not None for rv in block.gammas]
        self._inverted = [isinstance(rv.owner.op, pm.InverseGamma) for rv in block.gammas]
        self._priors = tuple(unknown.prior for unknown in block.unknowns)
        self._region = Region.product([prior.region for prior in self._priors])
        self._parts = spans(prior.region.size for prior in self._priors)
        identity = sp.eye_array(self._region.size, format="csr")
        self._columns = {
            u.rv: identity[part] for u, part in zip(block.unknowns, self._parts, strict=True)
        }
        self._problem: Problem | None = None
        self._spare: dict[str, Solver] = {}
        self.chain: Chain | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Solvers do not all pickle, and a worker process builds its own."""
        chain = self.chain and Chain(self.options, *self.bookmark())
        return {**self.__dict__, "chain": chain, "_spare": {}}

    def read(self) -> None:
        """Forget all numbers, because the data may have changed shape."""
        if outdated := [
            u.rv for u in self.block.unknowns if u.rv.owner.op.is_outdated(self._model)
        ]:
            raise ModelError(
                f"The shape or the structure of {names(outdated)} has changed since it was "
                "declared, and it cannot follow. Build the model again."
            )
        self._terms = [
            LikelihoodTerm(each, self._columns, self.values) for each in self.block.likelihoods
        ]
        self._observed = [term for term in self._terms if term.likelihood.data is not None]
        self._factors: dict[Variable, tuple[Array, Matrix]] = {}
        self._targets = np.zeros(0)
        self._anchor: Anchor | None = None
        self.posterior = Derived(self._describe)

    def _weight(self, factor: float, scale: Variable, prior: int | None = None) -> Weight:
        owner = self.block.owners.get(scale)
        penalised = prior is not None and bool(self._priors[prior].region.penalties)
        learnt = bool(self.values.graph.parents(scale)) and not penalised
        return Weight(
            factor, None if owner is None else self.block.gammas.index(owner), prior, learnt
        )

    def _positive(self, var: Variable, what: str) -> Array:
        value = np.ravel(self.values[var]).astype(float)
        if not (np.isfinite(value) & (value > 0)).all():
            raise ModelError(f"{what} must be positive and finite, got {value.min():g}.")
        return value

    def _mean(self, unknown: Unknown) -> Array:
        mu, size = self.values[unknown.mu], unknown.prior.region.size
        if len(mu) not in (1, size) or not np.isfinite(mu).all():
            raise ModelError(
                f"`mu` of {unknown.rv.name!r} must be finite, and a scalar or of length {size}."
            )
        return np.broadcast_to(mu, size)

    def _prior_terms(self) -> Iterator[tuple[Matrix, Array, Weight]]:
        for number, unknown in enumerate(self.block.unknowns):
            if unknown.prior.structure is None:
                continue
            tau, L = (
                self._positive(unknown.tau, f"`tau` of {unknown.rv.name!r}"),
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
            mu[self._parts[number]] = self._mean(unknown)
            target = known[1] @ mu if mu.any() else np.zeros(known[1].shape[0])
            yield known[1], target, self._weight(tau[0], unknown.tau, number)

    def _hyperprior(self, rv: Variable) -> Gamma:
        op = rv.owner.op
        *alpha, last = (
            self._positive(p, f"Each parameter of {rv.name!r}")[0] for p in op.dist_params(rv.owner)
        )
        # PyTensor's Gamma and Exponential take a scale, but its inverse Gamma takes our rate.
        return Gamma(
            alpha[0] if alpha else 1.0, last if isinstance(op, pm.InverseGamma) else 1 / last
        )

    def _describe(self, values: Values) -> Posterior:
        terms = []
        for term in self._observed:
            weight = self._weight(term.weight(values), term.likelihood.scale)
            rows = term.rows(values)
            count = len(term.target(values)) - term.weightless(values)
            terms.append((*rows, weight._replace(observations=count)))
        terms += self._prior_terms()
        if not terms:
            raise self._improper()
        if self._anchor is not None:
            first = terms[0][2]
            terms.append((*self._anchor, Weight(first.factor, first.gamma)))
        matrices, targets, weights = zip(*terms, strict=True)
        for number, unknown in enumerate(self.block.unknowns):
            if unknown.prior.region.penalties:
                strength = self._positive(
                    unknown.strength, f"The penalty's strength for {unknown.rv.name!r}"
                )
                weights += (self._weight(strength[0], unknown.strength, number),)
        known = self._problem.matrices if self._problem else ()
        if self._problem is None or list(map(id, matrices)) != list(map(id, known)):
            self._problem = Problem(
                matrices, self._region, tuple(prior.shape for prior in self._priors)
            )
        if not np.array_equal(stacked := np.concatenate(targets), self._targets):
            self._targets = stacked
        gammas = tuple(map(self._hyperprior, self.block.gammas))
        return Posterior(self._problem, self._targets, weights, gammas, self._priors)

    def _improper(self) -> ModelError:
        return ModelError(
            f"The posterior of {names(self._columns)} is improper: there is a direction of x that "
            "neither the data, the Gaussian prior nor an equality determines; inequalities do not "
            "settle it. Use a positive `tau` and a structure of full rank, such as "
            "difference(..., boundary='zero'), or fix it with Box or Polyhedron."
        )

    def check(self, alone: bool = True) -> list[Warning]:
        """Refuse what cannot be sampled, and return warnings of what is approximate.

        The step is ``alone`` if no other sampler works on the model.
        """
        for term in self._terms:
            if term.weightless(self.values) and not alone:
                raise ModelError(
                    f"Some data of {term.likelihood.name!r} have weight 0, where PyMC's logp is "
                    "not finite, so its samplers could not move the model's other variables. "
                    "Leave those rows out, or make them NaN with a positive weight."
                )
        posterior, found = self.posterior(self.values), []
        self.solver_name = self.options.candidates(posterior.problem)[0].name
        if not is_proper(posterior):
            self._anchor = find_anchor(posterior)
            self.posterior = Derived(self._describe)
            if self._anchor is None or not is_proper(posterior := self.posterior(self.values)):
                raise self._improper()
            self.solver_name = self.options.candidates(posterior.problem)[0].name
        for unknown in self.block.unknowns:
            scales = self.values.graph.parents(unknown.tau, unknown.strength)
            region, name, mu = unknown.prior.region, unknown.rv.name, self._mean(unknown)
            if scales and region.penalties and mu.any():
                raise ModelError(
                    f"{name!r} has a penalty, a non-zero `mu` and an unknown scale. "
                    f"{PENALTY_REMEDY}"
                )
            if scales and not is_cone(region, mu):
                found.append(
                    f"The constraint of {name!r} is not a cone about `mu`, so the update of "
                    f"{names(scales)} is only approximate. Fix that value to avoid it."
                )
        return list(map(ApproximationWarning, found))

    def _pilot(self, given: dict[int, float] | None = None) -> Any:
        posterior, solver = self.posterior(self.values), self._spare.get("pilot")
        if solver is None or solver.problem is not posterior.problem:
            solver = start.pilot_solver(posterior)
        state = start.fit(posterior, solver, given)
        self._keep("pilot", solver)
        return state

    def _keep(self, purpose: str, solver: Solver | None) -> None:
        if solver is not None and solver.stateless:
            self._spare[purpose] = solver

    def fit(self) -> list[Warning]:
        """Find the chains' start, and return warnings of hyperpriors that outweigh the data."""
        state, posterior = self._pilot(), self.posterior(self.values)
        self._fit = state.x
        return [
            PriorScaleWarning(
                f"The prior of {self.block.gammas[number].name!r} outweighs the data: its rate is "
                f"{posterior.gammas[number].beta:.2g}, and the data add only about {rate:.1g}. "
                f"Unless that is intended, use beta={10 ** np.floor(np.log10(rate) - 3):.0e}, or "
                "rescale the data."
            )
            for number, rate in start.outweighing_rates(posterior, state).items()
        ]

    def _given_gammas(self, point: Point) -> dict[int, float]:
        """The conjugate variables that the user has started away from PyMC's default."""
        given = {}
        for number, (alpha, beta) in enumerate(self.posterior(self.values).gammas):
            rv = self.block.gammas[number]
            value = float(np.ravel(point[self._value_vars[rv].name])[0])
            value = np.exp(value) if self._logged[number] else value
            if self._inverted[number]:
                value, alpha = 1 / value, alpha - 1 if alpha > 1 else alpha + 1
            if not np.isclose(value, alpha / beta, 1e-4, 0) and not self.values.graph.parents(
                *rv.owner.inputs
            ):
                given[number] = value
        return given

    def position(self, point: Point) -> Array:
        """The block's x in a point, as a new array."""
        return np.concatenate(
            [np.ravel(point[self._value_vars[rv].name]) for rv in self._columns], dtype=float
        )

    def check_start(self, point: Point) -> None:
        """Refuse an initial x that is not feasible."""
        for unknown in self.block.unknowns:
            if not unknown.prior.region.contains(
                np.ravel(point[self._value_vars[unknown.rv].name])
            ):
                raise ModelError(
                    f"The initial value of {unknown.rv.name!r} is outside its constraint. "
                    "Leave it out, or move it in with pymc_projected.project."
                )

    def starting_x(self, point: Point | None) -> Array:
        """The user's x where there is one, and elsewhere the fit."""
        if point is None:
            return self._fit
        self.check_start(point)
        x = self.position(point)
        pairs = zip(self.block.unknowns, self._parts, strict=True)
        unset = [
            part
            for u, part in pairs
            if start.is_unset(x[part], u.prior.default_start(self._mean(u)))
        ]
        given = self._given_gammas(point) if unset else {}
        fitted = self._pilot(given).x if given else self._fit
        for part in unset:
            x[part] = fitted[part]
        return x

    def begin(self, key: Key, x: Array, index: int) -> None:
        """Start a chain, or resume one at draw ``index``."""
        self._keep("chain", self.chain.solver if self.chain else None)
        self.chain = Chain(self.options, key, x, index, self._spare.get("chain"))

    def bookmark(self) -> Bookmark:
        """The arguments of `begin` that resume the chain from here."""
        assert self.chain is not None
        return Bookmark(self.chain.key, self.chain.x, self.chain.index)

    def follow(self, point: Point) -> None:
        """Continue from the point's x, if a caller has put another one there."""
        assert self.chain is not None
        if (x := self.position(point)).tobytes() != self.chain.x.tobytes():
            self.chain.move_to(x)

    def place(self, point: Point) -> None:
        """Put the chain's x into a point."""
        assert self.chain is not None
        for unknown, part in zip(self.block.unknowns, self._parts, strict=True):
            name = self._value_vars[unknown.rv].name
            point[name] = self.chain.x[part].reshape(unknown.prior.shape).copy()

    def advance(self) -> Draw:
        """Make the next draw."""
        assert self.chain is not None
        return self.chain.advance(self.posterior(self.values))

    def advance_by(self, most: int) -> Draw:
        """Make one or more draws, as `Chain.advance_by` does."""
        assert self.chain is not None
        return self.chain.advance_by(self.posterior(self.values), most)

    def natural_values(self, x: Array, gammas: Array) -> dict[Variable, Array]:
        """The unknowns and conjugate variables of draws along the leading axes."""
        batch = x.shape[:-1]
        result = {
            unknown.rv: x[..., part].reshape(*batch, *unknown.prior.shape)
            for unknown, part in zip(self.block.unknowns, self._parts, strict=True)
        }
        for number, rv in enumerate(self.block.gammas):
            value = 1 / gammas[..., number] if self._inverted[number] else gammas[..., number]
            result[rv] = np.reshape(value, batch + rv.type.shape)
        return result

    def write(self, draw: Draw, point: Point) -> None:
        """Put a draw into a point, and impute any missing data."""
        assert self.chain is not None
        self.place(point)
        for rv, value, inverted, logged in zip(
            self.block.gammas, draw.gammas, self._inverted, self._logged, strict=True
        ):
            value, var = 1 / value if inverted else value, self._value_vars[rv]
            point[var.name] = np.array(
                log(value) if logged else value, var.type.dtype, ndmin=var.type.ndim
            )
        for number, term in enumerate(self._terms):
            if (missing := term.likelihood.missing) is not None:
                owner = self.block.owners.get(term.likelihood.scale)
                gamma = 1.0 if owner is None else draw.gammas[self.block.gammas.index(owner)]
                rng = np.random.default_rng([*self.chain.key, 3 + number, self.chain.index])
                var, values = (
                    self._value_vars[missing],
                    term.impute(self.values, draw.x, gamma, rng),
                )
                point[var.name] = values.astype(var.dtype)
