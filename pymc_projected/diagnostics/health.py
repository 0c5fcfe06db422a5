"""Whether a run can be trusted, and what to do if not."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from pymc_projected.checks import Array, Mask
from pymc_projected.diagnostics import mixing, sums
from pymc_projected.diagnostics.draws import Draws, finished, recorded_bound
from pymc_projected.frontend.compat import merge_statistics, to_groups
from pymc_projected.frontend.results import GIVENS

_ENOUGH = 100
_FEWEST_DRAWS = 8
_SUSPECTS = 16
_SLOW_TIME = 15


@dataclass(frozen=True)
class Mixing:
    """The largest R-hat and the smallest ESS of a variable; NaN if no component varies."""

    size: int
    varying: int = 0
    rhat: float = np.nan
    ess: float = np.nan
    rhat_limit: float = np.nan
    worst: tuple[int, ...] = ()
    """The index of the component with that R-hat."""
    disagrees: bool = False
    slow: bool = False
    finite: bool = True


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. It prints as a report."""

    chains: int
    draws: int
    variables: Mapping[str, Mixing]
    unconverged: int | None
    solver_error: float | None
    divergences: int = 0
    stuck: tuple[str, ...] = ()
    totals: Mapping[str, sums.Total] = field(default_factory=dict)
    noise_ratio: float | None = None
    givens: tuple[str, ...] = ()
    surpluses: Mapping[str, float] = field(default_factory=dict)

    @property
    def rhat(self) -> dict[str, float]:
        """The largest R-hat of each variable."""
        return {name: found.rhat for name, found in self.variables.items()}

    @property
    def ess(self) -> dict[str, float]:
        """The smallest bulk ESS of each variable."""
        return {name: found.ess for name, found in self.variables.items()}

    @property
    def advice(self) -> tuple[str, ...]:
        """One entry for each problem."""
        return tuple(_advise(self))

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.advice

    def __repr__(self) -> str:
        width = max(map(len, self.variables), default=0)
        lines = [
            f"{self.chains} chain{'s' * (self.chains > 1)} of {self.draws:,} draws",
            f"{'':{width}}  {'R-hat':>6} {'limit':>6} {'ESS':>7}",
            *(f"{name:{width}}  {_row(found)}" for name, found in self.variables.items()),
        ]
        if self.ok and any(ess < _ENOUGH for ess in self.ess.values()):
            lines.append("In so short a run, chance explains a low ESS in the worst component.")
        if self.unconverged is not None:
            lines.append(f"Unconverged solves: {self.unconverged:,}")
            if self.solver_error is not None:
                lines[-1] += f" (largest error {self.solver_error:.2g})"
        lines += [textwrap.fill(text, 88) for text in self.advice or ["No problems found."]]
        return "\n".join(lines)


def diagnose(idata: Any, var_name: str | None = None) -> Diagnosis:
    """Check a run: R-hat and ESS, the face dimension, the solver's convergence, and sums.

    R-hat is rank-normalised and split, so one chain is enough; ESS is the bulk ESS. For an array,
    they are the worst among the components that a quick pass over all of them finds most suspect.
    Components that are nearly always at a bound or at 0 are normal, and are left out. The limit
    on R-hat is 1.01, or what chance gives the worst of so many components if that is more.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A sampling result, for one data set.
    var_name : str, optional
        The one array to check. By default, all are. Scalar variables, such as the precisions, and
        ``face_dim`` are always checked.

    Returns
    -------
    An object that prints as a report. ``ok`` says whether all is well, and ``advice`` what to do
    if not. ``rhat`` and ``ess`` map names to numbers, and ``variables`` to the details.
    ``unconverged`` counts solves and ``solver_error`` is their largest error, if recorded.
    ``totals`` has the ``mean``, ``sd`` and ``excess`` of the total of each plain variable with
    bounds, and ``noise_ratio`` the learnt noise sd over what the best fit leaves.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> draws = xr.Dataset({"lam": (("chain", "draw"), noise + [[0], [3]])})
    >>> report = diagnose(xr.DataTree.from_dict({"posterior": draws}))
    >>> report.ok, round(report.rhat["lam"], 1)
    (False, 1.7)
    """
    groups = to_groups(idata)
    names: list[Any] = list(groups.get("posterior", ()))
    chosen = Draws.find(groups, names[0] if names and var_name is None else var_name or "")
    chosen.require_one_data_set()
    chains, length = chosen.counts
    if length < _FEWEST_DRAWS:
        raise ValueError(f"A diagnosis needs {_FEWEST_DRAWS} draws in each chain, got {length}.")
    givens = tuple(json.loads(groups.get("sample_stats", xr.Dataset()).attrs.get(GIVENS, "[]")))
    groups["sample_stats"] = merge_statistics(groups.get("sample_stats", xr.Dataset()))
    found = {name: Draws.find(groups, name) for name in names}
    stats = groups["sample_stats"].isel(finished(groups), missing_dims="ignore")
    if "face_dim" in stats:
        found["face_dim"] = Draws.find(groups, "face_dim", "sample_stats")
    variables = {
        name: _examine(draws)
        for name, draws in sorted(found.items(), key=lambda item: bool(item[1].dims))
        if not draws.dims or var_name in (None, name)
    }
    unconverged = int((stats["converged"] == 0).sum()) if "converged" in stats else None
    error = float(stats["solver_error"].values.max()) if "solver_error" in stats else None
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else 0
    # Only a projected variable, which has recorded bounds, may rest on one value.
    projected = {name for name in names if recorded_bound(groups, name, "lower") is not None}
    stuck = tuple(
        name
        for name, mixed in variables.items()
        if projected
        and name not in {*projected, "face_dim"}
        and mixed.finite
        and not found[name].dims
        and not mixed.varying
        and found[name].array.values.all()
    )
    totals = {
        name: sums.total_of(found[name], stats[f"{name}_excess"], stats.get(f"{name}_inward"))
        for name, mixed in variables.items()
        if mixed.finite and f"{name}_excess" in stats
    }
    ratio = float(np.median(stats["noise_ratio"])) if "noise_ratio" in stats else None
    surpluses = {
        name.removesuffix("_surplus"): float(stats[name].mean())
        for name in map(str, stats.data_vars)
        if name.endswith("_surplus") and not name.startswith("sampler_")
    }
    solves = unconverged, error, divergences
    return Diagnosis(chains, length, variables, *solves, stuck, totals, ratio, givens, surpluses)


def _examine(draws: Draws) -> Mixing:
    size, varying = prod(draws.shape), 0
    # For each score of `mixing.suspicion`, the leading (score, flat index, draws) so far.
    leaders: list[list[tuple[float, int, Array]]] = [[], [], []]
    for index, piece in draws.pieces():
        if not np.isfinite(piece).all():
            return Mixing(size, finite=False)
        keep = _varies(piece, draws.lower[index], draws.upper[index])
        index, piece = index[keep], piece[keep]
        varying += len(index)
        for best, scores in zip(leaders, mixing.suspicion(piece), strict=True):
            bar = best[-1][0] if len(best) == _SUSPECTS else -np.inf
            top = np.argsort(scores)[-_SUSPECTS:]
            best += [(scores[i], index[i], piece[i].copy()) for i in top if scores[i] > bar]
            best[:] = sorted(best, key=lambda entry: -entry[0])[:_SUSPECTS]
    suspects = {number: values for best in leaders for _, number, values in best}
    return _judge(suspects, draws, varying) if suspects else Mixing(size)


def _varies(piece: Array, lower: Array, upper: Array) -> Mask:
    """R-hat and ESS say nothing of a constant, and are erratic for a rare event."""
    resting = (piece == lower[:, None, None]) | (piece == upper[:, None, None]) | (piece == 0)
    total = piece[0].size
    moving = total - np.count_nonzero(resting, axis=(1, 2))
    return (moving >= max(0.05 * total, min(25, total / 2))) & (np.ptp(piece, axis=(1, 2)) > 0)


def _judge(suspects: Mapping[int, Array], draws: Draws, varying: int) -> Mixing:
    total, rows = prod(draws.counts), []
    for values in suspects.values():
        halves = mixing.split(values)
        scores = mixing.normal_scores(halves)
        ess = scores.size / mixing.correlation_time(scores, pooled=True)
        # Within chains, so that their disagreement cannot excuse itself as slow mixing.
        time = mixing.correlation_time(scores, pooled=False)
        limit = mixing.rhat_limit(halves, max(1, min(time, total / _ENOUGH)), varying)
        rows.append((mixing.rhat(halves), limit, ess, time))
    rhats, limits, sizes, times = np.array(rows).T
    worst = int(rhats.argmax())
    # In a short run, the least of many estimates is far below the truth by chance alone.
    slow = sizes.min() < _ENOUGH and (varying == 1 or times.max() > _SLOW_TIME)
    return Mixing(
        size=prod(draws.shape),
        varying=varying,
        rhat=float(rhats[worst]),
        ess=float(sizes.min()),
        rhat_limit=float(limits[worst]),
        worst=tuple(map(int, np.unravel_index(list(suspects)[worst], draws.shape))),
        disagrees=bool((rhats > limits).any()),
        slow=bool(slow),
    )


def _row(found: Mixing) -> str:
    if not found.finite:
        return "not finite"
    if not found.varying:
        return "constant, or nearly always at a bound"
    row = f"{found.rhat:6.3f} {found.rhat_limit:6.3f} {found.ess:7,.0f}"
    if found.size > 1:
        row += f"  worst of {found.varying:,}"
    if found.varying < found.size:
        row += f"; {found.size - found.varying:,} more hardly vary"
    return row


def _advise(report: Diagnosis) -> Iterator[str]:
    def having(flag: str, value: bool = True) -> str:
        flagged = (name for name, m in report.variables.items() if getattr(m, flag) == value)
        return ", ".join(flagged)

    if names := having("finite", False):
        yield f"Some draws of {names} are NaN or infinite. The run failed, or has not finished."
    if report.stuck:
        yield f"{', '.join(report.stuck)} never moved. Unless it is constant, it is stuck."
    if report.divergences:
        yield f"NUTS diverged in {report.divergences:,} draws. Raise `tune` or `target_accept`."
    if report.unconverged:
        yield (
            f"{report.unconverged:,} of {report.chains * report.draws:,} solves did not reach "
            "`tol`. Raise `max_iter` or leave it out, use solver='auto', or strengthen the prior."
            + " Stray counts where the mean is nearly 0 need a background."
            * bool(report.surpluses)
        )
    yield from sums.advise(report.totals, report.noise_ratio, report.surpluses)
    poor = {name for name, found in report.variables.items() if found.slow or found.disagrees}
    if names := ", ".join(name for name in report.givens if name in poor):
        yield (
            f"{names} mixes poorly because it is a parameter of the mean, drawn in turn with x: "
            "each can make up for a change in the other, so neither moves far. Fix it, narrow its "
            "prior, or run a few fixed values and compare. A Normal that enters linearly is drawn "
            "with x, and mixes well."
        )
    if names := having("disagrees"):
        parts = "The chains" if report.chains > 1 else "The two halves of the chain"
        yield f"{parts} disagree on {names}. Raise `tune` and `draws`, and look at the traces."
    if report.chains * report.draws < _ENOUGH:
        yield f"There are too few draws to judge. Take at least {_ENOUGH}."
    elif names := having("slow"):
        yield f"There are fewer than {_ENOUGH} effective draws of {names}. Raise `draws`."
