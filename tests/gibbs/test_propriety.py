"""Which models determine their draws, at sizes on both sides of each method's limit."""

import warnings

import numpy as np
import pymc as pm
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pymc_projected as pmp
from pymc_projected.frontend.reading import checks
from pymc_projected.gibbs import injectivity, propriety
from pymc_projected.solvers.first_order import spectrum


class Verdict(Exception):
    """Ends the set-up as soon as propriety is known."""


@pytest.fixture(params=["dense", "iterative"])
def is_proper(request, monkeypatch):
    """Judge a model, by the method for small problems or by the one for large problems."""
    if request.param == "iterative":
        monkeypatch.setattr(injectivity, "_DENSE_ENTRIES", 300 * 300)
        # Lanczos' method then fails to finish on these small problems, as it does on large ones.
        monkeypatch.setattr(spectrum, "_MAX_STEPS", 1000)

    def stop(objective):
        raise Verdict(propriety.judge_propriety(objective))

    monkeypatch.setattr(checks, "judge_propriety", stop)

    def judge(A, shape, **prior):
        with pm.Model(), pytest.raises(Verdict) as verdict:
            x = pmp.ProjectedGaussian("x", constraint=pmp.Nonnegative(), shape=shape, **prior)
            pm.Normal("b", pmp.forward(A, x), 0.03, observed=np.ones(A.shape[0]))
            pmp.PolyhedralConeGibbs()
        found = verdict.value.args[0]
        if found.warning is not None:
            warnings.warn(found.warning, stacklevel=2)
        return found.is_proper

    return judge


TV = {"tau": 0, "penalty": pmp.TotalVariation(10)}
SHAPE = 24, 24


@pytest.mark.parametrize("width", [1.0, 2.0])
@pytest.mark.parametrize("n", [24, 64, 256])
def test_total_variation_confines_a_blur_of_any_size(is_proper, n, width):
    assert is_proper(pmp.gaussian_blur((n, n), width), (n, n), **TV)


@pytest.mark.filterwarnings("ignore:Could not check:pymc_projected.ApproximationWarning")
@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("width", [1.0, 2.0])
def test_the_form_of_a_blur_does_not_matter(is_proper, width, form):
    assert is_proper(form(pmp.gaussian_blur(SHAPE, width).tocsr()), SHAPE, **TV)


@pytest.mark.parametrize("is_proper", ["iterative"], indirect=True)
def test_a_null_vector_that_may_hide_in_a_large_blur_gives_a_warning(is_proper):
    A = pmp.gaussian_blur(SHAPE, 2.0).toarray()
    A[:, 100] = (A[:, 101] + A[:, 300]) / 2
    with pytest.warns(pmp.ApproximationWarning, match="data of 'b'.*positive `tau`"):
        is_proper(A, SHAPE, **TV)


def test_a_blur_of_moderate_condition_gives_no_warning(is_proper):
    assert is_proper(pmp.gaussian_blur(SHAPE, 1.1).tocsr(), SHAPE, **TV)


def test_without_a_penalty_a_blur_must_not_be_lost_in_rounding(is_proper):
    L = sp.csr_array(([1.0], ([0], [0])), (1, 576))
    assert is_proper(pmp.gaussian_blur(SHAPE, 1.1).tocsr(), SHAPE, L=L)
    assert not is_proper(pmp.gaussian_blur(SHAPE, 3.0).tocsr(), SHAPE, L=L)


@pytest.mark.parametrize("width", [0.5, 2.0])
@pytest.mark.parametrize("factor", [0, 1, -2])
def test_a_pixel_that_is_unseen_or_a_copy_of_another_is_refused(is_proper, factor, width):
    A = pmp.gaussian_blur(SHAPE, width).toarray()
    A[:, 100] = factor * A[:, 101]
    assert not is_proper(A, SHAPE, **TV)


def test_repeated_data_do_not_make_up_for_a_lack_of_rank(is_proper):
    A = np.random.default_rng(0).standard_normal((300, 400))
    assert not is_proper(np.vstack([A, A]), (20, 20), **TV)


def test_total_variation_does_not_confine_the_level(is_proper):
    D = pmp.difference(SHAPE)
    assert not is_proper(D @ pmp.gaussian_blur(SHAPE, 2.0, "reflect").tocsr(), SHAPE, **TV)


def test_each_channel_has_its_own_level(is_proper):
    """The data see the total of both channels, and the differences within each."""
    blur = pmp.gaussian_blur(200, 4.0, "reflect").tocsr()
    A = sp.vstack([sp.kron(pmp.difference(200) @ blur, sp.eye_array(2)), np.ones((2, 400))])
    assert not is_proper(A.tocsr(), (200, 2), tau=0, penalty=pmp.TotalVariation(1, axes=0))
