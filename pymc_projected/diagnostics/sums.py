"""Whether a total, or a learnt noise level, is biased by the excess of many empty components."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_projected.diagnostics.draws import Draws

# An interval covers two times in three when its centre is this many sd off.
_LARGE = 1.5
_NOISY = 1.5
_OFTEN = 0.05


class Total(NamedTuple):
    """A variable's mean total, its posterior sd, and how far its bounds have moved it.

    ``inward`` adds the shifts away from lower and from upper bounds, which cancel in ``excess``.
    """

    mean: float
    sd: float
    excess: float
    inward: float = 0.0

    @property
    def is_biased(self) -> bool:
        """Whether the excess is large beside the spread."""
        return abs(self.excess) > _LARGE * self.sd > 0


def total_of(draws: Draws, shifts: xr.DataArray, inward: xr.DataArray | None) -> Total:
    """``shifts`` also counts data that lie beyond a bound, so the mass near bounds caps it."""
    totals, held = np.zeros(draws.counts), np.zeros(2)
    for index, piece in draws.pieces():
        totals += piece.sum(axis=0)
        for side, bound in enumerate((draws.lower[index], draws.upper[index])):
            empty = (piece == bound[:, None, None]).mean(axis=(1, 2)) >= _OFTEN
            held[side] += (piece[empty].mean(axis=(1, 2)) - bound[empty]).sum()
    excess = np.clip(float(shifts.values.mean()), held[1], held[0])
    both = 0 if inward is None else np.clip(float(inward.values.mean()), 0, held[0] - held[1])
    return Total(float(totals.mean()), float(totals.std()), float(excess), float(both))


def advise(
    totals: Mapping[str, Total], noise_ratio: float | None, surpluses: Mapping[str, float]
) -> Iterator[str]:
    """One entry for each biased total, and one for the noise."""
    for name, surplus in surpluses.items():
        if surplus > _LARGE:
            yield (
                f"The draws hold more counts than were observed in {name!r}, by {surplus:.2g} sd "
                "of their total: each faint component has a small excess, and these add up. Sums "
                "and means are biased. Use balanced=True if you have not, and check the background."
            )
    for name, total in totals.items():
        if total.is_biased:
            yield (
                f"The total of {name} is {total.mean:.4g} ± {total.sd:.2g}, but "
                f"too {'high' if total.excess > 0 else 'low'} by about {abs(total.excess):.2g} or "
                "more: each component near a bound has a small excess, and these add up. Sums and "
                f"means over {name} are biased. Declare it with balanced=True."
            )
        elif total.inward > 2 * _LARGE * total.sd > 0:
            yield (
                f"The components of {name} near a bound lie too far inside it, by about "
                f"{total.inward:.2g} in all. The two sides cancel in the total, but sums and means "
                "over a region are biased. Declare it with balanced=True."
            )
    if noise_ratio is not None and noise_ratio > _NOISY:
        yield (
            f"The learnt noise sd is {noise_ratio:.2g} times what the best fit leaves, because the "
            "excess of the components near a bound spoils each draw's fit. Use balanced=True."
        )
