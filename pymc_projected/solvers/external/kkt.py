"""Sparse solves of the KKT system of ``min ½ uᵀH u - gᵀu`` on a face of ``C u <= d``."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from pymc_projected.checks import Array, Mask
from pymc_projected.solvers.snap import LIKELY_ROUNDING

# This keeps the system regular when active rows are dependent. Refinement removes its effect on u.
_REGULARISER = 1e-12
# Refinement ends after so many steps, or at a step that is not this much shorter than the last.
_MOST_REFINEMENTS = 30
_LEAST_CONTRACTION = 0.9
# One solve finds the multipliers, and the others remove the regulariser's effect on them.
_MULTIPLIER_REFINEMENTS = 3


def rounding_step(factor: SuperLU, sizes: Array) -> Array:
    """Return how far the rounding of H and g could move u, which refinement cannot see."""
    perturbation = np.zeros(factor.shape[0])
    # Irregular signs have a share in every mode.
    perturbation[: len(sizes)] = (
        np.finfo(float).eps * sizes * np.sin(np.arange(1, len(sizes) + 1) ** 2.0)
    )
    return factor.solve(perturbation)[: len(sizes)]


def hidden_step(
    H: sp.csr_array,
    C: sp.csr_array,
    active: Mask,
    y: Array,
    limits: tuple[Array, Array],
    size: float,
) -> Array:
    """Return how far u could move without the rows whose multipliers may be at a limit."""
    low, high = limits
    excess = np.maximum(low - y, y - high) + LIKELY_ROUNDING * size
    uncertain = active & (excess > 0)
    step = np.zeros(H.shape[0])
    if uncertain.any():
        perturbation = C.T @ np.where(uncertain, np.where(y - low < high - y, -excess, excess), 0)
        try:
            solve_on_face(H, perturbation, C, 0 * y, active & ~uncertain, step, 0 * y)
        except RuntimeError:
            step[:] = np.inf
    return step


def solve_on_face(
    H: sp.csr_array, g: Array, C: sp.csr_array, d: Array, active: Mask, u: Array, y: Array
) -> tuple[Array, SuperLU]:
    """Update u and the active rows' multipliers in place; return u's last step and the LU."""
    face = C[active]
    size = len(u)
    blocks = [[H, face.T], [face, -_REGULARISER * sp.eye_array(face.shape[0])]]
    factor = splu(sp.block_array(blocks, format="csc"))
    last = np.inf
    for _ in range(_MOST_REFINEMENTS):
        step = factor.solve(np.concatenate([g - H @ u - C.T @ y, d[active] - face @ u]))
        u += step[:size]
        y[active] += step[size:]
        length = abs(step[:size]).max()
        if not LIKELY_ROUNDING * abs(u).max() < length < _LEAST_CONTRACTION * last:
            break
        last = length
    return step[:size], factor


def nearest_multipliers(
    factor: SuperLU, H: sp.csr_array, face: sp.csr_array, minus_gradient: Array, guess: Array
) -> Array:
    """Return the multipliers nearest to the guess that satisfy stationarity on u's face.

    Dependent rows disagree by rounding, which the regulariser turns into large multipliers that
    cancel. Solving for a change of u that keeps the rows as they are leaves that rounding out.
    """
    size = len(minus_gradient)
    change = np.zeros(size)
    y = guess.copy()
    for _ in range(_MULTIPLIER_REFINEMENTS):
        step = factor.solve(
            np.concatenate([minus_gradient - H @ change - face.T @ y, -(face @ change)])
        )
        change += step[:size]
        y += step[size:]
    return y
