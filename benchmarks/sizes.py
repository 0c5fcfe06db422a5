"""The cost of a draw over a tenfold range of sizes, and on both sides of each change of method."""

from collections.abc import Callable
from functools import partial
from math import prod

from benchmarks import cases
from benchmarks.models import run

SWEEPS: dict[str, tuple[Callable[[int], cases.Case], list[int]]] = {
    "bounds, a blurred signal": (cases.signal, [130, 200, 201, 1300]),
    "bounds, CT": (cases.ct, [12, 14, 15, 38]),
    "increasing": (partial(cases.curve, kind="increasing"), [200, 2000]),
    "convex": (partial(cases.curve, kind="convex"), [200, 2000]),
    "increasing and concave": (partial(cases.curve, kind="growth"), [200, 2000]),
    "one simplex": (cases.mixture, [1000, 10_000]),
    "a simplex for each pixel": (cases.scene, [6, 7, 8, 19]),
    "total variation": (cases.total_variation, [6, 7, 19]),
    "a monotone table": (lambda n: cases.sparse_cone(n, n), [10, 15, 16, 32]),
    "a ball": (cases.in_ball, [100, 300, 301, 1000]),
}


def sweep(name: str) -> list[str]:
    """Return each size's unknowns, the solver that `"auto"` begins with, and ms a draw."""
    make, sizes = SWEEPS[name]
    cells = []
    for case in map(make, sizes):
        found = run(case, 32)
        if found.steady < 0.01:
            found = run(case, 200)
        sampler = found.step.sampler
        solver = sampler.options.candidates(sampler.blocks[0].numbers.objective.problem)[0]
        cells.append(f"{prod(case.shape):,} `{solver.name}`: {1e3 * found.steady:.2g}")
    return cells
