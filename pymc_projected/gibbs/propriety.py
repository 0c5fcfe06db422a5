"""Whether the data and the equalities determine every direction that the prior leaves free.

Inequalities do not count, even if they bound the set: the objective would be flat along a segment,
and the draw would be whichever point of it a solver happened to stop at.

A penalty confines the directions that the data see only faintly, as those of a blur. It does not
settle one that they cannot see at all, because it is linear along segments too.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pymc_projected.checks import Array, Mask
from pymc_projected.constraints.region import EQUALITY, FEASIBLE_RTOL, INEQUALITY, Region
from pymc_projected.gibbs.injectivity import (
    has_full_rank,
    is_clearly_determined,
    is_injective_product,
    is_well_determined,
)
from pymc_projected.gibbs.objective import Objective
from pymc_projected.gibbs.prior import Prior
from pymc_projected.operators.algebra import Matrix, compose, diagonal
from pymc_projected.operators.rank import balance, null_space


class Anchor(NamedTuple):
    """Equalities ``matrix @ x == target`` that hold on the whole set.

    As one more term of the objective they are constant on the set, so they change no draw. They
    give the solvers the positive definite Hessian that they need.
    """

    matrix: sp.csr_array
    target: Array


def find_anchor(objective: Objective) -> Anchor | None:
    """The set's equalities, if it has any, scaled to be about as stiff as the first term."""
    region, stiffness = objective.problem.region, objective.problem.diagonals[0]
    equal = _equalities(region, objective.feasible_point)
    if not equal.any():
        return None
    C, felt = region.rows.C[equal], stiffness > 0
    stiffness = np.where(felt, stiffness, stiffness[felt].mean() if felt.any() else 1.0)
    scales = (C**2 @ (1 / stiffness)) ** -0.5
    return Anchor(sp.csr_array(sp.diags_array(scales) @ C), scales * region.rows.d[equal])


def _equalities(region: Region, point: Array) -> Mask:
    """Which of `Region.rows` are tight on the whole set, as two opposite inequalities are."""
    C, d, kind = region.rows.C, region.rows.d, region.rows.kind
    equal = kind == EQUALITY
    tight = (kind == INEQUALITY) & (d - C @ point <= FEASIBLE_RTOL * (abs(C) @ abs(point) + abs(d)))
    if not len(region.h) or not tight.any():
        return equal
    # One direction from the point opens every row that can open, and can be scaled until each has
    # a slack of 1. So maximising the slacks, capped at 1, leaves 0 in exactly the other rows.
    C, count = C[tight | equal], int(tight.sum())
    row_scale, column_scale = balance(C)
    C = sp.diags_array(row_scale) @ C @ sp.diags_array(column_scale)
    opens = tight[tight | equal]
    C = sp.hstack([C, sp.eye_array(len(opens), format="csr")[:, opens]], format="csr")
    cost, zeros = np.repeat([0.0, -1.0], [region.size, count]), np.zeros(len(opens))
    limits = np.repeat([[-np.inf, np.inf], [0, 1]], [region.size, count], axis=0)
    found = linprog(
        cost, C[opens], zeros[opens], C[~opens], zeros[~opens], limits, options={"time_limit": 10}
    )
    if found.success:
        equal[tight] = found.x[region.size :] < 0.5
    return equal


def needs_anchor(objective: Objective) -> bool:
    """Return whether the set may have equalities, and the Hessian is nearly singular without them.

    A store's fingerprint includes the anchor, so this must not change for any model.
    """
    region = objective.problem.region
    if not len(region.h) and not (region.lower == region.upper).any():
        return False
    free = sp.block_diag([prior.unrestrained for prior in objective.priors], format="csr")
    if not free.shape[1]:
        return False
    images = _images(objective, free)
    return images is None or not is_clearly_determined(images)


def is_proper(objective: Objective) -> bool:
    """Return whether the terms and any `Anchor` leave no direction of x undetermined."""
    free = sp.block_diag([prior.unrestrained for prior in objective.priors], format="csr")
    if not objective.problem.region.penalties:
        return _determines(objective, free, is_confined=False)
    flat = sp.block_diag(list(map(_flat_directions, objective.priors)), format="csr")
    if not _determines(objective, flat, is_confined=False):
        return False
    return free.shape == flat.shape or _determines(objective, free, is_confined=True)


def _flat_directions(prior: Prior) -> sp.csr_array:
    """Return a basis of the directions that neither the Gaussian part nor the penalty restrains."""
    if not prior.region.penalties or not prior.unrestrained.shape[1]:
        return prior.unrestrained
    factors = [sp.csr_array(prior.structure.L)] if prior.structure else []
    return null_space(sp.vstack([*prior.region.penalties, *factors]))


def _determines(objective: Objective, basis: sp.csr_array, is_confined: bool) -> bool:
    """Return whether the terms determine the span of ``basis``, which a penalty may confine."""
    if not basis.shape[1]:
        return True
    matrices = [objective.problem.matrices[term] for term in _informative_terms(objective)]
    if any(is_injective_product(matrix, is_confined) for matrix in matrices):
        return True
    if (images := _images(objective, basis)) is None:
        return False
    return has_full_rank(images) if is_confined else is_well_determined(images)


def _informative_terms(objective: Objective) -> list[int]:
    """Return the terms other than the priors whose null spaces are being tested."""
    return [index for index, term in enumerate(objective.terms) if not term.is_prior or term.count]


def _images(objective: Objective, basis: sp.csr_array) -> list[Matrix] | None:
    """Return each term's scaled product with the basis, or None if they plainly lack rank."""
    problem = objective.problem
    terms = _informative_terms(objective)
    if problem.heights[terms].sum() < basis.shape[1]:
        return None
    # Measure each image against the size it would have if nothing cancelled.
    squares = problem.diagonals[terms] @ basis**2
    totals = squares.sum(axis=1, keepdims=True)
    shares = 1 / np.where(totals > 0, totals, 1)
    sizes = np.sqrt((shares * squares).sum(axis=0))
    if not sizes.all():
        return None
    basis = sp.csr_array(basis @ diagonal(1 / sizes))
    return [
        np.sqrt(s) * compose(problem.matrices[t], basis)
        for s, t in zip(shares[:, 0], terms, strict=True)
    ]
