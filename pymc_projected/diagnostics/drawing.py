"""The parts that `plot_signal` and `plot_image` share."""

from collections.abc import Hashable, Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_projected.diagnostics.draws import Draws
from pymc_projected.diagnostics.intervals import summarize
from pymc_projected.frontend.compat import to_groups

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
SHARES = {"p_at_bound": "share at a bound", "p_zero": "share at 0"}


def pyplot() -> ModuleType:
    """Import Matplotlib, which is optional."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plots need Matplotlib. In the folder of pymc_projected, run: pip install ".[plot]"'
        ) from error
    return plt


def select_draws(idata: Any, var_name: str, at: Mapping[str, Any] | None) -> Draws:
    """Return a variable's draws, at the labels of some of its dims."""
    groups = to_groups(idata)
    draws = Draws.find(groups, var_name)
    for dim, label in (at or {}).items():
        if dim not in draws.dims:
            raise ValueError(f"`at` names {dim!r}, but {var_name!r} has the dims {draws.dims}.")
        labels = draws.array[dim]
        try:
            if labels.dtype.kind == "f" and len(labels) > 1:
                ends = np.pad(np.sort(labels.values), 1, "reflect", reflect_type="odd")[[0, -1]]
                if not np.all((ends[0] < label) & (label < ends[1])):
                    raise KeyError(label)
            place = labels.copy(data=np.arange(len(labels))).sel(
                {dim: label}, method="nearest" if labels.dtype.kind == "f" else None
            )
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"`at` gives {label!r} for {dim!r}, whose labels are {labels.values}."
            ) from None
        groups = {n: g.isel({dim: place.values}, missing_dims="ignore") for n, g in groups.items()}
        draws = Draws.find(groups, var_name)
    draws.require_one_data_set()
    return draws


def summary_table(draws: Draws, prob: float, *ndims: int) -> xr.Dataset:
    """Return the summary of a variable that has one of these numbers of dims."""
    if len(draws.dims) not in ndims:
        raise ValueError(
            f"{draws.array.name!r} has shape {draws.shape} and dims {draws.dims}. plot_signal "
            "takes one dimension and plot_image two or three; choose along others with `at`, and "
            "plot scalars with ArviZ."
        )
    table = summarize(draws, prob)
    if table["median"].isnull().all():
        raise ValueError(
            f"{draws.array.name!r} has NaN draws. The run failed, or has not finished."
        )
    return table


def interval_label(table: xr.Dataset) -> str:
    """Return the legend's name for a summary's interval."""
    return f"{100 * table.attrs['prob']:g}% interval"


def point_mass_name(table: xr.Dataset) -> str | None:
    """Return the name of a summary's point mass, if it has one."""
    return next((name for name in SHARES if name in table), None)


def slice_labels(part: xr.Dataset, dims: Iterable[Hashable]) -> list[str]:
    """Return "dim = label" for each of these dims, along which one entry has been selected."""
    labels = {dim: part[dim].values[()] for dim in dims if dim in part.coords}
    return [f"{d} = {v:.4g}" if isinstance(v, float) else f"{d} = {v}" for d, v in labels.items()]


def is_geometric(coordinate: NDArray[Any]) -> bool:
    """Return whether positions are about evenly spaced in log scale, over a decade or more."""
    if coordinate.dtype.kind not in "iuf" or len(coordinate) < 3 or not (coordinate > 0).all():
        return False
    steps = np.diff(np.sort(np.log10(coordinate)))
    return bool(steps.sum() >= 1 and steps.max() < 2 * steps.min())
