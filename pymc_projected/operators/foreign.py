"""The matrices and the operators that users supply."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pymc_projected.checks import Array, as_matrix
from pymc_projected.errors import ModelError
from pymc_projected.operators.algebra import Matrix
from pymc_projected.operators.blur import SeparableOperator
from pymc_projected.operators.convolution import Convolution


class FunctionOperator(LinearOperator):
    """A matrix given by its products, and its transpose's, with blocks of columns."""

    def __init__(
        self, shape: tuple[int, int], apply: Callable[[Array], Any], adjoint: Callable[[Array], Any]
    ) -> None:
        self._functions = apply, adjoint
        super().__init__(np.float64, shape)

    def _matmat(self, x: Array) -> Array:
        return np.asarray(self._functions[0](x), float).reshape(self.shape[0], x.shape[1])

    def _adjoint(self) -> "FunctionOperator":
        return FunctionOperator(self.shape[::-1], *self._functions[::-1])

    _transpose = _adjoint


class _Product:
    """One direction of a user's operator: in blocks if it can, and else column by column."""

    def __init__(self, operator: Any, prefix: str) -> None:
        self._operator, self._prefix, self.in_blocks = operator, prefix, False

    def __call__(self, x: Array) -> Array:
        if self.in_blocks and x.shape[1] > 1:
            return getattr(self._operator, self._prefix + "matmat")(x.copy())
        product = getattr(self._operator, self._prefix + "matvec")
        # Copies both ways, because a user's function may write to its input or reuse its output.
        return np.array([np.array(product(column.copy())).ravel() for column in x.T]).T

    def try_blocks(self, x: Array, expected: Array) -> None:
        """Many operators only work on flat vectors, and fail or go wrong on a block."""
        self.in_blocks = True
        try:
            self.in_blocks = bool(abs(self(x) - expected).max() <= 1e-5 * abs(expected).max())
        except Exception:
            self.in_blocks = False


def as_operator(value: Any, name: str) -> Matrix:
    """A checked matrix, or a checked operator from SciPy or PyLops."""
    if isinstance(value, SeparableOperator | Convolution):
        return value
    if not hasattr(value, "matvec"):
        return as_matrix(value, name)
    apply, adjoint = _Product(value, ""), _Product(value, "r")
    rng, (height, width) = np.random.default_rng(0), map(int, value.shape)
    u, v = rng.standard_normal((width, 3)), rng.standard_normal((height, 3))
    try:
        image, back = apply(u), adjoint(v)
    except (NotImplementedError, AttributeError) as error:
        raise ModelError(f"`{name}` has no adjoint. Give the operator an `rmatvec`.") from error
    if np.iscomplexobj(image) or np.iscomplexobj(back):
        raise ModelError(f"`{name}` is complex. Stack its real and imaginary parts.")
    if not (np.isfinite(image).all() and np.isfinite(back).all()):
        raise ModelError(
            f"`{name}` gives values that are not finite. Check `matvec` and `rmatvec`."
        )
    if (
        abs(apply(u[:, :1] - 3 * u[:, 1:2]).ravel() - image @ [1, -3, 0]).max()
        > 1e-4 * abs(image).max()
    ):
        raise ModelError(f"`{name}` is not linear. Move any offset out of it, into the mean.")
    mismatch = np.linalg.norm(image.T @ v - u.T @ back) / (np.linalg.norm(image) or 1)
    if mismatch > 1e-4:
        raise ModelError(
            f"The adjoint of `{name}` is wrong: <A u, v> and <u, Aᵀ v> differ by {mismatch:.1g} of "
            "their size. Make `rmatvec` the exact transpose of `matvec`."
        )
    apply.try_blocks(u, image)
    adjoint.try_blocks(v, back)
    return FunctionOperator((height, width), apply, adjoint)
