"""What a calibration study found."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.optimize import isotonic_regression

from pymc_projected.checks import Array, Indices
from pymc_projected.diagnostics.calibration.scores import PROB, Pooled
from pymc_projected.diagnostics.drawing import BLUE, ORANGE, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The plot groups the shares into this many bins, so that each has enough components.
_BINS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of `calibrate`. It prints as a table.

    Attributes
    ----------
    var_name : str
        The variable that was studied.
    simulations, draws : int
        As they were asked for.
    failures : dict
        The reason that each failed simulation is left out, by its index.
    unconverged : list of int
        The simulations with an unconverged solve or a divergence. They are included.
    notes : list of str
        Where the true values came from, and any trouble.
    """

    var_name: str
    simulations: int
    draws: int
    failures: dict[int, str]
    unconverged: list[int]
    notes: list[str]
    _rows: dict[str, Pooled]
    _bound_counts: Indices

    @property
    def coverage(self) -> dict[str, float]:
        """By name, how often the equal-tailed 95% interval of a component held its truth."""
        return {name: row.coverage for name, row in self._rows.items()}

    @property
    def coverage_se(self) -> dict[str, float]:
        """The standard errors of `coverage`, over simulations."""
        return {name: row.coverage_se for name, row in self._rows.items()}

    @property
    def bias(self) -> dict[str, float]:
        """By name, the posterior median less the truth, averaged over components."""
        return {name: row.bias for name, row in self._rows.items()}

    @property
    def bias_se(self) -> dict[str, float]:
        """The standard errors of `bias`, over simulations."""
        return {name: row.bias_se for name, row in self._rows.items()}

    def __repr__(self) -> str:
        width = max(map(len, self._rows))
        lines = [
            f"{PROB:.0%} intervals in {self.simulations} simulations of {self.draws} draws "
            f"({len(self.failures)} failed, {len(self.unconverged)} unconverged)",
            "",
            f"{'':{width}}  coverage    s.e.        bias      s.e.  mean truth",
        ]
        lines += [
            f"{name:{width}}  {row.coverage:8.1%}  {row.coverage_se:6.1%}  {row.bias:+10.3g}  "
            f"{row.bias_se:8.2g}  {row.mean_truth:10.4g}"
            for name, row in self._rows.items()
        ]
        return "\n".join([*lines, "", *(textwrap.fill(note, 100) for note in self.notes)])

    def probability_at_bound(self, shares: Any) -> Any:
        """Turn shares of draws at a bound into the probability that the truth is on one.

        The map is the increasing function that best fits the simulations, pooled over components.

        Parameters
        ----------
        shares : array_like or xarray.DataArray
            Such as ``summary(idata, "x")["p_at_bound"]``.

        Returns
        -------
        numpy.ndarray or xarray.DataArray
            With the shape and the labels of ``shares``. NaN stays NaN.

        Examples
        --------
        >>> import pymc as pm
        >>> from pymc_projected import Nonnegative, ProjectedGaussian, calibrate
        >>> with pm.Model():
        ...     x = ProjectedGaussian("x", constraint=Nonnegative(), shape=20)
        ...     _ = pm.Normal("b", mu=x, sigma=0.01, observed=np.zeros(20))
        ...     report = calibrate("x", simulations=20, random_seed=0, progressbar=False)
        >>> report.probability_at_bound([0.0, 0.5]).round()
        array([0., 1.])
        """
        if not self._bound_counts.any():
            raise ValueError(
                f"{self.var_name!r} has no bounds that a component can be on or off, so there is "
                "no probability to give. For another event, name a quantity in `calibrate`."
            )
        advice = f"Give summary(idata, {self.var_name!r})['p_at_bound']."
        try:
            values = np.asarray(shares, float)
        except (TypeError, ValueError):
            raise TypeError(
                f"`shares` must be an array of numbers, got {type(shares).__name__}. {advice}"
            ) from None
        outside = values[(values < 0) | (values > 1)]
        if outside.size:
            raise ValueError(f"`shares` must be between 0 and 1, got {outside[0]:g}. {advice}")
        mapped = np.where(np.isnan(values), np.nan, np.interp(values, *self._isotonic_fit()))[()]
        if isinstance(shares, xr.DataArray):
            return shares.copy(data=mapped).rename("probability_at_bound")
        return mapped

    def _isotonic_fit(self) -> tuple[Array, Array]:
        """Return the shares that occurred, and the fitted probability at each."""
        totals = self._bound_counts.sum(axis=0)
        seen = np.flatnonzero(totals)
        fit = isotonic_regression(self._bound_counts[1, seen] / totals[seen], weights=totals[seen])
        return seen / self.draws, fit.x

    def plot(self) -> "Figure":
        """Plot each coverage with two standard errors, and the map of `probability_at_bound`.

        Returns
        -------
        matplotlib.figure.Figure
            It has no map if the variable has no bounds.

        Examples
        --------
        >>> import pymc as pm
        >>> from pymc_projected import Nonnegative, ProjectedGaussian, calibrate
        >>> with pm.Model():
        ...     x = ProjectedGaussian("x", constraint=Nonnegative(), shape=2)
        ...     _ = pm.Normal("b", mu=x, sigma=0.1, observed=[0.0, 1.0])
        ...     report = calibrate("x", simulations=5, random_seed=0, progressbar=False)
        >>> len(report.plot().axes)
        2
        """
        panels = 1 + bool(self._bound_counts.any())
        size = 5 * panels, max(3.8, 0.3 * len(self._rows))
        figure, axes = pyplot().subplots(
            1, panels, figsize=size, layout="constrained", squeeze=False
        )
        self._plot_coverage(axes[0, 0])
        if panels > 1:
            self._plot_map(axes[0, 1])
        return figure

    def _plot_coverage(self, ax: "Axes") -> None:
        coverage, error = (100 * np.array([*d.values()]) for d in (self.coverage, self.coverage_se))
        places = np.arange(len(coverage))
        ax.axvline(100 * PROB, color="0.5", linestyle="--", linewidth=1)
        ax.errorbar(coverage, places, xerr=2 * error, fmt="o", color=BLUE, capsize=3)
        ax.set_yticks(places, list(self._rows))
        ax.set(xlim=(-3, 103), ylim=(len(places) - 0.5, -0.5), xlabel="coverage (%), ± 2 s.e.")
        failed = f", {len(self.failures)} failed" if self.failures else ""
        ax.set_title(f"{PROB:.0%} intervals in {self.simulations} simulations{failed}")

    def _plot_map(self, ax: "Axes") -> None:
        shares = np.arange(self.draws + 1) / self.draws
        totals = self._bound_counts.sum(axis=0)
        bins = np.ceil(shares * _BINS).astype(int)  # A share of 0 has its own bin.
        count, on, position = (
            np.bincount(bins, weights)
            for weights in (totals, self._bound_counts[1], shares * totals)
        )
        seen = count > 0
        ax.plot([0, 1], [0, 1], "--", color="0.5", linewidth=1, label="the share itself")
        ax.plot(shares, self.probability_at_bound(shares), color=BLUE, label="fitted map")
        points = position[seen] / count[seen], on[seen] / count[seen]
        ax.plot(*points, "o", color=ORANGE, label="simulations, binned")
        ax.set(xlabel="share of draws at a bound", ylabel="probability that the truth is on one")
        ax.set_title(f"Is a component of {self.var_name} on a bound?")
        ax.legend(loc="lower right", frameon=False)
