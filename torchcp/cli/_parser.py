"""The arguments of the `torchcp` command."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from .. import __version__

LIGHTNING_COMMANDS = ("fit", "validate", "test", "predict")
MAX_RANK = 10_000
_EFFORTS = ("quick", "normal", "thorough")

Add = Callable[..., object]  # `add_argument`, of a parser or of a group


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    # No abbreviations: a flag added later would break scripts that used them.
    root = _Parser(prog="torchcp", description="Tensor completion for PyTorch.", allow_abbrev=False)
    root.add_argument("--version", action="version", version=f"torchcp {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in (
        ("complete", "fill the gaps in a table or a tensor file", _complete_arguments),
        ("forecast", "write the next rows of a table of series that have gaps", _forecast_arguments),
        ("apply", "predict a table of cells with a saved model", _apply_arguments),
        ("recommend", "write a list of items for each user in a log of clicks", _recommend_arguments),
    ):
        command = commands.add_parser(
            name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False
        )
        add_arguments(command)
        command.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    for name in LIGHTNING_COMMANDS:
        commands.add_parser(name, help=f"run Lightning's {name} from a YAML --config")
    return root


def with_attached_numbers(argv: list[str]) -> list[str]:
    """Spell `--bounds -5,5` as `--bounds=-5,5`, and others alike, or argparse would see a flag."""
    joined: list[str] = []
    for word in argv:
        if joined[-1:] in (["--bounds"], ["--censored"], ["--missing"]) and re.match(
            r"-[^-].*,|-\.?\d|-inf", word
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _complete_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "input",
        type=Path,
        nargs="+",
        metavar="INPUT",
        help=".csv .tsv .xlsx .parquet .tns .txt .npy .npz .mat .mtx .nc or .h5; "
        "or a folder or list of matrices",
    )
    add("-o", "--output", type=Path, required=True, help="the filled data; its suffix chooses the format")

    group = command.add_argument_group("what to fill")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--fill",
        choices=("empty", "absent"),
        help="the empty values, or also every missing time step and combination of labels "
        "(default: empty if there are such rows, else absent)",
    )
    add("--query", type=Path, metavar="FILE", help="only the cells that this table lists")
    add = group.add_argument
    add(
        "--where",
        metavar="MASK",
        help="only where this is 1 or true: a column of the table, a variable of the file, or a .npy file",
    )
    add("--max-gap", type=_span, metavar="N", help="leave runs of more than N steps, or a span such as 3h")
    add(
        "--extrapolate",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="whether to fill before a series begins and after it ends",
    )

    add = command.add_argument_group("the model").add_argument
    add(
        "--rank",
        type=_rank,
        default="auto",
        metavar="R",
        help="components (default: inferred from the data)",
    )
    _model_arguments(add)
    add(
        "--effort",
        choices=_EFFORTS,
        default="normal",
        help="how much work to do; quick learns nothing (default: normal)",
    )
    add("--robust", action="store_true", help="resist outliers among the known values")
    add("--nonnegative", action="store_true", help="keep the factors and the fills at or above zero")
    add(
        "--bounds",
        type=_bounds,
        metavar="LOW,HIGH",
        help="keep the fills within this range; an end may be left empty, as in 0,",
    )
    add(
        "--censored",
        type=_censored,
        action="append",
        metavar="[NAME=]LOW,HIGH",
        help="each gap is a value beyond this range, as in 0.5, for a detection limit; with NAME, just in "
        "that column or slice; may be repeated",
    )
    add("--smooth", type=_names, metavar="A,B", help="modes to take as ordered, beside those that are found")
    add(
        "--graph",
        type=_graph,
        action="append",
        default=[],
        metavar="MODE=FILE",
        help="an edge list or .mtx file that links similar labels of a mode; may be repeated",
    )
    add("--symmetrize", choices=("max", "mean", "sum"), help="how to combine an edge's two directions")
    add(
        "--coordinates",
        type=_graph,
        action="append",
        default=[],
        metavar="MODE=FILE",
        help="a table of each label's position, or a .npy matrix; may be repeated",
    )

    add = command.add_argument_group("more output").add_argument
    _interval_argument(add)
    add("--save-model", type=Path, metavar="FILE", help="save the model for torchcp apply and torchcp.load")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the filled series, or the gaps and the factors (.png .svg .pdf)",
    )

    add = command.add_argument_group("reading INPUT").add_argument
    _table_arguments(add)
    add("--weight", metavar="W", help="a column of weights")
    add("--layout", choices=("rows", "columns"), help="the order of the values in a matrix's text")
    _text_arguments(command)


def _forecast_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "input",
        type=Path,
        metavar="INPUT",
        help="a wide or long table with a time: .csv .tsv .xlsx or .parquet",
    )
    add("-o", "--output", type=Path, required=True, help="the next rows, in the table's own layout")
    add("--horizon", "--steps", type=_length, required=True, metavar="N", help="how many steps to forecast")
    add("--periods", type=_lengths, metavar="P,Q", help="the lengths in steps of the cycles (default: found)")
    _model_arguments(add)
    _interval_argument(add)
    add(
        "--plot", type=Path, metavar="FILE", help="draw the first series and their forecasts (.png .svg .pdf)"
    )
    _table_arguments(command.add_argument_group("reading INPUT").add_argument)
    _text_arguments(command)


def _model_arguments(add: Add) -> None:
    add(
        "--kind",
        type=_kind,
        action="append",
        default=[],
        metavar="[NAME=]KIND",
        help="what a column holds, or all: number, amount, zeros, binary, category, angle, cumulative or "
        "integer; may be repeated (default: found from the values)",
    )
    add("--seed", type=int, default=0, help="of every random draw (default: 0)")
    add("--device", metavar="NAME", help="where to compute, such as cuda (default: cpu)")


def _interval_argument(add: Add) -> None:
    add(
        "--interval",
        type=_level,
        nargs="?",
        const=0.9,
        metavar="LEVEL",
        help="add bounds that should hold this share of the true values (default: 0.9)",
    )


def _table_arguments(add: Add) -> None:
    add("--modes", type=_names, metavar="A,B,C", help="the columns of labels (default: found)")
    add(
        "--value",
        action="append",
        metavar="V",
        help="a column or array of values; may be repeated (default: found)",
    )
    add("--table", choices=("wide", "long"), help="a column for each measurement, or one entry a row")
    add(
        "--missing",
        type=_code,
        action="append",
        metavar="[NAME=]CODE",
        help="a code for a gap, such as 0 or -999; with NAME, just in that column; may be repeated",
    )
    add(
        "--duplicates",
        choices=("error", "mean", "sum", "last", "keep"),
        default="error",
        help="what becomes of repeated cells (default: error)",
    )


def _apply_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, metavar="MODEL", help="a file from torchcp complete --save-model or torchcp.save")
    add("input", type=Path, metavar="QUERY", help="a table with a column of labels for each mode")
    add("-o", "--output", type=Path, required=True, help="the table with a column of predictions added")
    _interval_argument(add)
    add(
        "--modes",
        type=_names,
        metavar="A,B,C",
        help="the columns of labels, if not named as the model's modes",
    )
    _text_arguments(command)


def _recommend_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("input", type=Path, metavar="LOG", help="a table with a row for each click: .csv .tsv .xlsx .parquet")
    add("-o", "--output", type=Path, required=True, help="the table of lists: user, rank, item and score")
    add("-k", type=_length, default=10, help="the length of a list (default: 10)")
    for name in ("user", "item", "time"):
        add(f"--{name}", metavar="COLUMN", help=f"the column of {name}s (default: found by name or content)")
    which = command.add_mutually_exclusive_group().add_argument
    which(
        "--clicked",
        metavar="COLUMN",
        help="rows are clicks only where it is above 0 (default: found by name)",
    )
    which("--all-rows", action="store_true", help="take every row for a click")
    add("--features", type=Path, metavar="FILE", help="a table of the items' attributes")
    add("--graph", type=Path, metavar="FILE", help="an edge list that links users to their friends")
    add("--repeats", action="store_true", help="let a list hold items that its user has already clicked")
    add("--effort", choices=_EFFORTS, default="normal", help="how much work a fit does (default: normal)")
    add("--save-model", type=Path, metavar="FILE", help="save the Ranker for torchcp.load or --update")
    add("--update", type=Path, metavar="FILE", help="a saved Ranker that takes in the log, in place of a fit")
    add("--seed", type=int, default=0, help="of every random draw (default: 0)")
    add(
        "--device",
        metavar="NAME",
        help="where to fit and make the lists, such as cuda (default: cpu)",
    )
    _text_arguments(command, numbered=False)


def _text_arguments(command: argparse.ArgumentParser, *, numbered: bool = True) -> None:
    add = command.add_argument_group("where a file is ambiguous").add_argument
    if numbered:
        add("--index-base", type=_bases, metavar="0|1", help="the first index, or one for each mode: 1,1,0")
    add(
        "--delimiter",
        type=_delimiter,
        metavar="CHAR",
        help="what separates fields: a character, tab or space",
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, a point or a comma")
    add("--encoding", metavar="NAME", help="of text that is not UTF-8, such as cp1252 or utf-16")
    add("--sheet", metavar="NAME", help="the worksheet of a workbook")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _rank(text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and 1 <= int(text) <= MAX_RANK):
        raise argparse.ArgumentTypeError(
            f"expected auto or a whole number from 1 to {MAX_RANK}, got {text!r}"
        )
    return text if text == "auto" else int(text)


def _length(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, got {text!r}")
    return int(text)


def _lengths(text: str) -> list[int]:
    return [] if text == "none" else list(map(_length, _names(text)))


def _level(text: str) -> float:
    if not (text.replace(".", "", 1).isdecimal() and 0 < float(text) < 1):
        raise argparse.ArgumentTypeError(f"expected a share between 0 and 1, such as 0.9, got {text!r}")
    return float(text)


def _bounds(text: str) -> tuple[float, float]:
    try:
        low, high = (
            open_end if end.lower() in ("", "none") else float(end)
            for end, open_end in zip(_names(text), (-math.inf, math.inf), strict=True)
        )
    except ValueError:
        low = high = math.nan
    if not low <= high:
        raise argparse.ArgumentTypeError(f"expected LOW,HIGH in that order, such as 0,100 or 0, got {text!r}")
    return low, high


def _censored(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    return name, _bounds(ends)


def _kind(text: str) -> tuple[str, str]:
    name, _, kind = text.rpartition("=")
    return name, kind


def _code(text: str) -> str | dict[str, str]:
    name, _, code = text.rpartition("=")
    return {name: code} if name else text


def _span(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _graph(text: str) -> tuple[str, Path]:
    mode, _, path = text.partition("=")
    if not path:
        raise argparse.ArgumentTypeError(f"expected MODE=FILE, such as user=friends.csv, got {text!r}")
    return mode, Path(path)


def _bases(text: str) -> int | list[int]:
    if not set(bases := _names(text)) <= {"0", "1"}:
        raise argparse.ArgumentTypeError(f"expected 0 or 1, or one of them for each mode, got {text!r}")
    return int(text) if len(bases) == 1 else list(map(int, bases))


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
