"""Medians, equal-tailed intervals and point masses."""

from math import prod
from typing import Any

import numpy as np
import xarray as xr

from pymc_projected.checks import Array, as_array
from pymc_projected.diagnostics.draws import Draws
from pymc_projected.frontend.compat import to_groups


def summary(idata: Any, var_name: str, prob: float = 0.95) -> xr.Dataset:
    """The median, an equal-tailed interval and the point masses of each component.

    A projected posterior has point masses, which means and highest-density intervals misdescribe.
    The draws are read in blocks, so they may be on disk and larger than memory.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A sampling result.
    var_name : str
        A variable of the posterior group.
    prob : float
        The interval runs between the quantiles ``(1 - prob) / 2`` and ``(1 + prob) / 2``.

    Returns
    -------
    xarray.Dataset
        ``median``, ``lower``, ``upper`` and ``width``, over every dimension but chain and draw. If
        the variable has a finite bound, ``p_at_bound`` is the share of draws on a bound. If some
        draws are exactly 0 where that is no bound, as with `L1`, ``p_zero`` is the share that are
        0. All are NaN for a component with a NaN draw.

    Examples
    --------
    >>> from pymc_projected import Nonnegative, project_posterior
    >>> draws = xr.Dataset({"x": (("chain", "draw"), [[-2.0, -1.0, 1.0, 2.0, 3.0]])})
    >>> idata = project_posterior(xr.DataTree.from_dict({"posterior": draws}), "x", Nonnegative())
    >>> summary(idata, "x", prob=0.5).to_pandas().to_dict()
    {'median': 1.0, 'lower': 0.0, 'upper': 2.0, 'width': 2.0, 'p_at_bound': 0.4}
    """
    return summarize(Draws.find(to_groups(idata), var_name), prob)


def summarize(draws: Draws, prob: float) -> xr.Dataset:
    """Return the `summary` of a variable that has been looked up."""
    prob = float(as_array(prob, "prob", ndim=0))
    if not 0 < prob < 1:
        raise ValueError(f"`prob` must be between 0 and 1, such as 0.95, got {prob:g}.")
    levels = np.array([0.5, (1 - prob) / 2, (1 + prob) / 2])
    table = np.empty((5, prod(draws.shape)))
    for index, piece in draws.pieces():
        rows = piece.reshape(len(index), -1)
        # NumPy's vectorised sort beats the six partitions of np.quantile.
        rows.sort()
        at_bound = (rows == draws.lower[index, None]) | (rows == draws.upper[index, None])
        table[:3, index] = _quantiles(rows, levels).T
        table[3, index] = np.count_nonzero(at_bound, axis=1) / rows.shape[1]
        table[4, index] = np.count_nonzero(rows == 0, axis=1) / rows.shape[1]
        table[:, index[np.isnan(rows[:, -1])]] = np.nan
    median, lower, upper, p_at_bound, p_zero = table
    columns = {"median": median, "lower": lower, "upper": upper, "width": upper - lower}
    if np.isfinite(draws.lower).any() or np.isfinite(draws.upper).any():
        columns["p_at_bound"] = p_at_bound
    if ((p_zero > 0) & (draws.lower != 0) & (draws.upper != 0)).any():
        columns["p_zero"] = p_zero
    return xr.Dataset(
        {name: draws.label(values) for name, values in columns.items()}, attrs={"prob": prob}
    )


def _quantiles(ordered: Array, levels: Array) -> Array:
    """Interpolate the quantiles of rows that are sorted."""
    position = levels * (ordered.shape[1] - 1)
    below, above = (ordered[:, side(position).astype(int)] for side in (np.floor, np.ceil))
    return below + (above - below) * (position % 1)
