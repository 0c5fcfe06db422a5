"""Run tasks that share one large object, on local processes, an executor or a Dask cluster."""

import importlib
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cloudpickle
from rich import progress

from pymc_projected.machine import cores, limit_blas

_ATTEMPTS = 3
_POLL_SECONDS = 0.1
_MOST_PROCESSES_ON_WINDOWS = 61
_local = threading.local()


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module}. Install it with `pip install ".[{extra}]"` in a clone of '
            f"pymc-projected, or with `pip install {module}`."
        ) from error


def progress_bar(visible: bool) -> progress.Progress:
    """A bar that redraws only when told to, because a thread would not survive a fork."""
    columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
    return progress.Progress(*columns, disable=not visible, auto_refresh=False)


def _unpack(token: str, parcel: bytes | Path | None) -> Any:
    """Each worker thread unpacks the shared object once, and may then change its own copy."""
    if getattr(_local, "token", None) != token:
        assert parcel is not None
        _local.shared = pickle.loads(parcel.read_bytes() if isinstance(parcel, Path) else parcel)
        _local.token = token
    return _local.shared


def _call(function: Callable[..., Any], token: str, parcel: Any, task: tuple[Any, ...]) -> Any:
    return function(_unpack(token, parcel), *task)


def _set_up_process(token: str, parcel: bytes, threads: int) -> None:
    def leave_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    limit_blas(threads)
    _unpack(token, parcel)


class Workers(ExitStack):
    """Calls ``function(shared, *task)`` for each task. ``shared`` goes to each worker once."""

    def __init__(
        self,
        executor: Any,
        function: Callable[..., Any],
        shared: Any,
        tasks: Sequence[tuple[Any, ...]],
    ) -> None:
        super().__init__()
        self._function, self._tasks, self._token = function, tasks, uuid.uuid4().hex
        self._pickled = cloudpickle.dumps(shared)
        self._executor, self._is_dask = executor, hasattr(executor, "scatter")
        self._running: dict[int, Any] = {}

    def __enter__(self) -> "Workers":
        parcel: Any = self._pickled
        if self._executor is None:
            self._executor, parcel = self._own_pool(), None
            self.callback(self._executor.shutdown, cancel_futures=True)
        elif isinstance(self._executor, futures.ProcessPoolExecutor):
            parcel = Path(self.enter_context(tempfile.TemporaryDirectory())) / "model"
            parcel.write_bytes(self._pickled)
        self._parcel = self._scatter() if self._is_dask else parcel
        self.callback(self.cancel)
        for number in range(len(self._tasks)):
            self._submit(number)
        return self

    def _own_pool(self) -> futures.Executor:
        count, arguments = min(cores(), len(self._tasks)), (self._token, self._pickled)
        if sys.platform == "win32":
            count = min(count, _MOST_PROCESSES_ON_WINDOWS)
        if count <= 1 or multiprocessing.current_process().daemon:
            return futures.ThreadPoolExecutor(1, initializer=_unpack, initargs=arguments)
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        return futures.ProcessPoolExecutor(
            count, context, _set_up_process, (*arguments, cores() // count)
        )

    def _scatter(self) -> Any:
        return self._executor.scatter(self._pickled, broadcast=True, hash=False)

    def _submit(self, number: int) -> None:
        arguments = self._function, self._token, self._parcel, self._tasks[number]
        options = {"pure": False} if self._is_dask else {}
        self._running[number] = self._executor.submit(_call, *arguments, **options)

    def cancel(self) -> None:
        """Drop the tasks that have not begun."""
        for future in self._running.values():
            future.cancel()

    def linger(self, seconds: float) -> None:
        """Give tasks that have been told to stop a moment to save their work."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and not all(f.done() for f in self._running.values()):
            time.sleep(_POLL_SECONDS)

    def results(self, tick: Callable[[], None]) -> Iterator[tuple[int, Any]]:
        """Each task's number and its result or exception, as they end; ``tick`` runs meanwhile."""
        attempts = 1
        while self._running:
            if self._is_dask:
                time.sleep(_POLL_SECONDS)
            else:
                futures.wait(self._running.values(), _POLL_SECONDS, futures.FIRST_COMPLETED)
            for number in [number for number, future in self._running.items() if future.done()]:
                try:
                    outcome = self._running[number].result()
                except Exception as error:
                    outcome = error
                    # Dask reruns a dead worker's tasks, but cannot remake data that only it held.
                    if self._is_dask and isinstance(error, futures.CancelledError):
                        if self._parcel.status != "finished" and attempts < _ATTEMPTS:
                            self._executor.wait_for_workers(1, timeout=60)
                            self._parcel, attempts = self._scatter(), attempts + 1
                        if self._parcel.status == "finished":
                            self._submit(number)
                            continue
                del self._running[number]
                yield number, outcome
            tick()


def check_executor(executor: Any) -> None:
    """Refuse what is not an executor."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"`executor` must be a concurrent.futures executor or a Dask distributed.Client, got "
            f'{executor!r}. Dask comes with `pip install ".[dask]"` in a clone of pymc-projected.'
        )
