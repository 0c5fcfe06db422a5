"""Runs that are stored as they go, or repeated over many data sets."""
