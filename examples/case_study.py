"""The options, the reading and the figure that the short case studies share."""

import argparse
import sys
from collections.abc import Sequence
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


def read_csv(path: Path, needed: Sequence[str], text: Sequence[str] = ()) -> pd.DataFrame:
    """A plain CSV file, with a header and no gaps. All columns but ``text`` are numbers."""
    try:
        frame = pd.read_csv(path, encoding="utf-8-sig", skipinitialspace=True, index_col=False)
    except (OSError, ValueError) as error:
        sys.exit(f"{path}: not a readable CSV file in UTF-8 ({str(error).strip()}).")
    if absent := [name for name in needed if name not in frame]:
        sys.exit(
            f"{path}: no column {absent[0]!r}. It needs commas, and a header on its first line."
        )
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
