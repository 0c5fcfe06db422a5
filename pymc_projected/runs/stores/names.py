"""Names for variables and dims that can be the names of folders on Linux, macOS and Windows."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from itertools import count

import xarray as xr

_UNSAFE = re.compile(
    r"""
    [\x00-\x1f<>:"/\\|?*] | [. ]\Z | \A\Z                    # not allowed on Windows
    | \A(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³])\ *(\.|\Z)  # its devices
    | \A\. | \A__ | \Azarr\.json\Z                           # Zarr's own
    """,
    re.VERBOSE | re.IGNORECASE,
)
_LONGEST_IN_BYTES = 255
_BOUND = re.compile(r"(.*)(_(?:lower|upper)_bound)", re.DOTALL)


def folder_names(groups: Iterable[xr.Dataset]) -> dict[str, str]:
    """A stand-in for each name that needs one. It is the same in every group."""
    members = [{str(name) for name in (*group.variables, *group.dims)} for group in groups]
    names = set[str]().union(*members)
    unfit = {n for n in names if _UNSAFE.search(n) or len(n.encode()) > _LONGEST_IN_BYTES}
    for group in members:
        # Of those that one folder would hold, the last in order, as x after X, keeps its name.
        keepers = {_folded(name): name for name in sorted(group)}
        unfit |= group - set(keepers.values())
    taken, stand_ins = set(map(_folded, names)), dict[str, str]()
    for name in sorted(names):
        # The bounds follow their variable, so that `summary` finds them under either name.
        if (bound := _BOUND.fullmatch(name)) and bound[1] in stand_ins:
            stem = stand_ins[bound[1]] + bound[2]
        elif name in unfit:
            stem = re.sub(r"[^A-Za-z0-9]", "_", name).lstrip("_")[:64] or "variable"
        else:
            continue
        candidates = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
        stand_ins[name] = next(
            each for each in candidates if _folded(each) not in taken and not _UNSAFE.search(each)
        )
        taken.add(_folded(stand_ins[name]))
    return stand_ins


def renamed(dataset: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    """The dataset, with those of its variables and dims that are in ``names`` renamed."""
    present = {*dataset.variables, *dataset.dims}
    return dataset.rename({old: new for old, new in names.items() if old in present})


def _folded(name: str) -> str:
    """What a file system that ignores case and the spelling of accents sees."""
    return unicodedata.normalize("NFD", name.upper().casefold())
