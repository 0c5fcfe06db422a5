"""Calls and command lines that were written for the release still mean the same."""

import json
from operator import attrgetter
from pathlib import Path

import pytest

import pymc_projected as pmp
from tests.released import flags, parameters

ROOT = Path(__file__).parents[1]
RELEASED = json.loads((ROOT / "tests/released.json").read_text("utf-8"))
SCRIPTS = [name for name in RELEASED if name.startswith("examples/")]


def broken(old, new):
    """The names of the parameters through which an old call could fail or change its meaning."""

    def survives(place, before):
        kind = before["kind"]
        if kind.startswith("VAR_"):
            same_kind = [i for i, after in enumerate(new) if after["kind"] == kind]
            return same_kind == [place] if kind == "VAR_POSITIONAL" else bool(same_kind)
        return any(
            after["name"] == before["name"]
            and after["kind"] in (kind, "POSITIONAL_OR_KEYWORD")
            and (i == place or kind == "KEYWORD_ONLY")
            and ("default" not in before or after.get("default") == before["default"])
            for i, after in enumerate(new)
        )

    known = {p["name"] for p in old}
    required = [p["name"] for p in new if "default" not in p and not p["kind"].startswith("VAR_")]
    lost = [p["name"] for place, p in enumerate(old) if not survives(place, p)]
    return lost + [name for name in required if name not in known]


@pytest.mark.parametrize("name", [name for name in RELEASED if name not in SCRIPTS])
def test_a_released_signature_still_binds(name):
    assert broken(RELEASED[name], parameters(attrgetter(name)(pmp))) == []


@pytest.mark.parametrize("script", SCRIPTS)
def test_an_example_keeps_its_released_flags(script):
    old, new = RELEASED[script], flags(ROOT / script)
    assert {name: new.get(name) for name in old} == old
    assert [name for name in new if name not in old and new[name]["required"]] == []
    before, after = ([name for name in found if not name.startswith("-")] for found in (old, new))
    assert after[: len(before)] == before


@pytest.mark.parametrize(
    ("changed", "names"),
    [
        (lambda a, b=1, c=2, d=3, *, e=4, **rest: 0, []),
        (lambda b, a=1, *, c=2, **rest: 0, ["a", "b"]),
        (lambda z, b=1, *, c=2, **rest: 0, ["a", "z"]),
        (lambda a, /, b=1, *, c=2, **rest: 0, ["a"]),
        (lambda a, *, b=1, c=2, **rest: 0, ["b"]),
        (lambda a, b=1, *, c=3, **rest: 0, ["c"]),
        (lambda a, b, *, c=2, **rest: 0, ["b"]),
        (lambda a, b=1, *, c=2, d, **rest: 0, ["d"]),
        (lambda a, b=1, *, c=2: 0, ["rest"]),
    ],
)
def test_each_kind_of_break_is_noticed(changed, names):
    assert broken(parameters(lambda a, b=1, *, c=2, **rest: 0), parameters(changed)) == names
