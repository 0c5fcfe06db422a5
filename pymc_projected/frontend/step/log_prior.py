"""Leave x out of the log prior, since its logp lacks a constant on each face of its set."""

import warnings
from collections.abc import Iterable

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_projected.errors import ModelError
from pymc_projected.frontend.graphs.graph import names
from pymc_projected.frontend.variables.distribution import current_prior, projected_variables

_REMEDY = "To see how much that prior matters, sample again with another `sigma`."


def comparable_names(model: pm.Model, asked: Iterable[str] | None, strict: bool) -> list[str]:
    """Return those ``asked``, or else those free variables, whose log prior can be compared.

    Leaving one out gives a warning. If ``strict``, it is an error to have asked for one by name,
    or to be left with none.
    """
    wanted = [rv.name for rv in model.free_RVs] if asked is None else list(asked)
    left_out = [rv for rv in projected_variables(model) if rv.name in wanted and _has_faces(rv)]
    if not left_out:
        return wanted
    kept = [name for name in wanted if all(rv.name != name for rv in left_out)]
    reason = (
        f"The log prior of {names(left_out)} is known only up to a constant on each face of its "
        "set, so it cannot be compared between draws."
    )
    if strict and (asked is not None or not kept):
        raise ModelError(f"{reason} Name only other variables in `var_names`. {_REMEDY}")
    # Between here and the user's code are the hook, its wrapper and PyMC's public function.
    warnings.warn(f"{reason} It is left out. {_REMEDY}", UserWarning, stacklevel=5)
    return kept


def _has_faces(rv: Variable) -> bool:
    region = current_prior(rv).region
    return bool(len(region.rows.d) or region.curves or region.penalties)
