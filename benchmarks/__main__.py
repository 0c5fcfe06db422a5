"""Print each benchmark as Markdown. Name some to run only those."""

import argparse
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import arviz as az
import numpy as np

import pymc_projected as pmp
from benchmarks import machine, measure, runs
from benchmarks.accuracy import true_errors
from benchmarks.cases import CASES
from benchmarks.measure import isolated

# Each problem's kept draws, and each peer's draws.
PLAN: dict[str, tuple[int, dict[str, int]]] = {
    "ct": (1000, {"recipe": 30, "cuqipy": 5}),
    "ct-unconstrained": (1000, {"recipe": 30, "cuqipy": 5}),
    "tooth": (1000, {"recipe": 20}),
    "deblurring": (5000, {"nnls_loop": 2000, "cvxpy_loop": 200, "recipe": 200, "cuqipy": 200}),
    "impedance": (2000, {"nnls_loop": 1000}),
    "limited-angle": (300, {"restarted_fista": 4}),
    "blur-64": (300, {"restarted_fista": 4}),
    "blur-256": (32, {}),
    "monotone": (5000, {"cvxpy_loop": 200}),
    "sparse-cone": (50, {"cvxpy_loop": 20}),
    "ct-fixed": (500, {}),
    "ct-l1": (500, {}),
    "ct-l1-signed": (500, {}),
    "total-variation": (200, {"cuqipy": 5}),
}
NAMES = {
    "recipe": "the paper's recipe",
    "cuqipy": "CUQIpy",
    "nnls_loop": "`nnls` loop",
    "cvxpy_loop": "CVXPY/OSQP loop",
    "restarted_fista": "restarted FISTA",
}
HEADER = """\
| problem | sampler | draws/s | ESS(δ)/s | true error | true / reported | peak MB | ours is |
|---|---|--:|--:|--:|--:|--:|--:|"""


def row(name: str, sampler: str, result: dict[str, Any], ours: dict[str, Any]) -> None:
    errors, delta = (
        true_errors(CASES[name](), result["solves"], ours["spread"]),
        result.get("delta"),
    )
    effective = understated = ratio = ""
    if delta is not None and len(delta) >= 100:
        effective = f"{az.ess(np.array(delta)[None]) / len(delta) / result['seconds']:.3g}"
    if result is not ours:
        ratio = f"{result['seconds'] / ours['seconds']:.3g}×"
    elif errors.max() > 1e-4:  # below that, the reference is no more exact than the draw
        understated = f"{(errors / ours['reported']).max():.1f}"
    memory = (result["memory"] - result.get("stored", 0)) / 1e6
    cells = (
        name,
        sampler,
        f"{1 / result['seconds']:.4g}",
        effective,
        f"{errors.max():.2g}",
        understated,
        f"{memory:.0f}",
        ratio,
    )
    print("|", " | ".join(cells), "|", flush=True)


def compare(name: str) -> None:
    draws, peers = PLAN[name]
    isolated(measure.ours, name, 2, 1)  # fills the caches of compiled code
    ours = isolated(measure.ours, name, draws, 2 if name in ("total-variation", "blur-256") else 8)
    row(name, "**ours**", ours, ours)
    for method, count in peers.items():
        run = (
            partial(measure.cuqipy, name)
            if method == "cuqipy"
            else partial(measure.peer, name, method)
        )
        try:
            row(name, NAMES[method], result := isolated(run, count, ours), ours)
        except FileNotFoundError as reason:
            print(f"| {name} | {NAMES[method]} | skipped: {reason} |")
        if (name, method) == ("ct", "recipe"):
            NOTES.append(
                f"First CT draw: {ours['first']:.1f} s, or "
                f"{ours['first'] / result['seconds']:.1f} draws of the recipe."
            )


def kernel() -> None:
    small, large = (isolated(machine.kernel, name) for name in ("ct", "ct-316"))
    os.environ["NUMBA_CPU_NAME"], os.environ["NUMBA_CPU_FEATURES"] = "haswell", ""
    avx2 = isolated(machine.kernel, "ct")
    isolated(measure.ours, "ct", 2, 1)
    rate = 1 / isolated(measure.ours, "ct", 1000, 1)["seconds"]
    del os.environ["NUMBA_CPU_NAME"], os.environ["NUMBA_CPU_FEATURES"]
    for label, result in (("CT", small), ("CT, AVX2 only", avx2), ("CT at 316×316", large)):
        sweep, traffic = result["sweep"], result["traffic"]
        NOTES.append(
            f"{label}: a sweep takes {1e3 * sweep:.1f} ms ({result['flops'] / sweep / 1e9:.0f} "
            f"GFLOP/s, {result['bytes'] / sweep / 1e9:.0f} GB/s); its traffic alone takes "
            f"{1e3 * traffic:.1f} ms ({result['bytes'] / traffic / 1e9:.0f} GB/s)."
        )
    growth = {key: large[key] / small[key] for key in ("nonzeros", "sweep", "memory")}
    NOTES.append("From 100 to 316: " + ", ".join(f"{k} × {v:.1f}" for k, v in growth.items()) + ".")
    NOTES.append(f"CT with AVX2 only: {rate:.0f} draws/s.")


def balanced() -> None:
    isolated(measure.ours, "ct-balanced", 20, 1)
    results = {name: isolated(measure.ours, name, 1000, 3) for name in ("ct", "ct-balanced")}
    truth = pmp.problems.tomography().truth.ravel()
    for name, result in results.items():
        row(name, "**ours**", result, result)
        low, middle, high = result["totals"]
        NOTES.append(
            f"{name}: {result['seconds'] / results['ct']['seconds']:.2f}× the cost; total "
            f"{middle:.1f} [{low:.1f}, {high:.1f}] for {truth.sum():.1f}; error of the median "
            f"{np.linalg.norm(result['median'] - truth) / np.linalg.norm(truth):.3f}."
        )


def two_chains() -> None:
    one, two = (isolated(machine.chains, count, 1000, one_thread=False) for count in (1, 2))
    NOTES.append(f"Two chains on two cores: {two:.0f} draws/s, {two / one:.2f}× one chain.")


def store() -> None:
    short, long, plain = (
        isolated(runs.ct_run, *job) for job in [(500, True), (5000, True), (5000, False)]
    )
    NOTES.append(
        f"Storing 5,000 CT draws: {long['seconds']:.1f} s against {plain['seconds']:.1f} s for "
        f"pm.sample ({long['seconds'] / plain['seconds'] - 1:+.0%}). Peak memory: "
        f"{long['memory'] / 1e6:.0f} MB, {long['memory'] / short['memory'] - 1:+.0%} on 500 draws. "
        f"Its summary: {long['summary']:.1f} s, {long['summary_memory'] / 1e6:.0f} MB."
    )


def batch() -> None:
    isolated(runs.unmixing, 4, 1)
    result = isolated(runs.unmixing, 10_000, 20)
    NOTES.append(f"10,000 unmixing problems: {1e3 * result['batch']:.2f} ms each on all cores.")
    for key, how in (("loop", "a model each"), ("reused", "one model and pm.set_data")):
        ratio = result[key] / result["batch"]
        NOTES.append(
            f"A loop over pm.sample with {how}: {1e3 * result[key]:.0f} ms ({ratio:.0f}×)."
        )


NOTES: list[str] = []
BENCHMARKS: dict[str, Callable[[], None]] = {name: partial(compare, name) for name in PLAN}
BENCHMARKS |= {"balanced": balanced}
BENCHMARKS |= {"kernel": kernel, "two-chains": two_chains, "store": store, "batch": batch}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    chosen = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(chosen) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks {sorted(unknown)}; choose from {', '.join(BENCHMARKS)}")
    print(HEADER)
    for each in chosen:
        try:
            BENCHMARKS[each]()
        except FileNotFoundError as reason:
            print(f"| {each} | | skipped: {reason} |")
    print("", *(f"- {note}" for note in NOTES), sep="\n")
