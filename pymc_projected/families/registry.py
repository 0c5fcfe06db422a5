"""The likelihoods that a model may use, beside Normal and MvNormal."""

from pymc_projected.families.base import Family
from pymc_projected.families.poisson import Poisson
from pymc_projected.families.student import StudentT

FAMILIES: tuple[type[Family], ...] = (Poisson, StudentT)
