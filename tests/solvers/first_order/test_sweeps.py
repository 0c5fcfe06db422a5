"""The kernel of coordinate descent, against the same sweep in plain NumPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import pymc_projected as pmp
from pymc_projected.solvers.base import Problem
from pymc_projected.solvers.first_order import sweeps
from pymc_projected.solvers.first_order.panels import WIDTH, build_panels


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sweep_is_projected_gauss_seidel_on_each_panel(dtype):
    rng = np.random.default_rng(0)
    region = pmp.Unconstrained()._region((16,))
    matrices = tuple(sp.random_array((m, 16), density=0.4, format="csr", rng=rng) for m in (20, 9))
    panels, ordering = build_panels(
        Problem(matrices, region, ((16,),)), np.ones(2), np.ones(16), dtype
    )
    M = sp.vstack(matrices).toarray()[ordering.rows][:, ordering.columns]
    weights = rng.uniform(1, 2, (2, 16))
    strengths = rng.uniform(0, 1, (1, 16))
    order = rng.permutation(4)
    x = np.zeros((16, 16))
    residual = rng.standard_normal((29, 16))
    arrays = [
        a.astype(dtype)
        for a in (weights, strengths, np.tile([-0.2, 0.5, 0, 1], (16, 1)), x, residual)
    ]
    empty = arrays[3][:0]
    sweeps.sweep(panels, order, 1.0, *arrays, empty, empty, sweeps.IrlsWeights.empty(panels, 0, 0))
    row_weights = np.repeat(weights, [20, 9], axis=0)
    for j in (order[:, None] * WIDTH + [0, 1, 2, 3, 2, 1, 0]).ravel():
        curvature = M[:, j] ** 2 @ row_weights
        new = x[j] - M[:, j] @ (row_weights * residual) / curvature
        new = np.clip(np.sign(new) * np.maximum(abs(new) - strengths[0] / curvature, 0), -0.2, 0.5)
        residual += np.outer(M[:, j], new - x[j])
        x[j] = new
    np.testing.assert_allclose(arrays[3], x, atol=1e-5)
    np.testing.assert_allclose(arrays[4], residual, atol=1e-5)


@pytest.mark.slow
def test_the_kernels_are_correct_without_avx512_and_are_cached(tmp_path):
    test = f"{__file__}::test_a_sweep_is_projected_gauss_seidel_on_each_panel[float32]"
    cpu = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "pytest", "-q", test], env=os.environ | cpu, check=True)
    assert list(tmp_path.rglob("sweeps.sweep-*.nbc"))
