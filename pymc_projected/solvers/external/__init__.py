"""OSQP and CVXPY guess a face, and a linear solve makes it exact."""
