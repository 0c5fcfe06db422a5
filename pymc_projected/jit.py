"""The decorator that compiles every Numba kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

REASSOCIATE = {"reassoc", "contract"}
"""The ``fastmath`` flags that let sums be vectorised, and keep infinities and NaN."""


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile with ``numba.njit``, and cache on disk if any cache folder is writable.

    Division by zero gives infinity or NaN, which ends in a large error and not in an exception.
    """
    if function is None:
        return partial(kernel, **options)
    try:
        return numba.njit(function, cache=True, error_model="numpy", **options)
    except RuntimeError:
        return numba.njit(function, error_model="numpy", **options)


def is_disabled() -> bool:
    """Return whether ``NUMBA_DISABLE_JIT`` makes kernels run as plain Python."""
    return bool(numba.config.DISABLE_JIT)
