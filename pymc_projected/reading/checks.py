"""Refuse a block that cannot be sampled at its current data, and warn of what is approximate."""

from pymc_projected.constraints.cones import is_cone
from pymc_projected.errors import ApproximationWarning, ModelError
from pymc_projected.reading.numbers import BlockNumbers
from pymc_projected.reading.roles import PENALTY_REMEDY, names
from pymc_projected.sampler.propriety import find_anchor, is_proper
from pymc_projected.solvers.choose import Options


def check_block(
    numbers: BlockNumbers, options: Options, alone: bool, sampled: bool = True
) -> list[Warning]:
    """The sampler is ``alone`` if no other works on the model. A fit is not ``sampled``."""
    for term in numbers.terms:
        if term.weightless(numbers.values) and not alone:
            raise ModelError(
                f"Some data of {term.likelihood.name!r} have weight 0, where PyMC's logp is "
                "not finite, so its samplers could not move the model's other variables. "
                "Leave those rows out, or make them NaN with a positive weight."
            )
    options.candidates(numbers.posterior.problem)
    if not is_proper(numbers.posterior):
        numbers.anchor(find_anchor(numbers.posterior))
        if not is_proper(numbers.posterior):
            raise numbers.improper()
        options.candidates(numbers.posterior.problem)
    if sampled and numbers.block.is_balanced:
        _check_balance(numbers)
    found: list[Warning] = []
    for unknown in numbers.block.unknowns:
        scales = numbers.values.graph.parents(unknown.tau, unknown.strength)
        region, name, mu = unknown.prior.region, unknown.rv.name, numbers.mean(unknown)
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
    return found


def _check_balance(numbers: BlockNumbers) -> None:
    block, graph = numbers.block, numbers.values.graph
    balanced = names(unknown.rv for unknown in block.unknowns if unknown.prior.balanced)
    for unknown in block.unknowns:
        if unknown.prior.region.penalties and (scales := graph.parents(unknown.strength)):
            raise ModelError(
                f"{balanced} is balanced, and is drawn with {unknown.rv.name!r}, whose penalty has "
                f"the unknown strength {names(scales)}. The evidence rule does not hold for that. "
                "Fix the strength."
            )
        drawn = {each.rv for each in block.precisions}
        if unknown.prior.balanced and (scales := graph.parents(unknown.tau) - drawn):
            raise ModelError(
                f"{unknown.rv.name!r} is balanced, but its scale {names(scales)} is left to "
                "another sampler, under which it can run away. Give it a prior that is used "
                "for nothing else, and no step of its own."
            )
