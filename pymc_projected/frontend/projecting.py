"""Project points, or any sampler's draws, onto a constraint set."""

from math import prod
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
import xarray as xr
from numpy.typing import ArrayLike

from pymc_projected.checks import Array, Shape, as_array, as_shape, within_memory
from pymc_projected.constraints.base import Constraint, check_constraint
from pymc_projected.constraints.labels import Layout, axes_of
from pymc_projected.constraints.region import Region
from pymc_projected.constraints.simplex import Simplex
from pymc_projected.frontend.compat import Result, from_groups, to_groups
from pymc_projected.frontend.results import RUN_DIMS, assign_bounds
from pymc_projected.gibbs.prior import central_point
from pymc_projected.gibbs.projection import project_points, warn_missed
from pymc_projected.operators.algebra import Matrix, diagonal
from pymc_projected.operators.structure import Structure
from pymc_projected.solvers.base import Problem

Precision: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix | None


def project(
    points: ArrayLike, constraint: Constraint, precision: Precision = None, *, solver: str = "auto"
) -> Array:
    """The nearest point of a set: the minimiser of ``(x - point)ᵀ precision (x - point)``.

    Parameters
    ----------
    points : array_like
        One vector, or several points along the first axis. For images, pass an array of shape
        ``(count, rows, columns)``.
    constraint
        The set.
    precision : matrix or array_like, optional
        A positive definite matrix, dense or sparse, or its diagonal. By default the projection is
        Euclidean.
    solver : str
        As for `PolyhedralConeGibbs`.

    Returns
    -------
    numpy.ndarray
        In the shape of ``points``. Each result is exactly on its face.

    Examples
    --------
    >>> from pymc_projected import Increasing
    >>> project([1.0, 3.0, 2.0], Increasing())
    array([1. , 2.5, 2.5])
    """
    array = as_array(points, "points")
    if not array.ndim or not array.shape[-1]:
        raise ValueError(f"`points` must be a vector or rows of vectors, got shape {array.shape}.")
    if array.ndim == 2 and isinstance(constraint, Simplex) and constraint._axis in (0, 1):
        raise ValueError(
            f"`points` of shape {array.shape} are {len(array)} separate vectors, so `axis` is "
            "ambiguous. Use Simplex() for each row, or pass points[None] for one matrix."
        )
    shape = as_shape(array.shape[array.ndim > 1 :], "points")
    layout = Layout(axes_of(points)[array.ndim > 1 :])
    with within_memory(f"projecting `points` of shape {array.shape}"):
        region = check_constraint(constraint)._current()._aligned(layout)._region(shape)
        return _project(array, shape, region, _aligned(precision, layout), solver)


def project_posterior(
    idata: Result, var_name: str, constraint: Constraint, precision: Precision = None
) -> Result:
    """Project the draws of one variable, from any sampler.

    Parameters
    ----------
    idata : InferenceData or DataTree
        It is not changed.
    var_name : str
        A variable of the posterior group.
    constraint
        The set.
    precision : matrix or array_like, optional
        As for `project`. The precision of a Gaussian posterior gives the projected posterior.

    Returns
    -------
    InferenceData or DataTree
        A new object. All else in it is as it was, so anything computed from the variable, such as
        a ``Deterministic`` or the log-likelihood, still describes the old draws.

    Examples
    --------
    >>> from pymc_projected import Nonnegative
    >>> draws = xr.Dataset({"x": (("chain", "draw", "i"), [[[-1.0, 2.0]]])})
    >>> idata = xr.DataTree.from_dict({"posterior": draws})
    >>> project_posterior(idata, "x", Nonnegative())["posterior"]["x"].values
    array([[[0., 2.]]])
    """
    groups = {name: group.copy() for name, group in to_groups(idata).items()}
    if var_name not in groups.get("posterior", ()):
        options = list(groups.get("posterior", ()))
        raise ValueError(
            f"`var_name` must be one of the posterior's variables {options}, got {var_name!r}."
        )
    original = groups["posterior"][var_name]
    leading = [dim for dim in original.dims if dim in RUN_DIMS]
    draws = original.transpose(*leading, ...)
    shape = draws.shape[len(leading) :] or (1,)
    layout = Layout(axes_of(draws)[len(leading) :])
    with within_memory(f"projecting {var_name!r}, of shape {draws.shape}", "Thin the draws."):
        region = check_constraint(constraint)._current()._aligned(layout)._region(shape)
        array = as_array(draws.values, var_name)
        precision = _aligned(precision, layout)
        projected = _project(array, shape, region, precision, "auto")
    groups["posterior"][var_name] = draws.copy(data=projected).transpose(*original.dims)
    constants = groups.get("constant_data", xr.Dataset())
    groups["constant_data"] = assign_bounds(constants, draws, region)
    return xr.DataTree.from_dict(groups) if isinstance(idata, xr.DataTree) else from_groups(groups)


def _aligned(precision: Precision, layout: Layout) -> Precision:
    """Return the precision in the order of the points' labels."""
    return layout.matrix(precision, "precision", *range(len(axes_of(precision)) or 1))


def _project(
    array: Array, shape: Shape, region: Region, precision: Precision, solver: str
) -> Array:
    size = prod(shape)
    problem = Problem((_factor(precision, size),), region, (shape,))
    start = central_point(region)
    projected, missed = project_points(problem, array.reshape(-1, size), solver, start)
    warn_missed(missed, len(projected))
    return projected.reshape(array.shape)


def _factor(precision: Precision, size: int) -> Matrix:
    """Return a matrix L for which LᵀL is the precision."""
    if precision is None:
        return sp.eye_array(size, format="csr")
    if np.ndim(precision) < 2 and not sp.issparse(precision):
        values = as_array(precision, "precision")
        precision = diagonal(values if values.ndim else np.full(size, values))
    if np.shape(precision) != (size, size):
        raise ValueError(
            f"`precision` has shape {np.shape(precision)}, but each point has {size} components."
        )
    structure = Structure.from_precision(precision, "precision")
    if structure.null.shape[1]:
        raise ValueError(
            "`precision` is singular, so the nearest point is not unique. Add a small diagonal."
        )
    return structure.L
