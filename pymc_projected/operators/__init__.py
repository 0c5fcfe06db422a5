"""Matrices and linear operators: their builders, their algebra and their ranks."""
