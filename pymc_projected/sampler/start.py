"""Where a chain starts: at a fit to the data, in the data's own scale.

From x = 0 the prior precision is drawn huge, which holds x at 0, and the chain can stay there for
thousands of draws. So a short pilot runs first, from weights that suit the data and with
hyperpriors that have no scale.
"""

from dataclasses import replace

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.sampler.gibbs import Chain, Gamma, Posterior, Weight
from pymc_projected.solvers.base import Solver, State
from pymc_projected.solvers.choose import Options
from pymc_projected.solvers.lanes.pipeline import PipelinedSolver

_LONGEST = 30


def pilot_solver(posterior: Posterior) -> Solver:
    """A quick and rough solver."""
    best = Options().candidates(posterior.problem)[0]
    if not issubclass(best, PipelinedSolver):
        return Options(tol=0.2).build(posterior.problem)
    solver = best(posterior.problem, tol=0.1, max_iter=200)
    solver.rough = True
    return solver


def fit(posterior: Posterior, solver: Solver, given: dict[int, float] | None = None) -> State:
    """A draw from the pilot. The Gamma variables in ``given`` are held at those values."""
    posterior = _hold(posterior, given or {})
    guesses = _guess_weights(posterior)
    origin = np.concatenate([prior.point for prior in posterior.priors])
    chain = Chain(Options(), (0,), origin, solver=solver)
    fixed = tuple(
        Weight(guess, None, w.prior) for guess, w in zip(guesses, posterior.weights, strict=True)
    )
    chain.advance(replace(posterior, weights=fixed, gammas=()))
    first, pilot = chain.state, _without_scale(posterior, guesses)
    history: list[list[float]] = []
    while pilot.gammas and len(history) < _LONGEST:
        history.append(chain.advance(pilot).gammas)
        if len(history) > 3 and abs(np.log(np.divide(history[-1], history[-4]))).max() < 0.3:
            break
    # Where the data do not bound a precision, as with no signal, it runs away without its rate.
    ran_away = len(history) > 8 and np.divide(history[-1], history[7]).max() > 1e3
    return first if ran_away else chain.state


def _hold(posterior: Posterior, given: dict[int, float]) -> Posterior:
    weights = (
        Weight(w.factor * given[w.gamma], None, w.prior, observations=w.observations)
        if w.gamma is not None and w.gamma in given
        else w
        for w in posterior.weights
    )
    return replace(posterior, weights=tuple(weights)) if given else posterior


def _has_scale(posterior: Posterior) -> bool:
    terms = zip(posterior.problem.terms, posterior.weights, strict=False)
    return any(w.observations and posterior.targets[part].any() for (_, part), w in terms)


def _guess_weights(posterior: Posterior) -> list[float]:
    """Noise of 10% of the data, and a prior that is 100 times weaker than the likelihood."""
    problem, weights = posterior.problem, posterior.weights
    means = [alpha / beta for alpha, beta in posterior.gammas]
    guesses = [w.factor * (1 if w.gamma is None else means[w.gamma]) for w in weights]
    if not _has_scale(posterior):
        return guesses
    curvature = np.zeros(problem.size)
    for term in sorted(range(len(weights)), key=lambda term: weights[term].prior is not None):
        weight = weights[term]
        unknown = weight.gamma is not None or weight.learnt
        if weight.prior is None and not weight.observations:
            if unknown and weight.gamma == weights[0].gamma:
                guesses[term] = guesses[0] * weight.factor / weights[0].factor
        elif weight.prior is None:
            data = posterior.targets[problem.terms[term][1]]
            if unknown and data.any():
                guesses[term] = 100 * weight.observations / float(data @ data)
            curvature += guesses[term] * problem.diagonals[term]
        elif unknown and term >= len(problem.matrices):
            guesses[term] = (
                0.1 * np.sqrt(np.median(curvature[posterior.places[weight.prior][0]]))
                or guesses[term]
            )
        elif unknown and (both := (curvature > 0) & (problem.diagonals[term] > 0)).any():
            guesses[term] = 0.01 * np.median(curvature[both] / problem.diagonals[term, both])
    return guesses


def _without_scale(posterior: Posterior, guesses: list[float]) -> Posterior:
    """Give each unknown weight a Gamma whose rate only keeps it finite."""
    if not _has_scale(posterior):
        return replace(posterior, gammas=())
    gammas: dict[object, Gamma] = {}
    weights = []
    for term, (weight, guess) in enumerate(zip(posterior.weights, guesses, strict=True)):
        if weight.gamma is not None or weight.learnt:
            name = weight.gamma if weight.gamma is not None else ("learnt", term)
            gammas.setdefault(name, Gamma(1.0, 1e-10 * weight.factor / guess))
            weight = weight._replace(gamma=list(gammas).index(name))
        weights.append(weight)
    return replace(posterior, weights=tuple(weights), gammas=tuple(gammas.values()))


def outweighing_rates(posterior: Posterior, state: State) -> dict[int, float]:
    """The data's own rate, for each Gamma whose prior rate more than halves its posterior mean."""
    if not _has_scale(posterior):
        return {}
    pairs = zip(posterior.gammas, posterior.evidence(state), strict=True)
    return {
        number: rate
        for number, ((alpha, beta), (shape, rate)) in enumerate(pairs)
        if rate > 0 and 2 * (alpha + shape) / (beta + rate) < shape / rate
    }


def is_unset(x: Array, default: Array) -> bool:
    """Whether x is the `Prior.default_start` and not the user's."""
    return bool(np.array_equal(x, default) and np.signbit(x[x == 0]).all())
