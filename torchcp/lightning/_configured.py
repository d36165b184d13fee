"""Data modules whose arguments are plain enough for a YAML file."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from jsonargparse.typing import path_type

from .. import synthetic
from .._base.arguments import check_choice, check_flag, check_mode
from .._base.frames import is_frame
from .._tables.clicks import LogColumns
from ..data._checks import Duplicates
from ..data._coupling import aligned_tables
from ..data._graph import Graph, Symmetrize
from ..data._labels import Labels
from ..data._matching import by_mode
from ..data._observations import Observations
from ..io._contents import Options, PathLike
from ..io._features import read_feature_file
from ..io._graphs import add_nodes, read_graph, with_slices
from ..io._labelled import read_queries
from ..io._read import read, read_clicks
from ._data import Entries, split_off
from ._mapped import MappedEntries
from ._standalone import CompletionDataModule

if TYPE_CHECKING:
    Source = PathLike
else:  # the parser takes a path of this type from the folder of the config file that names it
    Source = path_type("r")

Codes = float | str | list[float | str]
Missing = Codes | dict[str, Codes] | None

_MAIN = "main"
_PROBLEMS: dict[str, Any] = {
    "random": synthetic.random_problem,
    "outlier": synthetic.outlier_problem,
    "coupled": synthetic.coupled_problem,
}


@dataclass
class GraphFile:
    """A graph's file, with the arguments of `torchcp.io.read_graph`.

    `unknown` may also be "add", which gives the data an empty slice for each node that only the graph knows.

    Examples:
        >>> friends = GraphFile("friends.csv", mode="user", unknown="add")
    """

    path: Source
    mode: int | str = 0
    columns: list[int | str] | None = None
    unknown: Literal["error", "drop", "add"] = "error"
    absent: Literal["zero", "missing"] = "zero"
    symmetrize: Symmetrize = None
    index_base: int | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        check_choice(self.unknown, "unknown", ("error", "drop", "add"))


@dataclass
class TableFile:
    """The file of a coupled table, with arguments of `torchcp.read`.

    Examples:
        >>> films = TableFile("films.csv", modes=["film"], table="wide")
    """

    path: Source
    modes: list[int | str] | None = None
    value: int | str | list[int | str] | None = None
    table: Literal["wide", "long"] | None = None
    weight: int | str | None = None
    missing: Missing = None
    encoding: str | None = None


class FileDataModule(CompletionDataModule):
    """A `CompletionDataModule` that reads its entries with `torchcp.read`, whose options it shares.

    Args:
        train: A file, or a folder of `MappedEntries`, which also needs `shape`.
        validation: Such a file or folder, or the share of `train` to hold out.
        graphs: The files of the graphs.
        features: For some modes, a file with a row of attributes for each slice. In a table, the slices'
            labels are in the mode's column or else the first, and a label without entries adds a slice.
        coupled: For a `CoupledCP`, further tables by name. That of `train` is then named "main".
        test: As `validation`.
        predict: A table of the cells to predict. Labels never seen need a model with biases.
        time: The column of times. The shares that are held out are then the latest entries. Without `value`
            the file is a log of clicks, and columns that are not among `modes` are ignored.
        per_user: Hold out a share, or a whole number, of each user's entries. Users are the first mode.

    `encoding` holds for the features and the queries too. The last three arguments are those of
    `CompletionDataModule`.

    Attributes:
        queries: The table that `predict` names, with all of its columns; or None.

    Examples:
        >>> path = getfixture("tmp_path") / "ratings.csv"
        >>> _ = path.write_text("user,film,rating\\nann,Up,4\\nbob,Up,3\\nbob,Heat,5\\n")
        >>> FileDataModule(path).shape
        (2, 2)
    """

    def __init__(
        self,
        train: Source,
        validation: float | Source | None = None,
        graphs: list[GraphFile] | None = None,
        *,
        features: dict[int | str, Source] | None = None,
        coupled: dict[str, TableFile] | None = None,
        test: float | Source | None = None,
        predict: Source | None = None,
        time: int | str | None = None,
        per_user: bool = False,
        modes: list[int | str] | None = None,
        value: int | str | list[int | str] | None = None,
        table: Literal["wide", "long"] | None = None,
        weight: int | str | None = None,
        missing: Missing = None,
        duplicates: Duplicates = "error",
        shape: list[int] | None = None,
        index_base: int | list[int] | None = None,
        layout: Literal["rows", "columns"] | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        batch_size: int | None = None,
        shuffle: bool = True,
        seed: int = 0,
    ) -> None:
        text: dict[str, Any] = {"index_base": index_base, "delimiter": delimiter, "encoding": encoding}
        numbers: dict[str, Any] = {"missing": missing, "layout": layout, "decimal": decimal, "sheet": sheet}

        def entries(path: Source, **like: Any) -> Entries:
            if not Path(path).is_dir():
                return read(
                    path,
                    modes,
                    value,
                    table=table,
                    weight=weight,
                    duplicates=duplicates,
                    **text,
                    **numbers,
                    **like,
                )
            if like["shape"] is None:
                raise ValueError(
                    f"{Path(path)} is a folder of mapped entries, which needs the argument shape"
                )
            return MappedEntries(path, like["shape"])

        def held(source: float | Source | None) -> Entries | float | None:
            if source is None or isinstance(source, int | float):
                return source
            return entries(source, shape=data.shape, labels=labels)

        data: Any = None
        times = None
        if time is not None:
            user, item, *contexts = [*(modes or ()), None, None][: max(len(modes or ()), 2)]
            valued = value is not None or weight is not None
            named = LogColumns(user=user, item=item, time=time, contexts=contexts, all_rows=valued)
            data = read_clicks(train, named, Options(**text, sheet=sheet))[0]
            times = data.times
        if time is None or value is not None or weight is not None:
            data = entries(train, shape=shape)
        data, tables = _with_features(data, features or {}, encoding)
        others = {name: read(**vars(file)) for name, file in (coupled or {}).items()}
        data = _with_their_slices(data, others)
        data, read_graphs = _with_graphs(data, graphs or [])
        labels = data.labels if isinstance(data, Observations) else None
        self.queries: pd.DataFrame | None = None
        indices = None
        if predict is not None:
            self.queries, indices = read_queries(
                Path(predict), data.shape, labels, Options(**text), strangers=True, expected=True
            )
        parts = [held(test), held(validation)]
        if check_flag(per_user, "per_user"):
            data, parts, times = split_off(data, parts, times, per_user=True, seed=seed)
        whole: Any = {_MAIN: data, **others} if others else data
        super().__init__(
            whole,
            parts[1],
            read_graphs,
            features=tables or None,
            times=times,
            test=parts[0],
            predict=indices,
            batch_size=batch_size,
            shuffle=shuffle,
            seed=seed,
        )


def _with_features(
    entries: Entries, files: dict[int | str, Source], encoding: str | None
) -> tuple[Entries, dict[int | str, Any]]:
    """The entries with the slices that only the features know, and the features by mode."""
    labels = getattr(entries, "labels", None) or Labels([None] * len(entries.shape))
    names = labels.names or ()
    keyed = {int(k) if str(k).isdecimal() and k not in names else k: path for k, path in files.items()}
    tables: dict[int | str, Any] = {}
    for mode, path in by_mode(keyed, labels, "features").items():
        tables[mode] = table = read_feature_file(Path(path), labels, mode, encoding)
        if isinstance(entries, Observations) and labels[mode] is not None and is_frame(table):
            entries = with_slices(entries, mode, table.index, "the features")
    return entries, tables


def _with_their_slices(entries: Entries, others: dict[str, Observations]) -> Entries:
    """The entries with the slices that only coupled tables know."""
    if _MAIN in others:
        raise ValueError(f"{_MAIN!r} is the name of the table in train; give the coupled one another")
    return aligned_tables({_MAIN: entries, **others}).tables[_MAIN] if others else entries


def _with_graphs(entries: Entries, files: list[GraphFile]) -> tuple[Entries, dict[int, Graph] | None]:
    """The entries with the slices that the graphs add, and the graphs by mode."""
    if not files:
        return entries, None
    if isinstance(entries, MappedEntries):  # the shape is given, and a graph asks for no more than that
        nodes = Observations([[0] * len(entries.shape)], [0.0], entries.shape)
    else:
        for file in (file for file in files if file.unknown == "add"):
            entries = add_nodes(entries, file.path, file.mode, **_format_of(file))
        nodes = entries
    graphs = dict(_read_graph(file, nodes) for file in files)
    if len(graphs) < len(files):
        raise ValueError("two graphs have the same mode; give each its own, or join their files")
    return entries, graphs


def _read_graph(file: GraphFile, data: Observations) -> tuple[int, Graph]:
    unknown: Any = "error" if file.unknown == "add" else file.unknown
    options: dict[str, Any] = _format_of(file) | {"absent": file.absent, "symmetrize": file.symmetrize}
    graph = read_graph(file.path, data, file.mode, unknown=unknown, **options)
    mode = file.mode if data.labels is None else data.labels.mode(file.mode)
    return check_mode(mode, len(data.shape)), graph


def _format_of(file: GraphFile) -> dict[str, Any]:
    return {"columns": file.columns, "index_base": file.index_base, "encoding": file.encoding}


class SyntheticDataModule(CompletionDataModule):
    """A `CompletionDataModule` that generates one of the papers' problems.

    Args:
        problem: Which of `random_problem`, `outlier_problem` and `coupled_problem` in `torchcp.synthetic`.
        arguments: That function's arguments.
        validation: The share of the known entries to hold out for validation.
        test: The share to hold out for testing.
        batch_size: The most entries of a rank in one training step; by default all.
        seed: The seed of the held-out shares and of the batches.

    Attributes:
        problem: The generated `Problem`, with its true factors.

    Examples:
        >>> SyntheticDataModule("random", {"shape": [9, 8, 7], "rank": 2, "missing": 0.5}).shape
        (9, 8, 7)
    """

    def __init__(
        self,
        problem: Literal["random", "outlier", "coupled"],
        arguments: dict[str, Any],
        validation: float | None = None,
        *,
        test: float | None = None,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        check_choice(problem, "problem", _PROBLEMS)
        self.problem: synthetic.Problem = _PROBLEMS[problem](**arguments)
        data, graphs = self.problem.data, self.problem.graphs or None
        super().__init__(data, validation, graphs, test=test, batch_size=batch_size, seed=seed)
