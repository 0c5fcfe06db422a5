"""Keep the user informed while a step is set up, which is before PyMC shows any progress."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from threading import Event, Thread

import pymc as pm

from pymc_projected.errors import ModelError
from pymc_projected.frontend.graphs.graph import names
from pymc_projected.frontend.variables.distribution import projected_variables

# A short set-up prints nothing. Later pauses double, up to one that does not look like a hang.
_QUIET_SECONDS = 3.0
_LONGEST_PAUSE_SECONDS = 30.0


class SetUp:
    """Names what is being set up, and the ``stage`` that it has reached."""

    def __init__(self, model: pm.Model) -> None:
        unknowns = projected_variables(model)
        size = sum(prod(rv.owner.op.prior.shape) for rv in unknowns)
        self._subject = f"{names(unknowns)} ({size:,} unknowns)"
        self.stage = "reading the model"

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Report on stderr if the work lasts, and explain a `MemoryError`."""
        done = Event()
        thread = Thread(target=self._report, args=(done,), daemon=True)
        thread.start()
        try:
            yield
        except MemoryError as error:
            raise ModelError(
                f"Memory ran out for {self._subject} while {self.stage}. Use a coarser grid, a "
                "sparse matrix or an operator for A, or bounds alone as the constraint."
            ) from error
        finally:
            done.set()
            thread.join()

    def _report(self, done: Event) -> None:
        started = time.monotonic()
        pause = _QUIET_SECONDS
        while not done.wait(pause):
            elapsed = time.monotonic() - started
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            print(f"Setting up {self._subject}, {elapsed:.0f} s: {self.stage}.", file=sys.stderr)
