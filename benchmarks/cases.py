"""The problems."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import pymc_projected as pmp


@dataclass(frozen=True, eq=False)
class Case:
    """``b = A x + noise`` with the prior structure L. A precision of None has a Gamma prior.

    ``rows`` is G in ``G x <= 0``; otherwise x is non-negative, or free if ``lower`` is infinite.
    """

    A: Any
    b: np.ndarray
    L: Any
    shape: tuple[int, ...]
    lower: float = 0.0
    rows: Any = None
    lam: float | None = None
    delta: float | None = None
    beta: float = 1e-4
    l1: float = 0.0
    tv: float = 0.0
    balanced: bool = False
    cuqi: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def matrix(self) -> Any:
        """A's entries, for the peers."""
        return self.A.tocsr() if hasattr(self.A, "tocsr") else self.A


def ct(n: int = 100) -> Case:
    problem = pmp.problems.tomography(n)
    return Case(problem.A, problem.b, problem.L, (n, n), cuqi={"bc_type": "zero"})


def deblurring() -> Case:
    problem = pmp.problems.deblurring()
    return Case(problem.A, problem.b, problem.L, (128,), cuqi={"bc_type": "periodic"})


def _measured(name: str) -> Path:
    if "PYMC_PROJECTED_DATA" not in os.environ:
        raise FileNotFoundError("set PYMC_PROJECTED_DATA to the folder of measured data")
    return Path(os.environ["PYMC_PROJECTED_DATA"]) / name


def tooth() -> Case:
    from examples.data_exchange import read_slice

    sinogram, theta, _ = read_slice(_measured("tooth/tooth.h5"))
    b = sinogram[:, 86:506].reshape(-1, 3).mean(axis=1)
    L = pmp.difference((128, 128), boundary="zero")
    return Case(pmp.parallel_beam(128, theta, 140), b, L, (128, 128))


def impedance() -> Case:
    frequency, real, imaginary = np.loadtxt(_measured("impedance/battery.csv"), delimiter=",").T
    omega, Z = 2 * np.pi * frequency[:, None], real + 1j * imaginary
    kernel = 0.23 / (1 + 1j * omega * np.logspace(-6, 3, 91))
    A = np.hstack([np.ones_like(omega), 1j * omega, kernel]) / abs(Z)[:, None]
    b = np.concatenate([(Z / abs(Z)).real, (Z / abs(Z)).imag])
    return Case(np.vstack([A.real, A.imag]), b, sp.eye_array(93, format="csr"), (93,), beta=1e-9)


def _phantom(A: Any, noise: float, n: int = 64) -> Case:
    truth = pmp.problems.tomography(n).truth.ravel()
    b = A @ truth + noise * np.random.default_rng(0).standard_normal(A.shape[0])
    return Case(A, b, pmp.difference((n, n), boundary="zero"), (n, n))


def total_variation() -> Case:
    case = _phantom(pmp.parallel_beam(64, np.arange(0, 180, 6), 90), 0.2)
    return replace(case, L=sp.eye_array(64**2, format="csr"), lam=25.0, delta=1.0, tv=15.0)


def monotone() -> Case:
    b = np.clip(np.linspace(-1, 2, 200), 0, 1) + np.random.default_rng(0).normal(0, 0.1, 200)
    D = pmp.difference(200)
    return Case(sp.eye_array(200, format="csr"), b, D, (200,), -np.inf, -D)


def sparse_cone() -> Case:
    """A 40 by 50 table that increases along both axes, which is no orthant."""
    truth = np.clip(np.add.outer(np.linspace(-1, 1, 40), np.linspace(0, 1, 50)), 0, 1).ravel()
    b, D = truth + np.random.default_rng(0).normal(0, 0.1, 2000), pmp.difference((40, 50))
    return Case(sp.eye_array(2000, format="csr"), b, D, (2000,), -np.inf, -D)


CASES: dict[str, Callable[[], Case]] = {
    "ct": ct,
    "ct-unconstrained": lambda: replace(ct(), lower=-np.inf),
    "ct-balanced": lambda: replace(ct(), balanced=True),
    "ct-fixed": lambda: replace(ct(), lam=5.0, delta=9.0),
    "ct-l1": lambda: replace(ct(), lam=5.0, delta=9.0, l1=10.0),
    "ct-l1-signed": lambda: replace(ct(), lam=5.0, delta=9.0, l1=10.0, lower=-np.inf),
    "ct-316": lambda: ct(316),
    "tooth": tooth,
    "deblurring": deblurring,
    "impedance": impedance,
    "limited-angle": lambda: _phantom(pmp.parallel_beam(64, np.linspace(0, 60, 30), 90), 0.05),
    "blur-64": lambda: _phantom(pmp.gaussian_blur((64, 64), 2), 0.002),
    "blur-256": lambda: _phantom(pmp.gaussian_blur((256, 256), 2), 0.01, 256),
    "total-variation": total_variation,
    "monotone": monotone,
    "sparse-cone": sparse_cone,
}
