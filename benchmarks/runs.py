"""Stored runs and batches."""

import tempfile
import time
from typing import Any

import numpy as np
import pymc as pm

import pymc_projected as pmp
from benchmarks.cases import CASES
from benchmarks.models import model_of, peak_memory


def ct_run(draws: int, stored: bool) -> dict[str, Any]:
    """Time one chain of the paper's CT, in a store or in memory."""
    options = {"tune": 0, "chains": 1, "random_seed": 0, "progressbar": False}
    with model_of(CASES["ct"]()), tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        idata = (
            pmp.sample_to_store(folder, draws, **options) if stored else pm.sample(draws, **options)
        )
        result = {"seconds": time.perf_counter() - started, "memory": peak_memory()}
        started = time.perf_counter()
        pmp.summary(idata, "x")
        return result | {"summary": time.perf_counter() - started, "summary_memory": peak_memory()}


def unmixing(count: int, sample: int) -> dict[str, float]:
    """Return the seconds for each problem of 4 unknowns on a simplex, 200 bands and 200 draws."""
    rng = np.random.default_rng(0)
    bands = np.linspace(0, 1, 200)[:, None]
    spectra = np.exp(-(((bands - [0.2, 0.4, 0.6, 0.8]) / 0.2) ** 2))
    scene = rng.dirichlet(np.full(4, 0.3), count) @ spectra.T + rng.normal(0, 0.05, (count, 200))
    options = {"tune": 10, "chains": 1, "random_seed": 0, "progressbar": False}

    def build(pixel: np.ndarray) -> pm.Model:
        with pm.Model() as model:
            x = pmp.ProjectedGaussian("x", constraint=pmp.Simplex(), shape=4)
            lam = pm.Gamma("lam", 1, 1e-4)
            pm.Normal("b", spectra @ x, tau=lam, observed=pm.Data("pixel", pixel))
        return model

    with build(scene[0]):
        times = []
        for pixel in scene[: sample + 1]:
            started = time.perf_counter()
            pm.set_data({"pixel": pixel})
            pm.sample(
                200, step=pmp.PolyhedralConeGibbs(), compute_convergence_checks=False, **options
            )
            times.append(time.perf_counter() - started)
        started = time.perf_counter()
        pmp.sample_batch({"pixel": scene}, 200, **options)
        batch = (time.perf_counter() - started) / count
    plain = []
    for pixel in scene[: sample + 1]:
        started = time.perf_counter()
        pm.sample(200, model=build(pixel), **options)
        plain.append(time.perf_counter() - started)
    return {
        "batch": batch,
        "loop": float(np.median(plain[1:])),
        "reused": float(np.median(times[1:])),
    }
