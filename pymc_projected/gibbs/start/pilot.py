"""Where a chain starts: at a fit to the data, in the data's own scale.

From x = 0 the prior precision is drawn huge, which holds x at 0, and the chain can stay there for
thousands of draws. So a short pilot runs first, from weights that suit the data and with
hyperpriors that have no scale.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.gibbs.chain import Chain
from pymc_projected.gibbs.objective import Posterior
from pymc_projected.gibbs.updates import Gamma, Tally
from pymc_projected.solvers.base import Solver, State
from pymc_projected.solvers.choose import Options
from pymc_projected.solvers.first_order.lanes import PipelinedSolver

_LONGEST = 30
_GENERATIONS = 3


def pilot_solver(posterior: Posterior) -> Solver:
    """A quick and rough solver."""
    best = Options().candidates(posterior.problem)[0]
    # A few iterations say little of a dense problem, which is often badly conditioned.
    dense = any(isinstance(matrix, np.ndarray) for matrix in posterior.problem.matrices)
    if dense or not issubclass(best, PipelinedSolver):
        return Options(tol=0.2).build(posterior.problem)
    solver = best(posterior.problem, tol=0.1, max_iter=200)
    solver.rough = True
    return solver


class Pilot(NamedTuple):
    """Where a pilot has ended."""

    state: State
    weights: Array


def fit(posterior: Posterior, solver: Solver, given: dict[int, float] | None = None) -> Pilot:
    """A draw from the pilot. The precisions in ``given`` are held at those values."""
    posterior = _hold(posterior, given or {})
    guesses = _guess_weights(posterior)
    chain = Chain(Options(), (0,), posterior.origin, solver=solver)
    draw = chain.advance(posterior.held_at(np.array(guesses)))
    first, pilot = Pilot(chain.state, draw.weights), _without_scale(posterior, guesses)
    history: list[Array] = []
    while pilot.hyperpriors and len(history) < _LONGEST:
        history.append((draw := chain.advance(pilot)).precisions[: len(pilot.hyperpriors)])
        if len(history) > 3 and abs(np.log(np.divide(history[-1], history[-4]))).max() < 0.3:
            break
    # Where the data do not bound a precision, as with no signal, it runs away without its rate.
    ran_away = len(history) > 8 and np.divide(history[-1], history[7]).max() > 1e3
    return first if ran_away else Pilot(chain.state, draw.weights)


def settle_emptiness(posterior: Posterior, solver: Solver, x: Array) -> Pilot:
    """A balanced draw, a few generations after the fit x. Each has the last one's emptiness."""
    chain = Chain(Options(), (0,), x, solver=solver)
    for _ in range(_GENERATIONS):
        draw = chain.advance(posterior)
        chain.move_to(draw.x)
    return Pilot(chain.state, draw.weights)


def guess_precisions(posterior: Posterior) -> list[float]:
    """Precisions in the data's own scale."""
    precisions = posterior.precisions_of(np.array(_guess_weights(posterior))).tolist()
    return precisions + [prior.table.typical for prior in posterior.shapes]


def _hold(posterior: Posterior, given: dict[int, float]) -> Posterior:
    weights = (
        w._replace(factor=w.factor * given[w.precision], precision=None, learnt=False)
        if w.precision is not None and w.precision in given
        else w
        for w in posterior.weights
    )
    return replace(posterior, weights=tuple(weights)) if given else posterior


def _has_scale(posterior: Posterior) -> bool:
    terms = zip(posterior.problem.terms, posterior.weights, strict=False)
    counted = any(family.data.any() for family in posterior.families)
    return counted or any(
        w.observations and posterior.targets[part].any() for (_, part), w in terms
    )


def _guess_weights(posterior: Posterior) -> list[float]:
    """Noise of 10% of the data, and a prior that is 100 times weaker than the likelihood."""
    problem, weights = posterior.problem, posterior.weights
    guesses = posterior.weights_at([prior.typical for prior in posterior.hyperpriors]).tolist()
    if not _has_scale(posterior):
        return guesses
    curvature = np.zeros(problem.size)
    for term in sorted(range(len(weights)), key=lambda term: weights[term].prior is not None):
        weight = weights[term]
        unknown = weight.precision is not None or weight.learnt
        if weight.prior is None and not weight.observations:
            if unknown and weight.precision == weights[0].precision:
                guesses[term] = guesses[0] * weight.factor / weights[0].factor
        elif weight.prior is None:
            data = posterior.targets[problem.terms[term][1]]
            if unknown and data.any():
                guesses[term] = 100 * weight.observations / float(data @ data)
            curvature += guesses[term] * problem.diagonals[term]
        elif unknown and term >= len(problem.matrices):
            guesses[term] = (
                0.1 * np.sqrt(np.median(curvature[posterior.places[weight.prior].x]))
                or guesses[term]
            )
        elif unknown and (both := (curvature > 0) & (problem.diagonals[term] > 0)).any():
            guesses[term] = 0.01 * np.median(curvature[both] / problem.diagonals[term, both])
    return guesses


def _without_scale(posterior: Posterior, guesses: list[float]) -> Posterior:
    """Give each unknown weight a Gamma whose rate only keeps it finite."""
    if not _has_scale(posterior):
        return replace(posterior, hyperpriors=())
    gammas: dict[object, Gamma] = {}
    weights = []
    for term, (weight, guess) in enumerate(zip(posterior.weights, guesses, strict=True)):
        if weight.precision is not None or weight.learnt:
            name = weight.precision if weight.precision is not None else ("learnt", term)
            gammas.setdefault(name, Gamma(1.0, 1e-10 * weight.factor / guess))
            weight = weight._replace(precision=list(gammas).index(name))
        weights.append(weight)
    return replace(posterior, weights=tuple(weights), hyperpriors=tuple(gammas.values()))


def outweighing_rates(posterior: Posterior, state: State) -> Iterator[tuple[int, float, float]]:
    """Each Gamma whose prior rate more than halves its mean: its number, that rate, the data's."""
    parts = zip(
        posterior.hyperpriors, *(posterior.evidence or Tally(posterior)(state)), strict=True
    )
    for number, (prior, shape, rate) in enumerate(parts if _has_scale(posterior) else ()):
        if isinstance(prior, Gamma) and 0 < 2 * rate * (prior.alpha + shape) < shape * (
            prior.beta + rate
        ):
            yield number, prior.beta, rate


def is_unset(x: Array, default: Array) -> bool:
    """Whether x is the `Prior.default_start` and not the user's."""
    return bool(np.array_equal(x, default) and np.signbit(x[x == 0]).all())
