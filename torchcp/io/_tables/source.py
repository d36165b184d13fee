"""What a table in a file offers beyond any other table."""

from abc import abstractmethod
from pathlib import Path

import pandas as pd

from ..._tables.patch import Patch
from ..._tables.table import Table
from .._contents import ReadError, ReadWarning

EXCEL = (".xlsx", ".xlsm")
PARQUET = (".parquet", ".pq")
DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
MAX_SHEET_ROWS = 2**20 - 1


class FileTable(Table):
    fault, doubt = ReadError, ReadWarning

    @abstractmethod
    def copy(self, patch: Patch, path: Path) -> bool:
        """Write the file again with the changes made, if `path` asks for its own format."""

    @abstractmethod
    def converted(self, patch: Patch, *, text: bool) -> pd.DataFrame:
        """The table with the changes made, for another format. As `text`, numbers keep their digits."""


def check_sheet(rows: int) -> None:
    if rows > MAX_SHEET_ROWS:
        raise ValueError(f"{rows:,} rows are more than a worksheet holds; write a .csv or .parquet file")
