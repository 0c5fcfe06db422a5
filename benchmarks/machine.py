"""How the coordinate kernel and the chains use the machine."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from numba import njit

import pymc_projected as pmp
from benchmarks.cases import CASES
from benchmarks.models import model_of, peak_memory
from pymc_projected.solvers.first_order import sweeps
from pymc_projected.solvers.first_order.simd import load, splat, store


def best_time(function: Callable[[], Any], repeats: int = 15) -> float:
    """The least time of several calls."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


@njit
def _traffic(pointers: Any, rows: Any, order: Any, terms: int, residual: Any) -> None:
    """A sweep's loads and stores of the residual, with little arithmetic and no entries of A."""
    for panel in order:
        start, stop = pointers[panel * terms], pointers[(panel + 1) * terms]
        even = odd = splat(residual, 0)
        for entry in range(np.int64(start), np.int64(stop) - 1, 2):
            even, odd = even + load(residual, rows[entry]), odd + load(residual, rows[entry + 1])
        change = (even + odd) * splat(residual, 0)
        for entry in range(start, stop):
            store(residual, rows[entry], load(residual, rows[entry]) + change)


def kernel(name: str) -> dict[str, Any]:
    """The time of a sweep, and of its memory traffic alone, with no pixel skipped."""
    before, case = peak_memory(), CASES[name]()
    with model_of(case) as model:
        step = pmp.PolyhedralConeGibbs(solver="coordinate")
    point = model.initial_point()
    for _ in range(5):
        point, _ = step.step(point)
    block = step.sampler.blocks[0]
    solver = block.minimisers.get(block.numbers.objective.problem).solver
    memory = peak_memory()
    panels, order, residual = solver._panels, solver._order(), solver._residual
    ones, wide = np.ones((2, 16), residual.dtype), np.zeros_like(solver._bounds)
    wide[solver._slots, :2] = -np.inf, np.inf
    return {
        "nonzeros": case.A.nnz,
        "memory": memory - before,
        "sweep": best_time(
            lambda: sweeps.sweep(
                panels,
                order,
                0.5,
                ones,
                ones,
                wide,
                solver._offset,
                residual,
                wide[:0],
                wide[:0],
                solver._bends,
            )
        ),
        "traffic": best_time(lambda: _traffic(panels.pointers, panels.rows, order, 2, residual)),
        "bytes": 3 * len(panels.rows) * residual[0].nbytes,
        "flops": 2 * 2 * panels.values.size * 16,
    }


def chains(count: int, draws: int) -> float:
    """Draws a second of the paper's CT, with the thread settings that a user has by default."""
    with model_of(CASES["ct"]()):
        step = pmp.PolyhedralConeGibbs()
        idata = pm.sample(
            draws,
            tune=draws,
            chains=count,
            cores=count,
            step=step,
            progressbar=False,
            mp_ctx="fork",
            compute_convergence_checks=False,
        )
    return 2 * count * draws / idata.posterior.attrs["sampling_time"]
