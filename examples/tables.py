"""Read columns of numbers from a text table, however it was saved."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

Row = tuple[int, list[str]]

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/?[AV]\b|#+[,;\t])")
# The comma is late because it may be a decimal mark.
_SEPARATORS = ("\t", ";", "|", " ", ",")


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
        What the columns mean. They are found by these names if the header has them all, and are
        otherwise taken in order.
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
        header, rows = _header_and_body(_split(_decode(Path(path))))
        chosen = _choose(header, len(rows[0][1]), wanted, columns)
        cells = [(line, row[i]) for line, row in rows for i in chosen]
        values = np.reshape(_numbers(cells, decimal), (-1, len(wanted))).T
    except (TableError, csv.Error) as error:
        raise TableError(f"{path}: {error}") from None
    return [header[i] for i in chosen] if header else list(wanted), values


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
        if not _COMMENT.match(line)
    ]

    def cut(separator: str) -> list[Row]:
        rows = []
        for number, line in lines:
            tidy = " ".join(line.split()) if separator == " " else line
            cells = next(csv.reader([tidy], delimiter=separator, skipinitialspace=True), [])
            rows.append((number, [cell.strip() for cell in cells]))
        return [row for row in rows if any(row[1])]

    def score(rows: list[Row]) -> int:
        # "1, 2" is cut at its comma, and not into "1," and "2".
        numbers = ([c for c in row if _NUMBER.fullmatch(c) and c[-1] != ","] for _, row in rows)
        return sum(len(found) > 1 for found in numbers)

    candidates = [cut(separator) for separator in _SEPARATORS]
    rows = max(candidates, key=score)
    if not score(rows):
        raise TableError("no line has two numbers, separated by a comma, semicolon, tab or space.")
    return rows


def _header_and_body(rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    def is_data(row: list[str]) -> bool:
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in row)
        return numbers > 1 or (numbers == 1 and len(row) == len(rows[-1][1]))

    start = next(i for i, (_, row) in enumerate(rows) if is_data(row))
    body, width = rows[start:], len(rows[start][1])
    for line, row in body:
        if len(row) != width:
            raise TableError(f"line {line} does not have {width} fields, as line {body[0][0]} has.")
    used = [i for i in range(width) if any(row[i] for _, row in body)]
    above = rows[start - 1][1] if start else []
    is_header = used[-1] < len(above) <= width and above[used[-1]]
    header = [above[i] for i in used] if is_header else None
    return header, [(line, [row[i] for i in used]) for line, row in body]


def _choose(
    header: list[str] | None, width: int, wanted: Sequence[str], columns: Sequence[str] | None
) -> list[int]:
    options = {str(i + 1): i for i in range(width)}
    options |= {name.casefold(): i for i, name in enumerate(header or ())}
    if columns is None and all(name.casefold() in options for name in wanted):
        columns = wanted
    if columns is None:
        count = len(wanted)
        if width != count:
            remedy = " Choose them with --columns." if width > count else ""
            raise TableError(f"{count} columns are needed, but there are {width}.{remedy}")
        return list(range(count))
    for name in columns:
        if name.casefold() not in options:
            raise TableError(f"there is no column {name!r}. Choose from {', '.join(options)}.")
    return [options[name.casefold()] for name in columns]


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
