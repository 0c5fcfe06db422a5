"""Run one sampler on one problem, each time in a new process with one thread."""

import logging
import multiprocessing
import os
import pickle
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import scipy.sparse as sp

import pymc_projected as pmp
from benchmarks import peers
from benchmarks.accuracy import Solve, pull_of
from benchmarks.cases import CASES, Case
from pymc_projected.sampler.randomness import normals
from pymc_projected.solvers.lanes.simd import LANES

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def isolated(function: Callable[..., Any], *args: Any, one_thread: bool = True) -> Any:
    """Call a function in a new process, so that its memory and caches are its own."""
    for name in THREAD_LIMITS:
        os.environ.pop(name, None)
    os.environ.update(dict.fromkeys(THREAD_LIMITS if one_thread else (), "1"))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _quieten) as pool:
        return pool.submit(function, *args).result()


def _quieten() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)


def peak_memory() -> int:
    """This process's largest resident size, in bytes (Linux)."""
    return 1024 * int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def model_of(case: Case) -> pm.Model:
    """The README's model, or the case's variant of it."""
    constraint = pmp.Box(case.lower, np.inf) if case.rows is None else pmp.PolyhedralCone(case.rows)
    penalty = pmp.L1(case.l1) if case.l1 else pmp.TotalVariation(case.tv) if case.tv else None

    def precision(name: str) -> Any:
        if case.half_normal:
            return pm.HalfNormal(f"{name}_sd", 1) ** -2
        return pm.Gamma(name, alpha=1, beta=case.beta)

    with pm.Model() as model:
        lam = case.lam or (None if case.noise == "poisson" else precision("lam"))
        x = pmp.ProjectedGaussian(
            "x",
            tau=case.delta or precision("delta"),
            L=case.L,
            constraint=case.constraint or constraint,
            penalty=penalty,
            shape=case.shape,
            **{"balanced": True} if case.balanced else {},
        )
        mean = case.mean(x) if case.mean else pmp.forward(case.A, x)
        if case.intercept:
            mean += pm.Normal("intercept")
        if case.noise == "poisson":
            pm.Poisson("b", mean + case.background, observed=case.b)
        elif case.noise == "student":
            pm.StudentT("b", nu=4, mu=mean, lam=lam, observed=case.b)
        else:
            weights = pm.Gamma("w", 2, 2, shape=len(case.b)) if case.noise == "mixture" else 1
            pm.Normal("b", mu=mean, tau=lam * weights, observed=case.b)
    return model


def ours(name: str, draws: int, checked: int = 8) -> dict[str, Any]:
    """Time all of ``pm.sample``, set-up included, for as many tuning draws as kept ones."""
    case = CASES[name]()
    with model_of(case):
        started, times = time.perf_counter(), []
        step = pmp.PolyhedralConeGibbs()
        idata = pm.sample(
            draws,
            tune=draws,
            chains=1,
            step=step,
            random_seed=0,
            progressbar=False,
            callback=lambda **_: times.append(time.perf_counter()),
        )
    seconds, memory = time.perf_counter() - started, peak_memory()
    x = idata.posterior["x"].values.reshape(draws, -1)
    lam = np.full(draws, case.lam) if case.lam else idata.posterior["lam"].values[0]
    delta = np.full(draws, case.delta) if case.delta else idata.posterior["delta"].values[0]
    # The chain's key gives back the perturbation of any draw.
    noise = normals(step.sampler.blocks[0].chain.key, len(case.b) + case.L.shape[0])
    chosen = np.linspace(LANES * case.balanced, draws - 1, checked).astype(int)
    return {
        "seconds": seconds / (2 * draws),
        "first": times[0] - started,
        "memory": memory,
        "stored": 3 * x.nbytes,
        "delta": None if case.delta else delta,
        "spread": np.sqrt(x.var(axis=0).sum()),
        "x": x[1],
        "median": np.median(x, axis=0),
        "totals": np.quantile(x.sum(axis=1), [0.025, 0.5, 0.975]),
        "reported": idata.sample_stats["solver_error"].values[0, chosen],
        "iterations": idata.sample_stats["solver_iterations"].values.mean(),
        "solves": [
            Solve(
                lam[i],
                delta[i],
                pull_of(case, lam[i], delta[i], noise(draws + i)),
                x[i],
                x[i - LANES] if case.balanced else None,
            )
            for i in chosen
        ],
    }


def peer(name: str, method: str, draws: int, reference: dict[str, Any]) -> dict[str, Any]:
    """One of the plain samplers, from a draw of ours so that it needs no tuning."""
    case = CASES[name]()
    if method == "restarted_fista":
        result = peers.restarted_fista(
            case, reference["solves"][:draws], reference["x"], 0.01 * reference["spread"]
        )
    else:
        result = peers.gibbs(case, getattr(peers, method)(case), reference["x"], draws)
    return result | {"memory": peak_memory()}


def cuqipy(name: str, draws: int, reference: dict[str, Any]) -> dict[str, Any]:
    """CUQIpy, in the environment that ``CUQIPY_PYTHON`` names."""
    if "CUQIPY_PYTHON" not in os.environ:
        raise FileNotFoundError("set CUQIPY_PYTHON to a Python that has CUQIpy")
    case = CASES[name]()
    A = sp.csr_array(case.matrix)
    job = {key: getattr(case, key) for key in ("b", "shape", "lower", "lam", "delta", "tv")}
    job |= {"A": ((A.data, A.indices, A.indptr), A.shape), "dense": not sp.issparse(case.matrix)}
    job |= {"x": reference["x"], "draws": draws, "options": case.cuqi}
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "job"), Path(folder, "result")
        files[0].write_bytes(pickle.dumps(job))
        command = [os.environ["CUQIPY_PYTHON"], Path(__file__).with_name("cuqi_peer.py"), *files]
        if (run := subprocess.run(command, capture_output=True, text=True)).returncode:
            raise RuntimeError(run.stderr)
        result = pickle.loads(files[1].read_bytes())
    return result | {"solves": [Solve(*map(np.asarray, solve)) for solve in result["solves"]]}
