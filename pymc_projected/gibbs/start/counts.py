"""The pseudo-counts that a draw adds to count data, and the limit of the pull that balances it.

Both rules are this package's own. ``docs/method.md`` states them, and ``docs/likelihoods.md``
gives the simulations behind them.
"""

from dataclasses import replace

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.gibbs import curved
from pymc_projected.gibbs.chain import Chain
from pymc_projected.gibbs.objective import Posterior
from pymc_projected.gibbs.randomness import normals
from pymc_projected.gibbs.start.evidence import Fit, minimise
from pymc_projected.gibbs.start.leverage import Probes
from pymc_projected.law import BALANCE, COUNTS
from pymc_projected.solvers.base import Solver
from pymc_projected.solvers.choose import Options
from pymc_projected.solvers.first_order.simd import LANES

# The search for the limit of the pull starts near the pull that Normal data usually need.
_FIRST_LIMIT = 1.5
# Emptiness comes from earlier draws, so it takes a few trials to follow a change in the limit.
_FEWEST_TRIALS = 2
_MOST_TRIALS = 8


def with_typical_curvatures(posterior: Posterior, fit: Fit) -> Posterior:
    """Tell the solvers to expect the curvatures that the likelihoods have at the fit."""
    assert fit.state.residuals is not None
    terms = curved.terms_at(posterior, fit.state.residuals, posterior.drawn_at(fit.precisions))
    typical = np.concatenate([family.typical(at) for family, at in terms])
    return replace(posterior, problem=replace(posterior.problem, typical=typical))


def with_pseudo_counts(posterior: Posterior, solver: Solver, fit: Fit) -> Posterior:
    """Give each count half its leverage, or less where that would bias a balanced total."""
    assert fit.state.residuals is not None
    leverages = _face_leverages(posterior, solver, fit)
    families = []
    for family, (_, rows) in zip(posterior.families, posterior.problem.terms, strict=False):
        if family.of_counts:
            added = COUNTS.jeffreys_share * leverages[rows]
            if posterior.balance is not None:
                added = _balanced(family.data, fit.state.residuals[rows], leverages[rows])
            family = replace(family, pseudo_counts=added)
        families.append(family)
    return replace(posterior, families=tuple(families))


def _face_leverages(posterior: Posterior, solver: Solver, fit: Fit) -> Array:
    """Return the leverages on the face of the fit to the data and their pseudo-counts.

    The iteration starts from the leverages without the set. A count below its fitted mean is
    raised to that mean. Otherwise a background would explain the half count of an empty bin, its
    leverage would fall to 0, and the bin would have no upper limit.
    """
    means = fit.state.residuals
    assert means is not None
    drawn = posterior.drawn_at(fit.precisions)
    leverages = Probes(posterior, drawn, curved.working(posterior, means, drawn)).unconstrained()
    x = fit.state.x
    for _ in range(COUNTS.face_rounds):
        families = []
        for family, (_, rows) in zip(posterior.families, posterior.problem.terms, strict=False):
            if family.of_counts:
                data = np.maximum(family.data, means[rows])
                family = replace(family, data=data + COUNTS.jeffreys_share * leverages[rows])
            families.append(family)
        augmented = replace(posterior, families=tuple(families))
        found, probes = minimise(augmented, solver, fit.precisions, x)
        x = found.state.x
        before = leverages[: len(means)].sum()
        leverages = np.minimum(probes.on_exact_face(solver, found.state), 1)
        if abs(leverages[: len(means)].sum() - before) <= COUNTS.face_tolerance * before:
            break
    return leverages


def _allowance(counts: Array) -> float:
    """Return the most that the pseudo-counts may add to a balanced total."""
    return max(COUNTS.jeffreys_share, COUNTS.balanced_allowance * float(np.sqrt(counts.sum())))


def _balanced(counts: Array, means: Array, leverages: Array) -> Array:
    """Return pseudo-counts that leave the total of the draws at that of the data.

    A Gaussian prior takes counts from the fit, which the posterior's mean does not lose: to second
    order that mean is the fit with one more count for each unit of leverage. So the bins with
    counts get back what the fit lacks, up to that many. All bins then share the allowance.
    """
    jeffreys = COUNTS.jeffreys_share * leverages
    shared = jeffreys * min(1, _allowance(counts) / (jeffreys.sum() or 1))
    lacking = np.clip(counts.sum() - means.sum(), 0, leverages.sum())
    shares = leverages * (counts > 0)
    return shared + lacking * shares / (shares.sum() or 1)


def with_limited_pull(posterior: Posterior, solver: Solver, x: Array) -> Posterior:
    """Limit the pull, so that on average it does not take away counts that were observed.

    An empty bin asks for a lower mean however low the mean is, so the pull alone would not stop.
    The limit is found by fixed-point iteration on trial draws, which start at ``x``.
    """
    chain = Chain(Options(), (0,), x, solver=solver)
    unpulled = _mean_surplus(_limited(posterior, 0.0), chain)
    chain.move_to(x)
    # What the draws lack without any pull is no reason to limit it.
    allowed_loss = max(unpulled, COUNTS.total_tolerance / 2)
    limit = _FIRST_LIMIT
    for trial in range(_MOST_TRIALS):
        loss = unpulled - _mean_surplus(_limited(posterior, limit), chain)
        if trial >= _FEWEST_TRIALS and abs(loss - allowed_loss) < COUNTS.total_tolerance / 2:
            break
        # The loss rises more slowly than the limit, so a proportional step would fall short.
        ratio = allowed_loss / max(loss, allowed_loss / 2)
        limit = min(limit * ratio**1.5, BALANCE.strongest_pull)
    return _limited(posterior, limit)


def _limited(posterior: Posterior, limit: float) -> Posterior:
    assert posterior.balance is not None
    return replace(posterior, balance=replace(posterior.balance, strongest=limit))


def _mean_surplus(posterior: Posterior, chain: Chain) -> float:
    """Return how many sd more counts the chain's next draws hold than they may.

    The scatter of the perturbed counts about their mean is known, and is taken off.
    """
    stream = normals(chain.key, len(posterior.targets))
    terms = list(zip(posterior.families, posterior.problem.terms, strict=False))
    surplus = 0.0
    for index in range(chain.index, chain.index + LANES):
        chain.advance(posterior)
        assert chain.state.residuals is not None
        rng = stream.generator(index)
        for family, (_, rows) in terms:
            perturbed = family.randomness(rng)
            if family.of_counts:
                added = np.sum(family.pseudo_counts)
                surplus += chain.state.residuals[rows].sum() - perturbed.sum() + added
                surplus -= min(added, _allowance(family.data))
    total = sum(family.data.sum() for family, _ in terms if family.of_counts)
    return float(surplus / LANES / np.sqrt(total + 1))
