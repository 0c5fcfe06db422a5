"""Draws over a polyhedron or a ball in 150-digit arithmetic, where conditioning does not matter."""

from decimal import Decimal, localcontext

import numpy as np

from tests.reference import dense

DIGITS = 150
# Makes the dual strictly convex when rows are dependent, and is far too small to move x.
RIDGE = Decimal("1e-45")
decimals = np.vectorize(Decimal, otypes=[object])


def exchange(table, k):
    """Swap the input and output k of the linear map ``table``, in place."""
    pivot = table[k, k]
    row = table[k] / pivot
    column = table[:, k].copy()
    rows = np.flatnonzero(column)
    table[rows] -= np.outer(column[rows], row)
    table[k] = -row
    table[:, k] = column / pivot
    table[k, k] = 1 / pivot


def inverse(matrix):
    table = matrix.copy()
    for k in range(len(table)):
        exchange(table, k)
    return table


def product(matrix, other):
    """``matrix @ other``, which skips the zeros of the first."""
    return np.array([row[row != 0] @ other[row != 0] + 0 * other[0] for row in matrix])


def normal_equations(problem, batch, count):
    M = decimals(np.vstack([dense(matrix) for matrix in problem.matrices]))
    weights = decimals(np.repeat(batch.weights[: len(problem.matrices)], problem.heights))
    noise = decimals(np.array([batch.noise(index) for index in range(count)]))
    sides = weights * decimals(batch.targets) + np.sqrt(weights) * noise
    return product(M.T, weights[:, None] * M), product(M.T, sides.T).T


def in_polyhedron(problem, batch, count):
    """The first draws, by the active-set method of Lawson and Hanson on the multipliers."""
    rows = problem.region.rows
    low, high = map(decimals, rows.limits(batch.weights[len(problem.matrices) :]))
    with localcontext(prec=DIGITS):
        H, sides = normal_equations(problem, batch, count)
        covariance = inverse(H)
        C = decimals(rows.C.toarray())
        responses = product(C, covariance)
        table = product(C, responses.T)
        table[np.diag_indices(len(C))] *= 1 + RIDGE
        free = np.zeros(len(C), bool)
        y = decimals(np.zeros(len(C)))
        draws = []
        for side in sides:
            gaussian = covariance @ side
            excess = C @ gaussian - decimals(rows.d)
            while True:
                outputs = table @ np.where(free, excess, y)
                goal = np.where(free, outputs, y)
                reached = np.minimum(np.maximum(goal, low), high)
                if len(blocked := np.flatnonzero(reached != goal)):
                    shares = (reached - y)[blocked] / (goal - y)[blocked]
                    k = blocked[shares.argmin()]
                    y += shares.min() * (goal - y)
                    y[k] = reached[k]
                else:
                    y = goal
                    pulls = excess - outputs
                    able = ~free & np.where(pulls > 0, y < high, y > low) & (pulls != 0)
                    if not able.any():
                        break
                    k = np.where(able, abs(pulls), 0).argmax()
                free[k] = not free[k]
                exchange(table, k)
            draws.append(gaussian - y @ responses)
    return np.array(draws, float)


def in_ball(problem, batch, count):
    """The first draws, by Newton's method on the secular equation, which rises to its root."""
    sphere = problem.region.curves[0][1]
    with localcontext(prec=DIGITS):
        H, sides = normal_equations(problem, batch, count)
        center = decimals(sphere.center)
        radius = Decimal(sphere.radius)
        draws = []
        for side in sides:
            pull = Decimal(0)
            while True:
                covariance = inverse(H + pull * np.eye(len(H), dtype=int).astype(object))
                offset = covariance @ (side - H @ center)
                excess = (offset @ offset).sqrt() / radius - 1
                if excess < 1e-25:
                    break
                pull += excess * (offset @ offset) / (offset @ covariance @ offset)
            draws.append(center + offset)
    return np.array(draws, float)
