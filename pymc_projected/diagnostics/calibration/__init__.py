"""Simulate data from known values, refit each, and compare."""
