"""Constrained least-squares solvers behind one interface."""
