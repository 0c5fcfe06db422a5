"""Read columns of numbers from a text table, however it was saved."""

import codecs
import csv
import re
import sys
import unicodedata
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/?[AV]\b|#+[,;\t])")
# The comma is late because it may be a decimal mark.
_SEPARATORS = ("\t", ";", "|", " ", ",")

_SPOILT_NUMBER = re.compile(
    r"\W*(\d.*|nan|inf(inity)?|n\W?a\W?|n\.d\.|null|none|missing)?|#.*", re.IGNORECASE
)
_DATE = re.compile(r"\d+([-/.])\d+\1\d+([ T][\d:]+)?")
_RULE = re.compile(r"[\s|+:,;]*[-=_]{3}[-=_\s|+:,;]*")
_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")
_UNIT = re.compile(
    rf"{_BRACKETS.pattern}|[mkcgµμ]?(hz|ohms?|Ω|m|s|g)|rad/s|years?|yrs?|[-%]?", re.IGNORECASE
)
_PREFIXES = {"µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_OTHER_NAMES = {
    "frequency": ("freq", "f"),
    "Re Z": ("re", "real", "rez", "zre", "zreal", "z real", "z re", "z prime"),
    "Im Z": ("im", "imag", "imaginary", "imz", "zim", "zimag", "z imag", "z im", "z second"),
}


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


class TableError(ValueError):
    """A table that cannot be used, with the cause in one line."""


def read_table(
    path: str | Path,
    wanted: Sequence[str],
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
) -> tuple[list[str], np.ndarray]:
    """Read columns of finite numbers.

    The separator, the encoding and the decimal mark are detected. A header, lines of text above
    it, ``#`` comments and empty rows are allowed.

    Parameters
    ----------
    path : str or Path
        A text file.
    wanted : sequence of str
        What the columns mean. They are found by these names, with or without units. If the header
        does not name them all they are taken in order, with a note, unless it suggests another.
    columns : sequence of str, optional
        Other names to find them by, or their positions counted from 1.
    decimal : {".", ","}, optional
        Needed only if every comma could also separate thousands.

    Returns
    -------
    names : list of str
        From the header if there is one, or else ``wanted``.
    values : numpy.ndarray
        One row for each column.
    """
    try:
        above, body = _preamble_and_body(_split(_decode(Path(path))), columns or wanted)
        used = [i for i in range(len(body[0].cells)) if any(row.cells[i] for row in body)]
        header, titles = _header_and_titles(above, len(body[0].cells), used, columns or wanted)
        names = [header.cells[i] for i in used] if header else [""] * len(used)
        chosen = _given(names, columns) if columns else _by_name(names, wanted)
        in_order = chosen is None
        if chosen is None:
            _check_order(names, wanted, above)
            chosen = list(range(len(wanted)))
        cells = [(row.line, row.cells[used[i]]) for row in body for i in chosen]
        values = np.reshape(_numbers(cells, decimal), (-1, len(wanted))).T
    except (TableError, csv.Error) as error:
        raise TableError(f"{path}: {error}") from None
    if titles:
        lines = ", ".join(str(row.line) for row in titles)
        print(f"{path}: skipped the text on line {lines}.", file=sys.stderr)
    if header and in_order:
        print(
            f"{path}: took line {header.line} as the header, and {names} as {list(wanted)}. "
            "Pass --columns for another order.",
            file=sys.stderr,
        )
    return [names[i] or name for i, name in zip(chosen, wanted, strict=True)], values


def unit_factor(name: str) -> float:
    """What turns a column into Hz or ohms: 1000 for ``f (kHz)``, and 1 if it names no unit."""
    if re.search(r"rad\s*/\s*s", name, re.IGNORECASE):
        return 1 / (2 * np.pi)
    pattern = rf"(?<![^\W_])([{''.join(_PREFIXES)}])(?i:hz|ohm|Ω)"
    prefix = re.search(pattern, name)
    return _PREFIXES[prefix[1]] if prefix else 1.0


def _decode(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise TableError(f"{error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise TableError("this is a workbook or an archive. Save the table as CSV.")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in all code pages, so a wrong guess can only garble a label.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise TableError("this is not a text file. Save the table as CSV.")
    return text.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "").rstrip("\x1a")


def _split(text: str) -> list[Row]:
    """Cut the lines at the separator that gives the most rows with several numbers."""
    lines = [
        (number, "".join(" " if unicodedata.category(c) == "Zs" else c for c in line))
        for number, line in enumerate(text.splitlines(), 1)
        if not _RULE.fullmatch(line)
    ]

    def cut(separator: str) -> list[Row]:
        rows = []
        for number, line in lines:
            is_comment = bool(_COMMENT.match(line))
            tidy = line.lstrip().lstrip("#") if is_comment else line
            if separator == " ":
                # A unit in brackets belongs to the name before it.
                tidy = re.sub(r"(?<=[^\W\d]) (?=[(\[])", "", " ".join(tidy.split()))
            cells = next(csv.reader([tidy], delimiter=separator, skipinitialspace=True), [])
            rows.append(Row(number, [cell.strip() for cell in cells], is_comment))
        return [row for row in rows if any(row.cells)]

    def lines_with_numbers(rows: list[Row]) -> set[int]:
        # "1, 2" is cut at its comma, and not into "1," and "2".
        return {
            row.line
            for row in rows
            if not row.is_comment and sum(row.cells[i][-1] != "," for i in _numeric(row)) > 1
        }

    candidates = [cut(separator) for separator in _SEPARATORS]
    found = [lines_with_numbers(rows) for rows in candidates]
    counted = set().union(*found)
    if not counted:
        raise TableError("no line has two numbers, separated by a comma, semicolon, tab or space.")
    # The numbers in a note above the header say nothing of the table's separator.
    filled = [(n, line) for n, line in lines if line.strip() and not _COMMENT.match(line)]
    opening = takewhile(lambda pair: pair[0] not in counted or _is_title(pair[1].strip()), filled)
    header = max((n for n, _ in opening if n not in counted and n < max(counted)), default=0)
    scores = [sum(line > header for line in numbers) for numbers in found]
    return candidates[scores.index(max(scores))]


def _preamble_and_body(rows: list[Row], sought: Sequence[str]) -> tuple[list[Row], list[Row]]:
    """The body starts at the first line that may be data, even if it cannot be read."""
    plain = [row for row in rows if not row.is_comment]
    typical = _typical_row(plain)
    width = len(typical.cells)
    numeric = _numeric(typical)

    def is_data(row: Row) -> bool:
        if len(row.cells) == width:
            cells = [row.cells[i] for i in numeric]
            spoilt = any(cells) and all(map(_SPOILT_NUMBER.fullmatch, cells))
            is_title = not any(row.cells[1:]) and _is_title(row.cells[0])
            return bool(_numeric(row)) or (spoilt and not is_title)
        return len(_numeric(row)) > 1 or not _is_title(" ".join(row.cells).strip())

    start = _end_of_notes(rows, typical, sought)
    first = next(row for row in plain if row.line >= start and is_data(row))
    body = [row for row in plain if row.line >= first.line]
    for row in body:
        if len(row.cells) != width:
            raise TableError(
                f"line {row.line} does not have {width} fields, as line {typical.line} has. "
                "Correct it, or start it with # if it is not data."
            )
    return [row for row in rows if row.line < first.line], body


def _typical_row(rows: list[Row]) -> Row:
    """Return a row of the most common width, and one without words if there is any."""
    full = [row for row in rows if len(_numeric(row)) > 1]
    full = [row for row in full if not _is_title(" ".join(row.cells).strip())] or full
    width = mode(len(row.cells) for row in full)
    return max((row for row in full if len(row.cells) == width), key=lambda row: len(_numeric(row)))


def _end_of_notes(rows: list[Row], typical: Row, sought: Sequence[str]) -> int:
    """Return the line of a header that has only notes above it, or 0 if there is none.

    A note may hold numbers, but it has words too, and it is not laid out like the data.
    """
    width = len(typical.cells)
    numeric = _numeric(typical)
    end = 0
    may_be_data = False
    for row in rows:
        numbers = _numeric(row)
        fits = numeric[-1] < len(row.cells) <= width
        if fits and not numbers and all(_is_title(row.cells[i]) for i in numeric):
            if all(any(_mentions(cell, name) for cell in row.cells) for name in sought):
                return row.line
            # Under other names, a header cannot be told from a spoilt row among the data.
            if not may_be_data and not row.is_comment:
                end = row.line
        elif not row.is_comment:
            if not _is_title(" ".join(row.cells).strip()) or set(numeric) <= set(numbers):
                break
            is_below_words = end > 0 and len(row.cells) == width and bool(numbers)
            may_be_data |= is_below_words or numeric[0] in numbers
    return end


def _numeric(row: Row) -> list[int]:
    return [i for i, cell in enumerate(row.cells) if _NUMBER.fullmatch(cell)]


def _is_title(text: str) -> bool:
    words = re.findall(r"[^\W\d_]{2,}", text)
    has_word = not all(_SPOILT_NUMBER.fullmatch(word) or _UNIT.fullmatch(word) for word in words)
    return has_word or not _SPOILT_NUMBER.fullmatch(text) or bool(_DATE.fullmatch(text))


def _header_and_titles(
    above: list[Row], width: int, used: list[int], sought: Sequence[str]
) -> tuple[Row | None, list[Row]]:
    """The header is the line that best names the columns, or else the one just above them."""
    plain = [row for row in above if not row.is_comment]
    fitting = [r for r in above if used[-1] < len(r.cells) <= width and r.cells[used[-1]]]

    def named(row: Row) -> int:
        return sum(any(_mentions(cell, name) for cell in row.cells) for name in sought)

    def rank(row: Row) -> tuple[int, bool, int]:
        # A title or a comment may mention one name in passing.
        is_next = bool(plain) and row is plain[-1]
        enough = is_next or named(row) == len(sought) or has_only_units_below(row)
        return named(row) * enough, is_next, row.line

    def has_only_units_below(header: Row) -> bool:
        below = [row for row in plain if row.line > header.line]
        return bool(below) and all(_UNIT.fullmatch(c) for row in below for c in row.cells)

    header = max(fitting, key=rank, default=None)
    if header is None or not any(rank(header)[:2]):
        return None, plain
    cells = list(header.cells)
    for row in plain:
        if row.line > header.line:
            if not all(map(_UNIT.fullmatch, row.cells)):
                raise TableError(
                    f"line {row.line} is below the header, but holds neither numbers nor units. "
                    "Correct it, or start it with # if it is not data."
                )
            for i, unit in enumerate(row.cells[: len(cells)]):
                cells[i] += f" ({unit.strip('()[]')})" if unit else ""
    return Row(header.line, cells), [row for row in plain if row.line < header.line]


def _words(text: str) -> str:
    """Lower-case words between single spaces, without accents or anything in brackets."""
    text = re.sub(r"(?i)\b(re|im)\s*\(z\)", r"\1 z", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _BRACKETS.sub(" ", text))
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = re.sub(r"""(?i)\bz(['′’]{2}|["”])""", "z second ", text)
    text = re.sub(r"(?i)\bz['′’]", "z prime ", text)
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


def _spellings(name: str) -> list[str]:
    return [_words(name), *_OTHER_NAMES.get(name, ())]


def _mentions(text: str, name: str) -> list[int]:
    """Where the name is among the words. A single letter must be first, as it may be a unit."""
    words = f" {_words(text)} "
    places = {word: words.find(f" {word} ") for word in _spellings(name) if word}
    return [at for word, at in places.items() if at == 0 or (at > 0 and len(word) > 1)]


def _is_called(text: str, name: str) -> bool:
    """Whether the text is the name and at most a unit."""
    if _BRACKETS.search(name):
        return text.casefold().replace(" ", "") == name.casefold().replace(" ", "")
    stem, unit = re.fullmatch(r"(.*?)(?:[\s_/,]+([^\s_/,]*))?", text).groups("")
    spellings = _spellings(name)
    return _words(text) in spellings or (_words(stem) in spellings and bool(_UNIT.fullmatch(unit)))


def _by_name(names: list[str], wanted: Sequence[str]) -> list[int] | None:
    chosen = []
    for name in wanted:
        found = [i for i, text in enumerate(names) if text.casefold() == name.casefold()]
        found = found or [i for i, text in enumerate(names) if _is_called(text, name)]
        # Among spare columns, "length error" might be taken for a length that has another name.
        if not found and len(names) == len(wanted):
            found = [i for i, text in enumerate(names) if _mentions(text, name)]
        if len(found) > 1:
            raise TableError(
                f"columns {found[0] + 1} and {found[1] + 1} could both be {name!r}. "
                "Choose by position with --columns."
            )
        chosen += found
    return chosen if len(set(chosen)) == len(wanted) else None


def _check_order(names: list[str], wanted: Sequence[str], above: list[Row]) -> None:
    """Refuse to take the columns in order if anything above them speaks against it."""
    count, width = len(wanted), len(names)
    if width != count:
        remedy = " Choose them with --columns." if width > count else ""
        raise TableError(f"{count} columns are needed, but there are {width}.{remedy}")
    remedy = f"Give the names or positions of {', '.join(wanted)} with --columns."
    confirmed = False
    for place, name in enumerate(wanted):
        found = [i for i, text in enumerate(names) if _mentions(text, name)]
        confirmed |= place in found
        if found and place not in found:
            raise TableError(f"the header {names} suggests another order of columns. {remedy}")
    for row in () if confirmed else above:
        found = [_mentions(" ".join(row.cells), name) for name in wanted]
        places = [min(at) for at in found if at]
        if places != sorted(places):
            raise TableError(f"line {row.line} suggests another order of columns. {remedy}")


def _given(names: list[str], columns: Sequence[str]) -> list[int]:
    positions = [str(i + 1) for i in range(len(names))]
    chosen = []
    for name in columns:
        is_position = name in positions and name not in names
        found = [int(name) - 1] if is_position else _by_name(names, [name])
        if not found:
            options = ", ".join(filter(None, positions + names))
            raise TableError(f"there is no column {name!r}. Choose from {options}.")
        chosen += found
    if len(set(chosen)) < len(chosen):
        raise TableError("--columns gives one column twice. Give different ones.")
    return chosen


def _numbers(cells: list[tuple[int, str]], decimal: str | None) -> list[float]:
    for line, cell in cells:
        if not _NUMBER.fullmatch(cell) or not np.isfinite(float(cell.replace(",", "."))):
            found = f"{cell!r}, which is not a plain number" if cell else "an empty field"
            raise TableError(f"line {line} has {found}. Correct it, or remove the line.")
    commas = [(line, cell) for line, cell in cells if "," in cell]
    if decimal is None:
        decimal = "," if commas else "."
        if commas and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas):
            line, cell = commas[0]
            raise TableError(
                f"the comma in {cell!r} on line {line} may mark decimals or thousands. "
                "Pass --decimal , or --decimal . to say which is the decimal mark."
            )
        thousands = ""
    else:
        thousands = "." if decimal == "," else ","
    values = []
    for line, cell in cells:
        plain = cell.replace(thousands, "") if _MAYBE_THOUSANDS.fullmatch(cell) else cell
        if {".", ","} - {decimal} & set(plain):
            raise TableError(f"line {line} has {cell!r}, but the decimal mark is {decimal!r}.")
        values.append(float(plain.replace(",", ".")))
    return values
