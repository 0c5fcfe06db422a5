"""Sets that bound each component on its own."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_projected.checks import Shape, as_array, flatten_to
from pymc_projected.constraints.base import Constraint
from pymc_projected.constraints.region import Region


class Box(Constraint):
    """The set ``lower <= x <= upper``.

    Parameters
    ----------
    lower, upper : float or array_like
        Bounds that broadcast to the shape of x. They may be infinite. Equal bounds fix a component.

    Examples
    --------
    >>> Box(0, 1).face_dim([0.0, 0.3, 1.0])
    1
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self._lower = as_array(lower, "lower", infinite=True)
        self._upper = as_array(upper, "upper", infinite=True)
        try:
            low, high = np.broadcast_arrays(self._lower, self._upper)
        except ValueError:
            raise ValueError(
                f"`lower` has shape {self._lower.shape} and `upper` has shape "
                f"{self._upper.shape}. Give scalars, or arrays of the shape of x."
            ) from None
        empty = (low > high) | (low == np.inf) | (high == -np.inf)
        if empty.any():
            where = f" at index {np.argwhere(empty)[0].tolist()}" if empty.ndim else ""
            raise ValueError(
                f"The box is empty{where}: `lower` is {low[empty][0]} and `upper` is "
                f"{high[empty][0]}. Make `lower` at most `upper`."
            )

    def _region(self, shape: Shape) -> Region:
        lower = flatten_to(self._lower, shape, "lower")
        return Region.box(lower, flatten_to(self._upper, shape, "upper"))

    def _shape(self) -> Shape | None:
        return np.broadcast_shapes(self._lower.shape, self._upper.shape) or None

    def __repr__(self) -> str:
        if type(self) is not Box:
            return super().__repr__()
        return "Box(...)" if self._shape() else f"Box({self._lower:g}, {self._upper:g})"


class Nonnegative(Box):
    """The set ``x >= 0``.

    Examples
    --------
    >>> Nonnegative().contains([0.0, 2.0])
    True
    """

    def __init__(self) -> None:
        super().__init__(0, np.inf)


class Unconstrained(Box):
    """The whole space, for which the projected Gaussian is the Gaussian.

    Examples
    --------
    >>> Unconstrained().face_dim([0.0, -2.0])
    2
    """

    def __init__(self) -> None:
        super().__init__(-np.inf, np.inf)
