"""Refuse a block that cannot be sampled at its current data, and warn of what is approximate."""

from pymc_projected.constraints.cones import is_cone
from pymc_projected.errors import ApproximationWarning, ModelError
from pymc_projected.frontend.graphs.affine import is_affine
from pymc_projected.frontend.graphs.graph import names
from pymc_projected.frontend.reading.counts import check_mean
from pymc_projected.frontend.reading.numbers import BlockNumbers
from pymc_projected.frontend.reading.roles import PENALTY_REMEDY
from pymc_projected.frontend.reading.verification import check_against_logp
from pymc_projected.gibbs.propriety import find_anchor, is_proper, needs_anchor
from pymc_projected.solvers.choose import Options


def check_block(
    numbers: BlockNumbers, options: Options, alone: bool, sampled: bool = True, verify: bool = True
) -> list[Warning]:
    """The sampler is ``alone`` if no other works on the model. A fit is not ``sampled``.

    To ``verify`` is to compare the block with PyMC's logp.
    """
    for source in numbers.terms:
        if source.has_gaps and not alone:
            raise ModelError(
                f"Some data of {source.likelihood.name!r} are NaN, where PyMC's logp is not "
                "finite, so its samplers could not move the model's other variables. Give these "
                "data directly to `observed`, and use pm.sample."
            )
        if source.weightless(numbers.values) and not alone:
            raise ModelError(
                f"Some data of {source.likelihood.name!r} have weight 0, where PyMC's logp is "
                "not finite, so its samplers could not move the model's other variables. "
                "Leave those rows out, or make them NaN with a positive weight."
            )
    objective = numbers.objective
    for term, (source, places) in zip(objective.terms, numbers.origins, strict=False):
        if term.family is not None:
            entries = source.layout.places[places]
            term.family.check(term.name, entries)
            check_mean(term, entries, objective)
    _check_solver(numbers, options)
    if verify:
        check_against_logp(numbers)
    if needs_anchor(numbers.objective):
        numbers.anchor(find_anchor(numbers.objective))
        options.candidates(numbers.objective.problem)
    if not is_proper(numbers.objective):
        raise numbers.improper()
    if sampled and objective.needs_fit:
        _check_evidence(numbers)
    found: list[Warning] = []
    for unknown, prior in zip(numbers.block.unknowns, numbers.priors, strict=False):
        scales = numbers.values.graph.parents(unknown.tau, unknown.strength)
        region, name, mu = prior.region, unknown.rv.name, numbers.mean(unknown)
        if scales and region.penalties and mu.any():
            raise ModelError(
                f"{name!r} has a penalty, a non-zero `mu` and an unknown scale. {PENALTY_REMEDY}"
            )
        if scales and not is_cone(region, mu):
            found.append(
                ApproximationWarning(
                    f"The constraint of {name!r} is not a cone about `mu`, so the update of "
                    f"{names(scales)} is only approximate. Fix that value to avoid it."
                )
            )
    return found + _linear_givens(numbers) * sampled


def _check_solver(numbers: BlockNumbers, options: Options) -> None:
    """Refuse a problem that no solver can take, and say if a zero sum may be the cause."""
    try:
        options.candidates(numbers.objective.problem)
    except ModelError as refusal:
        summed = [j.rv for j in numbers.block.joined if j.basis.shape[1] < j.basis.shape[0]]
        if not summed or options.solver != "auto":
            raise
        raise ModelError(
            f"{refusal} The ZeroSumNormal {names(summed)} makes the matrices denser. With many "
            "groups, use pm.Normal, whose mean is then close to 0 anyway."
        ) from None


def _linear_givens(numbers: BlockNumbers) -> list[Warning]:
    """Projecting x given a term is not projecting the two together, unless nothing is projected."""
    block = numbers.block
    graph = numbers.values.graph
    region = numbers.objective.problem.region
    parameters = {name for term in numbers.objective.terms for name in term.predictor.parameters}
    linear = [
        rv
        for rv in (numbers.model.named_vars[name] for name in sorted(parameters))
        if all(is_affine(graph, each.mean, each.unknowns | {rv}) for each in block.means)
    ]
    if not linear or not (len(region.rows.d) or region.curves):
        return []
    return [
        ApproximationWarning(
            f"{names(linear)} enters a mean linearly, but is drawn by another sampler. So "
            f"{names(unknown.rv for unknown in block.unknowns)} is projected given it, which "
            "misstates the mass on the boundary and can mix slowly. Make it a Normal that has no "
            "other use and no step of its own, or a ProjectedGaussian if it has bounds."
        )
    ]


def _check_evidence(numbers: BlockNumbers) -> None:
    block, graph = numbers.block, numbers.values.graph
    counts = [each.name for each in block.likelihoods if each.family and each.family.is_discrete]
    balanced = names(unknown.rv for unknown in block.unknowns if unknown.prior.balanced)
    cause = f"the counts {counts[0]!r}" if counts else f"the balanced {balanced}"
    for unknown in block.unknowns:
        if unknown.prior.region.penalties and (scales := graph.parents(unknown.strength)):
            raise ModelError(
                f"The penalty of {unknown.rv.name!r} has the unknown strength {names(scales)}. The "
                f"evidence rule, which is needed for {cause}, does not hold for that. Fix the "
                "strength."
            )
        drawn = {each.rv for each in block.precisions}
        if (counts or unknown.prior.balanced) and (scales := graph.parents(unknown.tau) - drawn):
            raise ModelError(
                f"The scale {names(scales)} of {unknown.rv.name!r} is left to another sampler, "
                f"under which it can run away with {cause}. Give it a prior with fixed "
                "parameters, no other use, and no step of its own."
            )
