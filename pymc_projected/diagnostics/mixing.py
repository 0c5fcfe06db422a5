"""Rank-normalised split R-hat and bulk ESS, after Vehtari and others (2021).

ArviZ 0.23 gives no R-hat for one chain, and neither version says how large an R-hat chance alone
produces. Arrays here end in the axes (chain, draw).
"""

import numpy as np
from scipy import fft, special, stats

from pymc_projected.checks import Array

_FALSE_ALARM_RATE = 1e-3
_USUAL_RHAT_LIMIT = 1.01


def split(draws: Array, parts: int = 2) -> Array:
    """Cut each chain into equal parts, leaving out any spare draws from its middle."""
    length = draws.shape[-1] // parts
    if spare := draws.shape[-1] % parts:
        middle = length * (parts // 2)
        draws = np.concatenate([draws[..., :middle], draws[..., middle + spare :]], axis=-1)
    return draws.reshape(*draws.shape[:-2], draws.shape[-2] * parts, length)


def normal_scores(draws: Array) -> Array:
    """Replace one component's draws by the normal quantiles of their ranks."""
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def rhat(halves: Array) -> float:
    """The larger of the R-hats for location and for scale."""
    folded = abs(halves - np.median(halves))
    return max(_plain_rhat(normal_scores(x)) for x in (halves, folded))


def _plain_rhat(scores: Array) -> float:
    if not np.ptp(scores, axis=1).any():
        return np.inf if np.ptp(scores) else 1.0
    between, within = scores.mean(axis=1).var(ddof=1), scores.var(axis=1, ddof=1).mean()
    return float(np.sqrt(1 - 1 / scores.shape[1] + between / within))


def correlation_time(scores: Array, *, pooled: bool) -> float:
    """Draws for each effective draw. With ``pooled``, disagreement between chains counts too."""
    length = scores.shape[1]
    means = scores.mean(axis=1, keepdims=True)
    size = fft.next_fast_len(2 * length, real=True)
    power = abs(fft.rfft(scores - means, size)) ** 2
    covariance = fft.irfft(power.mean(axis=0), size)[:length] / length
    variance = covariance[0] + (means.var(ddof=1) if pooled else 0)
    if not variance:
        return float(length)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / variance
    correlation[0] = 1
    # Geyer's rule: sums of adjacent lags are positive and decreasing, until noise takes over.
    pairs = correlation[: length - length % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(max(time, 1 / np.log10(scores.size)))


def rhat_limit(halves: Array, time: float, components: int) -> float:
    """What the largest R-hat of so many stationary components rarely exceeds; 1.01 at least."""
    chains, length = halves.shape
    # R-hat is a function of the F statistic for equal means, with length / time draws a chain.
    freedom = chains * max(1, length / time - 1)
    ratio = stats.f.isf(_FALSE_ALARM_RATE / components, chains - 1, freedom)
    return max(_USUAL_RHAT_LIMIT, float(np.sqrt(1 + (time * ratio - 1) / length)))


def suspicion(draws: Array) -> Array:
    """Cheap stand-ins, for each component, for R-hat of location and of scale, and for 1 / ESS."""
    centred = draws - draws.mean(axis=(1, 2), keepdims=True)
    distance = abs(centred)
    batches = max(2, int(np.sqrt(draws.shape[2])))
    scores = [
        split(values, parts).mean(axis=2).var(axis=1)
        for values, parts in ((centred, 2), (distance, 2), (centred, batches))
    ]
    return np.array(scores) / np.einsum("ijk,ijk->i", centred, centred)
