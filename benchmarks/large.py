"""The time to a first draw and the memory of full-size scans."""

import threading
import time
from contextlib import suppress
from pathlib import Path

import pymc as pm

import pymc_projected as pmp
from benchmarks.cases import CASES, TOOTH_AXIS, tooth_sinogram
from benchmarks.machine import best_time
from benchmarks.measure import in_peers_environment
from benchmarks.models import model_of, peak_memory


def tooth(draws: int) -> dict[str, float]:
    """Time the unbinned tooth, and measure its memory before any draw is stored."""
    before = peak_memory()
    case = CASES["tooth-384"]()
    times = []
    peaks = []

    def note(**_: object) -> None:
        times.append(time.perf_counter())
        peaks.append(peak_memory())

    with model_of(case):
        started = time.perf_counter()
        idata = pm.sample(
            draws,
            tune=0,
            chains=1,
            step=pmp.PolyhedralConeGibbs(),
            progressbar=False,
            compute_convergence_checks=False,
            callback=note,
        )
    x = idata.posterior["x"].values[0, -1].ravel()
    return {
        "first": times[0] - started,
        "draw": (times[-1] - times[31]) / (draws - 32),
        "product": best_time(lambda: case.A.T @ (case.A @ x)),
        "bytes": (peaks[0] - before) / case.A.nnz,
        "error": idata.sample_stats["solver_error"].values.max(),
    }


def svmbir() -> float:
    """Return the seconds for one reconstruction of the same scan, with its defaults."""
    sinogram, degrees = tooth_sinogram()
    job = {"sinogram": sinogram.tolist(), "degrees": list(map(float, degrees))}
    job |= {"num_rows": 384, "num_cols": 384, "center_offset": TOOTH_AXIS - 209.5}
    return in_peers_environment("svmbir_peer.py", job)


def _family_memory() -> int:
    """Return the memory of this process and its children, counting shared pages once (Linux)."""
    children = [
        p for f in Path("/proc/self/task").glob("*/children") for p in f.read_text().split()
    ]
    texts = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in ["self", *children])
    return 1024 * sum(int(text.split("Pss:")[1].split()[0]) for text in texts)


def two_chains(draws: int) -> dict[str, float]:
    """Time CT at 512 by 512, in two forked workers."""
    peaks = []

    def record_memory() -> None:
        while True:
            with suppress(OSError, IndexError):  # a child has just ended
                peaks.append(_family_memory())
            time.sleep(2)

    threading.Thread(target=record_memory, daemon=True).start()
    with model_of(case := CASES["ct-512"]()):
        started = time.perf_counter()
        idata = pm.sample(
            draws,
            tune=0,
            chains=2,
            cores=2,
            mp_ctx="fork",
            progressbar=False,
            compute_convergence_checks=False,
        )
    return {
        "seconds": time.perf_counter() - started,
        "nonzeros": case.A.nnz,
        "memory": max(*peaks, peak_memory()),
        "error": idata.sample_stats["solver_error"].values.max(),
    }
