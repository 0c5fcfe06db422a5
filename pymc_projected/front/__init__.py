"""The distribution, the step method, and the reading of PyMC models."""
