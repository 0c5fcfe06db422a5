"""Any prior of a precision, as a table of its log-density over the precision's logarithm."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_projected.checks import Array
from pymc_projected.jit import kernel

_REACH = 200.0
_NARROWEST = 1e-11
# A density this far below the greatest, in logarithms, adds nothing to the conditional.
NEGLIGIBLE = 25.0
# No likelihood outweighs a prior by more than this, so the table may be coarse beyond it.
_DEEPEST = 1e16
_BLOCK = 32
# A smooth prior needs some 10,000 nodes. These limits keep a rough one from exhausting memory.
_MOST_NODES = 1_000_000
_MOST_ENTRIES = 40_000_000


class TableSizeError(ValueError):
    """A density is too rough to tabulate."""


class Table(NamedTuple):
    """A `Hyperprior` whose log-density is linear between the ``logs``, and -inf beyond them.

    ``values`` are the nodes themselves, and ``peaks`` the greatest density in each block of them.
    ``signature`` holds values that tell it from other priors, and do not depend on the nodes.
    """

    logs: Array
    densities: Array
    values: Array
    peaks: Array
    typical: float
    signature: Array

    def quantile(self, shape: float, rate: float, level: float) -> float:
        # With no misfit at all, most priors would give an infinite precision.
        return _quantile(*self[:4], shape * (rate > 0), rate, level)


def tabulate(log_density: Callable[[Array], Array], centres: Array) -> list[Table]:
    """One table for each column of ``log_density(logs)``, refined about a typical value of each.

    The mode stands in for one of these ``centres`` that is outside the support.
    """
    if (lost := ~np.isfinite(np.diagonal(log_density(centres)))).any():
        wide = np.linspace(-_REACH, _REACH, 8001)
        centres = np.where(lost, wide[log_density(wide).argmax(axis=0)], centres)
    near = np.unique(centres.round(9))[:, None] + np.linspace(-8, 8, 321)
    logs = np.unique(np.append(np.linspace(-_REACH, _REACH, 801), near).clip(-_REACH, _REACH))
    found = first = log_density(logs)
    open_ = np.ones(len(logs) - 1, bool)
    while (places := np.flatnonzero(open_)).size:
        if len(logs) > min(_MOST_NODES, _MOST_ENTRIES // len(centres)):
            raise TableSizeError(f"its table would need more than {len(logs):,} nodes")
        middles = (logs[places] + logs[places + 1]) / 2
        left, right, true = found[places], found[places + 1], log_density(middles)
        depth = found.max(axis=0) - np.maximum(np.maximum(left, right), true)
        with np.errstate(invalid="ignore"):
            error = abs((left + right) / 2 - true)
        rough = ~(error <= 2e-4 + 1e-6 * np.maximum(depth, 0)) & (depth < _DEEPEST)
        split = rough.any(axis=1) & (middles - logs[places] > _NARROWEST)
        open_[places] = split
        places = places[split]
        logs = np.insert(logs, places + 1, middles[split])
        found, open_ = np.insert(found, places + 1, true[split], 0), np.insert(open_, places, True)
    found = np.ascontiguousarray((found - found.max(axis=0)).T)
    tops = np.maximum(found[:, 1:], found[:, :-1])
    peaks = np.maximum.reduceat(tops, np.arange(0, len(logs) - 1, _BLOCK), axis=1)
    return [
        Table(logs, column, np.exp(logs), peak, float(np.exp(centre)), signature)
        for column, peak, centre, signature in zip(found, peaks, centres, first.T, strict=True)
    ]


@kernel
def _window(
    logs: Array, densities: Array, values: Array, peaks: Array, shape: float, rate: float
) -> tuple[int, int]:
    """The nodes from the first block that can matter to the last."""
    mode, bounds, best = shape / rate if rate > 0 else np.inf, np.empty(len(peaks)), -np.inf
    top = shape * (np.log(mode) - 1) if 0 < mode < np.inf else np.inf
    for block in range(len(peaks)):
        first, last = block * _BLOCK, min((block + 1) * _BLOCK, len(logs) - 1)
        left, right = (
            shape * logs[first] - rate * values[first],
            shape * logs[last] - rate * values[last],
        )
        holds_mode = values[first] < mode < values[last]
        bounds[block] = peaks[block] + (top if holds_mode else max(left, right))
        best = max(best, densities[first] + left)
    kept = np.flatnonzero(bounds >= best - NEGLIGIBLE)
    return kept[0] * _BLOCK, (kept[-1] + 1) * _BLOCK + 1


@kernel
def _quantile(
    logs: Array,
    densities: Array,
    values: Array,
    peaks: Array,
    shape: float,
    rate: float,
    level: float,
) -> float:
    """Cut the intervals that matter until the log-density is nearly linear in each piece."""
    start, stop = _window(logs, densities, values, peaks, shape, rate)
    logs, densities, values = logs[start:stop], densities[start:stop], values[start:stop]
    heights = densities + shape * logs - rate * values
    floor = heights.max() - NEGLIGIBLE
    pieces = np.zeros(len(logs) - 1, np.int64)
    for i in range(len(pieces)):
        bend = (logs[i + 1] - logs[i]) ** 2 * rate * values[i + 1]
        inside = min(densities[i], densities[i + 1]) > -np.inf
        if inside and max(heights[i], heights[i + 1]) + bend / 8 > floor:
            pieces[i] = 1 + int(min(10 * np.sqrt(bend), 50_000))
    starts, widths, lows, highs = np.empty((4, pieces.sum()))
    count = 0
    for i in range(len(pieces)):
        if not pieces[i]:
            continue
        width, low = (logs[i + 1] - logs[i]) / pieces[i], heights[i]
        rise, growth = (densities[i + 1] - densities[i]) / pieces[i], np.expm1(width)
        value = values[i]
        for j in range(pieces[i]):
            high = low + rise + shape * width - rate * value * growth
            starts[count], widths[count] = logs[i] + j * width, width
            lows[count], highs[count] = low, high
            count, low, value = count + 1, high, value + value * growth
    return np.exp(invert(starts, widths, lows, highs, level))


@kernel
def invert(starts: Array, widths: Array, lows: Array, highs: Array, level: float) -> float:
    """A quantile of the density whose logarithm runs from ``lows`` to ``highs`` in each piece."""
    if not len(starts):
        return 0.0
    top, masses, total = max(lows.max(), highs.max()), np.zeros(len(starts)), 0.0
    for i in range(len(starts)):
        peak, drop = max(lows[i], highs[i]), max(abs(highs[i] - lows[i]), 1e-12)
        if peak > top - NEGLIGIBLE:
            masses[i] = widths[i] * np.exp(peak - top) * -np.expm1(-drop) / drop
            total += masses[i]
    remaining, place = level * total, 0
    for i in range(len(masses)):
        place = i if masses[i] else place
        if masses[i] and remaining <= masses[i]:
            break
        remaining -= masses[i]
    share, drop = min(remaining / masses[place], 1.0), max(abs(highs[place] - lows[place]), 1e-12)
    if highs[place] > lows[place]:
        share = 1 + np.log1p((1 - share) * np.expm1(-drop)) / drop
    else:
        share = -np.log1p(share * np.expm1(-drop)) / drop
    return starts[place] + widths[place] * min(max(share, 0.0), 1.0)
