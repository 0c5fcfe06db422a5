"""The likelihoods that a model may use, beside Normal and MvNormal."""

from pymc_projected.likelihoods.base import Family
from pymc_projected.likelihoods.poisson import Poisson
from pymc_projected.likelihoods.student import StudentT

FAMILIES: tuple[type[Family], ...] = (Poisson, StudentT)
