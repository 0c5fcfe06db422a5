"""Convex sets that are not polyhedra."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_projected.checks import Array, Shape, as_array, as_positive, flatten_to
from pymc_projected.constraints.base import Constraint
from pymc_projected.constraints.labels import Layout, axes_of, snapshot
from pymc_projected.constraints.region import ACTIVE_RTOL, FEASIBLE_RTOL, Region

if TYPE_CHECKING:
    import cvxpy as cp

# An interior-point method stops about this far from a curved boundary.
_BOUNDARY_RTOL = 1e-6
# Subtracting the centre of a ball loses a few units in the last place of that centre.
_CENTER_RTOL = 1e-15
# A ConvexSet's tolerance includes the effect of changing x by this fraction of its size.
_PERTURBATION = 1e-8


class Ball(Constraint):
    """The set ``‖x - center‖₂ <= radius``. Each point of its sphere is a face of dimension 0.

    Parameters
    ----------
    center : float or array_like
        It broadcasts to the shape of x.
    radius : float
        It must be positive.

    Examples
    --------
    >>> Ball().face_dim([0.6, 0.8])
    0
    """

    def __init__(self, center: ArrayLike = 0, radius: float = 1) -> None:
        self._center = as_array(center, "center")
        self._radius = as_positive(radius, "radius")
        self._given = snapshot(center, self._center)

    def _aligned(self, layout: Layout) -> Constraint:
        if not axes_of(self._given):
            return self
        return Ball(layout.array(self._given, "center"), self._radius)

    def _region(self, shape: Shape) -> Region:
        center = flatten_to(self._center, shape, "center")
        if center.size == 1:
            return Region.box(center - self._radius, center + self._radius)
        curve = (slice(0, center.size), Sphere(center, self._radius))
        return replace(Region.everything(center.size), curves=(curve,))

    def _shape(self) -> Shape | None:
        return self._center.shape or None


@dataclass(frozen=True, eq=False)
class Sphere:
    """The `Curve` of a ball."""

    center: Array
    radius: float

    def excess(self, x: Array) -> float:
        """Return how far ``x`` is outside, as a fraction of the radius."""
        return float(np.linalg.norm(x - self.center)) / self.radius - 1

    def _rounding(self) -> float:
        return _CENTER_RTOL * float(np.linalg.norm(self.center)) / self.radius

    def formulate(self, x: "cp.Expression") -> list["cp.Constraint"]:
        import cvxpy as cp

        return [cp.norm((x - self.center) / self.radius) <= 1]

    def contains(self, x: Array) -> bool:
        return self.excess(x) <= FEASIBLE_RTOL + self._rounding()

    def boundary_dim(self, x: Array) -> int | None:
        return 0 if self.excess(x) >= -ACTIVE_RTOL - self._rounding() else None

    def step_to_boundary(self, x: Array, along: Callable[[Array], Array]) -> Array:
        offset = x - self.center
        if self.excess(x) < -_BOUNDARY_RTOL:
            return np.zeros_like(x)
        direction = along(offset)
        slope = direction @ offset
        deficit = self.radius**2 - offset @ offset
        discriminant = slope**2 + (direction @ direction) * deficit
        if slope > 0 and discriminant >= 0:
            return offset * deficit / (slope + np.sqrt(discriminant))
        return np.zeros_like(x)


class ConvexSet(Constraint):
    """Any convex set that CVXPY can describe.

    Its constraints hold to about 1e-6 of their size. Its faces are not known, so on its boundary
    the ``face_dim`` statistic is -1, and the prior precision must be fixed. They reach the
    solver as they are written, so keep their numbers near 1, and prefer norms to sums of squares.

    Parameters
    ----------
    fn : callable
        Maps a CVXPY expression, in the shape of x, to a list of CVXPY constraints.

    Examples
    --------
    >>> import cvxpy as cp
    >>> ConvexSet(lambda x: [cp.norm1(x) <= 1]).contains([0.5, -0.25])
    True
    """

    def __init__(self, fn: Callable[[Any], list[Any]]) -> None:
        if not callable(fn):
            raise TypeError(f"`fn` must map a CVXPY variable to a list of constraints, got {fn!r}.")
        self._fn = fn

    def _region(self, shape: Shape) -> Region:
        import cvxpy as cp

        curve = _Described(self._fn, shape)
        try:
            constraints = curve.formulate(cp.Variable(prod(shape)))
        except (ValueError, IndexError, TypeError) as error:
            raise ValueError(
                f"The ConvexSet's `fn` fails on a CVXPY variable of shape {shape}: {error}"
            ) from error
        for constraint in constraints:
            if not isinstance(constraint, cp.Constraint):
                raise ValueError(
                    f"The ConvexSet's `fn` must return CVXPY constraints, got {constraint!r}."
                )
            attributes = [variable.attributes for variable in constraint.variables()]
            discrete = any(each["boolean"] or each["integer"] for each in attributes)
            if discrete or not constraint.is_dcp():
                raise ValueError(
                    f"The ConvexSet is not convex by CVXPY's rules: {constraint}. "
                    "Write each constraint as convex <= concave, or affine == affine."
                )
        return replace(Region.everything(prod(shape)), curves=((slice(0, prod(shape)), curve),))


@dataclass(frozen=True, eq=False)
class _Described:
    """The `Curve` of a `ConvexSet`."""

    fn: Callable[["cp.Expression"], list["cp.Constraint"]]
    shape: Shape

    def formulate(self, x: "cp.Expression") -> list["cp.Constraint"]:
        constraints = self.fn(x.reshape(self.shape, order="C"))
        return list(constraints) if isinstance(constraints, list | tuple) else [constraints]

    def _evaluate(self, x: Array) -> list[tuple["cp.Constraint", float]] | None:
        """Return each constraint and its tolerance at x, or None if they have other variables."""
        import cvxpy as cp

        variable = cp.Variable(len(x), value=x)
        constraints = self.formulate(variable)
        if any(other is not variable for c in constraints for other in c.variables()):
            return None
        # A side may be near 0, so also allow for what a slight change in x does to it.
        perturbation = _PERTURBATION * abs(x).max() * (1.5 + np.cos(np.arange(len(x))))
        sides = []
        with np.errstate(all="ignore"):
            for variable.value in (x + perturbation, x):
                sides.append([[np.asarray(side.value) for side in c.args] for c in constraints])
        evaluated = []
        for constraint, perturbed, exact in zip(constraints, *sides, strict=True):
            tolerance = max(
                np.max(_BOUNDARY_RTOL * abs(b) + np.nan_to_num(abs(a - b)))
                for a, b in zip(perturbed, exact, strict=True)
            )
            evaluated.append((constraint, tolerance))
        return evaluated

    def contains(self, x: Array) -> bool:
        import cvxpy as cp

        if (evaluated := self._evaluate(x)) is not None:
            with np.errstate(all="ignore"):
                return all(np.max(c.violation()) <= tol < np.inf for c, tol in evaluated)
        variable = cp.Variable(len(x))
        nearest = cp.Problem(cp.Minimize(cp.norm(variable - x)), self.formulate(variable))
        return bool(nearest.solve(cp.CLARABEL) <= _BOUNDARY_RTOL * (np.linalg.norm(x) or 1))

    def boundary_dim(self, x: Array) -> int | None:
        from cvxpy.constraints import Inequality

        evaluated = self._evaluate(x)
        inside = evaluated is not None and all(
            isinstance(c, Inequality) and np.max(c.expr.value) < -tol for c, tol in evaluated
        )
        return None if inside else -1

    def step_to_boundary(self, x: Array, along: Callable[[Array], Array]) -> Array:
        return np.zeros_like(x)
