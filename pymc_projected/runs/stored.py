"""A run that is written as it goes, and resumes."""

import os
import time
import uuid
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from pymc_projected.checks import as_count
from pymc_projected.front import hooks
from pymc_projected.front.reader import projected_variables
from pymc_projected.runs import checkpoint
from pymc_projected.runs.fingerprint import fingerprint
from pymc_projected.runs.labels import data_groups, labelled
from pymc_projected.runs.runner import Runner, seed_key
from pymc_projected.runs.store import Store
from pymc_projected.runs.workers import Workers, check_executor, progress_bar, require

_BYTES_IN_A_CHUNK = 32_000_000
_ITERATIONS_IN_A_CHUNK = 500


def sample_to_store(
    store: str | os.PathLike[str],
    draws: int,
    *,
    tune: int,
    chains: int,
    thin: int = 1,
    random_seed: int,
    executor: Any = None,
    model: pm.Model | None = None,
    step: Any = None,
    progressbar: bool = True,
) -> Any:
    """Sample into a Zarr store, in memory that does not grow with the number of draws.

    Called again with the same model and settings, it continues a run that was stopped, or extends
    one to more draws. Ctrl-C returns the draws so far.

    Parameters
    ----------
    store : path
        A folder that is new, empty, or from an earlier call. Every worker must be able to reach it.
    draws : int
        The draws to keep from each chain, in all. A chain makes ``tune + draws * thin`` iterations.
    tune, chains : int
        As in ``pm.sample``. Tuning draws are not stored.
    thin : int
        Keep the last of every ``thin`` draws.
    random_seed : int
        The seed of all chains.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs one chain in each task. By default, this machine's cores.
    model : pymc.Model, optional
        By default, the one in context.
    step : step method or list of them, optional
        As in ``pm.sample``.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    InferenceData or DataTree
        Its arrays are read from the store when they are used.

    Examples
    --------
    >>> import tempfile
    >>> from pymc_projected import Nonnegative, ProjectedGaussian
    >>> with pm.Model(), tempfile.TemporaryDirectory() as folder:
    ...     _ = ProjectedGaussian("x", constraint=Nonnegative(), shape=3)
    ...     for draws in (10, 25):
    ...         idata = sample_to_store(
    ...             folder, draws, tune=0, chains=1, random_seed=0, progressbar=False
    ...         )
    >>> idata.posterior["x"].shape
    (1, 25, 3)
    """
    require("zarr", "store")
    if not isinstance(store, str | os.PathLike) or "://" in str(store):
        raise ValueError(f"`store` must be the path of a folder, got {store!r}.")
    model, folder = pm.modelcontext(model), Store(Path(store).expanduser().resolve())
    draws, tune = as_count(draws, "draws"), as_count(tune, "tune", 0)
    chains, thin = as_count(chains, "chains"), as_count(thin, "thin")
    seed_key(random_seed)
    check_executor(executor)
    folder.header()
    runner = Runner(model, step, tune)
    settings: dict[str, Any] = {
        "random_seed": int(random_seed),
        "tune": tune,
        "chains": chains,
        "thin": thin,
    }
    options = {
        name: np.asarray(value).item() for name, value in asdict(runner.gibbs._options).items()
    }
    settings = {"fingerprint": fingerprint(runner), **settings, **options}

    folder.run.mkdir(parents=True, exist_ok=True)
    with folder.lock("writer", seconds=2):
        header = folder.header() or _create(folder, runner, settings)
        _check_same_run(folder, header, settings)
        for chain in range(chains):
            stored = max(checkpoint.iteration_of(folder.checkpoint(chain)) - tune, 0) // thin
            folder.check_whole(chain, stored, [rv.name for rv in projected_variables(model)])
        folder.grow(draws)
        _run_chains(folder, runner, header, tune + draws * thin, executor, progressbar)
        reached = min(checkpoint.iteration_of(folder.checkpoint(chain)) for chain in range(chains))
    idata = folder.open(min(draws, max(reached - tune, 0) // thin))
    hooks.warn_unconverged(idata.sample_stats["converged"], stacklevel=3)
    return idata


def _create(folder: Store, runner: Runner, settings: dict[str, Any]) -> dict[str, Any]:
    template, model = runner.template, runner.model
    each = sum(a.itemsize * int(np.prod(a.shape[1:])) for a in template.posterior.values())
    chunk = max(1, min(_BYTES_IN_A_CHUNK // each, _ITERATIONS_IN_A_CHUNK // settings["thin"]))
    groups = data_groups(model)
    for name, arrays in template._asdict().items():
        empty = {
            key: np.zeros((settings["chains"], *a.shape), a.dtype) for key, a in arrays.items()
        }
        groups[name] = labelled(model, empty, ("chain", "draw"))
    groups["constant_data"] = hooks.with_bounds(groups, model)
    header = {**settings, "chunk_draws": chunk}
    folder.create(header, {name: group for name, group in groups.items() if group})
    return header


def _check_same_run(folder: Store, header: dict[str, Any], settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        if header[name] != value:
            made = (
                "another model or other data"
                if name == "fingerprint"
                else f"`{name}`={header[name]!r}, not {value!r}"
            )
            raise ValueError(
                f"The store {folder.path} was made with {made}. Repeat the first call to continue "
                "it, or give a new folder."
            )


def _run_chains(
    folder: Store,
    runner: Runner,
    header: dict[str, Any],
    stop: int,
    executor: Any,
    progressbar: bool,
) -> None:
    chains = [
        c for c in range(header["chains"]) if checkpoint.iteration_of(folder.checkpoint(c)) < stop
    ]
    if not chains:
        return
    # Workers go on for as long as this file exists, so removing it stops those of any earlier run.
    for stale in [*folder.run.glob("*.permit"), *folder.run.glob("*.progress")]:
        stale.unlink()
    permit = folder.run / f"{uuid.uuid4().hex}.permit"
    permit.touch()
    tasks = [(folder, header, chain, stop, permit) for chain in chains]
    with Workers(executor, _run_chain, runner, tasks) as workers, progress_bar(progressbar) as bar:
        lines = {chain: bar.add_task(f"Chain {chain}", total=stop) for chain in chains}

        def show() -> None:
            for chain, line in lines.items():
                with suppress(OSError, ValueError):
                    bar.update(
                        line, completed=int((folder.run / f"chain-{chain}.progress").read_text())
                    )
            bar.refresh()

        errors = []
        try:
            for _, outcome in workers.results(show):
                if isinstance(outcome, Exception):
                    errors.append(outcome)
                    permit.unlink(missing_ok=True)
        except KeyboardInterrupt:
            permit.unlink(missing_ok=True)
            workers.linger(seconds=10)
        finally:
            permit.unlink(missing_ok=True)
    if errors:
        errors[0].add_note(
            f"The draws so far are safe in {folder.path}. Repeat the call to continue."
        )
        raise errors[0]


def _run_chain(
    runner: Runner, folder: Store, header: dict[str, Any], chain: int, stop: int, permit: Path
) -> None:
    if not folder.run.is_dir():
        raise FileNotFoundError(
            f"A worker cannot see {folder.path}. Put the store on a shared file system."
        )
    tune, thin, checked = header["tune"], header["thin"], -np.inf

    def report() -> bool:
        """Show the progress, and return whether to stop."""
        nonlocal checked
        checked = time.monotonic()
        (folder.run / f"chain-{chain}.progress").write_text(str(runner.iteration))
        return not permit.exists()

    with folder.lock(f"chain-{chain}", seconds=600):
        saved = checkpoint.load(folder.checkpoint(chain))
        runner.start((*seed_key(header["random_seed"]), chain), saved.point, saved.iteration)
        for other, state in zip(runner.others, saved.states, strict=False):
            other.sampling_state = state
        span = header["chunk_draws"] * thin
        while not report() and runner.iteration < stop:
            first, boundary = (
                max(runner.iteration - tune, 0) // thin,
                span - (runner.iteration - tune) % span,
            )
            piece = runner.advance(
                min(runner.iteration + boundary, stop),
                thin,
                lambda: time.monotonic() > checked + 0.2 and report(),
            )
            folder.write(chain, first, piece)
            del piece
            states = [other.sampling_state for other in runner.others]
            checkpoint.save(
                folder.checkpoint(chain),
                checkpoint.Checkpoint(runner.iteration, runner.point, states),
            )
