"""What in a workbook spans a range of cells: array formulas, merged cells, tables, filters and names."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from html import escape, unescape
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from .._files import optional

if TYPE_CHECKING:
    from openpyxl.worksheet.cell_range import CellRange

Place = tuple[int, int]  # a row and a column, from 1

_RANGE = re.compile(r"(\$?[A-Z]+\$?\d+:\$?)[A-Z]+(\$?)\d+")
_REF = re.compile(r"""\s(?:sq)?ref=["'][^"']*""")
_SPANNING = re.compile(r"""<(?:\w+:)?f\b(?=[^>]*\st=["'](array|dataTable))[^>]*\sref=["']([^"']+)""")
_MERGED = re.compile(r"""<(\w+:|)mergeCell\s[^>]*?ref=["']([^"']+)[^>]*>(?:</\1mergeCell>)?""")
_MERGES = re.compile(r"(?s)<(\w+:|)mergeCells\b[^>]*(?<!/)>(.*?)</\1mergeCells>")
_FILTERS = re.compile(r"""<(?:\w+:)?(?:table|autoFilter)\s[^>]*>""")
_RULES = re.compile(r"<(?:\w+:)?(?:conditionalFormatting|dataValidation)\s[^>]*>")


def opened(source: Path, xml: str, written: Collection[Place]) -> str:
    """A sheet's XML in which these cells can be written. Merged ones are split if all of them are."""
    for kind, ref in _SPANNING.findall(xml):
        if _share(ref, written):
            owner = "array formula" if kind == "array" else "data table"
            raise ValueError(
                f"{source}: a cell to be filled is part of the {owner} in {ref}, which can only change as a "
                "whole; paste that range as values, or write a .csv file"
            )

    def split(merged: re.Match[str]) -> str:
        share = _share(merged[2], written)
        if 0 < share < 1:
            raise ValueError(
                f"{source}: a fill would be hidden in the merged cells {merged[2]}; unmerge them, and repeat "
                "their value where it holds"
            )
        return "" if share else merged[0]

    def remaining(merges: re.Match[str]) -> str:
        kept, prefix = _MERGED.sub(split, merges[2]), merges[1]
        return f"<{prefix}mergeCells>{kept}</{prefix}mergeCells>" if kept.strip() else ""

    return _MERGES.sub(remaining, xml)


@dataclass(frozen=True)
class Growth:
    """Where a sheet's data lies, and what is added to it. Rows and columns count from 1.

    Attributes:
        data: From its first row to its last.
        added: The new rows.
        header: The row of the headings.
        width: The last of the old columns.
        headings: Those of the new columns.
    """

    data: range
    added: range
    header: int
    width: int
    headings: Sequence[str]

    def holds(self, cells: "CellRange") -> bool:
        return cells.min_row <= self.data[0] and self.data[-1] <= cells.max_row

    def lengthens(self, cells: "CellRange") -> bool:
        return bool(self.added) and self.holds(cells) and cells.max_row + 1 >= self.added[0]

    def widens(self, cells: "CellRange") -> bool:
        return (
            self.holds(cells) and cells.min_row <= self.header and cells.min_col < cells.max_col == self.width
        )

    def apply(self, text: str, *, columns: bool) -> str:
        """The text with those of its ranges extended that hold all the data and touch what is added."""

        def grown(match: re.Match[str]) -> str:
            cells = _range(match[0])
            bottom = max(cells.max_row, self.added[-1]) if self.lengthens(cells) else cells.max_row
            right = cells.max_col + (len(self.headings) if columns and self.widens(cells) else 0)
            return f"{match[1]}{letter(right)}{match[2]}{bottom}"

        return _RANGE.sub(grown, text)

    def in_tag(self, tag: str, *, columns: bool) -> str:
        return _REF.sub(lambda ref: self.apply(ref[0], columns=columns), tag)


def extend(source: Path, parts: dict[str, bytes], part: str, title: str, growth: Growth) -> None:
    """Make all that spans the data of the sheet in `part` span what is added, too."""
    sheet = PurePosixPath(part)
    links = parts.get(f"{sheet.parent}/_rels/{sheet.name}.rels", b"").decode()
    tables = tuple(re.findall(r"/tables/[^\"'/]+", links))
    for name, content in parts.items():
        if name == part:
            xml = _FILTERS.sub(lambda tag: growth.in_tag(tag[0], columns=True), content.decode())
            xml = _RULES.sub(lambda tag: growth.in_tag(tag[0], columns=False), xml)
        elif name.endswith(tables):
            xml = _table(source, content.decode(), growth)
        elif name.endswith("workbook.xml"):
            xml = _names(content.decode(), title, growth)
        elif re.search(r"/pivotCacheDefinition\d*\.xml$", name):
            xml = _pivot(content.decode(), title, growth)
        else:
            continue
        parts[name] = xml.encode()


def letter(column: int) -> str:
    return optional("openpyxl.utils", "a workbook").get_column_letter(column)


def _range(ref: str) -> "CellRange":
    return optional("openpyxl.worksheet.cell_range", "a workbook").CellRange(ref)


def _share(ref: str, written: Collection[Place]) -> float:
    """The share of a range's cells that are written. Either may be vast, so the fewer are visited."""
    cells = _range(ref)
    rows, columns = range(cells.min_row, cells.max_row + 1), range(cells.min_col, cells.max_col + 1)
    size = len(rows) * len(columns)
    if size < len(written):
        return sum(cell in written for cell in cells.cells) / size
    return sum(row in rows and column in columns for row, column in written) / size


def _attribute(xml: str, name: str) -> list[str]:
    return [unescape(text) for _, text in re.findall(rf"""\s{name}=(["'])(.*?)\1""", xml)]


def _table(source: Path, xml: str, growth: Growth) -> str:
    tag = _FILTERS.findall(xml)[0]
    cells = _range(_attribute(tag, "ref")[0])
    totals = _attribute(tag, "totalsRowCount") not in ([], ["0"])
    if growth.added and growth.holds(cells) and (totals or not growth.lengthens(cells)):
        raise ValueError(
            f"{source}: the table in {cells} cannot take {len(growth.added):,} more rows, since "
            f"{'it ends in a row of totals' if totals else 'the rows below it are in use'}; make room, "
            'pass fill="empty", or write a .csv file'
        )
    old = "".join(re.findall(r"<(?:\w+:)?tableColumn\s[^>]*>", xml))
    taken = {name.casefold() for name in _attribute(old, "name")}
    free = not any(heading.casefold() in taken for heading in growth.headings)
    wider = (
        growth.widens(cells) and free and not _attribute(tag, "tableType")
    )  # a query gives its own columns
    if wider:
        new = enumerate(growth.headings, max(map(int, _attribute(old, "id"))) + 1)
        prefix = re.findall(r"</(\w+:|)tableColumns>", xml)[0]
        added = "".join(f'<{prefix}tableColumn id="{n}" name="{escape(heading)}"/>' for n, heading in new)
        xml = xml.replace(f"</{prefix}tableColumns>", f"{added}</{prefix}tableColumns>")
        xml = re.sub(r"(tableColumns count=.)\d+", rf"\g<1>{len(taken) + len(growth.headings)}", xml)
    return _FILTERS.sub(lambda match: growth.in_tag(match[0], columns=wider), xml)


def _names(xml: str, title: str, growth: Growth) -> str:
    """A name that is a plain range, such as the print area. One that is a formula stays as it is."""

    def grown(name: re.Match[str]) -> str:
        sheet, _, ref = name[2].rpartition("!")
        ours = unescape(sheet) in (title, "'{}'".format(title.replace("'", "''"))) and _RANGE.fullmatch(ref)
        return f"{name[1]}{sheet}!{growth.apply(ref, columns=True)}" if ours else name[0]

    return re.sub(r"(<(?:\w+:)?definedName\s[^>]*>)([^<]*)", grown, xml)


def _pivot(xml: str, title: str, growth: Growth) -> str:
    """The source of a pivot table, whose fields are fixed."""

    def grown(tag: re.Match[str]) -> str:
        return growth.in_tag(tag[0], columns=False) if _attribute(tag[0], "sheet") == [title] else tag[0]

    return re.sub(r"<(?:\w+:)?worksheetSource\s[^>]*>", grown, xml)
