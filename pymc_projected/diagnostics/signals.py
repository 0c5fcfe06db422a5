"""The plot of a vector."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_projected.checks import Array
from pymc_projected.constraints.labels import Layout, axes_of
from pymc_projected.diagnostics.drawing import (
    BLUE,
    ORANGE,
    SHARES,
    interval_label,
    is_geometric,
    point_mass_name,
    pyplot,
    select_draws,
    slice_labels,
    summary_table,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.ticker import Locator

# The strip takes this fraction of the axes' height.
_STRIP_HEIGHT = 0.14


def plot_signal(
    idata: Any,
    var_name: str,
    *,
    prob: float = 0.95,
    truth: ArrayLike | None = None,
    data: Any = None,
    ax: "Axes | None" = None,
    at: Mapping[str, Any] | None = None,
) -> "Axes":
    """Plot a vector's median and interval, above a strip with the share of draws at a bound.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A sampling result, for one data set.
    var_name : str
        A variable with one dimension. Its coordinate gives the horizontal axis, which is
        logarithmic if the positions are. Categories get one point and one bar each.
    prob : float
        The probability of the equal-tailed interval.
    truth : array_like, optional
        One value for each component, drawn as a dashed line.
    data : array_like or tuple, optional
        One value for each component, or ``(positions, values)``, drawn as dots.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    at : dict, optional
        For any further dims, the label to take, as in ``{"material": "soil"}``.

    Returns
    -------
    matplotlib.axes.Axes
        The strip, if there is one, is in its ``child_axes``.

    Examples
    --------
    >>> import xarray as xr
    >>> draws = xr.Dataset({"x": (("chain", "draw", "time"), np.ones((1, 10, 3)))})
    >>> plot_signal(xr.DataTree.from_dict({"posterior": draws}), "x").get_xlabel()
    'time'
    """
    plt = pyplot()
    table = summary_table(select_draws(idata, var_name, at), prob, 1)
    (dim,) = table["median"].dims
    grid = table[dim].values
    if grid.dtype.kind not in "iufM":
        grid = np.array([str(label) for label in grid])
    categories = grid.dtype.kind == "U"
    layout = Layout(axes_of(table["median"]))
    truth = layout.array(truth, "truth")
    data = layout.array(data, "data")
    truth = None if truth is None else _as_vector(truth, "truth", len(grid))
    points = None if data is None else _points(data, grid)
    if ax is None:
        width = np.clip(0.2 * len(grid), 7, 16) if categories else 7
        ax = plt.subplots(figsize=(width, 4), layout="constrained")[1]
    elif not isinstance(ax, plt.Axes):
        raise TypeError(f"`ax` must be one Matplotlib Axes, got {type(ax).__name__}.")
    if not categories:
        order = np.argsort(grid)
        table = table.isel({dim: order})
        grid = grid[order]
        truth = None if truth is None else truth[order]
    median, lower, upper = (table[name].values for name in ("median", "lower", "upper"))
    if categories:
        ax.plot(grid, median, "o", color=BLUE, markersize=4, label="median")
        ax.vlines(
            grid, lower, upper, color=BLUE, alpha=0.5, linewidth=2, label=interval_label(table)
        )
        ax.tick_params("x", labelrotation=90 * (sum(map(len, grid)) > 50))
    else:
        ax.plot(grid, median, color=BLUE, label="median")
        band = {"color": BLUE, "alpha": 0.25, "linewidth": 0, "label": interval_label(table)}
        ax.fill_between(grid, lower, upper, **band)
    if is_geometric(grid):
        ax.set_xscale("log")
        if grid[-1] <= 100 * grid[0]:
            ax.xaxis.set_major_locator(plt.LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter(plt.NullFormatter())
    if truth is not None:
        ax.plot(grid, truth, "_" if categories else "--", color="black", linewidth=1, label="truth")
    if points is not None:
        ax.plot(*points, ".", color="0.4", markersize=4, zorder=1.5, label="data")
    ax.set(xlabel=str(dim), ylabel=var_name)
    if at:
        ax.set_title(", ".join(slice_labels(table, at)))
    if grid.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.margins(y=0.03)
    ax.set_ylim(top=ax.get_ylim()[1] + 0.15 * np.ptp(ax.get_ylim()))  # room for the legend
    if share := point_mass_name(table):
        _add_strip(ax, grid, table[share].values, SHARES[share])
    ax.legend(fontsize="x-small", loc="upper center", ncols=3, frameon=False, borderaxespad=0.1)
    return ax


def _as_vector(values: ArrayLike, name: str, length: int) -> Array:
    # Gaps in data are common, and Matplotlib skips NaN.
    array: Array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    if array.shape != (length,):
        raise ValueError(f"`{name}` must have shape ({length},), got {array.shape}.")
    return array


def _points(data: Any, grid: NDArray[Any]) -> tuple[Any, Array]:
    if isinstance(data, tuple) and len(data) == 2 and np.ndim(data[0]) == 1:
        return data[0], _as_vector(data[1], "data[1]", len(data[0]))
    if np.shape(data) != grid.shape:
        raise ValueError(
            f"`data` must have shape {grid.shape}, got {np.shape(data)}. "
            "For data on another grid, pass (positions, values)."
        )
    return grid, _as_vector(data, "data", len(grid))


def _add_strip(ax: "Axes", grid: NDArray[Any], share: Array, label: str) -> None:
    """Draw the shares in an inset of ``ax``, which fits any layout and follows its limits."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom - 0.2 * (top - bottom), top)
    strip = ax.inset_axes((0, 0, 1, _STRIP_HEIGHT), sharex=ax, zorder=1)
    style: dict[str, Any] = {"color": ORANGE, "linewidth": 0}
    if grid.dtype.kind == "U":
        strip.bar(grid, share, **style)
    else:
        strip.fill_between(grid, share, step="mid", **style)
    strip.set(ylim=(0, 1), yticks=[0, 1])
    strip.xaxis.set_visible(False)
    strip.yaxis.tick_right()
    strip.spines["top"].set_color("0.8")
    # Ticks beside the strip would suggest values that the signal cannot take.
    ax.yaxis.set_major_locator(_locator_above(ax, bottom))
    ax.fill([], [], label=label, **style)


def _locator_above(ax: "Axes", bottom: float) -> "Locator":
    """Return a locator that leaves out the ticks beside the strip."""
    from matplotlib.ticker import AutoLocator

    class Above(AutoLocator):
        def __call__(self) -> Any:
            low, high = ax.get_ylim()
            ticks = np.asarray(super().__call__())
            return ticks[ticks >= min(bottom, low + _STRIP_HEIGHT * (high - low))]

    return Above()
