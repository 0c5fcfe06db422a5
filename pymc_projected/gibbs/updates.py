"""The weights of each draw. Every rule for them lives here.

An unknown precision g has the conditional ``prior(g) * g ** shape * exp(-rate * g)``, where::

    shape = Σ count / 2,    rate = Σ factor ‖M x - c‖² / 2

The sums run over the terms whose weight is ``factor * g``. A likelihood counts its data, and a
prior the rank of L on the face of x. A penalty counts that rank and ``‖D x‖₁``, without halving.
A non-Gaussian term gives its own misfit. Balanced draws and counts take these from a fit
instead, by the rule in `evidence`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from pymc_projected.checks import Array
from pymc_projected.gibbs import curved
from pymc_projected.gibbs.minimise.newton import Drawn, Loss
from pymc_projected.gibbs.objective import Evidence, Posterior
from pymc_projected.gibbs.randomness import Stream
from pymc_projected.law import GIBBS
from pymc_projected.solvers.base import State, Stretch
from pymc_projected.solvers.first_order.simd import LANES


class Gamma(NamedTuple):
    """The conjugate `Hyperprior`, by shape and rate."""

    alpha: float
    beta: float

    @property
    def typical(self) -> float:
        return self.alpha / self.beta

    def quantile(self, shape: float, rate: float, level: float) -> float:
        standard = np.maximum(gammaincinv(self.alpha + shape, level), GIBBS.smallest_gamma)
        return standard / (self.beta + rate)


class Tally:
    """Adds up the terms' counts and misfits, for each precision."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, terms = posterior, len(posterior.problem.matrices)
        self._shares = [
            (term, weight.precision, 0.5 if term < terms else 1.0)
            for term, weight in enumerate(posterior.weights)
            if weight.precision is not None
        ]
        self.coupling = np.zeros((len(posterior.hyperpriors), len(posterior.weights)))
        """The rates are this matrix times the misfits."""
        for term, precision, share in self._shares:
            self.coupling[precision, term] = share * posterior.weights[term].factor

    def __call__(self, state: State) -> Evidence:
        """The paper's rule, at a draw."""
        counts = {term: self._posterior.count(term, state.active) for term, *_ in self._shares}
        return self.of(counts, state.misfits)

    def of(self, counts: Mapping[int, float] | Array, misfits: Array) -> Evidence:
        """For these counts and misfits of the terms."""
        shapes = [0.0] * len(self.coupling)
        for term, precision, share in self._shares:
            shapes[precision] += share * counts[term]
        return Evidence(shapes, self.coupling.dot(misfits).tolist())


class Conditionals:
    """The `Schedule` of a chain. Inverting each CDF lets its randomness be drawn ahead."""

    def __init__(self, posterior: Posterior, noise: Stream, levels: Stream) -> None:
        self.posterior, self.targets = posterior, posterior.targets
        self.balance = posterior.balance
        self._noise, self._levels, self._tally = noise, levels, Tally(posterior)
        self._randomness: dict[int, list[Any]] = {}

    def noise(self, index: int) -> Array:
        return self._noise(index)

    def weights(self, index: int, previous: State) -> Array:
        hyperpriors = self.posterior.hyperpriors
        if not hyperpriors:
            return self.posterior.weights_at([])
        evidence = self.posterior.evidence or self._tally(previous)
        if self.posterior.evidence and self.posterior.robust:
            mixed, robust = np.array(evidence), self.posterior.robust
            mixed[:, robust] = np.array(self._tally(previous))[:, robust]
            evidence = Evidence(*mixed.tolist())
        parts = zip(hyperpriors, *evidence, self._levels(index).tolist(), strict=False)
        return self.posterior.weights_at([prior.quantile(*rest) for prior, *rest in parts])

    def loss(self, index: int, previous: State) -> Loss:
        """The shapes, then the latent values, and then the weights, each given those before."""
        posterior, residuals = self.posterior, previous.residuals
        assert residuals is not None
        if index not in self._randomness:
            rng, known = self._noise.generator(index), self._randomness
            self._randomness = {i: numbers for i, numbers in known.items() if i >= index - LANES}
            self._randomness[index] = [family.randomness(rng) for family in posterior.families]
        before = previous.drawn or curved.first_guess(posterior, residuals)
        # Whatever other samplers draw has its value of now.
        others = [weight.precision is None for weight in posterior.weights]
        weights = np.where(others, [weight.factor for weight in posterior.weights], before.weights)
        levels = self._levels(index)[len(posterior.hyperpriors) :]
        shapes = curved.draw_shapes(posterior, residuals, before._replace(weights=weights), levels)
        terms = curved.terms_at(posterior, residuals, Drawn(weights, shapes))
        misfits, latents = previous.misfits.copy(), []
        for term, (family, at) in enumerate(terms):
            latent, misfits[term] = family.perturb(self._randomness[index][term], at)
            latents.append(latent)
        weights = self.weights(index, previous._replace(misfits=misfits))
        return curved.FamilyLoss(posterior, Drawn(weights, shapes), latents)

    def stretch(self, index: int, count: int, previous: State) -> Stretch | None:
        """`weights` and `noise` for several draws, if x only rescales each precision."""
        if self.balance is not None:
            return None
        weights, levels = self.posterior.weights, self._levels.rows(index, count)
        numerators = np.tile([w.factor for w in weights], (count, 1)).astype(float)
        rates, coupling = np.ones(len(weights)), np.zeros((len(weights),) * 2)
        for term, weight in enumerate(weights):
            if (number := weight.precision) is not None:
                prior = self.posterior.hyperpriors[number]
                if weight.prior is not None or not isinstance(prior, Gamma):
                    return None
                shape = self._tally(previous).shapes[number]
                numerators[:, term] *= prior.beta * prior.quantile(shape, 0, levels[:, number])  # type: ignore[arg-type]
                rates[term], coupling[term] = prior.beta, self._tally.coupling[number]
        return Stretch(self._noise.rows(index, count), numerators, rates, coupling)
