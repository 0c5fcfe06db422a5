"""The plot of an image, a stack of maps or a volume."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_projected.checks import Array
from pymc_projected.diagnostics.drawing import (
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
    from matplotlib.cm import ScalarMappable

# More rows of panels than this do not fit a page.
_MAX_MAPS = 6
# A longer or taller image is stretched to this ratio of its sides, to stay legible.
_MAX_ASPECT = 4
# More names than this along an axis would overlap.
_MAX_TICK_LABELS = 30
# Coords whose steps differ by less than this, as rounded ones do, are drawn as evenly spaced.
_EVEN_RTOL = 1e-3


def plot_image(
    idata: Any,
    var_name: str,
    *,
    prob: float = 0.95,
    axes: Any = None,
    at: Mapping[str, Any] | None = None,
) -> NDArray[Any]:
    """Show an image's median, its interval's width and the share of draws at a bound.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A sampling result, for one data set.
    var_name : str
        A variable with two dimensions. Row 0 is on top, unless uneven or logarithmic coords place
        the pixels. Along a third dimension, the shortest, up to 6 maps get a row of panels each,
        and of more the middle slice is shown.
    prob : float
        The probability of the equal-tailed interval.
    axes : sequence of matplotlib.axes.Axes, optional
        One to three axes for each map, which take the panels in that order. By default, a new
        figure.
    at : dict, optional
        For any further dims, the label to take, as in ``{"material": "soil"}``.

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
    plt = pyplot()
    draws = select_draws(idata, var_name, at)
    if len(draws.dims) == 3:
        stacked = str(draws.dims[int(np.argmin(draws.shape))])
        if min(draws.shape) > _MAX_MAPS:
            middle = draws.array[stacked].values[min(draws.shape) // 2]
            at = {**(at or {}), stacked: middle}
            draws = select_draws(idata, var_name, at)
    table = summary_table(draws, prob, 2, 3)
    maps = [table]
    if len(draws.dims) == 3:
        maps = [table.isel({stacked: place}) for place in range(min(draws.shape))]
    panels: list[tuple[str, str, dict[str, Any]]] = [
        ("median", f"median of {var_name}", {"cmap": "gray", "vmin": table["median"].min().item()}),
        ("width", f"width of the {interval_label(table)}", {"cmap": "viridis", "vmin": 0}),
    ]
    if share := point_mass_name(table):
        panels.append((share, SHARES[share], {"cmap": "cividis", "vmin": 0, "vmax": 1}))
    if axes is None:
        size = 4 * len(panels), 3.5 * len(maps)
        axes = plt.subplots(len(maps), len(panels), figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    fits = len(axes) in (len(maps), 2 * len(maps), 3 * len(maps))
    if not fits or not all(isinstance(ax, plt.Axes) for ax in axes):
        each = f" for each of the {len(maps)} maps" * (len(maps) > 1)
        raise ValueError(f"`axes` must be one to three Matplotlib Axes{each}, got {list(axes)}.")
    axes = axes.reshape(len(maps), -1)[:, : len(panels)]
    for row, part in zip(axes, maps, strict=True):
        dims = [*(at or {}), *(dim for dim in draws.dims if dim not in part.dims)]
        where = "".join(f"\n{name}" for name in slice_labels(part, dims))
        for ax, (name, title, style) in zip(row, panels, strict=False):
            image = _show(ax, part[name], {"vmax": table[name].max().item()} | style)
            ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.05, 1)))
            ax.set_title(title + where)
    return axes if len(draws.dims) == 3 else axes[0]


def _show(ax: "Axes", values: xr.DataArray, style: dict[str, Any]) -> "ScalarMappable":
    """Draw one image. Its pixels are square, because its coords may be in different units."""
    rows, columns = (values[dim].values for dim in values.dims)
    down, down_scale = _edges(rows)
    across, across_scale = _edges(columns)
    height = np.clip(len(rows) / len(columns), 1 / _MAX_ASPECT, _MAX_ASPECT)
    if "log" in (down_scale, across_scale) or "uneven" in (down_scale, across_scale):
        image: ScalarMappable = ax.pcolormesh(across, down, values.values, **style)
        ax.set_box_aspect(height)
    else:
        extent = across[0], across[-1], down[-1], down[0]
        aspect = abs((extent[1] - extent[0]) / (extent[3] - extent[2])) * height
        image = ax.imshow(values.values, extent=extent, aspect=aspect, origin="upper", **style)
    sides = zip("yx", values.dims, (rows, columns), (down_scale, across_scale), strict=True)
    for side, dim, labels, scale in sides:
        named = scale == "index" and labels.dtype.kind in "UOS" and len(labels) <= _MAX_TICK_LABELS
        ax.set(**{f"{side}label": str(dim) + " (index)" * (scale == "index" and not named)})
        if scale == "log":
            ax.set(**{f"{side}scale": "log"})
        if named:
            getattr(ax, f"set_{side}ticks")(range(len(labels)), list(map(str, labels)))
    return image


def _edges(coordinate: NDArray[Any]) -> tuple[Array, str]:
    """Return the pixels' edges, and whether they are "even", "uneven", "log" or only an "index"."""
    numbers = coordinate.dtype.kind in "iuf" and len(coordinate) > 1
    steps = np.diff(coordinate.astype(float)) if numbers else np.zeros(1)
    if not ((steps > 0).all() or (steps < 0).all()):
        return np.arange(len(coordinate) + 1) - 0.5, "index"
    log = is_geometric(coordinate)
    places = np.log(coordinate) if log else coordinate.astype(float)
    places = np.pad(places, 1, "reflect", reflect_type="odd")
    edges = (places[1:] + places[:-1]) / 2
    even = np.allclose(steps, steps[0], rtol=_EVEN_RTOL, atol=0)
    return (np.exp(edges), "log") if log else (edges, "even" if even else "uneven")
