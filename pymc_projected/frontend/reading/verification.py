"""Compare what was read from a model with PyMC's own logp, and refuse the model if they differ.

Each likelihood and each prior is compared separately, at a few random values of x, the precisions
and the shapes. The two log-densities may differ by a constant, and by rounding. Nothing is
compiled. Where PyMC's logp is not finite or cannot be evaluated, there is nothing to compare.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_projected.checks import Array, Mask
from pymc_projected.errors import ModelError
from pymc_projected.families.base import Family, TermState
from pymc_projected.frontend.graphs.graph import UnknownValueError, Values, ancestors
from pymc_projected.frontend.graphs.powers import is_scalar
from pymc_projected.frontend.reading.hyperpriors import Precision
from pymc_projected.frontend.reading.likelihood import LikelihoodTerm
from pymc_projected.frontend.reading.numbers import BlockNumbers
from pymc_projected.frontend.reading.observed import node_of
from pymc_projected.frontend.variables.ops import FaceRank
from pymc_projected.gibbs.hyperpriors import Gamma, Hyperprior
from pymc_projected.gibbs.tables import Table

_POINTS = 3
# A misreading changes the log-density by a large share. A user's operator may well compute in
# single precision, so even a model in double precision is not held to a smaller share than this.
_SMALLEST_ERROR = 1e-5
# The rounding of a few dozen operations, in units of the machine's epsilon.
_ROUNDINGS = 100
# A column whose squares are below this share of the largest may hold nothing but rounding.
_FAINTEST_COLUMN = 1e-6
# A mean of counts below this share of the largest may be rounding, and so may its logarithm.
_FAINTEST_MEAN = 1e-6


class _Point(NamedTuple):
    """A value of x, and of the block's precisions followed by the variables of its shapes."""

    x: Array
    precisions: Array


class _Comparison(NamedTuple):
    """PyMC's log-density less ours at one point, and how much of that rounding can explain."""

    difference: float
    allowance: float


class _Logp:
    """Evaluates a graph of PyMC's beside the block's values, which it leaves unchanged."""

    def __init__(
        self, logp: Variable, values: Values, aliases: dict[Variable, Variable] | None = None
    ) -> None:
        self._logp = logp
        computed = [var for var in ancestors(logp) if var.owner is not None]
        # One invalid parameter should cost its own entry, and not the whole comparison.
        unchecked = {
            var: var.owner.inputs[0]
            for var in computed
            if isinstance(var.owner.op, CheckParameterValue)
        }
        self.values = values.copy(unchecked | (aliases or {}))
        # With a rank of 0, the logp of x is its exponent alone, inside the set and outside it.
        for var in computed:
            if isinstance(var.owner.op, FaceRank):
                self.values[var] = np.zeros(1)
        # PyTensor stores a constant such as 0.5 in single precision, which loses nothing.
        single = any(
            var.dtype == "float32" and (values.graph.parents(var) or not is_scalar(var))
            for var in ancestors(logp, *(aliases or {}).values())
            if isinstance(var, pt.TensorVariable)
        )
        self.rounding = _ROUNDINGS * float(np.finfo("float32" if single else "float64").eps)

    def __call__(self) -> Array:
        return np.asarray(self.values[self._logp], float)


@dataclass(frozen=True)
class _Factor:
    """A likelihood or a prior, with the numbers of the posterior's weights that stand for it."""

    label: str
    logp: _Logp
    terms: list[int]
    compare: Callable[[_Point], tuple[Array, Array]]
    """Returns the entries of PyMC's log-density, and of ours."""
    sources: list[LikelihoodTerm]


def check_against_logp(numbers: BlockNumbers) -> None:
    """Raise `ModelError` if the block's posterior is not the one that PyMC's logp describes."""
    with np.errstate(all="ignore"):
        _Verifier(numbers).run()


class _Verifier:
    def __init__(self, numbers: BlockNumbers) -> None:
        self._model = numbers.model
        self._numbers = numbers
        self._objective = numbers.objective
        self._rng = np.random.default_rng(0)

    def run(self) -> None:
        for factor in self._factors():
            with suppress(UnknownValueError, np.linalg.LinAlgError):
                _require_agreement(factor.label, [self._compare(factor) for _ in range(_POINTS)])
        objective = self._objective
        priors = [*objective.hyperpriors, *(shape.table for shape in objective.shape_priors)]
        for precision, place in self._numbers.block.places.items():
            comparisons = list(self._compare_hyperprior(precision, priors[place]))
            _require_agreement(f"prior of {precision.rv.name!r}", comparisons)

    def _factors(self) -> Iterator[_Factor]:
        numbers = self._numbers
        for term in numbers.observed:
            # The rows of a batch's correlated data with gaps have no logp in PyMC.
            if not (term.likelihood.multivariate and term.has_gaps):
                yield self._likelihood(term)
        for number in range(len(numbers.block.members)):
            if self._prior_terms(number):
                yield self._prior(number)

    def _prior_terms(self, number: int) -> list[int]:
        terms = enumerate(self._objective.terms)
        return [index for index, term in terms if term.is_prior and term.variable == number]

    def _likelihood(self, term: LikelihoodTerm) -> _Factor:
        numbers, likelihood = self._numbers, term.likelihood
        is_split = likelihood.mask is not None or likelihood.whole is not None
        rv = self._model.named_vars[likelihood.name + "_observed" * is_split]
        value = pt.tensor(dtype="float64", shape=term.shape)
        logp = _Logp(pm.logp(node_of(rv).default_output(), value), numbers.values)
        terms = [i for i, (origin, _) in enumerate(numbers.origins) if origin is term]
        counted = term.counted(numbers.values)
        data = term.data(numbers.values)
        missing: Mask = np.isnan(data)

        def compare(point: _Point) -> tuple[Array, Array]:
            filled = np.where(missing, 0.0, data)
            imputed = likelihood.multivariate and missing.any()
            if imputed:
                filled[missing] = term.impute(numbers.values, point.x, np.ones(1), None)
            logp.values[value] = filled.reshape(term.shape)
            theirs = logp().ravel()
            if likelihood.family is not None:
                places = np.concatenate([np.zeros(0, int), *(numbers.origins[i][1] for i in terms)])
                ours = np.concatenate([[], *(self._non_gaussian(i, point) for i in terms)])
                finite = np.isfinite(ours)
                return theirs[places][finite], ours[finite]
            ours = self._gaussian(terms, point)
            if imputed:
                # At their conditional mean, missing data add only their normalising constant.
                ours = np.append(ours, missing.sum() / 2 * np.log(self._weights(point)[terms[0]]))
            return theirs if likelihood.multivariate else theirs[counted], ours

        return _Factor(f"likelihood {likelihood.name!r}", logp, terms, compare, [term])

    def _prior(self, number: int) -> _Factor:
        numbers, block = self._numbers, self._numbers.block
        rv = block.members[number].rv
        terms = self._prior_terms(number)
        # PyMC copies the graph of a random walk, so the model's variables need stand-ins.
        parents = ancestors(*rv.owner.inputs).intersection(self._model.basic_RVs)
        stand_ins = {parent: parent.type() for parent in parents}
        value = rv.type()
        aliases = {value: rv} | {new: old for old, new in stand_ins.items()}
        logp = _Logp(pm.logp(clone_replace(rv, stand_ins), value), numbers.values, aliases)
        place = number - len(block.unknowns)
        joined = block.joined[place] if place >= 0 else None

        def compare(point: _Point) -> tuple[Array, Array]:
            theirs = logp().ravel()
            if joined is not None and joined.scaled_by is not None:
                precision = point.precisions[block.places[joined.scaled_by]]
                log_jacobian = joined.basis.shape[1] / 2 * np.log(precision)
                theirs = np.append(theirs, log_jacobian)
            return theirs, self._gaussian(terms, point)

        sources = numbers.joined_terms[place] if joined else []
        return _Factor(f"prior of {rv.name!r}", logp, terms, compare, sources)

    def _weights(self, point: _Point) -> Array:
        return self._objective.weights(point.precisions.tolist())

    def _residuals(self, term: int, point: _Point) -> Array:
        matrix, rows = self._objective.problem.terms[term]
        return matrix @ point.x - self._objective.targets[rows]

    def _gaussian(self, terms: list[int], point: _Point) -> Array:
        """Return the summands of the log-density of Gaussian terms and of penalties."""
        problem, weights = self._objective.problem, self._weights(point)
        summands = []
        for term in terms:
            if term < len(problem.matrices):
                residuals = self._residuals(term, point)
                count = self._objective.terms[term].count or 0
                summands.append(-weights[term] * (residuals @ residuals) / 2)
                summands.append(count / 2 * np.log(weights[term]))
            else:
                D = problem.region.penalties[term - len(problem.matrices)]
                summands.append(-weights[term] * abs(D @ point.x).sum())
        return np.array(summands)

    def _non_gaussian(self, term: int, point: _Point) -> Array:
        """Return each datum's log-density in a term that is not Gaussian."""
        objective = self._objective
        family = objective.families[term][0]
        shape = family.shape
        if family.shape_index is not None:
            drawn = point.precisions[len(objective.hyperpriors) + family.shape_index]
            shape = objective.shape_priors[family.shape_index].shape(drawn)
        at = TermState(self._residuals(term, point), self._weights(point)[term], shape)
        return _family_logp(family, at)

    def _compare(self, factor: _Factor) -> _Comparison:
        problem, values = self._objective.problem, self._numbers.values
        terms = [term for term in factor.terms if term < len(problem.matrices)]
        point = _Point(np.zeros(problem.size), self._random_precisions())
        weights = self._weights(point)[terms]
        diagonal = weights @ problem.diagonals[terms]
        targets = [self._objective.targets[problem.terms[term][1]] for term in terms]
        misfit = sum(w * (c @ c) + len(c) for w, c in zip(weights, targets, strict=True))
        point = point._replace(x=self._random_x(diagonal, misfit))
        self._set(factor.logp.values, point)
        theirs, ours = factor.compare(point)

        rounding = factor.logp.rounding
        size = abs(ours).sum() + abs(theirs).sum() + 1
        condition = max((source.condition(values) for source in factor.sources), default=1.0)
        # Residuals lose digits when they are small differences of large numbers.
        cancelled = np.sqrt(diagonal @ point.x**2)
        for source in factor.sources:
            cancelled += np.sqrt(weights.max(initial=0)) * source.magnitude(values)
        for unknown in self._numbers.block.unknowns:
            part = self._numbers.parts[unknown.rv]
            cancelled += np.sqrt(diagonal[part] @ self._numbers.mean(unknown) ** 2)
        error = rounding * cancelled
        allowance = (_SMALLEST_ERROR + rounding * condition) * size
        allowance += error * (np.sqrt(size) + error)
        return _Comparison(theirs.sum() - ours.sum(), allowance)

    def _random_precisions(self) -> Array:
        """Return precisions near 1, and for each shape a node of its table."""
        precisions = np.exp(self._rng.uniform(-1, 1, len(self._objective.hyperpriors)))
        tables = [shape.table for shape in self._objective.shape_priors]
        return np.append(precisions, [table.values[self._random_node(table)] for table in tables])

    def _random_node(self, table: Table) -> int:
        """Draw a node in the support, and most likely within a few factors of the typical value."""
        scores = np.log(np.gradient(table.logs)) - (table.logs - np.log(table.typical)) ** 2
        scores = np.where(np.isfinite(table.densities), scores, -np.inf)
        return int(np.argmax(scores + self._rng.gumbel(size=len(scores))))

    def _random_x(self, diagonal: Array, misfit: float) -> Array:
        """Return a point within the bounds, at which every column matters as much as the target."""
        region, origin = self._objective.problem.region, self._objective.feasible_point
        steps = self._rng.uniform(-1, 1, len(origin))
        if diagonal.any():
            diagonal = np.maximum(diagonal, _FAINTEST_COLUMN * diagonal.max())
            steps *= np.sqrt(misfit / len(origin) / diagonal)
        outside = (origin + steps < region.lower) | (origin + steps > region.upper)
        return np.clip(origin + np.where(outside, -steps, steps), region.lower, region.upper)

    def _set(self, values: Values, point: _Point) -> None:
        """Give the model's variables the values that a point stands for."""
        block, parts = self._numbers.block, self._numbers.parts
        for each, place in block.places.items():
            natural = each.natural(point.precisions[place])
            values[each.rv] = natural.reshape(each.shape).astype(each.rv.dtype)
        for unknown in block.unknowns:
            values[unknown.rv] = point.x[parts[unknown.rv]].reshape(unknown.prior.shape)
        for joined in block.joined:
            value = joined.basis @ point.x[parts[joined.rv]]
            if joined.scaled_by is not None:
                value = value * np.sqrt(point.precisions[block.places[joined.scaled_by]])
            values[joined.rv] = value.reshape(joined.shape).astype(joined.rv.dtype)

    def _compare_hyperprior(
        self, precision: Precision, priors: list[Hyperprior]
    ) -> Iterator[_Comparison]:
        value = pt.tensor(dtype="float64", shape=precision.shape)
        logp = _Logp(pm.logp(precision.rv, value), self._numbers.values)
        for _ in range(_POINTS):
            logs, ours = np.array([self._probe(prior) for prior in priors]).T
            logp.values[value] = precision.from_log(logs).reshape(precision.shape)
            theirs = np.append(logp(), precision.log_jacobian(logs))
            size = abs(ours).sum() + abs(theirs).sum() + 1
            yield _Comparison(theirs.sum() - ours.sum(), (_SMALLEST_ERROR + logp.rounding) * size)

    def _probe(self, prior: Hyperprior) -> tuple[float, float]:
        """Return the logarithm of a random precision, and the log-density of that logarithm."""
        if isinstance(prior, Table):
            node = self._random_node(prior)
            return prior.logs[node], prior.densities[node]
        assert isinstance(prior, Gamma)
        log = np.log(prior.typical) + self._rng.uniform(-1, 1)
        return log, prior.alpha * log - prior.beta * np.exp(log)


def _family_logp(family: Family, at: TermState) -> Array:
    """Return PyMC's logp of a family's distribution, at the parameters that the sampler uses.

    The residual of counts is their mean. Other families have a location, so a residual is the
    mean of a datum that is 0.
    """
    mean = family.link.mean(at.predictor)
    data = np.zeros(len(mean))
    if family.is_discrete:
        data = family.data
        mean = np.where(mean > _FAINTEST_MEAN * mean.max(), mean, np.nan)
    constant = partial(pt.constant, dtype="float64")
    parameters = list(map(constant, family.distribution_parameters(mean, at)))
    kind = getattr(pm, family.distribution)
    # The base class takes the operation's own parameters, in their order.
    distribution = super(kind, kind).dist(parameters)
    entries = _Logp(pm.logp(distribution, constant(data)), Values())()
    return np.where(np.isnan(mean), np.nan, entries)


def _require_agreement(label: str, comparisons: list[_Comparison]) -> None:
    finite = [each for each in comparisons if np.isfinite(each).all()]
    for first, second in combinations(finite, 2):
        gap = abs(first.difference - second.difference)
        if gap > first.allowance + second.allowance:
            raise ModelError(
                f"PolyhedralConeGibbs has misread the {label}: between two points, the change in "
                f"its log-density differs from PyMC's by {gap:.3g}. Write that part more plainly, "
                "as with pymc_projected.forward for a mean, or give its scale a step of its own. "
                "Please report this model as a bug."
            )
