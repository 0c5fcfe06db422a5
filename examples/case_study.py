"""The options, the reading and the figure that the short case studies share."""

import argparse
import sys
import unicodedata
from collections.abc import Sequence
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
from figures import save
from matplotlib.figure import Figure
from tables import TableError, read_table


def parser_for(description: str | None, file: str) -> argparse.ArgumentParser:
    """The options of every case study."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("file", type=Path, help=file)
    parser.add_argument("--credit", help="the source of the data, for the figure")
    parser.add_argument("--quick", action="store_true", help="few draws")
    parser.add_argument("--output", type=Path, default=Path("output"), help="the figure's folder")
    return parser


def numeric_columns(
    parser: argparse.ArgumentParser, *wanted: str
) -> tuple[argparse.Namespace, np.ndarray]:
    """Parse the options, and read these columns of the file."""
    parser.add_argument("--columns", nargs=len(wanted), help=f"names or positions of {wanted}")
    parser.add_argument(
        "--decimal", choices=[".", ","], help="the decimal mark (default: detected)"
    )
    args = parser.parse_args()
    try:
        return args, read_table(args.file, wanted, args.columns, args.decimal)[1]
    except TableError as error:
        sys.exit(str(error))


def _plain(label: str) -> str:
    return unicodedata.normalize("NFKC", label).casefold().strip(" .")


def read_csv(
    path: Path, needed: Sequence[str], text: Sequence[str] = (), others: bool = True
) -> pd.DataFrame:
    """A table with a header and no gaps. All columns but ``text`` are numbers."""
    try:
        content = path.read_text("utf-8-sig")
        separator = max(",;\t", key=content.lstrip().partition("\n")[0].count)
        frame = pd.read_csv(
            StringIO(content), sep=separator, skipinitialspace=True, index_col=False
        )
    except (OSError, ValueError) as error:
        sys.exit(f"{path}: not a readable CSV file in UTF-8 ({str(error).strip()}).")
    spelt = {_plain(name): name for name in needed}
    frame = frame.rename(columns=lambda name: spelt.get(_plain(name), name.strip()))
    for name in needed:
        if list(frame).count(name) != 1:
            sys.exit(f"{path}: its first line must be a header with one column {name!r}.")
    filled = [n for n in frame if not n.startswith("Unnamed:") or frame[n].notna().any()]
    frame = frame[filled if others else list(needed)].dropna(how="all").reset_index(drop=True)
    for name in text:
        frame[name], seen = frame[name].map(lambda cell: str(cell).strip(), "ignore"), {}
        for label in frame[name].dropna().unique():
            if (other := seen.setdefault(_plain(label), label)) != label:
                sys.exit(f"{path}: {name!r} has both {other!a} and {label!a}. Spell them alike.")
    for name in frame.columns.difference(text):
        frame[name] = pd.to_numeric(frame[name], errors="coerce")
    gaps = frame.isna() | frame.isin([np.inf, -np.inf])
    if gaps.to_numpy().any():
        row, column = np.argwhere(gaps)[0]
        sys.exit(f"{path}: row {row + 1} has no usable value of {frame.columns[column]!r}.")
    return frame


def interval(draws: np.ndarray, digits: int = 2) -> str:
    """The median and the equal-tailed 95% interval."""
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975])
    return f"{middle:.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]"


def finish(figure: Figure, args: argparse.Namespace, name: str) -> None:
    """Credit the data, and save the figure."""
    figure.supxlabel(f"Data: {args.credit or args.file.name}", fontsize="small")
    save(figure, args.output / f"{name}.png")
