"""The memory and the cores that this process may use."""

import os
import sys
from pathlib import Path

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_projected.errors import ModelError

# Versions 2 and 1 of Linux's control groups state a container's limit in these files.
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def limit_blas(threads: int) -> None:
    """Lower this process's BLAS threads. PyMC does not do so in forked workers."""
    for library in ThreadpoolController().lib_controllers:
        library.set_num_threads(min(threads, library.num_threads))


def check_memory(needed: int, remedy: str) -> None:
    """Refuse a run whose draws take more bytes than there are."""
    available = _memory()
    if needed > available:
        raise ModelError(
            f"The draws need {needed / 1e9:,.1f} GB, and this process may use "
            f"{available / 1e9:,.1f} GB of memory. Take fewer draws or chains, or use {remedy}."
        )


def _memory() -> float:
    """Return the least of the machine's, the container's and the process's limits, in bytes."""
    limits = [np.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for container in map(Path, _CGROUP_LIMITS):
        if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
            limits.append(int(text))
    if sys.platform != "win32":
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            # Libraries and thread stacks have mapped much of the address space already.
            usage = Path("/proc/self/statm")
            pages = int(usage.read_text().split()[0]) if usage.exists() else 0
            limits.append(max(0, cap - pages * resource.getpagesize()))
    return min(limits)
