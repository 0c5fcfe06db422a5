"""Describe the public signatures and the examples' flags.

``released.json`` is what this prints when it is run in the root of a checkout of the release, with
that checkout first on the path.
"""

import argparse
import inspect
import json
import runpy
import sys
from pathlib import Path
from unittest import mock

import pymc_projected as pmp


def parameters(function):
    """For each parameter its name, its kind, and its default if it has one."""
    return [
        {"name": p.name, "kind": p.kind.name}
        | ({} if p.default is p.empty else {"default": repr(p.default)})
        for p in inspect.signature(function).parameters.values()
    ]


def flags(script):
    """The arguments of a script, which is stopped when it starts to parse them."""

    class Stop(Exception):
        pass

    def stop(parser, *_):
        raise Stop(parser)

    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", stop),
        mock.patch.object(sys, "path", [str(script.parent), *sys.path]),
    ):
        try:
            runpy.run_path(str(script), run_name="__main__")
        except Stop as stopped:
            actions = stopped.args[0]._actions
    return {
        name: {
            "action": type(action).__name__,
            "nargs": action.nargs,
            "type": getattr(action.type, "__name__", None),
            "default": str(action.default),
            "choices": action.choices and list(action.choices),
            "required": action.required,
        }
        for action in actions
        for name in action.option_strings or [action.dest]
        if action.dest != "help"
    }


def _callables():
    for prefix, module in ("", pmp), ("problems.", pmp.problems), ("densities.", pmp.densities):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                for member in _members(value):
                    yield f"{prefix}{name}.{member}", getattr(value, member)
            elif callable(value):
                yield prefix + name, value


def _members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("pymc_projected")]
    for name in sorted({name for base in own for name in vars(base)}):
        is_public = not name.startswith("_") or name in ("__new__", "__init__", "__and__")
        # Only PyMC calls rv_op.
        if is_public and name != "rv_op" and inspect.isroutine(getattr(cls, name)):
            yield name


if __name__ == "__main__":
    record = {name: parameters(function) for name, function in _callables()}
    for script in sorted(Path("examples").glob("*.py")):
        if "parse_args" in script.read_text("utf-8"):
            record[script.as_posix()] = flags(script)
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in record.items())
    print("{\n" + ",\n".join(lines) + "\n}")
