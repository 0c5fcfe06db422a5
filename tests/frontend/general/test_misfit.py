"""Projections that are far from the data reach `diagnose`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_projected as pmp
from tests.models import sample

GROUP = np.arange(200) % 2
COUNTS = np.random.default_rng(0).poisson(20, 200)


def whole_predictor(x, a):
    return COUNTS * (x + a) - pt.exp(x + a)


def split_predictor(x, a):
    return COUNTS * x + COUNTS * a - pt.exp(x + a)


@pytest.mark.slow
@pytest.mark.parametrize(("logp", "is_wrong"), [(whole_predictor, False), (split_predictor, True)])
def test_an_intercept_that_is_held_as_a_scale_is_noticed(logp, is_wrong):
    with pm.Model():
        x = pmp.ProjectedGaussian("x", sigma=0.3, constraint=pmp.Nonnegative(), shape=2)
        pm.Potential("counts", logp(x[GROUP], pm.Normal("a", 3, 1)))
        idata = sample(draws=150, tune=200)
    assert any("far worse" in advice for advice in pmp.diagnose(idata).advice) == is_wrong
