"""Iterative methods that keep 16 draws in flight, one in each lane of a vector."""
