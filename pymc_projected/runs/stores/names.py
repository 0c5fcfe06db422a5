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
# Common file systems allow no longer name.
_LONGEST_IN_BYTES = 255
# A stand-in leaves room for a suffix, and keeps paths short enough for Windows.
_LONGEST_STAND_IN = 64
_BOUND = re.compile(r"(.*)(_(?:lower|upper)_bound)", re.DOTALL)


def folder_names(groups: Iterable[xr.Dataset]) -> dict[str, str]:
    """Return a stand-in for each name that needs one. It is the same in every group."""
    members = [{str(name) for name in (*group.variables, *group.dims)} for group in groups]
    names = set[str]().union(*members)
    unsafe = {n for n in names if _UNSAFE.search(n) or len(n.encode()) > _LONGEST_IN_BYTES}
    for group in members:
        # Of those that one folder would hold, the last in order, as x after X, keeps its name.
        keepers = {_folded(name): name for name in sorted(group)}
        unsafe |= group - set(keepers.values())
    taken = set(map(_folded, names))
    stand_ins: dict[str, str] = {}
    for name in sorted(names):
        # The bounds follow their variable, so that `summary` finds them under either name.
        bound = _BOUND.fullmatch(name)
        if bound and bound[1] in stand_ins:
            stem = stand_ins[bound[1]] + bound[2]
        elif name in unsafe:
            stem = re.sub(r"[^A-Za-z0-9]", "_", name).lstrip("_")[:_LONGEST_STAND_IN] or "variable"
        else:
            continue
        candidates = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
        stand_ins[name] = next(
            each for each in candidates if _folded(each) not in taken and not _UNSAFE.search(each)
        )
        taken.add(_folded(stand_ins[name]))
    return stand_ins


def renamed(dataset: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    """Rename those of the dataset's variables and dims that are in ``names``."""
    present = {*dataset.variables, *dataset.dims}
    return dataset.rename({old: new for old, new in names.items() if old in present})


def _folded(name: str) -> str:
    """Return a name as it looks to a file system that ignores case and Unicode normalisation."""
    return unicodedata.normalize("NFD", name.upper().casefold())
