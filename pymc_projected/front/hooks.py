"""Checks just before and just after ``pm.sample`` runs its chains.

PyMC tells a step neither how long a run will be nor when it has ended, and a warning in a worker
process never reaches the user. So some of its internal functions are wrapped, when the package is
imported. For a model without a `ProjectedGaussian`, the wrappers only pass the call on.
"""

import os
import sys
import warnings
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.sampling import mcmc
from pytensor.link.jax.linker import JAXLinker
from threadpoolctl import ThreadpoolController

from pymc_projected.constraints.region import Region
from pymc_projected.errors import ConvergenceWarning, ModelError
from pymc_projected.front.compat import merge_statistics, refuse_jax, set_group, to_groups
from pymc_projected.front.ops import TRUNCATION

RUN_DIMS = ("batch", "chain", "draw")
"""The dims of a result that are not a variable's own."""


@cache
def install() -> None:
    """Wrap the functions, once."""
    init_traces, sample_return = mcmc.init_traces, mcmc._sample_return
    mp_sample, convert = mcmc._mp_sample, JAXLinker.fgraph_convert

    @wraps(init_traces)
    def before(**kwargs: Any) -> Any:
        if _regions(kwargs["model"]):
            _check_run(**kwargs)
        return init_traces(**kwargs)

    @wraps(sample_return)
    def after(**kwargs: Any) -> Any:
        if not _regions(kwargs["model"]):
            return sample_return(**kwargs)
        with warnings.catch_warnings():
            # R-hat is 0/0 for a component that is always at its bound.
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="arviz")
            result = sample_return(**kwargs)
        if hasattr(kwargs["traces"], "straces"):
            _finish_zarr(kwargs["traces"], kwargs["model"])
        _finish_run(result, kwargs["model"], warn=not hasattr(kwargs["traces"], "straces"))
        return result

    @wraps(mp_sample)
    def in_parallel(**kwargs: Any) -> Any:
        ours = [s for s in flatten_steps(kwargs["step"]) if hasattr(s, "_before_sampling")]
        share = _cores() // min(kwargs["cores"], kwargs["chains"])
        # PyMC has already divided `blas_cores` among the workers.
        asked = share if kwargs.get("blas_cores") is None else kwargs["blas_cores"]
        try:
            for step in ours:
                step._blas_threads = max(1, min(share, asked))
            return mp_sample(**kwargs)
        finally:
            for step in ours:
                step._blas_threads = 0

    @wraps(convert)
    def to_jax(*args: Any, **kwargs: Any) -> Any:
        refuse_jax()
        return convert(*args, **kwargs)

    mcmc.init_traces, mcmc._sample_return, mcmc._mp_sample = before, after, in_parallel
    JAXLinker.fgraph_convert = to_jax  # type: ignore[method-assign]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _regions(model: pm.Model) -> dict[Any, Region]:
    ops = {rv: rv.owner.op for rv in model.free_RVs}
    return {
        rv: op.prior.region
        for rv, op in ops.items()
        if getattr(op, "name", "") == "projected_gaussian"
    }


def flatten_steps(step: Any) -> list[Any]:
    """The steps within a compound step."""
    return (
        [s for method in step.methods for s in flatten_steps(method)]
        if hasattr(step, "methods")
        else [step]
    )


def check_steps(model: pm.Model, steps: list[Any]) -> None:
    """Refuse any other step method for a `ProjectedGaussian`."""
    for step in steps:
        moved = [rv.name for rv in _regions(model) if model.rvs_to_values[rv] in step.vars]
        if moved and not hasattr(step, "_before_sampling"):
            raise ModelError(
                f"{type(step).__name__} cannot move the ProjectedGaussian {moved[0]!r}. "
                f"{TRUNCATION}"
            )


def _check_run(*, model: pm.Model, step: Any, initial_point: Any, chains: int, **run: Any) -> None:
    check_steps(model, flatten_steps(step))
    for method in flatten_steps(step):
        if hasattr(method, "_before_sampling"):
            method._before_sampling(initial_point)
    if run["backend"] is None:
        kept = [var.name for var in run.get("trace_vars") or model.value_vars]
        each = sum(
            np.asarray(value).nbytes for name, value in initial_point.items() if name in kept
        )
        # PyMC copies the draws after tuning once more, to build its result.
        check_memory(
            each * chains * (2 * run["expected_length"] - run.get("tune", 0)), "sample_to_store"
        )


def check_memory(needed: int, remedy: str) -> None:
    """Refuse a run whose draws take more bytes than there are."""
    if needed > (available := _memory()):
        raise ModelError(
            f"The draws need {needed / 1e9:,.1f} GB, and this process may use "
            f"{available / 1e9:,.1f} GB of memory. Take fewer draws or chains, or use {remedy}."
        )


def _memory() -> float:
    limits = [np.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for container in map(
        Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
    ):
        if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
            limits.append(int(text))
    if sys.platform != "win32":
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            # Libraries and thread stacks have mapped much of the address space already.
            usage = Path("/proc/self/statm")
            pages = int(usage.read_text().split()[0]) if usage.exists() else 0
            limits.append(max(0, cap - pages * resource.getpagesize()))
    return min(limits)


def _finish_zarr(trace: Any, model: pm.Model) -> None:
    """Write the bounds into a ``ZarrTrace``'s store, and warn of the draws that it has made."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        groups = to_groups(trace.to_inferencedata())
        stored = list(groups.get("constant_data", xr.Dataset()).variables)
        bounds = with_bounds(groups, model).drop_vars(stored, errors="ignore")
        bounds.to_zarr(trace.root.store, group="constant_data", mode="a")
    if "converged" in (stats := merge_statistics(groups["sample_stats"])):
        made = trace._sampling_state["draw_idx"][:] - trace.tuning_steps
        warn_unconverged(stats["converged"].values[np.arange(stats.sizes["draw"]) < made[:, None]])


def _finish_run(result: Any, model: pm.Model, warn: bool) -> None:
    if isinstance(result, pm.backends.base.MultiTrace):
        if "converged" in result.stat_names:
            flags = result.get_sampler_stats("converged")
            warn_unconverged(flags.all(axis=1) if flags.ndim > 1 else flags)
    elif not hasattr(result, "straces"):
        groups = to_groups(result)
        if "posterior" in groups:
            set_group(result, "constant_data", with_bounds(groups, model))
            if warn:
                warn_unconverged(merge_statistics(groups["sample_stats"]).get("converged", True))


def with_bounds(groups: dict[str, xr.Dataset], model: pm.Model) -> xr.Dataset:
    """The constant data, with each variable's bounds, so that `summary` needs no model."""
    constants = groups.get("constant_data", xr.Dataset())
    for rv, region in _regions(model).items():
        if rv.name in groups["posterior"]:
            constants = assign_bounds(constants, groups["posterior"][rv.name], region)
    return constants


def assign_bounds(constants: xr.Dataset, draws: xr.DataArray, region: Region) -> xr.Dataset:
    """Add ``<name>_lower_bound`` and ``<name>_upper_bound``, in place of the model's own copies."""
    dims = [dim for dim in draws.dims if dim not in RUN_DIMS]
    coords, shape = (
        {d: draws[d].values for d in dims if d in draws.coords},
        [draws.sizes[d] for d in dims],
    )
    sides = {"lower": region.lower, "upper": region.upper}
    bounds = {
        f"{draws.name}_{side}_bound": xr.DataArray(b.reshape(shape), coords, dims)
        for side, b in sides.items()
    }
    copies = tuple(f"{name}__" for name in bounds)
    stale = [name for name in constants.variables if str(name).startswith(copies)]
    return constants.drop_vars(stale).assign(bounds)


def warn_unconverged(converged: Any, stacklevel: int = 5) -> None:
    """One warning for a whole run."""
    flags = np.asarray(converged, bool)
    if not flags.all():
        warnings.warn(
            f"{np.count_nonzero(~flags)} of {flags.size} draws did not reach `tol`; "
            "sample_stats['solver_error'] says by how much. Raise `max_iter` or leave it out, use "
            "solver='auto', or strengthen the prior.",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )


def limit_blas(threads: int) -> None:
    """Lower this process's BLAS threads. PyMC does not do so in forked workers."""
    for library in ThreadpoolController().lib_controllers:
        library.set_num_threads(min(threads, library.num_threads))
