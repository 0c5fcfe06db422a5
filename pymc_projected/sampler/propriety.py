"""Whether the data determine every direction that the prior leaves free."""

import numpy as np
import scipy.sparse as sp

from pymc_projected.operators.algebra import compose, diagonal, to_dense, total
from pymc_projected.sampler.gibbs import Posterior
from pymc_projected.solvers.lanes.spectrum import extremes

_DENSE_ENTRIES = 5_000_000


def is_proper(posterior: Posterior) -> bool:
    """False if the likelihoods' matrices and the priors' structures share a null direction."""
    null = sp.block_diag([prior.unrestrained for prior in posterior.priors], format="csr")
    problem, width = posterior.problem, null.shape[1]
    terms = [t for t, weight in enumerate(posterior.weights) if weight.prior is None]
    height = problem.heights[terms].sum()
    if not width or height < width:
        return not width
    # Measure each image against the size it would have if nothing cancelled.
    squares = problem.diagonals[terms] @ null**2
    totals = squares.sum(axis=1, keepdims=True)
    shares = 1 / np.where(totals > 0, totals, 1)
    sizes = np.sqrt((shares * squares).sum(axis=0))
    if not sizes.all():
        return False
    null = sp.csr_array(null @ diagonal(1 / sizes))
    images = [
        np.sqrt(s) * compose(problem.matrices[t], null)
        for s, t in zip(shares[:, 0], terms, strict=True)
    ]
    if height * width <= _DENSE_ENTRIES:
        return bool(
            np.linalg.svd(np.vstack([to_dense(m) for m in images]), compute_uv=False)[-1] > 1e-8
        )
    low, high, _ = extremes(lambda v: total([m.T @ (m @ v) for m in images]), width)
    return low > 2e-12 * max(high, 1)
