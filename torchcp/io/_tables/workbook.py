"""A copy of a workbook with some cells of one sheet changed.

The sheet's XML is edited in place, because saving through openpyxl would drop charts, pictures and the
results of all formulas.
"""

import datetime
import decimal
import itertools
import math
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import escape, unescape
from pathlib import Path

import numpy as np

from .._files import atomic, optional
from .ranges import Growth, extend, letter, opened
from .source import check_sheet

Cells = dict[int, object]  # by column, from 0
Element = tuple[str, str]  # its attributes without its position, and its content

_DATA = re.compile(r"<(\w+:|)sheetData>(.*)</\1sheetData>", re.DOTALL)
_FORMULA = re.compile(r"<(\w+:|)f\b([^>]*?)(?:/>|>([^<]*)</\1f>)")
_POSITION = re.compile(r"""\s(?:r=["']([A-Z]*)(\d+)["']|spans="[^"]*")""")
_REFERENCE = re.compile(
    rb"<(\w+:)?(f|definedName|from)[ >]|<(?!(\w+:)?(dimension|selection))[^<>]* (sq)?ref="
)
_AFTER_CALCULATION = "oleSize|customWorkbookViews|pivotCaches|smartTag|webPublish|fileRecoveryPr|extLst"


def uncalculated(xml: str) -> Iterator[tuple[int, int]]:
    """The row and the column of each formula that has no result."""
    for row, (_, content) in (
        _elements("row", _DATA.findall(xml)[0][1]).items() if _FORMULA.search(xml) else ()
    ):
        for column, (attributes, body) in _elements("c", content).items() if _FORMULA.search(content) else ():
            if _FORMULA.search(body) and not re.search(r"[<:]v>[^<]", body) and 't="str"' not in attributes:
                yield row, column - 1


@dataclass(frozen=True)
class Changes:
    """What is written to a sheet. Rows count from 1.

    Attributes:
        rows: The new cells of each row of data, be they none.
        added: New rows, each with the row that it follows.
        header: The row of the `headings`, which are those of new columns.
    """

    rows: dict[int, Cells]
    added: list[tuple[int, Cells]]
    header: int
    headings: dict[int, str]


def exact(value: object) -> object:
    """A number that a worksheet would round, since it keeps 15 digits, as text. Anything else as it is."""
    if isinstance(value, decimal.Decimal):
        return value if decimal.Decimal(f"{value:.15g}") == value else f"{value:f}"
    if isinstance(value, int | np.integer) and abs(int(value)) >= 10**15:
        return str(value)
    return str(value) if isinstance(value, float | np.floating) and math.isinf(value) else value


def copy_workbook(
    source: Path, target: Path, part: str, title: str, changes: Changes, epoch: datetime.datetime
) -> None:
    """Make the changes to the sheet in `part`, or refuse those that would damage it.

    If anything in the workbook refers to a cell, no row may move, and the added ones go below the data.
    """
    added = changes.added
    changed = changes.rows | ({changes.header: changes.headings} if changes.headings else {})
    with zipfile.ZipFile(source) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    xml = parts[part].decode()
    data = next(_DATA.finditer(xml))
    prefix, formulas = data[1], len(_FORMULA.findall(xml))
    rows = {n: (own, _elements("c", content)) for n, (own, content) in _elements("row", data[2]).items()}
    styles = {column: own for n in sorted(changed) if n in rows for column, (own, _) in rows[n][1].items()}

    def put(cells: dict[int, Element], values: Mapping[int, object]) -> dict[int, Element]:
        for column, value in values.items():
            attributes, body = cells.get(column + 1, (styles.get(column + 1, ""), ""))
            _unshare(body, rows)
            cells[column + 1] = _cell(prefix, value, "".join(re.findall(r'\ss="\d+"', attributes)), epoch)
        return cells

    referring = any(_REFERENCE.search(text) for name, text in parts.items() if name.endswith(".xml"))
    lines = range(min(changes.rows), max(changes.rows) + 1)
    below = _free_rows(rows, lines[-1], len(added) if referring else 0)
    changed |= dict(zip(below, (values for _, values in added)))
    places = {(number, column + 1) for number, values in changed.items() for column in values}
    xml = opened(source, xml, places)
    for number, column in places:
        if column - 1 in changes.headings and number in rows and rows[number][1].get(column, ("", ""))[1]:
            raise ValueError(
                f"{source}: a new column would overwrite {letter(column)}{number}; "
                "clear it, or write a .csv file"
            )
    for number, values in changed.items():
        put(rows.setdefault(number, ("", {}))[1], values)
    if added and not referring:
        order = [(n, rows.get(n)) for n in range(1, max(rows) + 1)]
        order = sorted([*order, *((n, ("", put({}, values))) for n, values in added)], key=lambda row: row[0])
        rows = {n: row for n, (_, row) in enumerate(order, 1) if row}
    check_sheet(max(rows) - 1)

    written = "".join(
        f'<{prefix}row r="{n}"{own}>'
        + "".join(
            f'<{prefix}c r="{letter(k)}{n}"{a}>{body}</{prefix}c>' for k, (a, body) in sorted(cells.items())
        )
        + f"</{prefix}row>"
        for n, (own, cells) in sorted(rows.items())
    )
    corner = f"{letter(max(max(cells, default=1) for _, cells in rows.values()))}{max(rows)}"
    head = re.sub(r'(dimension ref="[A-Z]+\d+)[^"]*', rf"\1:{corner}", xml[: data.start(2)])
    parts[part] = (head + written + xml[data.end(2) :]).encode()
    if referring:
        growth = Growth(
            lines, below, changes.header, min(changes.headings, default=0), list(changes.headings.values())
        )
        extend(source, parts, part, title, growth)
        _recalculate(parts, chain=len(_FORMULA.findall(written)) == formulas)
    with atomic(target) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def _free_rows(rows: dict[int, tuple[str, dict[int, Element]]], last: int, count: int) -> range:
    """The first empty rows after the `last` of the data if they are enough, else those below all others."""
    used = {number for number, (_, cells) in rows.items() if any(body for _, body in cells.values())}
    start = next(number for number in itertools.count(last + 1) if number not in used)
    if not used.isdisjoint(range(start, start + count)):
        start = max(used) + 1
    return range(start, start + count)


def _elements(tag: str, xml: str) -> dict[int, Element]:
    """Rows or cells by their number from 1. One that does not give its position follows the one before."""
    found, number = {}, 0
    for _, attributes, content in re.findall(rf"(?s)<(\w+:|){tag}\b([^>]*?)(?:/>|>(.*?)</\1{tag}>)", xml):
        number += 1
        for letters, digits in (position for position in _POSITION.findall(attributes) if position[1]):
            number = sum((ord(c) - 64) * 26**n for n, c in enumerate(letters[::-1])) or int(digits)
        found[number] = _POSITION.sub("", attributes).rstrip(), content
    return found


def _cell(prefix: str, value: object, style: str, epoch: datetime.datetime) -> Element:
    if isinstance(value, datetime.date | datetime.time):
        value = optional("openpyxl.utils.datetime", "a workbook").to_excel(value, epoch)
    if isinstance(value, bool):
        return f'{style} t="b"', f"<{prefix}v>{value:d}</{prefix}v>"
    value = exact(value)
    if isinstance(value, int | float | decimal.Decimal):
        return style, f"<{prefix}v>{value}</{prefix}v>"
    text = f'<{prefix}t xml:space="preserve">{escape(str(value))}</{prefix}t>'
    return f'{style} t="inlineStr"', f"<{prefix}is>{text}</{prefix}is>"


def _unshare(body: str, rows: dict[int, tuple[str, dict[int, Element]]]) -> None:
    """If a cell that is to be replaced holds a formula that others share, give each of them its own."""
    formula = _FORMULA.search(body)
    if not (formula and formula[3] and (shared := re.search(r'si="\d+"', formula[2]))):
        return
    openpyxl, translator = optional("openpyxl", "a workbook"), None
    for row, (_, cells) in sorted(rows.items()):
        for column, (attributes, other) in cells.items():
            if (own := _FORMULA.search(other)) and shared[0] in own[2]:
                name = f"{letter(column)}{row}"
                translator = translator or openpyxl.formula.translate.Translator(
                    f"={unescape(formula[3])}", name
                )
                text = escape(translator.translate_formula(name)[1:], quote=False)
                cells[column] = attributes, other.replace(own[0], f"<{own[1]}f>{text}</{own[1]}f>")


def _recalculate(parts: dict[str, bytes], *, chain: bool) -> None:
    """Have formulas calculated when the workbook is opened. Without `chain`, drop the old list of them."""
    for name, text in list(parts.items()):
        if name.endswith("workbook.xml") and (root := re.search(rb"</(\w+:|)workbook>", text)):
            if b"calcPr" not in text:
                following = rb"(?=<(\w+:)?(%b)|</(\w+:)?workbook>)" % _AFTER_CALCULATION.encode()
                text = re.sub(following, b"<%bcalcPr/>" % root[1], text, count=1)
            text = re.sub(rb'\sfullCalcOnLoad="\w+"', b"", text)
            parts[name] = re.sub(rb"(<(\w+:)?calcPr)", rb'\1 fullCalcOnLoad="1"', text)
        elif not chain and name.endswith("calcChain.xml"):
            del parts[name]
        elif not chain and name.endswith(("[Content_Types].xml", "workbook.xml.rels")):
            parts[name] = re.sub(rb"<[^<>]*calcChain[^<>]*/>", b"", text)
