"""The two test problems of Everink, Dong and Andersen."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import cosdg, sindg

from pymc_projected.checks import Array, as_count
from pymc_projected.operators.differences import difference
from pymc_projected.operators.tomography import parallel_beam

__all__ = ["deblurring", "tomography"]

# The modified Shepp-Logan phantom (Toft, 1996): value, half-axes, centre and rotation in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


@dataclass(frozen=True, eq=False)
class _InverseProblem:
    """Data ``b = A @ truth.ravel() + noise``, and a structure ``L`` for the prior."""

    A: Array | sp.csr_array
    L: sp.csr_array
    b: Array
    truth: Array


def deblurring(seed: int = 0) -> _InverseProblem:
    """A signal of 128 samples in [0, 1], blurred by a Gaussian of width 0.02.

    The signal jumps between 0 and 1, dips a little below 1, and falls smoothly back to 0. The
    noise has precision 1000, which is about 6% of the data. ``L`` is the periodic first
    difference.

    Parameters
    ----------
    seed : int
        Seed of the noise.

    Returns
    -------
    An object with the attributes ``A``, ``L``, ``b`` and ``truth``.

    Examples
    --------
    >>> deblurring().A.shape
    (128, 128)
    """
    n = 128
    width = 0.02
    t = (np.arange(n) + 0.5) / n
    A = np.exp(-0.5 * ((t[:, None] - t) / width) ** 2) / (n * width * np.sqrt(2 * np.pi))
    truth = np.zeros(n)
    truth[(t > 0.12) & (t < 0.22)] = 1.0
    truth[(t > 0.32) & (t < 0.40)] = 0.1
    plateau = t > 0.55
    truth[plateau] = (1 + np.cos(np.pi * np.clip((t[plateau] - 0.72) / 0.16, 0, 1))) / 2
    truth[(t > 0.62) & (t < 0.67)] = 0.9
    return _observe(A, difference(n, boundary="periodic"), truth, 1000, seed)


def tomography(n: int = 100, seed: int = 0) -> _InverseProblem:
    """Parallel-beam CT of the modified Shepp-Logan phantom, at 180 angles.

    There are ``round(1.4 * n)`` rays at each angle. The noise has precision 5, which is about 4%
    of the data at ``n=100``. ``L`` is the first difference with a zero boundary.

    Parameters
    ----------
    n : int
        Pixels along each side; ``truth`` has shape ``(n, n)``.
    seed : int
        Seed of the noise.

    Returns
    -------
    An object with the attributes ``A``, ``L``, ``b`` and ``truth``.

    Examples
    --------
    >>> tomography(n=10).A.shape
    (2520, 100)
    """
    n = as_count(n, "n", minimum=2)
    A = parallel_beam(n, np.arange(180), round(1.4 * n))
    return _observe(A, difference((n, n), boundary="zero"), _shepp_logan(n), 5, seed)


def _observe(
    A: Array | sp.csr_array, L: sp.csr_array, truth: Array, noise_precision: float, seed: int
) -> _InverseProblem:
    noise = np.random.default_rng(seed).normal(scale=noise_precision**-0.5, size=A.shape[0])
    return _InverseProblem(A, L, A @ truth.ravel() + noise, truth)


def _shepp_logan(n: int) -> Array:
    X, Y = np.meshgrid(np.linspace(-1, 1, n), np.linspace(1, -1, n))
    image = np.zeros((n, n))
    for value, a, b, x0, y0, angle in _ELLIPSES:
        along = (X - x0) * cosdg(angle) + (Y - y0) * sindg(angle)
        across = (Y - y0) * cosdg(angle) - (X - x0) * sindg(angle)
        image[(along / a) ** 2 + (across / b) ** 2 <= 1] += value
    # 1 - 0.8 - 0.2 is not 0 in floating point, and the ventricles must be exactly empty.
    return image.round(10) + 0.0
