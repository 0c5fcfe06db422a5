"""Forward draws, and their comparison with a probability."""

import numpy as np
import pymc as pm

import pymc_projected as pmp

MU = np.array([0.4, 0.2])
COV = np.array([[0.5, 0.25], [0.25, 0.7]])


def draw(constraint, mu=MU, cov=COV, size=4000):
    law = pmp.ProjectedGaussian.dist(mu=mu, cov=cov, constraint=constraint, size=size)
    return pm.draw(law, random_seed=0, mode="FAST_COMPILE")


def assert_frequency(hits, probability, errors=5):
    """Independent draws hit this often, to within binomial standard errors."""
    error = np.sqrt(probability * (1 - probability) / len(hits))
    # One stray hit is many standard errors for a rare event.
    assert abs(np.mean(hits) - probability) <= errors * error + 1 / len(hits)


def on_circle(draws):
    return np.linalg.norm(draws, axis=1) > 1 - 1e-12
