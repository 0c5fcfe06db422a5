"""Closed-form densities on boundaries whose normal cone is a single ray."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, log_ndtr, ndtr

from pymc_projected.checks import Array, as_array, as_positive, flatten_to
from pymc_projected.constraints.region import FEASIBLE_RTOL
from pymc_projected.densities.gaussian import LOG_ROOT_2PI, Gaussian

# From here on, four terms of the asymptotic series are more accurate than the closed form.
_SERIES_FROM = 100


def halfspace_boundary_density(
    x: ArrayLike, mu: ArrayLike, cov: Any, a: ArrayLike, b: float, *, log: bool = False
) -> Any:
    """The density on the plane ``a @ x == b`` of N(mu, cov) projected onto ``a @ x <= b``.

    With φ the density of N(μ, Σ), it is, for each unit of the plane's area, ::

        φ(x) √(aᵀΣa / aᵀa) √(π/2) erfcx(γ),      γ = (b − aᵀμ) / √(2 aᵀΣa)

    Parameters
    ----------
    x : array_like
        A point of the plane, or several with their components along the last axis.
    mu : float or array_like
        The mean before projection.
    cov : matrix or array_like
        The positive definite covariance before projection, its diagonal, or one variance.
    a, b : array_like and float
        The outward normal and the bound.
    log : bool
        Return the logarithm, which stays finite where the density underflows.

    Returns
    -------
    float or numpy.ndarray
        One value for each point.

    Examples
    --------
    Half of a standard Gaussian lands on the line, where it is a standard Gaussian again.

    >>> round(halfspace_boundary_density([0, 0], mu=0, cov=1, a=[1, 0], b=0), 4)
    0.1995
    """
    points = np.atleast_1d(as_array(x, "x"))
    normal = as_array(a, "a", ndim=1)
    bound = float(as_array(b, "b", ndim=0))
    if not normal.any():
        raise ValueError("`a` is zero. A half-space needs a non-zero normal.")
    if points.shape[-1] != len(normal):
        raise ValueError(
            f"`x` has shape {points.shape}, but `a` has {len(normal)} components. "
            "Put the components of x along its last axis."
        )
    gaps = abs(points @ normal - bound)
    if (gaps > FEASIBLE_RTOL * (abs(points) @ abs(normal) + abs(bound))).any():
        raise ValueError(
            f"`x` is not on the plane a @ x == b: the two sides differ by up to {gaps.max():.3g}. "
            "For points inside the half-space, use face_density."
        )
    gaussian = Gaussian.checked(mu, cov, normal.shape)
    ray = normal @ gaussian.root
    spread = np.linalg.norm(ray)
    z = gaussian.whiten(points.reshape(-1, len(normal)))
    # The part of φ along the ray is merged with erfcx(γ): apart, one overflows for γ < -26.
    values = (
        _log_density_across(z, ray / spread)
        + log_ndtr((normal @ gaussian.mean - bound) / spread)
        + np.log(spread / np.linalg.norm(normal))
        - gaussian.log_volume
    )
    return _as_result(values.reshape(points.shape[:-1]), log)


def disc_boundary_density(
    angle: ArrayLike,
    mu: ArrayLike,
    cov: Any,
    *,
    center: ArrayLike = 0,
    radius: float = 1,
    log: bool = False,
) -> Any:
    """The density on the circle of a two-dimensional N(mu, cov) projected onto a disc.

    With φ the density of N(μ, Σ), at the point n = (cos u, sin u) of the unit circle it is ::

        φ(n) [det Σ / α + √(π/8) α^(-3/2) (2α² − β det Σ) erfcx(β / √(8α))]

    for each unit of arc length, where α = nᵀΣn and β = 2nᵀ(n − μ).

    Parameters
    ----------
    angle : float or array_like
        The angle u, in radians anticlockwise from the first axis.
    mu : float or array_like
        The mean before projection.
    cov : matrix or array_like
        The positive definite covariance before projection, its diagonal, or one variance.
    center, radius : array_like and float
        The disc, as for `Ball`. Multiply by ``radius`` for the density of the angle.
    log : bool
        Return the logarithm, which stays finite where the density underflows.

    Returns
    -------
    float or numpy.ndarray
        In the shape of ``angle``.

    Examples
    --------
    A standard Gaussian has mass exp(-1/2) outside the unit disc, and it spreads evenly.

    >>> round(2 * np.pi * disc_boundary_density(0.3, mu=0, cov=1), 4)
    0.6065
    """
    angles = as_array(angle, "angle")
    radius = as_positive(radius, "radius")
    middle = flatten_to(as_array(center, "center"), (2,), "center")
    gaussian = Gaussian.checked(mu, cov, (2,))
    normals = np.column_stack([np.cos(angles).ravel(), np.sin(angles).ravel()])
    rays = normals @ gaussian.root
    spread = np.linalg.norm(rays, axis=1)
    rays /= spread[:, None]
    z = gaussian.whiten(middle + radius * normals)
    start = (z * rays).sum(axis=1)
    # Neighbouring rays fan out, so the strip between them widens linearly along its length.
    width = np.log(spread) - gaussian.log_volume
    widening = gaussian.log_volume - 2 * np.log(spread) - np.log(radius)
    strip = np.logaddexp(width + log_ndtr(-start), widening + _log_expected_excess(start))
    return _as_result((_log_density_across(z, rays) + strip).reshape(angles.shape), log)


def _log_density_across(z: Array, rays: Array) -> Array:
    """Return the standard normal log density of each row's part orthogonal to its ray."""
    across = z - (z * rays).sum(axis=1, keepdims=True) * rays
    return -(across**2).sum(axis=1) / 2 - (z.shape[1] - 1) * LOG_ROOT_2PI


def _log_expected_excess(start: Array) -> Array:
    """Return log E max(Z − start, 0) for a standard normal Z."""
    low = np.minimum(start, 0)
    middle = np.clip(start, 0, _SERIES_FROM)
    high = np.maximum(start, _SERIES_FROM)
    below = np.log(np.exp(-(low**2) / 2 - LOG_ROOT_2PI) - low * ndtr(-low))
    # erfc would underflow, so use erfcx, and then its series where the difference from 1 cancels.
    near = np.log1p(-middle * np.sqrt(np.pi / 2) * erfcx(middle / np.sqrt(2)))
    far = np.log(np.polyval([-105, 15, -3, 1], high**-2)) - 2 * np.log(high)
    above = np.where(start < _SERIES_FROM, near, far) - start**2 / 2 - LOG_ROOT_2PI
    return np.where(start < 0, below, above)


def _as_result(logs: Array, log: bool) -> Array | float:
    values = logs if log else np.exp(logs)
    return values if values.ndim else float(values)
