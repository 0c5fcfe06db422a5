"""The likelihoods that are not Gaussian, one class to a file."""
