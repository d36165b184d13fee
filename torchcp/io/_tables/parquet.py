"""Parquet files. Their columns stay Arrow arrays from reading to writing, so that no type changes."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...data._tables import FrameTable, Patch, free_name, from_arrow, patched, to_arrow
from .._files import atomic, reading, suffix_of, weigh
from .source import PARQUET, FileTable

_CELL_BYTES, _TEXT_COPIES = 48, 3  # to read a value and give it its indices


class ParquetTable(FrameTable, FileTable):
    """The index that pandas has stored comes first. If it has no name, it counts as a DataFrame's does."""

    def __init__(self, path: Path, *, footer: bool) -> None:
        with reading(path, "a Parquet file"):
            table, self._metadata = _read(path)
            frame, self._schema = from_arrow(table), table.schema
            levels = (table.schema.pandas_metadata or {}).get("index_columns", [])
            for level in (level for level in levels if isinstance(level, dict) and level["name"] is not None):
                if len(numbers := range(level["start"], level["stop"], level["step"])) == len(frame):
                    frame.insert(0, free_name(str(level["name"]), frame), numbers)
        stored = [level for level in levels if isinstance(level, str) and level in frame]
        self._unnamed = {
            name: free_name("index" + "_" * n, frame)
            for n, name in enumerate(stored)
            if name.startswith("__index_level_")
        }
        first = frame.columns.isin(stored)
        self._places = (~first).argsort(kind="stable")
        frame = frame.iloc[:, self._places].rename(columns=self._unnamed)
        super().__init__(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), footer=footer)
        unnamed = list(self._unnamed.values())
        self.source, self.columns = path, [name for name in self.columns if name not in unnamed]
        self.index = [name for name in unnamed if len(stored) > 1 or frame[name].dtype.kind not in "biuf"]
        self._body = self._body.drop(columns=[name for name in unnamed if name not in self.index])

    def converted(self, patch: Patch, *, text: bool) -> pd.DataFrame:
        return patched(self.cells, patch)

    def copy(self, patch: Patch, path: Path) -> bool:
        if suffix_of(path) not in PARQUET:
            return False
        frame, count = patched(self.cells, patch, keep_text=True), len(self._places)
        places = [*self._places.argsort(), *range(count, frame.shape[1])]
        ranges = count - len(self._schema)  # which the metadata describes, until rows are added
        places = places[ranges:] + places[: ranges * bool(len(patch.after))]
        chunks = _chunks(self._metadata)
        codec = next((chunk.compression for chunk in chunks), "SNAPPY")
        with atomic(path) as file:
            pq.write_table(
                to_arrow(frame.iloc[:, places], self._schema),
                file,
                row_group_size=self._metadata.row_group(0).num_rows or None,
                compression={"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}.get(codec, codec),
                use_deprecated_int96_timestamps=any(chunk.physical_type == "INT96" for chunk in chunks),
            )
        return True


def _read(path: Path) -> tuple[Any, Any]:
    with path.open("rb") as file:
        source = pq.ParquetFile(file)
        chunks = _chunks(source.metadata)
        widths = {column.path: column.length for column in source.schema}
        cost = sum(
            chunk.num_values * (_CELL_BYTES + max(widths[chunk.path_in_schema], 0))
            + chunk.total_uncompressed_size
            for chunk in chunks
        )
        weigh(path, cost)
        # Text is stored once however often it repeats, so only reading it tells its size. A dictionary can be
        # read without spelling it out; text that continues the text before it is read a little at a time.
        texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
        deltas = {c.path_in_schema for c in chunks if any(name.startswith("DELTA") for name in c.encodings)}
        scan, rows, size = pq.ParquetFile(file, read_dictionary=list(texts - deltas)), 0, 0
        for batch in scan.iter_batches(64 if texts & deltas else 2**20, columns=list(texts)) if texts else ():
            rows, size = rows + len(batch), size + sum(map(_text_bytes, batch.columns))
            weigh(path, cost + _TEXT_COPIES * size / rows * source.metadata.num_rows)
        table = source.read()
        if any(chunk.physical_type == "INT96" for chunk in chunks):  # nanoseconds end in the year 2262
            coarse = pq.ParquetFile(file, coerce_int96_timestamp_unit="us").read()
            table = table if table.cast(coarse.schema, safe=False).equals(coarse) else coarse
    return table, source.metadata


def _chunks(metadata: Any) -> list[Any]:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return [group.column(n) for group in groups for n in range(group.num_columns)]


def _text_bytes(array: Any) -> int:
    """The size of an array with its dictionaries spelled out."""
    if hasattr(array, "dictionary"):
        lengths = pc.binary_length(array.dictionary)
        return lengths.take(array.indices).sum().as_py() or 0
    if hasattr(array, "values"):  # a list or a map
        return _text_bytes(array.values)
    return sum(map(_text_bytes, array.flatten())) if array.type.num_fields else array.nbytes
