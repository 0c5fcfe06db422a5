"""Run our own code around a function of PyMC's, and warn if that function has changed."""

import inspect
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import pymc as pm

from pymc_projected.frontend.step.method import PolyhedralConeGibbs
from pymc_projected.frontend.variables.distribution import projected_variables

Arguments = dict[str, Any]
Proceed = Callable[[], Any]


class Hook(NamedTuple):
    """Says what runs in place of the function ``name`` of the module or class ``owner``.

    ``around(call, proceed)`` gets the call's arguments by name, and may change them. It runs the
    original function by ``proceed()``, and returns the result. It relies on the ``arguments`` that
    are listed. Unless ``always`` is set, it runs only for a model with a `ProjectedGaussian`.
    """

    owner: object
    name: str
    duty: str
    arguments: tuple[str, ...]
    around: Callable[[Arguments, Proceed], object]
    always: bool = False


def attach(hook: Hook) -> None:
    """Wrap one function, or have each new step warn that it is gone."""
    function = getattr(hook.owner, hook.name, None)
    if callable(function):
        setattr(hook.owner, hook.name, wrap(hook, function))
    else:
        PolyhedralConeGibbs.lost_checks.append(_describe_change(hook, "it is gone"))


def wrap(hook: Hook, function: Callable[..., object]) -> Callable[..., object]:
    """Return ``function`` with the hook around it.

    Only a missing argument counts as a change in PyMC. No exception is caught.
    """
    parameters = inspect.signature(function).parameters.values()
    positional = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}

    @wraps(function)
    def wrapper(*args: object, **kwargs: object) -> object:
        by_position = dict(zip(positional, args, strict=False))
        call = defaults | by_position | kwargs
        if not hook.always:
            model = model_of(call)
            if model is None or not projected_variables(model):
                return function(*args, **kwargs)
        if missing := [name for name in hook.arguments if name not in call]:
            message = _describe_change(hook, f"it has no argument `{missing[0]}`")
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            return function(*args, **kwargs)

        def proceed() -> object:
            leading = [call[name] for name in by_position]
            keywords = {name: value for name, value in call.items() if name not in by_position}
            return function(*leading, *args[len(leading) :], **keywords)

        return hook.around(call, proceed)

    return wrapper


def model_of(call: Arguments) -> pm.Model | None:
    """Return the model that a call is about, if there is one."""
    if "self" in call:
        return call["self"].root
    return call.get("model") or pm.Model.get_context(error_if_none=False)


def _describe_change(hook: Hook, cause: str) -> str:
    return (
        f"PyMC {pm.__version__} has changed `{hook.name}` ({cause}), so sampling goes on without "
        f"{hook.duty}. Check the result with diagnose, and upgrade pymc-projected."
    )
