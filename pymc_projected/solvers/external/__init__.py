"""Solvers in which OSQP or CVXPY guesses the face, and a linear solve makes the answer exact."""
