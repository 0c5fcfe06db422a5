"""The matrices and the operators that users supply."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from pymc_projected.checks import Array, as_matrix
from pymc_projected.errors import ModelError
from pymc_projected.operators.algebra import Matrix
from pymc_projected.operators.blur import SeparableOperator
from pymc_projected.operators.convolution import Convolution

# A user's operator may work in single precision, so these checks allow for its rounding.
_BLOCK_RTOL = 1e-5
_LINEARITY_RTOL = 1e-4
_ADJOINT_RTOL = 1e-4


class FunctionOperator(LinearOperator):
    """An operator whose product and adjoint product are functions of a block of columns."""

    def __init__(
        self,
        shape: tuple[int, int],
        apply: Callable[[Array], ArrayLike],
        adjoint: Callable[[Array], ArrayLike],
    ) -> None:
        self._functions = apply, adjoint
        super().__init__(np.float64, shape)

    def _matmat(self, x: Array) -> Array:
        return np.asarray(self._functions[0](x), float).reshape(self.shape[0], x.shape[1])

    def _adjoint(self) -> "FunctionOperator":
        return FunctionOperator(self.shape[::-1], *self._functions[::-1])

    _transpose = _adjoint


class _Product:
    """The product or the adjoint of a user's operator, applied in blocks if it supports them."""

    def __init__(self, operator: Any, prefix: str) -> None:
        self._operator = operator
        self._prefix = prefix
        self.in_blocks = False

    def __call__(self, x: Array) -> Array:
        if self.in_blocks and x.shape[1] > 1:
            return getattr(self._operator, self._prefix + "matmat")(x.copy())
        product = getattr(self._operator, self._prefix + "matvec")
        # Both are copied, because a user's function may write to its input or reuse its output.
        return np.array([np.array(product(column.copy())).ravel() for column in x.T]).T

    def try_blocks(self, x: Array, expected: Array) -> None:
        """Use blocks only if they give the expected result, since many operators need vectors."""
        self.in_blocks = True
        try:
            error = abs(self(x) - expected).max()
            self.in_blocks = bool(error <= _BLOCK_RTOL * abs(expected).max())
        except Exception:
            self.in_blocks = False


def as_operator(value: Any, name: str) -> Matrix:
    """Check a matrix, or an operator from SciPy or PyLops by the dot-product test."""
    if isinstance(value, SeparableOperator | Convolution):
        return value
    if not hasattr(value, "matvec"):
        return as_matrix(value, name)
    apply = _Product(value, "")
    adjoint = _Product(value, "r")
    rng = np.random.default_rng(0)
    (height, width) = map(int, value.shape)
    u = rng.standard_normal((width, 3))
    v = rng.standard_normal((height, 3))
    try:
        image = apply(u)
        back = adjoint(v)
    except (NotImplementedError, AttributeError) as error:
        raise ModelError(f"`{name}` has no adjoint. Give the operator an `rmatvec`.") from error
    if np.iscomplexobj(image) or np.iscomplexobj(back):
        raise ModelError(f"`{name}` is complex. Stack its real and imaginary parts.")
    if not (np.isfinite(image).all() and np.isfinite(back).all()):
        raise ModelError(
            f"`{name}` gives values that are not finite. Check `matvec` and `rmatvec`."
        )
    combined = apply(u[:, :1] - 3 * u[:, 1:2]).ravel()
    if abs(combined - image @ [1, -3, 0]).max() > _LINEARITY_RTOL * abs(image).max():
        raise ModelError(f"`{name}` is not linear. Move any offset out of it, into the mean.")
    mismatch = np.linalg.norm(image.T @ v - u.T @ back) / (np.linalg.norm(image) or 1)
    if mismatch > _ADJOINT_RTOL:
        raise ModelError(
            f"The adjoint of `{name}` is wrong: <A u, v> and <u, Aᵀ v> differ by {mismatch:.1g} of "
            "their size. Make `rmatvec` the exact transpose of `matvec`."
        )
    apply.try_blocks(u, image)
    adjoint.try_blocks(v, back)
    return FunctionOperator((height, width), apply, adjoint)
