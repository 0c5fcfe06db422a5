"""Penalties of the form ``strength * ‖D x‖₁``."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from math import prod
from typing import Any

import scipy.sparse as sp

from pymc_projected.checks import Shape, as_axes, as_positive
from pymc_projected.operators.differences import difference


class Penalty(ABC):
    """A multiple of an L1 norm that each draw adds to its objective."""

    def __init__(self, strength: Any) -> None:
        # A model variable is checked when the model is read.
        symbolic = hasattr(strength, "owner")
        self._strength = strength if symbolic else as_positive(strength, "strength")

    @abstractmethod
    def _matrix(self, shape: Shape) -> sp.csr_array:
        """Return the matrix D for an x of this shape."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._strength})"


class L1(Penalty):
    """The penalty ``strength * Σ |x[i]|``, which makes entries of each draw exactly 0.

    Parameters
    ----------
    strength : float or model variable
        A positive scalar.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_projected import ProjectedGaussian, Unconstrained
    >>> x = ProjectedGaussian.dist(constraint=Unconstrained(), penalty=L1(50), shape=3)
    >>> pm.draw(x, random_seed=0)
    array([0., 0., 0.])
    """

    def _matrix(self, shape: Shape) -> sp.csr_array:
        return sp.eye_array(prod(shape), format="csr")


class TotalVariation(Penalty):
    """The penalty ``strength * Σ |x[i + 1] - x[i]|``, summed over the axes of x.

    It makes each draw exactly piecewise constant. Declare an image with its two-dimensional shape.

    Parameters
    ----------
    strength : float or model variable
        A positive scalar.
    axes : int or sequence of int, optional
        The axes to take differences along, as in `difference`. By default, all. Leave out an axis
        whose entries are not neighbours, such as the channels of a colour image.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_projected import ProjectedGaussian, Unconstrained
    >>> x = ProjectedGaussian.dist(constraint=Unconstrained(), penalty=TotalVariation(50), shape=3)
    >>> len(set(pm.draw(x, random_seed=0)))
    1
    """

    # A penalty that was pickled before `axes` existed has no such attribute of its own.
    _axes: int | Sequence[int] | None = None

    def __init__(self, strength: Any, axes: int | Sequence[int] | None = None) -> None:
        super().__init__(strength)
        self._axes = copy(axes)

    def _matrix(self, shape: Shape) -> sp.csr_array:
        # Sorting gives every spelling of the same axes one model and one fingerprint.
        chosen = sorted(as_axes(self._axes, len(shape), "axes"))
        if self._axes is not None and all(shape[axis] == 1 for axis in chosen):
            raise ValueError(
                f"x has shape {shape}, so it has no differences along `axes` {self._axes!r}. "
                "Give TotalVariation an axis that is longer than 1."
            )
        return difference(shape, axes=chosen)

    def __repr__(self) -> str:
        if self._axes is None:
            return super().__repr__()
        return f"{type(self).__name__}({self._strength}, axes={self._axes!r})"
