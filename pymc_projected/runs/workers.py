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
from types import ModuleType
from typing import Any, Self, TypeAlias

import cloudpickle
from rich import progress

from pymc_projected.machine import cores, limit_blas

Executor: TypeAlias = Any
"""A ``concurrent.futures.Executor``, a Dask ``Client``, or None for this machine's cores."""

# A cluster that loses the shared object this often is unlikely to finish.
_ATTEMPTS = 3
# This is how long a Dask cluster gets to replace its last worker.
_RESTART_SECONDS = 60
# Progress and Ctrl-C seem immediate at this interval, and polling costs nothing.
_POLL_SECONDS = 0.1
# ProcessPoolExecutor refuses more there.
_MOST_PROCESSES_ON_WINDOWS = 61
_local = threading.local()


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module}. Install it with `pip install ".[{extra}]"` in a clone of '
            f"pymc-projected, or with `pip install {module}`."
        ) from error


def progress_bar(visible: bool) -> progress.Progress:
    """Return a bar that redraws only when told to, because a thread would not survive a fork."""
    columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
    return progress.Progress(*columns, disable=not visible, auto_refresh=False)


def _unpack(token: str, payload: bytes | Path | None) -> object:
    """Return this thread's own copy of the shared object, which is unpickled only once."""
    if getattr(_local, "token", None) != token:
        assert payload is not None
        _local.shared = pickle.loads(payload.read_bytes() if isinstance(payload, Path) else payload)
        _local.token = token
    return _local.shared


def _call(
    function: Callable[..., object],
    token: str,
    payload: bytes | Path | None,
    task: tuple[object, ...],
) -> object:
    return function(_unpack(token, payload), *task)


def _set_up_process(token: str, payload: bytes, threads: int) -> None:
    def leave_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    limit_blas(threads)
    _unpack(token, payload)


class Workers(ExitStack):
    """Calls ``function(shared, *task)`` for each task. ``shared`` goes to each worker once."""

    def __init__(
        self,
        executor: Executor,
        function: Callable[..., object],
        shared: object,
        tasks: Sequence[tuple[object, ...]],
    ) -> None:
        super().__init__()
        self._function = function
        self._tasks = tasks
        self._token = uuid.uuid4().hex
        self._pickled = cloudpickle.dumps(shared)
        self._executor = executor
        self._is_dask = hasattr(executor, "scatter")
        self._attempts = 0
        self._running: dict[int, futures.Future] = {}

    def __enter__(self) -> Self:
        self._payload: Any = self._pickled
        if self._executor is None:
            self._executor = self._own_pool()
            self._payload = None  # The pool's initializer has unpacked it.
            self.callback(self._executor.shutdown, cancel_futures=True)
        elif isinstance(self._executor, futures.ProcessPoolExecutor):
            self._payload = Path(self.enter_context(tempfile.TemporaryDirectory())) / "model"
            self._payload.write_bytes(self._pickled)
        elif self._is_dask:
            self._scatter()
        self.callback(self.cancel)
        for number in range(len(self._tasks)):
            self._submit(number)
        return self

    def _own_pool(self) -> futures.Executor:
        """Return a pool of processes, or one thread if there can be only one worker."""
        count = min(cores(), len(self._tasks))
        arguments = (self._token, self._pickled)
        if sys.platform == "win32":
            count = min(count, _MOST_PROCESSES_ON_WINDOWS)
        if count <= 1 or multiprocessing.current_process().daemon:
            return futures.ThreadPoolExecutor(1, initializer=_unpack, initargs=arguments)
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        return futures.ProcessPoolExecutor(
            count, context, _set_up_process, (*arguments, cores() // count)
        )

    def _scatter(self) -> None:
        self._attempts += 1
        self._payload = self._executor.scatter(self._pickled, broadcast=True, hash=False)

    def _submit(self, number: int) -> None:
        arguments = self._function, self._token, self._payload, self._tasks[number]
        options = {"pure": False} if self._is_dask else {}
        self._running[number] = self._executor.submit(_call, *arguments, **options)

    def cancel(self) -> None:
        """Drop the tasks that have not begun."""
        for future in self._running.values():
            future.cancel()

    def wait(self, seconds: float) -> None:
        """Give tasks that have been told to stop a moment to save their work."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and not all(f.done() for f in self._running.values()):
            time.sleep(_POLL_SECONDS)

    def results(self, tick: Callable[[], None]) -> Iterator[tuple[int, Any]]:
        """Yield each task's number and result or exception as it ends. Call ``tick`` meanwhile."""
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
                    if isinstance(error, futures.CancelledError) and self._recover_payload():
                        self._submit(number)
                        continue
                del self._running[number]
                yield number, outcome
            tick()

    def _recover_payload(self) -> bool:
        """Return whether a Dask cluster has the shared object, after sending it again if need be.

        Dask reruns a dead worker's tasks, but cannot remake data that only that worker had.
        """
        if not self._is_dask:
            return False
        if self._payload.status != "finished" and self._attempts < _ATTEMPTS:
            self._executor.wait_for_workers(1, timeout=_RESTART_SECONDS)
            self._scatter()
        return self._payload.status == "finished"


def check_executor(executor: Executor) -> None:
    """Refuse what is not an executor."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"`executor` must be a concurrent.futures executor or a Dask distributed.Client, got "
            f'{executor!r}. Dask comes with `pip install ".[dask]"` in a clone of pymc-projected.'
        )
