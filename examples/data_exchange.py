"""Read sinograms from an HDF5 file in the Data Exchange format."""

from math import ceil
from pathlib import Path

import h5py
import numpy as np


class DataExchangeError(ValueError):
    """A file that cannot be used, with the cause in one line."""


def read_slice(path: str | Path, index: int = 0) -> tuple[np.ndarray, np.ndarray, float]:
    """One slice of a parallel-beam scan.

    Parameters
    ----------
    path : str or Path
        A file with counts in ``exchange/data`` (angle, slice, column), and beside it
        ``data_white`` and, if they were recorded, ``data_dark`` and ``theta``.
    index : int
        The slice, which is a row of the detector.

    Returns
    -------
    sinogram : numpy.ndarray
        ``-log((data - dark) / (white - dark))``, with a row for each angle.
    theta : numpy.ndarray
        In degrees. With none in the file, the format means even steps from 0 to 180.
    center : float
        The estimated centre of rotation, in columns counted from 0.
    """
    if not Path(path).is_file():
        raise DataExchangeError(f"{path}: no such file.")
    try:
        with h5py.File(path) as file:
            counts = _frames(file, "data", index)
            white = _frames(file, "data_white", index, counts.shape[1]).mean(axis=0)
            dark = np.zeros_like(white)
            if "exchange/data_dark" in file:
                dark = _frames(file, "data_dark", index, counts.shape[1]).mean(axis=0)
            theta = _angles(file, len(counts))
    except OSError as error:
        cause = str(error).splitlines()[0]
        raise DataExchangeError(f"{path}: not a readable HDF5 file ({cause}).") from None
    except DataExchangeError as error:
        raise DataExchangeError(f"{path}: {error}") from None
    usable = (counts > dark) & (white > dark) & np.isfinite(counts + white)
    if usable.mean() < 0.95 or not usable.any(axis=1).all():
        raise DataExchangeError(
            f"{path}: {1 - usable.mean():.1%} of slice {index}, or a whole projection, is no "
            "brighter than the dark field, or is not finite."
        )
    # Dead pixels take their neighbours' values.
    sinogram, columns = np.empty_like(counts), np.arange(len(white))
    for row, frame, good in zip(sinogram, counts, usable, strict=True):
        absorption = -np.log((frame - dark)[good] / (white - dark)[good])
        row[:] = np.interp(columns, columns[good], absorption)
    if sinogram.max() <= 0:
        raise DataExchangeError(f"{path}: nothing in slice {index} absorbs the beam.")
    return sinogram, theta, _center(sinogram, theta)


def crop_and_bin(
    sinogram: np.ndarray,
    center: float,
    size: int,
    columns: tuple[int, int] | None = None,
    binning: int | None = None,
) -> tuple[np.ndarray, float, tuple[int, int], int]:
    """Reduce a sinogram to rays as wide as the pixels of a ``size`` by ``size`` image.

    Parameters
    ----------
    sinogram, center
        As from `read_slice`.
    size : int
        Pixels along each side.
    columns : (int, int), optional
        The first and last column to keep. By default, a tenth more than the image's width.
    binning : int, optional
        Columns averaged into a ray. By default, the fewest with which the image holds the object
        and a margin of a tenth.

    Returns
    -------
    The new sinogram and its centre, for ``parallel_beam``; then the columns and binning used.
    """
    width = sinogram.shape[1]
    if not 0 <= center <= width - 1:
        raise DataExchangeError(f"The centre, {center:g}, is outside columns 0 to {width - 1}.")
    if binning is None:
        radius = abs(_shadow(sinogram) - center).max()
        binning = max(1, ceil(2.2 * radius / size))
    if columns is None:
        half = round(0.55 * size) * binning
        columns = max(0, ceil(center) - half), min(width, ceil(center) + half) - 1
    first, last = columns
    if binning < 1 or not 0 <= first <= last + 1 - binning <= width - binning:
        raise DataExchangeError(
            f"Columns {first} to {last} in groups of {binning} do not fit columns 0 to {width - 1}."
        )
    rays = (last + 1 - first) // binning
    end = first + rays * binning
    binned = sinogram[:, first:end].reshape(-1, rays, binning).mean(axis=2)
    return binned, (center - first - (binning - 1) / 2) / binning, (first, end - 1), binning


def _frames(file: h5py.File, name: str, index: int, columns: int | None = None) -> np.ndarray:
    dataset = file.get(f"exchange/{name}")
    if not isinstance(dataset, h5py.Dataset):
        raise DataExchangeError(f"there is no exchange/{name}, which a Data Exchange scan needs.")
    if dataset.ndim != 3 or not dataset.size or dataset.dtype.kind not in "iuf":
        raise DataExchangeError(
            f"exchange/{name} must be numbers by angle, slice and column, but it is "
            f"{dataset.dtype} of shape {dataset.shape}."
        )
    by_slice = _attribute(dataset, "axes").startswith("y:")
    slices = dataset.shape[0 if by_slice else 1]
    if not 0 <= index < slices:
        raise DataExchangeError(f"exchange/{name} has slices 0 to {slices - 1}, not {index}.")
    if columns not in (None, dataset.shape[2]):
        raise DataExchangeError(f"exchange/{name} has {dataset.shape[2]} columns, not {columns}.")
    return (dataset[index] if by_slice else dataset[:, index]).astype(float)


def _angles(file: h5py.File, count: int) -> np.ndarray:
    if (dataset := file.get("exchange/theta")) is None:
        return np.linspace(0, 180, count)
    theta = np.ravel(dataset)
    if theta.dtype.kind not in "iuf" or len(theta) != count or not np.isfinite(theta).all():
        raise DataExchangeError(f"exchange/theta must hold {count} angles, one for each frame.")
    units = _attribute(dataset, "units")
    if not units and np.ptp(theta) < 7:
        raise DataExchangeError(
            f"exchange/theta spans only {np.ptp(theta):.3g}. Set its attribute 'units' to "
            "'radians' or 'degrees'."
        )
    return np.degrees(theta) if units.startswith("rad") else theta.astype(float)


def _attribute(dataset: h5py.Dataset, name: str) -> str:
    value = np.ravel(dataset.attrs.get(name, ""))[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).lower()


def _shadow(sinogram: np.ndarray) -> np.ndarray:
    """The columns that the object covers at some angle."""
    return np.flatnonzero(sinogram.max(axis=0) >= 0.05 * sinogram.max())


def _center(sinogram: np.ndarray, theta: np.ndarray) -> float:
    """The object's centre of mass traces a sinusoid about the centre of rotation."""
    # A slight offset in the air would pull the centre of mass to the middle of the detector.
    air = np.delete(sinogram, _shadow(sinogram), axis=1)
    mass = sinogram - (air.mean() if air.size else 0)
    centroids = mass @ np.arange(mass.shape[1]) / mass.sum(axis=1)
    radians = np.radians(theta)
    waves = np.column_stack([np.ones_like(radians), np.cos(radians), np.sin(radians)])
    return float(np.linalg.lstsq(waves, centroids)[0][0])
