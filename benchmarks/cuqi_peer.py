"""CUQIpy with its defaults. It runs in its own environment: ``python cuqi_peer.py IN OUT``."""

import pickle
import sys
import time
from pathlib import Path
from typing import Any

import cuqi
import numpy as np
import scipy.sparse as sp

job = pickle.loads(Path(sys.argv[1]).read_bytes())
A = sp.csr_matrix(*job["A"])
shape = job["shape"]
start = job["x"]
A, At = (A.toarray(), A.T.toarray()) if job["dense"] else (A, A.T.tocsr())
geometry = cuqi.geometry.Image2D(shape) if len(shape) == 2 else cuqi.geometry.Continuous1D(shape[0])
model = cuqi.model.LinearModel(
    lambda x: A @ x.ravel(), lambda y: (At @ y).reshape(shape), A.shape[0], geometry
)
solves = []
if job["lower"] < 0:
    # Its conjugate step needs the non-negative preset, so keep that and make it project nothing.
    cuqi.implicitprior._regularized_gaussian.ProjectNonnegative = lambda z: z


class Recorded(cuqi.sampler.RegularizedLinearRTO):
    """Notes what each draw was asked to solve."""

    def step(self) -> int:
        self.in_step = True
        accepted = super().step()
        self.in_step = False
        return accepted

    def _customized_step(self, y: np.ndarray, x0: np.ndarray) -> Any:
        x = super()._customized_step(y, x0)
        if getattr(self, "in_step", False):
            weights = (
                np.ravel(part.prec)[0] for part in (self.likelihood.distribution, self.prior)
            )
            solves.append((*map(float, weights), self.M(y, 2).tolist(), x.tolist()))
        return x


if job["tv"]:
    x = cuqi.implicitprior.RegularizedGaussian(
        np.zeros(len(start)),
        prec=job["delta"],
        constraint="nonnegativity",
        regularization="tv",
        strength=job["tv"],
        geometry=geometry,
    )
    y = cuqi.distribution.Gaussian(model @ x, prec=job["lam"])
    posterior = cuqi.distribution.JointDistribution(x, y)(y=job["b"])
    # As built here it takes differences along the flattened image, so give it those of both axes.
    posterior.prior._regularization_oper = cuqi.operator.FirstOrderFiniteDifference(
        shape, "neumann"
    )
    posterior.prior._merge_predefined_option()
    sampler = Recorded(posterior, initial_point=start)
else:
    lam = cuqi.distribution.Gamma(1, 1e-4)
    delta = cuqi.distribution.Gamma(1, 1e-4)
    x = cuqi.implicitprior.NonnegativeGMRF(
        np.zeros(len(start)), lambda delta: delta, geometry=geometry, **job["options"]
    )
    y = cuqi.distribution.Gaussian(model @ x, prec=lambda lam: lam)
    steps = {
        "lam": cuqi.sampler.Conjugate(),
        "delta": cuqi.sampler.Conjugate(),
        "x": Recorded(initial_point=start),
    }
    sampler = cuqi.sampler.HybridGibbs(
        cuqi.distribution.JointDistribution(lam, delta, x, y)(y=job["b"]), steps
    )

sampler.sample(1)
started = time.perf_counter()
sampler.sample(job["draws"])
result = {
    "seconds": (time.perf_counter() - started) / job["draws"],
    "delta": [solve[1] for solve in solves],
    "solves": solves[-3:],
    "memory": 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]),
}
Path(sys.argv[2]).write_bytes(pickle.dumps(result))
