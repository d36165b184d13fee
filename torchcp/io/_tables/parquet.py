"""Parquet files. Their columns stay Arrow arrays from reading to writing, so that no type changes."""

import io
import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ..._base.frames import as_pandas
from ..._base.records import Record
from ..._tables.patch import Patch, free_name, patched, to_arrow
from ..._tables.table import FrameTable
from .._files import atomic, reading, suffix_of, weigh
from .source import PARQUET, FileTable

_CELL_BYTES, _TEXT_COPIES = 48, 3  # to read a value and give it its indices
_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}  # as the writer calls them
_SPARK = b"org.apache.spark.sql.parquet.row.metadata"
_SPARK_TYPES = {"bool": "boolean", "int64": "long", "float": "float", "double": "double"}
# Without these keys, their readers go by Parquet's own schema.
_OTHER_SCHEMAS = (b"parquet.avro.schema", b"avro.schema", b"iceberg.schema")


class ParquetTable(FrameTable, FileTable):
    """The index that pandas has stored comes first. If it has no name, it counts as a DataFrame's does."""

    def __init__(self, path: Path, *, footer: bool) -> None:
        with reading(path, "a Parquet file"):
            table, self._metadata = _read(path)
            frame, self._schema = as_pandas(table), table.schema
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
        table = to_arrow(frame.iloc[:, places], self._schema)
        table = table.replace_schema_metadata(_footer(self._metadata, table.schema, len(self._schema)))
        options = _as_stored(self.source, self._metadata, table.schema)
        with atomic(path) as file:
            pq.write_table(
                table, file, row_group_size=self._metadata.row_group(0).num_rows or None, **options
            )
        return True


def _footer(metadata: pq.FileMetaData, schema: pa.Schema, old: int) -> dict[bytes, bytes] | None:
    """The file's keys. A program with its own schema there would not see the columns after the `old`."""
    keys = {key: text for key, text in (metadata.metadata or {}).items() if key != b"ARROW:schema"}
    keys |= schema.metadata or {}
    if len(schema) == old:
        return keys or None
    if _SPARK in keys:  # which also holds what Parquet cannot say, such as that a struct is a vector
        spark = json.loads(keys[_SPARK])
        for field in list(schema)[old:]:
            kind = _SPARK_TYPES[str(field.type)]
            spark["fields"].append({"name": field.name, "type": kind, "nullable": True, "metadata": {}})
        keys[_SPARK] = json.dumps(spark).encode()
    return {key: text for key, text in keys.items() if key not in _OTHER_SCHEMAS} or None


def _as_stored(path: Path | str, metadata: pq.FileMetaData, schema: pa.Schema) -> dict[str, object]:
    """The options of pyarrow's writer by which each column keeps its type and its codec."""
    columns = list(metadata.schema)
    types = [_logical_type(column) for column in columns]
    options: dict[str, object] = {
        "use_deprecated_int96_timestamps": any(column.physical_type == "INT96" for column in columns),
        "write_time_adjusted_to_utc": any(t["Type"] == "Time" and t["isAdjustedToUTC"] for t in types),
        "store_decimal_as_integer": any(
            kind["Type"] == "Decimal" and column.physical_type.startswith("INT")
            for kind, column in zip(types, columns)
        ),
    }
    pq.write_table(schema.empty_table(), trial := io.BytesIO(), **options)
    written = list(pq.read_metadata(trial).schema)
    for column, kind, new in zip(columns, types, written):
        if kind != _logical_type(new) and kind["Type"] != "Null":
            raise ValueError(
                f"{path}: column {column.path!r} has the type {column.logical_type}, which a copy would "
                "lose; cast that column to another type, or write a .csv file"
            )
    codecs = [metadata.row_group(0).column(n).compression for n in range(len(columns))]
    codecs += codecs[:1] * (len(written) - len(columns))
    return options | {"compression": {new.path: _CODECS.get(own, own) for new, own in zip(written, codecs)}}


def _logical_type(column: pq.ColumnSchema) -> Record:
    """What a column's bytes mean, in one form however its writer has spelled that."""
    kind = json.loads(column.logical_type.to_json())
    if kind["Type"] == "Int" and kind["isSigned"] and kind["bitWidth"] >= 32:
        return {"Type": "None"}
    return {key: value for key, value in kind.items() if "converted_type" not in key}


def _read(path: Path) -> tuple[pa.Table, pq.FileMetaData]:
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


def _chunks(metadata: pq.FileMetaData) -> list[pq.ColumnChunkMetaData]:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return [group.column(n) for group in groups for n in range(group.num_columns)]


def _text_bytes(array: pa.Array) -> int:
    """The size of an array with its dictionaries spelled out."""
    if hasattr(array, "dictionary"):
        lengths = pc.binary_length(array.dictionary)
        return lengths.take(array.indices).sum().as_py() or 0
    if hasattr(array, "values"):  # a list or a map
        return _text_bytes(array.values)
    return sum(map(_text_bytes, array.flatten())) if array.type.num_fields else array.nbytes
