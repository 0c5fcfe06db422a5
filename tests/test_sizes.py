"""Oversized input, in a process whose memory is capped."""

import json
import subprocess
import sys

import pytest

import pymc_projected as pmp

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap is read from /proc")

DECLARE = "pmp.ProjectedGaussian.dist(constraint=pmp.Nonnegative(), {})".format
LIMIT, MEMORY = "the limit is", "not enough memory"
CASES = {
    **{
        f"pmp.ProjectedGaussian.dist(constraint=pmp.{name}, shape=10**6)": "accepted"
        for name in ("Simplex()", "Convex()", "Ball(5)", "Halfspace(np.ones(10**6), -1)")
    },
    "step(pmp.Ball(5))": LIMIT,
    "step(pmp.Simplex(), 2 * 10**6)": "Memory ran out for 'x' (2,000,000 unknowns)",
    "pmp.project(np.ones(10**6), pmp.Ball(5))": LIMIT,
    DECLARE("shape=10**10"): LIMIT,
    DECLARE("shape=(7000, 7000)"): MEMORY,
    DECLARE("cov=np.broadcast_to(1.0, (10**5, 10**5))"): LIMIT,
    DECLARE("Q=np.broadcast_to(1.0, (15000, 15000))"): MEMORY,
    DECLARE("L=np.broadcast_to(1.0, (10**5, 10**5))"): LIMIT,
    "null_space(pmp.difference((800, 800), order=2))": LIMIT,
    "null_space(sp.csr_array(np.ones((2, 10**5))))": LIMIT,
    "pmp.difference((10**5, 10**5))": LIMIT,
    "pmp.difference(10, order=10**9)": LIMIT,
    "pmp.gaussian_blur(1000, 1e9)": LIMIT,
    "pmp.gaussian_blur((1000, 1000), 2).toarray()": LIMIT,
    "pmp.parallel_beam(10**5, [0], 10)": LIMIT,
    "pmp.parallel_beam(4000, [0], 10**5)": MEMORY,
    "pmp.fan_beam(100, [0], 10**10, source_origin=1e3, source_detector=2e3)": LIMIT,
    "pmp.PolyhedralCone.from_rays(sp.eye_array(10**6))": LIMIT,
    "pmp.project(np.broadcast_to(1.0, 10**10), pmp.Nonnegative())": LIMIT,
}
SCRIPT = """
import gc, json, resource, scipy.linalg, sys
import numpy as np, pymc as pm, scipy.sparse as sp
import pymc_projected as pmp
from pymc_projected.operators.rank import null_space

def step(constraint, n=10**6):
    with pm.Model():
        x = pmp.ProjectedGaussian("x", constraint=constraint, shape=n)
        pm.Normal("b", x, observed=np.zeros(n))
        pmp.PolyhedralConeGibbs()

null_space(pmp.difference(5, order=2))
# OpenBLAS ends the process if it cannot get its buffers, so it takes them first.
np.ones((400, 400)) @ scipy.linalg.inv(np.eye(400) + 1)
with open("/proc/self/statm") as file:
    cap = int(file.read().split()[0]) * resource.getpagesize() + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
outcomes = {}
for case in sys.argv[1:]:
    gc.collect()
    try:
        eval(case)
        outcomes[case] = "accepted"
    except ValueError as error:
        outcomes[case] = str(error)
print(json.dumps(outcomes))
"""


@pytest.mark.slow
def test_oversized_input_is_refused_with_its_size():
    done = subprocess.run([sys.executable, "-c", SCRIPT, *CASES], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    outcomes = json.loads(done.stdout)
    assert not {case: text for case, text in outcomes.items() if CASES[case] not in text}


def test_a_refusal_gives_the_size_and_the_limit():
    with pytest.raises(ValueError, match="100,000,000 components, and the limit is 50,000,000"):
        pmp.difference((10_000, 10_000))
