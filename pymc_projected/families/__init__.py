"""The likelihoods that are not Gaussian, one to a file, and their links. They know only numbers."""
