"""The likelihoods that the fast solvers take, beside Normal and MvNormal."""

from pymc_projected.families.base import Family
from pymc_projected.families.binomial import Bernoulli, Binomial
from pymc_projected.families.negative_binomial import NegativeBinomial
from pymc_projected.families.poisson import Poisson
from pymc_projected.families.student import StudentT

FAMILIES: tuple[type[Family], ...] = (Bernoulli, Binomial, NegativeBinomial, Poisson, StudentT)
