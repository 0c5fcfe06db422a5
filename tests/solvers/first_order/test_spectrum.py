"""The Lanczos estimate of the extreme eigenvalues."""

import numpy as np

from pymc_projected.solvers.first_order.spectrum import extremes


def test_one_small_eigenvalue_is_found_in_any_direction():
    bulk = np.linspace(0.2, 2, 300)
    missed = 0
    for mode in np.random.default_rng(1).standard_normal((1000, 300)):
        mirror = mode / np.linalg.norm(mode) - np.eye(1, 300)[0]

        def reflect(v, mirror=mirror):
            return v - 2 * mirror * (mirror @ v) / (mirror @ mirror)

        low = extremes(lambda v: reflect(np.r_[1e-3, bulk[1:]] * reflect(v)), 300)[0]
        missed += low > 2e-3
    assert missed <= 1
