"""The `Loss` of a posterior's non-Gaussian terms, for a draw and for a fit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.families.base import At, Family
from pymc_projected.gibbs.minimise.newton import Drawn, Quadratic
from pymc_projected.gibbs.objective import Posterior


def terms_at(posterior: Posterior, residuals: Array, drawn: Drawn) -> Iterator[tuple[Family, At]]:
    """Each family, with its own residuals, weight and shape."""
    terms = zip(posterior.families, posterior.problem.terms, drawn.weights, strict=False)
    for family, (_, part), weight in terms:
        number = family.number
        shape = (
            family.shape if number is None else posterior.shapes[number].shape(drawn.shapes[number])
        )
        yield family, At(residuals[part], weight, shape)


def _stacked(parts: list[Quadratic]) -> Quadratic:
    return (
        parts[0] if len(parts) == 1 else Quadratic(*map(np.concatenate, zip(*parts, strict=True)))
    )


def working(posterior: Posterior, residuals: Array, drawn: Drawn) -> Quadratic:
    """`Family.working`, of all the terms."""
    return _stacked([family.working(at) for family, at in terms_at(posterior, residuals, drawn)])


def draw_shapes(posterior: Posterior, residuals: Array, before: Drawn, levels: Any) -> Array:
    """These quantiles of the unknown shapes, given the residuals and the weights."""
    if not posterior.shapes:
        return before.shapes
    terms, shapes = list(terms_at(posterior, residuals, before)), []
    for number, (prior, level) in enumerate(zip(posterior.shapes, levels, strict=True)):
        own = [(family, at) for family, at in terms if family.number == number]
        likelihood = np.sum([family.shape_likelihood(at) for family, at in own], axis=0)
        shapes.append(prior.quantile(likelihood, sum(len(at.residuals) for _, at in own), level))
    return np.array(shapes)


def first_guess(posterior: Posterior, residuals: Array) -> Drawn:
    """Weights from the median residuals, which outliers do not move, and typical shapes."""
    weights = posterior.weights_at([prior.typical for prior in posterior.hyperpriors])
    for term, (_, part) in enumerate(posterior.problem.terms[: posterior.problem.curved]):
        typical = np.median(residuals[part] ** 2)
        if posterior.weights[term].precision is not None and typical > 0:
            weights[term] = 0.5 / typical
    return Drawn(weights, np.array([prior.table.typical for prior in posterior.shapes]))


class FamilyLoss(NamedTuple):
    """``latents`` has each term's perturbation, or None for the fit."""

    posterior: Posterior
    drawn: Drawn
    latents: list[Any]

    def model(
        self, residuals: Array, last: Quadratic | None, limits: tuple[float, float]
    ) -> Quadratic:
        problem, parts = self.posterior.problem, []
        terms = terms_at(self.posterior, residuals, self.drawn)
        for (family, at), latent, (_, part) in zip(
            terms, self.latents, problem.terms, strict=False
        ):
            before = last and Quadratic(last.curvatures[part], last.targets[part])
            parts.append(family.model(latent, at, before, problem.typical[part], limits))
        return _stacked(parts)
