"""A growth curve that is only known to be increasing and concave, beside α − β γ^age."""

import argparse
import sys
from pathlib import Path

import numpy as np
import pymc as pm
from scipy.optimize import least_squares
from tables import TableError, read_table

import pymc_projected as pmp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, help="a table of age and length")
parser.add_argument("--columns", nargs=2, metavar=("AGE", "LENGTH"), help="names, or 1 2")
parser.add_argument("--decimal", choices=[".", ","], help="the decimal mark (default: detected)")
parser.add_argument("--credit", help="the source of the data, for the figure")
parser.add_argument("--quick", action="store_true", help="few draws")
parser.add_argument("--output", type=Path, default=Path("output"), help="the figure's folder")
args = parser.parse_args()

try:
    names, (age, length) = read_table(args.file, ("age", "length"), args.columns, args.decimal)
except TableError as error:
    sys.exit(str(error))
ages, which = np.unique(age, return_inverse=True)
if len(ages) < 4 or ages[0] < 0 or not np.ptp(length):
    sys.exit(f"{args.file}: at least 4 different ages are needed, none negative, and 2 lengths.")

# As for a random walk, the variance of each step is proportional to the time that it spans.
L = pmp.difference(len(ages)).toarray() / np.sqrt(np.diff(ages) / np.ptp(ages))[:, None]

with pm.Model(coords={"age": ages}):
    # The rates follow the data's units, so that the hyperpriors are vague in any.
    lam = pm.Gamma("lam", alpha=1, beta=1e-4 * length.var())
    delta = pm.Gamma("delta", alpha=1, beta=1e-4 * length.var())
    curve = pmp.ProjectedGaussian(
        "curve", tau=delta, L=L, constraint=pmp.Increasing() & pmp.Concave(grid=ages), dims="age"
    )
    pm.Normal("length", mu=curve[which], tau=lam, observed=length)
    idata = pm.sample(
        300 if args.quick else 2000,
        tune=50,
        chains=2,
        cores=1,
        step=pmp.PolyhedralConeGibbs(),
        random_seed=0,
        compute_convergence_checks=False,
    )

alpha, beta, gamma = least_squares(
    lambda p: p[0] - p[1] * p[2] ** age - length,
    x0=(length.max(), np.ptp(length), 0.1 ** (1 / ages[-1])),
    bounds=((-np.inf, 0, 0), (np.inf, np.inf, 1)),
    x_scale="jac",
).x
parametric = alpha - beta * gamma**ages
band = pmp.summary(idata, "curve")
inside = (band["lower"] <= parametric) & (parametric <= band["upper"])
print(f"Fitted {names[1]!r} against {names[0]!r}, in {len(age)} rows")
print(pmp.diagnose(idata))
print(f"Noise sd: {np.median(idata.posterior['lam']) ** -0.5:.3g}")
print(f"Least squares: α = {alpha:.3f}, β = {beta:.3f}, γ = {gamma:.3f}")
print(f"That curve is inside the 95% band at {int(inside.sum())} of {len(ages)} ages")

ax = pmp.plot_signal(idata, "curve", data=(age, length))
ax.plot(ages, parametric, "--", color="black", linewidth=1, label=r"$\alpha - \beta \gamma^{age}$")
ax.legend(fontsize="small")
ax.set(xlabel=names[0], ylabel=names[1])
ax.figure.supxlabel(f"Data: {args.credit or args.file.name}", fontsize="small")
args.output.mkdir(parents=True, exist_ok=True)
ax.figure.savefig(args.output / "dugongs.png", dpi=90)
print(f"Saved {args.output / 'dugongs.png'}")
