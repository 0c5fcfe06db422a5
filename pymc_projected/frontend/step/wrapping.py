"""Run our own code around a function of PyMC's, and warn if that function has changed."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, NamedTuple

import pymc as pm

from pymc_projected.frontend.step.method import PolyhedralConeGibbs
from pymc_projected.frontend.variables.distribution import projected_variables

Arguments = dict[str, Any]


class Hook(NamedTuple):
    """What to do around the function ``name`` of the module or class ``owner``.

    The hook relies on the ``arguments`` that it names. ``before`` may change them, the call runs
    within the context ``during``, and ``after`` sees the arguments and the result.
    """

    owner: object
    name: str
    duty: str
    arguments: tuple[str, ...] = ()
    before: Callable[[Arguments], None] | None = None
    during: Callable[[], AbstractContextManager[None]] = nullcontext
    after: Callable[[Arguments, Any], None] | None = None


def attach(hook: Hook) -> None:
    """Wrap one function, or have each new step warn that it is gone."""
    function = getattr(hook.owner, hook.name, None)
    if callable(function):
        setattr(hook.owner, hook.name, wrap(hook, function))
    else:
        PolyhedralConeGibbs.lost_checks.append(_describe_change(hook, "it is gone"))


def wrap(hook: Hook, function: Callable[..., Any]) -> Callable[..., Any]:
    """Return ``function`` with the hook around each call for a model with a `ProjectedGaussian`.

    Only a missing argument counts as a change in PyMC. No exception is caught.
    """
    parameters = inspect.signature(function).parameters.values()
    positional = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        given_in_order = dict(zip(positional, args, strict=False))
        call = defaults | given_in_order | kwargs
        model = _model_of(call)
        if model is None or not projected_variables(model):
            return function(*args, **kwargs)
        if missing := [name for name in hook.arguments if name not in call]:
            message = _describe_change(hook, f"it has no argument `{missing[0]}`")
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            return function(*args, **kwargs)
        if hook.before is not None:
            hook.before(call)
            args = (*(call[name] for name in given_in_order), *args[len(given_in_order) :])
            kwargs = {name: call[name] for name in kwargs}
        with hook.during():
            result = function(*args, **kwargs)
        if hook.after is not None:
            hook.after(call, result)
        return result

    return wrapper


def _model_of(call: Arguments) -> pm.Model | None:
    if "self" in call:
        return call["self"].root
    return call.get("model") or pm.Model.get_context(error_if_none=False)


def _describe_change(hook: Hook, cause: str) -> str:
    return (
        f"PyMC {pm.__version__} has changed `{hook.name}` ({cause}), so sampling goes on without "
        f"{hook.duty}. Check the result with diagnose, and upgrade pymc-projected."
    )
