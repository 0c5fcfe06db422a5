"""Sets given by linear inequalities."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pymc_projected.checks import Array, Shape, as_array, as_matrix, within_memory
from pymc_projected.constraints.base import Constraint
from pymc_projected.constraints.labels import Layout, axes_of, snapshot
from pymc_projected.constraints.rays import check_rays, facets
from pymc_projected.constraints.region import Region

# Computed facets are inexact even in their zeros. So for the tolerances, each entry counts as
# larger by its column's scale over this number.
_FACET_ROUNDING_DIVISOR = 10


class Polyhedron(Constraint):
    """The set ``G @ x <= h`` and ``A_eq @ x == b_eq``, for x flattened in C order.

    Rows may be repeated or redundant.

    Parameters
    ----------
    G, h : matrix and array_like
        The inequalities, dense or sparse. Give None for both if there are only equalities.
    A_eq, b_eq : matrix and array_like, optional
        The equalities.

    Examples
    --------
    >>> triangle = Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    >>> triangle.face_dim([0.5, 0.5])
    1
    """

    _names = ("G", "h")
    _rebuild: Callable[[Layout], Constraint] | None = None
    """If the input has labels, this function builds the set again, aligned to a layout."""

    def __init__(
        self, G: Any, h: ArrayLike | None, A_eq: Any = None, b_eq: ArrayLike | None = None
    ) -> None:
        h = _by_row(G, h, self._names[1])
        b_eq = _by_row(A_eq, b_eq, "b_eq")
        inequalities = _system(G, h, *self._names)
        equalities = _system(A_eq, b_eq, "A_eq", "b_eq")
        if axes_of(G) or axes_of(A_eq):
            self._rebuild = partial(_polyhedron, type(self), *deepcopy((G, h, A_eq, b_eq)))
        systems = [system for system in (inequalities, equalities) if system]
        if not systems:
            raise ValueError("`G` and `A_eq` are both None. Use Unconstrained() for no constraint.")
        widths = {matrix.shape[1] for matrix, _ in systems}
        if len(widths) > 1:
            raise ValueError(
                f"`G` and `A_eq` have {' and '.join(str(m.shape[1]) for m, _ in systems)} columns. "
                "Each needs one for each component of x."
            )
        self._size = widths.pop()
        matrix = sp.vstack([matrix for matrix, _ in systems], format="csr")
        equal = np.arange(matrix.shape[0]) >= (len(inequalities[1]) if inequalities else 0)
        self._rows = Region.inequalities(matrix, np.concatenate([d for _, d in systems]), equal)

    def _aligned(self, layout: Layout) -> Constraint:
        return self if self._rebuild is None else self._rebuild(layout)

    def _region(self, shape: Shape) -> Region:
        if prod(shape) != self._size:
            raise ValueError(
                f"`constraint` is a {type(self).__name__} in {self._size} dimensions, but x has "
                f"shape {shape}. Give the set one column for each component of x."
            )
        return self._rows

    def _shape(self) -> Shape:
        return (self._size,)


class Halfspace(Polyhedron):
    """The set ``a @ x <= b``.

    Parameters
    ----------
    a : array_like
        The outward normal, flat or in the shape of x.
    b : float
        The bound.

    Examples
    --------
    >>> Halfspace([1, 1], 1).contains([0.2, 0.3])
    True
    """

    _names = ("a", "b")

    def __init__(self, a: ArrayLike, b: float) -> None:
        normal = as_array(a, "a")
        if not normal.any():
            raise ValueError("`a` is zero. A half-space needs a non-zero normal.")
        super().__init__(normal.reshape(1, -1), b)
        if axes_of(a):
            self._rebuild = partial(_halfspace, snapshot(a, normal), b)


class PolyhedralCone(Polyhedron):
    """The set ``G @ x <= 0``.

    Parameters
    ----------
    G : matrix
        One outward normal in each row, dense or sparse.

    Examples
    --------
    >>> PolyhedralCone([[1, -1]]).face_dim([2.0, 2.0])
    1
    """

    def __init__(self, G: Any) -> None:
        super().__init__(G, 0)

    @classmethod
    def from_rays(cls, R: Any) -> "PolyhedralCone":
        """The cone ``{R @ z : z >= 0}`` of the columns of ``R``.

        Rays may be redundant or opposite. ``R`` may have 5,000 rows and as many columns. Dependent
        rays are refused if their cone could have more than 200,000 facets.

        Examples
        --------
        >>> PolyhedralCone.from_rays([[1, 1], [0, 1]]).contains([2.0, 1.0])
        True
        """
        rays = as_matrix(R, "R")
        check_rays(rays.shape)
        with within_memory(f"the facets of `R`, of shape {rays.shape}"):
            normals, equalities, units = facets(rays.toarray() if sp.issparse(rays) else rays)
        cone = cls.__new__(cls)
        Polyhedron.__init__(cone, normals, 0, equalities, 0)
        rounding = sp.csr_array(np.tile(units / _FACET_ROUNDING_DIVISOR, (len(cone._rows.h), 1)))
        cone._rows = replace(cone._rows, rounding=rounding)
        if axes_of(R):
            cone._rebuild = partial(_cone_of_rays, snapshot(R, rays))
        return cone


def _polyhedron(
    kind: type[Polyhedron], G: Any, h: Any, A_eq: Any, b_eq: Any, layout: Layout
) -> Constraint:
    aligned = kind.__new__(kind)
    Polyhedron.__init__(aligned, layout.matrix(G, "G", 1), h, layout.matrix(A_eq, "A_eq", 1), b_eq)
    return aligned


def _halfspace(a: Any, b: float, layout: Layout) -> Constraint:
    return Halfspace(layout.array(a, "a"), b)


def _cone_of_rays(R: Any, layout: Layout) -> Constraint:
    return PolyhedralCone.from_rays(layout.matrix(R, "R", 0))


def _by_row(matrix: Any, side: Any, name: str) -> Any:
    """Align a labelled right-hand side to the rows of its matrix."""
    return Layout(axes_of(matrix)[:1]).array(side, name)


def _system(matrix: Any, side: Any, name: str, side_name: str) -> tuple[sp.csr_array, Array] | None:
    """Return a checked matrix and its right-hand side, or None if both are absent."""
    if matrix is None and side is None:
        return None
    if matrix is None or side is None:
        raise ValueError(f"Give both `{name}` and `{side_name}`, or neither.")
    rows = sp.csr_array(as_matrix(matrix, name))
    values = as_array(side, side_name)
    if values.shape not in ((), rows.shape[:1]):
        raise ValueError(
            f"`{side_name}` has shape {values.shape}, but `{name}` has {rows.shape[0]} rows. "
            "Give one value for each row."
        )
    return rows, np.broadcast_to(values, rows.shape[:1])
