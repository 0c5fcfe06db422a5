"""Rank-normalised split R-hat and bulk ESS (Vehtari and others, 2021), and their limits.

ArviZ computes both, but one component at a time, which is too slow for every pixel of an image. So
`screening_scores` first picks the components that are worth it. Arrays here end in the axes (chain,
draw).
"""

import numpy as np
from scipy import special, stats

from pymc_projected.checks import Array

# A healthy variable exceeds its limit on R-hat in about this fraction of runs.
_FALSE_ALARM_RATE = 1e-3
# Vehtari and others recommend this limit.
_USUAL_RHAT_LIMIT = 1.01


def split(draws: Array, parts: int = 2) -> Array:
    """Cut each chain into equal parts, leaving out any spare draws from its middle."""
    length = draws.shape[-1] // parts
    spare = draws.shape[-1] % parts
    if spare:
        middle = length * (parts // 2)
        draws = np.concatenate([draws[..., :middle], draws[..., middle + spare :]], axis=-1)
    return draws.reshape(*draws.shape[:-2], draws.shape[-2] * parts, length)


def normal_scores(draws: Array) -> Array:
    """Replace one component's draws by the normal quantiles of their ranks."""
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def rhat(halves: Array) -> float:
    """Return the larger of the R-hats for location and for scale.

    ArviZ's own "rank" method refuses a single chain, so it is given the ranked halves instead.
    """
    folded = abs(halves - np.median(halves))
    return max(_plain_rhat(normal_scores(x)) for x in (halves, folded))


def _plain_rhat(scores: Array) -> float:
    if not np.ptp(scores, axis=1).any():
        return np.inf if np.ptp(scores) else 1.0
    # PyMC 6 does not import ArviZ until it is needed, because that takes seconds.
    import arviz as az

    return float(az.rhat(scores, method="identity"))


def ess(scores: Array) -> float:
    """Return the bulk effective sample size, given the normal scores of the split chains."""
    import arviz as az

    return float(az.ess(scores, method="identity"))


def autocorrelation_time(scores: Array) -> float:
    """Return the number of draws for each effective one, ignoring differences between chains."""
    if not np.ptp(scores, axis=1).any():
        return float(scores.shape[1])
    return scores.size / ess(scores - scores.mean(axis=1, keepdims=True))


def rhat_limit(halves: Array, time: float, components: int) -> float:
    """Return a value that the largest R-hat of so many stationary components rarely exceeds."""
    chains, length = halves.shape
    # R-hat is a function of the F statistic for equal means, with length / time draws a chain.
    freedom = chains * max(1, length / time - 1)
    ratio = stats.f.isf(_FALSE_ALARM_RATE / components, chains - 1, freedom)
    return max(_USUAL_RHAT_LIMIT, float(np.sqrt(1 + (time * ratio - 1) / length)))


def screening_scores(draws: Array) -> Array:
    """Return cheap proxies for each component's R-hats of location and scale, and for 1 / ESS.

    They are the variances of the means of half-chains, of their absolute deviations, and of
    batches.
    """
    centred = draws - draws.mean(axis=(1, 2), keepdims=True)
    distance = abs(centred)
    batches = max(2, int(np.sqrt(draws.shape[2])))
    scores = [
        split(values, parts).mean(axis=2).var(axis=1)
        for values, parts in ((centred, 2), (distance, 2), (centred, batches))
    ]
    return np.array(scores) / np.einsum("ijk,ijk->i", centred, centred)
