"""One svMBIR reconstruction, in the peers' environment: ``python svmbir_peer.py IN OUT``."""

import pickle
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import svmbir

job = pickle.loads(Path(sys.argv[1]).read_bytes())
sinogram = np.array(job.pop("sinogram"))[:, None, :]
angles = np.radians(job.pop("degrees"))
with tempfile.TemporaryDirectory() as cache:
    # The first call builds its matrix, and the second reads that from the cache.
    for _ in range(2):
        started = time.perf_counter()
        svmbir.recon(sinogram, angles, svmbir_lib_path=cache, num_threads=1, verbose=0, **job)
Path(sys.argv[2]).write_bytes(pickle.dumps(time.perf_counter() - started))
