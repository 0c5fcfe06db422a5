"""Matplotlib views of `summary`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_projected.checks import Array, as_array
from pymc_projected.compat import to_groups
from pymc_projected.reports.draws import Draws
from pymc_projected.reports.intervals import summarize

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
_BLUE, _ORANGE = "#0072B2", "#E69F00"
_SHARES = {"p_at_bound": "share at a bound", "p_zero": "share at 0"}


def plot_signal(
    idata: Any,
    var_name: str,
    *,
    prob: float = 0.95,
    truth: ArrayLike | None = None,
    data: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a vector's median and interval, above a strip with the share of draws at a bound.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A sampling result, for one data set.
    var_name : str
        A variable with one dimension. Its coordinate gives the horizontal axis.
    prob : float
        The probability of the equal-tailed interval.
    truth : array_like, optional
        One value for each component, drawn as a dashed line.
    data : array_like or tuple, optional
        One value for each component, or ``(positions, values)``, drawn as dots.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The strip, if there is one, is in its ``child_axes``.

    Examples
    --------
    >>> draws = xr.Dataset({"x": (("chain", "draw", "time"), np.ones((1, 10, 3)))})
    >>> plot_signal(xr.DataTree.from_dict({"posterior": draws}), "x").get_xlabel()
    'time'
    """
    plt = _pyplot()
    table = _table(idata, var_name, prob, ndim=1)
    (dim,) = table["median"].dims
    grid = table[dim].values
    if grid.dtype.kind not in "iufM":
        grid = np.array([str(label) for label in grid])
    truth = None if truth is None else _one_each(truth, "truth", len(grid))
    points = None if data is None else _points(data, grid)
    if ax is None:
        ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
    elif not isinstance(ax, plt.Axes):
        raise TypeError(f"`ax` must be one Matplotlib Axes, got {type(ax).__name__}.")
    if grid.dtype.kind in "iufM":
        order = np.argsort(grid)
        table, grid, truth = (
            table.isel({dim: order}),
            grid[order],
            None if truth is None else truth[order],
        )
    band = {"color": _BLUE, "alpha": 0.25, "linewidth": 0, "label": _interval(table)}
    ax.plot(grid, table["median"].values, color=_BLUE, label="median")
    ax.fill_between(grid, table["lower"].values, table["upper"].values, **band)
    if truth is not None:
        ax.plot(grid, truth, "--", color="black", linewidth=1, label="truth")
    if points is not None:
        ax.plot(*points, ".", color="0.4", markersize=4, zorder=1.5, label="data")
    ax.set(xlabel=str(dim), ylabel=var_name)
    if share := _share(table):
        _add_strip(ax, grid, table[share].values, _SHARES[share])
    ax.legend(fontsize="small", loc="best", bbox_to_anchor=(0, 0.2, 1, 0.8))  # above the strip
    return ax


def plot_image(idata: Any, var_name: str, *, prob: float = 0.95, axes: Any = None) -> NDArray[Any]:
    """Show an image's median, its interval's width and the share of draws at a bound.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A sampling result, for one data set.
    var_name : str
        A variable with two dimensions. Row 0 is drawn on top.
    prob : float
        The probability of the equal-tailed interval.
    axes : sequence of matplotlib.axes.Axes, optional
        One to three axes, which take the panels in that order. By default, a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        Those drawn in. There is no third panel for a variable with no bounds and no exact zeros.

    Examples
    --------
    >>> draws = xr.Dataset({"x": (("chain", "draw", "row", "column"), np.ones((1, 10, 3, 3)))})
    >>> [ax.get_title() for ax in plot_image(xr.DataTree.from_dict({"posterior": draws}), "x")]
    ['median of x', 'width of the 95% interval']
    """
    plt = _pyplot()
    table = _table(idata, var_name, prob, ndim=2)
    panels: list[tuple[str, str, dict[str, Any]]] = [
        ("median", f"median of {var_name}", {"cmap": "gray"}),
        ("width", f"width of the {_interval(table)}", {"cmap": "viridis", "vmin": 0}),
    ]
    if share := _share(table):
        panels.append((share, _SHARES[share], {"cmap": "cividis", "vmin": 0, "vmax": 1}))
    if axes is None:
        size = (4 * len(panels), 3.5)
        axes = plt.subplots(1, len(panels), figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    if not 1 <= len(axes) <= 3 or not all(isinstance(ax, plt.Axes) for ax in axes):
        raise ValueError(f"`axes` must be one to three Matplotlib Axes, got {list(axes)}.")
    rows, columns = table["median"].dims
    extent = (*_edges(table[columns].values), *_edges(table[rows].values)[::-1])
    # Coordinates may be in different units, so pixels are square whatever their spacing.
    height, width = table["median"].shape
    aspect = abs((extent[1] - extent[0]) / (extent[3] - extent[2])) * height / width
    for ax, (name, title, style) in zip(axes, panels, strict=False):
        image = ax.imshow(table[name].values, extent=extent, aspect=aspect, origin="upper", **style)
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.05, 1)))
        ax.set(title=title, xlabel=_axis_label(table[columns]), ylabel=_axis_label(table[rows]))
    return axes[: len(panels)]


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plots need Matplotlib. In the folder of pymc_projected, run: pip install ".[plot]"'
        ) from error
    return plt


def _table(idata: Any, var_name: str, prob: float, ndim: int) -> xr.Dataset:
    draws = Draws.find(to_groups(idata), var_name)
    draws.require_one_data_set()
    if len(draws.dims) != ndim:
        raise ValueError(
            f"{var_name!r} has shape {draws.shape} and dims {draws.dims}. plot_signal takes one "
            "dimension and plot_image two; select along others with idata.isel, and plot scalars "
            "with ArviZ."
        )
    table = summarize(draws, prob)
    if table["median"].isnull().all():
        raise ValueError(f"{var_name!r} has NaN draws. The run failed, or has not finished.")
    return table


def _interval(table: xr.Dataset) -> str:
    return f"{100 * table.attrs['prob']:g}% interval"


def _share(table: xr.Dataset) -> str | None:
    return next((name for name in _SHARES if name in table), None)


def _one_each(values: Any, name: str, length: int) -> Array:
    # Gaps in data are common, and Matplotlib skips NaN.
    array: Any = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    if array.shape != (length,):
        raise ValueError(f"`{name}` must have shape ({length},), got {array.shape}.")
    return array


def _points(data: Any, grid: NDArray[Any]) -> tuple[Any, Array]:
    if isinstance(data, tuple) and len(data) == 2 and np.ndim(data[0]) == 1:
        return data[0], _one_each(data[1], "data[1]", len(data[0]))
    if np.shape(data) != grid.shape:
        raise ValueError(
            f"`data` must have shape {grid.shape}, got {np.shape(data)}. "
            "For data on another grid, pass (positions, values)."
        )
    return grid, _one_each(data, "data", len(grid))


def _add_strip(ax: "Axes", grid: NDArray[Any], share: Array, label: str) -> None:
    """The strip is inside ``ax``, so that it fits any layout and follows its scale and limits."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom - 0.2 * (top - bottom), top)
    strip = ax.inset_axes((0, 0, 1, 0.14), sharex=ax, zorder=1)
    style: dict[str, Any] = {"color": _ORANGE, "linewidth": 0}
    strip.fill_between(grid, share, step="mid", **style)
    strip.set(ylim=(0, 1), yticks=[0, 1])
    strip.xaxis.set_visible(False)
    strip.yaxis.tick_right()
    strip.spines["top"].set_color("0.8")
    # Ticks beside the strip would suggest values that the signal cannot take.
    ax.yaxis.set_major_locator(_locator_above(ax, bottom))
    ax.fill([], [], label=label, **style)


def _locator_above(ax: "Axes", bottom: float) -> Any:
    from matplotlib.ticker import AutoLocator

    class Above(AutoLocator):
        def __call__(self) -> Any:
            low, high = ax.get_ylim()
            ticks = np.asarray(super().__call__())
            return ticks[ticks >= min(bottom, low + 0.14 * (high - low))]

    return Above()


def _is_even(coordinate: NDArray[Any]) -> bool:
    if coordinate.dtype.kind not in "iuf" or len(coordinate) < 2:
        return False
    steps = np.diff(coordinate.astype(float))
    return bool(steps[0] and np.allclose(steps, steps[0], rtol=1e-3, atol=0))


def _edges(coordinate: NDArray[Any]) -> tuple[float, float]:
    if not _is_even(coordinate):
        return -0.5, len(coordinate) - 0.5
    first, second, last = as_array(coordinate, "coords")[[0, 1, -1]]
    return first - (second - first) / 2, last + (second - first) / 2


def _axis_label(coordinate: xr.DataArray) -> str:
    return str(coordinate.name) + ("" if _is_even(coordinate.values) else " (index)")
