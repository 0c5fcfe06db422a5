"""The mass of a face of a polyhedron, and the density on it.

In whitened coordinates the points that project onto a face are the face plus its normal cone.
The two are orthogonal, so the mass is a product of two Gaussian measures of polyhedra.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr, solve_triangular

from pymc_projected.checks import Array, Mask, as_array
from pymc_projected.constraints.base import Constraint, check_constraint
from pymc_projected.constraints.faces import Faces
from pymc_projected.constraints.rays import facets
from pymc_projected.constraints.region import EQUALITY
from pymc_projected.densities.gaussian import LOG_ROOT_2PI, Gaussian
from pymc_projected.densities.measure import NEGLIGIBLE, Cell, log_measure

# Beyond these sizes the quasi-Monte Carlo rule is too slow, or its error is above 1%.
_MAX_RANK = 40
_MAX_ROWS = 500
# Unit normals that agree to this many decimals are one row.
_REPEAT_DECIMALS = 11
_SIMULATE = "Estimate the result from forward draws of ProjectedGaussian instead."


def face_probability(
    x: ArrayLike, mu: ArrayLike, cov: Any, constraint: Constraint, *, log: bool = False
) -> float:
    """The probability that N(mu, cov), projected onto a polyhedron, lands on the face of ``x``.

    The projection is in the norm of Σ⁻¹. With F the smallest face that holds x, and N its normal
    cone, the mass of the relative interior of F is ::

        P(y ∈ F + Σ N),      y ~ N(μ, Σ)

    Parameters
    ----------
    x : array_like
        Any point of the relative interior of the face.
    mu : float or array_like
        The mean before projection. It broadcasts to the shape of x.
    cov : matrix or array_like
        The positive definite covariance of the flattened x, its diagonal, or one variance.
    constraint
        A polyhedral set. Its rows may be repeated, dependent or redundant.
    log : bool
        Return the logarithm, which stays finite where the mass underflows.

    Returns
    -------
    float
        The same at every call, from a fixed quasi-Monte Carlo rule. The relative error is
        typically below 1e-4 in a few dimensions, and up to 1e-2 at the limits.

    Raises
    ------
    ValueError
        If the inequalities that are active at x, or those that bound its face, number more than
        500 or have a rank above 40. Equalities and repeats do not count. Also if the normal cone
        has more than 500 facets, which needs dependent active rows.

    Examples
    --------
    >>> from pymc_projected import Nonnegative
    >>> cov = [[1, 0.5], [0.5, 1]]
    >>> [round(face_probability(x, 0, cov, Nonnegative()), 4) for x in ([1, 1], [1, 0], [0, 0])]
    [0.3333, 0.25, 0.1667]
    """
    face = _Face.locate(x, mu, cov, constraint)
    cells = face.normal_cone(), face.extent()
    value = sum(map(log_measure, cells))
    return value if log else float(np.exp(value))


def face_density(
    x: ArrayLike, mu: ArrayLike, cov: Any, constraint: Constraint, *, log: bool = False
) -> float:
    """The density at ``x``, on its face, of N(mu, cov) projected onto a polyhedron.

    It is per unit of the face's own length, area or volume, so it integrates to
    `face_probability`, and at a vertex it is the mass. If the active rows G are independent
    inequalities, and φ is the density of N(μ, Σ), it is ::

        φ(x) det(GΣGᵀ) / √det(GGᵀ) ∫ exp(−tᵀG(x − μ) − ½ tᵀGΣGᵀt) dt      over t ≥ 0

    G x is constant on the face, so there the density is proportional to φ.

    Parameters
    ----------
    x : array_like
        A point of the set.
    mu, cov, constraint
        As for `face_probability`.
    log : bool
        Return the logarithm, which stays finite where the density underflows.

    Returns
    -------
    float
        As accurate as `face_probability`.

    Raises
    ------
    ValueError
        Past the limits of `face_probability` on the active inequalities. The others are unlimited.

    Examples
    --------
    >>> from pymc_projected import Nonnegative
    >>> round(face_density([1, 0], mu=0, cov=1, constraint=Nonnegative()), 4)
    0.121
    """
    face = _Face.locate(x, mu, cov, constraint)
    value = log_measure(face.normal_cone()) + face.log_conditional_density()
    return value if log else float(np.exp(value))


@dataclass(frozen=True, eq=False)
class _Face:
    """A point ``z`` and the rows of a polyhedron, whitened and scaled to unit ``normals``."""

    z: Array
    normals: Array
    bounds: Array
    slack: Array
    active: Mask
    equal: Mask
    nearest: Array
    """The point of the face's affine hull that is nearest to 0."""
    along: Array
    """An orthonormal basis of the face's directions, in columns."""
    log_jacobian: float
    """The log of the volume, in the units of x, of a whitened unit cube of the face."""

    @classmethod
    def locate(cls, x: ArrayLike, mu: ArrayLike, cov: Any, constraint: Constraint) -> "_Face":
        array = np.atleast_1d(as_array(x, "x"))
        if not array.size:
            raise ValueError(f"`x` must have at least one component, got shape {array.shape}.")
        point, region = check_constraint(constraint)._locate(array)
        if region.curves:
            raise ValueError(
                f"`constraint` must be a polyhedron, but {constraint!r} may be curved. For a disc "
                "use densities.disc_boundary_density; otherwise count forward draws."
            )
        if not region.contains(point):
            raise ValueError(
                f"`x` is not in {constraint!r}, so it is on no face. Project it first."
            )
        gaussian = Gaussian.checked(mu, cov, array.shape)

        rows = region.rows
        region_active = region.active(point)
        slack = rows.d - rows.C @ point
        at_bound = slack[: len(slack) - len(region.h)] == 0
        active = np.concatenate([at_bound, region_active[region.size :]])
        normals = rows.C @ gaussian.root
        lengths = np.linalg.norm(normals, axis=1)
        normals /= lengths[:, None]

        rank = region.size - Faces(region).dim(point, region_active)
        basis, triangle, order = qr(normals[active].T, pivoting=True)
        pivots = abs(triangle.diagonal())
        if np.count_nonzero(pivots > NEGLIGIBLE) != rank:
            raise ValueError(
                "The active rows are too close to dependent, in the norm of `cov`, to tell the "
                "face's dimension. Remove rows that nearly repeat, or add a diagonal to `cov`."
            )
        chosen = np.flatnonzero(active)[order[:rank]]
        bounds = (rows.d - rows.C @ gaussian.mean) / lengths
        nearest = basis[:, :rank] @ solve_triangular(
            triangle[:rank, :rank], bounds[chosen], trans="T"
        )
        # This is the coarea formula. A basis of the face would lose components in small units.
        log_jacobian = (
            gaussian.log_volume
            + _log_volume(rows.C[chosen].toarray() / lengths[chosen, None])
            - np.log(pivots[:rank]).sum()
        )
        return cls(
            gaussian.whiten(point),
            normals,
            bounds,
            slack / lengths,
            active,
            rows.kind == EQUALITY,
            nearest,
            basis[:, rank:],
            float(log_jacobian) if rank < region.size else 0.0,
        )

    def log_conditional_density(self) -> float:
        """Return the point's log density under the Gaussian conditioned on the affine hull."""
        position = self.z @ self.along
        return float(-position @ position / 2 - len(position) * LOG_ROOT_2PI - self.log_jacobian)

    def extent(self) -> Cell:
        """Return the face as a polyhedron within its affine hull."""
        inactive = self.normals[~self.active]
        sides = self.bounds[~self.active] - inactive @ self.nearest, self.slack[~self.active]
        normals, bounds, slack = _distinct(inactive @ self.along, *sides)
        span = _span_within_limits(normals, "bound the face of `x`")
        return Cell(normals @ span, bounds, self.z @ self.along @ span, slack)

    def normal_cone(self) -> Cell:
        """Return the normal cone of the face, in the orthogonal complement of its directions."""
        # An equality's multiplier is free, so its direction integrates to 1.
        lines = _span(self.normals[self.equal])
        rays = self.normals[self.active & ~self.equal]
        rays, *_ = _distinct(rays - rays @ lines @ lines.T, *np.zeros((2, len(rays))))
        span = _span_within_limits(rays, "are active at `x`")
        rays = rays @ span
        is_independent = len(rays) == span.shape[1]
        facet_normals = -np.linalg.inv(rays).T if is_independent else _facet_normals(rays)
        facet_normals = facet_normals / np.linalg.norm(facet_normals, axis=1, keepdims=True)
        apex = self.nearest @ span
        inward = rays.sum(axis=0)
        return Cell(facet_normals, facet_normals @ apex, apex + inward, -facet_normals @ inward)


def _facet_normals(rays: Array) -> Array:
    """Return the outward normals of the cone of dependent rows."""
    problem = (
        f"The {len(rays)} inequalities that are active at `x` have rank {rays.shape[1]}, and their "
        f"normal cone may have more facets than the limit of {_MAX_ROWS}. {_SIMULATE}"
    )
    try:
        facet_normals, _, _ = facets(rays.T)
    except ValueError as error:
        raise ValueError(problem) from error
    if len(facet_normals) > _MAX_ROWS:
        raise ValueError(problem)
    return facet_normals


def _distinct(normals: Array, bounds: Array, slack: Array) -> tuple[Array, Array, Array]:
    """Rescale rows to unit length, drop those that vanish, and keep the tightest of any repeats."""
    lengths = np.linalg.norm(normals, axis=1)
    keep = lengths > NEGLIGIBLE
    rows = np.column_stack([normals, bounds, slack])[keep] / lengths[keep, None]
    order = np.lexsort(rows[:, -2:].T)
    first = order[np.unique(rows[order, :-2].round(_REPEAT_DECIMALS), axis=0, return_index=True)[1]]
    rows = rows[np.sort(first)]
    return rows[:, :-2], rows[:, -2], rows[:, -1]


def _span(normals: Array) -> Array:
    """Return an orthonormal basis, in columns, of the span of unit rows."""
    basis, triangle, _ = qr(normals.T, mode="economic", pivoting=True)
    return basis[:, abs(triangle.diagonal()) > NEGLIGIBLE]


def _span_within_limits(normals: Array, role: str) -> Array:
    if len(normals) > _MAX_ROWS:
        raise ValueError(
            f"{len(normals)} distinct inequalities {role}; the limit is {_MAX_ROWS}. {_SIMULATE}"
        )
    span = _span(normals)
    if span.shape[1] > _MAX_RANK:
        raise ValueError(
            f"{span.shape[1]} independent inequalities {role}; the limit is {_MAX_RANK}. "
            + _SIMULATE
        )
    return span


def _log_volume(rows: Array) -> float:
    """Return ½ log det(rows @ rowsᵀ)."""
    # With the largest components first, pivoted QR keeps the accuracy of the small ones.
    order = np.argsort(-abs(rows).max(axis=0, initial=0))
    triangle, _ = qr(rows.T[order], mode="r", pivoting=True)
    return float(np.log(abs(triangle.diagonal())).sum())
