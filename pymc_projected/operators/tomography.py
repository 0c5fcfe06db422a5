"""Ray-pixel intersection matrices for computed tomography."""

from array import array
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.special import cosdg, sindg

from pymc_projected.checks import (
    MAX_COMPONENTS,
    MAX_ENTRIES,
    Array,
    as_array,
    as_count,
    as_positive,
    check_size,
    within_memory,
)

# A ray through a pixel's corner leaves a rounding-sized chord in the neighbours.
_SHORTEST_CHORD = 1e-10
_REMEDY = "Use fewer pixels, angles or rays, or give pymc_projected.forward an operator."


@within_memory("the matrix of this scan", _REMEDY)
def parallel_beam(
    n: int,
    angles: ArrayLike,
    rays: int,
    *,
    spacing: float = 1,
    pixel_size: float = 1,
    center: float | None = None,
) -> sp.csr_array:
    """The length of each parallel ray within each pixel of an n-by-n image.

    The image is centred on the origin, with row 0 on top, X to the right and Y up. At angle θ,
    ray j is the line ``X cos θ + Y sin θ = (j - center) * spacing``. A ray along a pixel edge
    counts towards the pixel on its right, or above it.

    Parameters
    ----------
    n : int
        Pixels along each side.
    angles : array_like
        Projection angles, in degrees.
    rays : int
        Rays at each angle.
    spacing, pixel_size : float
        Distance between rays and side of a pixel, in one unit of length.
    center : float, optional
        The ray that passes through the origin. The default is ``(rays - 1) / 2``.

    Returns
    -------
    scipy.sparse.csr_array
        Shape ``(len(angles) * rays, n * n)``, with rows ordered by angle and then ray.

    Examples
    --------
    >>> parallel_beam(2, [0], 2).toarray()
    array([[1., 0., 1., 0.],
           [0., 1., 0., 1.]])
    """
    _check_scan(n, angles, rays)
    offsets = _detector(rays, spacing, center)
    views = (
        (np.full_like(offsets, cosdg(angle)), np.full_like(offsets, sindg(angle)), offsets)
        for angle in _angles(angles)
    )
    return _trace(n, views, pixel_size)


@within_memory("the matrix of this scan", _REMEDY)
def fan_beam(
    n: int,
    angles: ArrayLike,
    rays: int,
    *,
    source_origin: float,
    source_detector: float,
    spacing: float = 1,
    pixel_size: float = 1,
    center: float | None = None,
) -> sp.csr_array:
    """The length within each pixel of each ray from a point source to a flat detector.

    The image lies as in `parallel_beam`. At angle θ, ray j is the line on which
    ``(j - center) * spacing`` equals
    ``source_detector * (X cos θ + Y sin θ) / (source_origin - X sin θ + Y cos θ)``.

    Parameters
    ----------
    n : int
        Pixels along each side.
    angles : array_like
        Projection angles, in degrees.
    rays : int
        Detector cells at each angle.
    source_origin, source_detector : float
        Distances from the source to the centre of the image, and to the detector. The source must
        lie outside the image.
    spacing, pixel_size : float
        Distance between detector cells and side of a pixel, in the same unit of length.
    center : float, optional
        The ray that passes through the origin. The default is ``(rays - 1) / 2``.

    Returns
    -------
    scipy.sparse.csr_array
        Shape ``(len(angles) * rays, n * n)``, with rows ordered by angle and then ray.

    Examples
    --------
    >>> fan_beam(3, [0], 1, source_origin=10, source_detector=20).toarray()
    array([[0., 1., 0., 0., 1., 0., 0., 1., 0.]])
    """
    _check_scan(n, angles, rays)
    radius = as_positive(source_origin, "source_origin")
    degrees = _angles(angles)
    half_side = as_count(n, "n") * as_positive(pixel_size, "pixel_size") / 2
    if (radius * np.maximum(abs(cosdg(degrees)), abs(sindg(degrees))) < half_side).any():
        raise ValueError(
            f"`source_origin` is {radius:g}, which puts the source inside an image of side "
            f"{2 * half_side:g}. Give it in the same unit as `pixel_size`."
        )
    slope = _detector(rays, spacing, center) / as_positive(source_detector, "source_detector")
    norm = np.hypot(1, slope)
    views = (
        ((cos + slope * sin) / norm, (sin - slope * cos) / norm, slope * radius / norm)
        for cos, sin in zip(cosdg(degrees), sindg(degrees), strict=True)
    )
    return _trace(n, views, pixel_size)


def _check_scan(n: int, angles: ArrayLike, rays: int) -> None:
    n = as_count(n, "n")
    lines = len(_angles(angles)) * as_count(rays, "rays")
    check_size(n * n, MAX_COMPONENTS, f"An image with `n` = {n:,} has {{}} pixels", _REMEDY)
    what = f"{lines:,} rays through an image with `n` = {n:,} give about {{}} entries"
    check_size(lines * n, MAX_ENTRIES, what, _REMEDY)


def _angles(angles: ArrayLike) -> Array:
    degrees = as_array(angles, "angles", ndim=1)
    if not degrees.size:
        raise ValueError("`angles` is empty. Give at least one angle, in degrees.")
    return degrees


def _detector(rays: int, spacing: float, center: float | None) -> Array:
    """Return the position of each ray on the detector."""
    rays = as_count(rays, "rays")
    middle = (rays - 1) / 2 if center is None else float(as_array(center, "center", ndim=0))
    return (np.arange(rays, dtype=float) - middle) * as_positive(spacing, "spacing")


def _trace(n: int, views: Iterable[tuple[Array, Array, Array]], pixel_size: float) -> sp.csr_array:
    """Stack the chords of the views, each of which is the ``(cos, sin, offset)`` of its rays."""
    n = as_count(n, "n")
    pixel_size = as_positive(pixel_size, "pixel_size")
    # The arrays grow in place, because stacking the views would store the matrix twice.
    lengths = array("d")
    pixels = array("i")
    counts = [np.zeros(1, int)]
    for cos, sin, offset in views:
        block = _chords(n, cos, sin, offset / pixel_size)
        lengths.frombytes((block.data * pixel_size).tobytes())
        pixels.frombytes(block.indices.astype(np.intc).tobytes())
        counts.append(np.diff(block.indptr))
    pointers = np.cumsum(np.concatenate(counts), dtype=np.int32 if len(pixels) < 2**31 else int)
    entries = np.frombuffer(lengths), np.frombuffer(pixels, np.intc), pointers
    return sp.csr_array(entries, (len(pointers) - 1, n * n))


def _chords(n: int, cos: Array, sin: Array, offset: Array) -> sp.csr_array:
    """Return the chords of the lines ``X cos + Y sin = offset`` in unit pixels (Siddon, 1985)."""
    cos = cos[:, None]
    sin = sin[:, None]
    offset = offset[:, None]
    edges = np.arange(n + 1) - n / 2
    # A line is (offset cos - t sin, offset sin + t cos); find the t at which it meets each edge.
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.hstack([(offset * cos - edges) / sin, (edges - offset * sin) / cos])
    t = np.sort(np.clip(np.nan_to_num(t, nan=n), -n, n), axis=1)
    length = np.diff(t, axis=1)
    middle = (t[:, 1:] + t[:, :-1]) / 2
    column = np.floor(offset * cos - middle * sin + n / 2)
    row = n - 1 - np.floor(offset * sin + middle * cos + n / 2)
    hit = (length > _SHORTEST_CHORD) & (column >= 0) & (column < n) & (row >= 0) & (row < n)
    ray = np.nonzero(hit)[0].astype(np.int32)
    pixel = (row * n + column)[hit].astype(np.int32)
    return sp.csr_array((length[hit], (ray, pixel)), shape=(len(t), n * n))
