"""What spans cells in a workbook holds what is added, or the copy is refused."""

import decimal
import re
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from openpyxl.formatting.rule import ColorScaleRule
from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.datavalidation import DataValidation
from openpyxl.worksheet.formula import ArrayFormula, DataTableFormula
from openpyxl.worksheet.table import Table

from torchcp.io import write_table

FILL = 7.25
LONG = "in.xlsx -o out.xlsx --modes user,item --value value"
WIDE = "in.xlsx -o out.xlsx --table wide"


def long_book(users=("ann", "bob")):
    """In A1:C6, and without the second user's second item."""
    book = openpyxl.Workbook()
    book.active.title = "Bob's & co"
    rows = [[user, item, 1.5 + n] for user in users for n, item in enumerate("xyz")]
    for row in [["user", "item", "value"], *rows[:4], rows[5]]:
        book.active.append(row)
    return book


def wide_book():
    book = openpyxl.Workbook()
    for row in (["site", "a", "b", "c"], *([f"s{n}", n + 0.5, n + 1.25, n + 2.75] for n in range(4))):
        book.active.append(row)
    return book


def save_calculated(book, result):
    """Save with a result in each formula, as a spreadsheet would."""
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("in.xlsx", "w") as new:
        for name in plain.namelist():
            formula = rb'<c (r="\w+")[^>]*>(<f[^>]*/>|<f.*?</f>).*?</c>'
            new.writestr(name, re.sub(formula, rb'<c \1 t="str">\2<v>%b</v></c>' % result, plain.read(name)))


def is_refused(status, capsys, words):
    return status == 1 and words in capsys.readouterr().err and not Path("out.xlsx").exists()


def test_a_table_gains_the_rows_and_columns(command):
    book = long_book()
    book.active.add_table(Table(displayName="T", ref="A1:C6"))
    book.active["A9"] = "Source: made up"
    other = book.copy_worksheet(book.active)
    other.add_table(Table(displayName="U", ref="A1:C6"))
    other.sheet_state = "hidden"
    book.save("in.xlsx")
    assert command(f"{LONG} --interval") == 0
    sheet, other = openpyxl.load_workbook("out.xlsx")
    table = sheet.tables["T"]
    assert (table.ref, table.autoFilter.ref, other.tables["U"].ref) == ("A1:F7", "A1:F7", "A1:C6")
    assert [(c.id, c.name) for c in table.tableColumns] == [(c.column, c.value) for c in sheet[1]]
    assert [cell.value for cell in sheet[7]] == ["bob", "y", FILL, True, FILL - 1, FILL + 1]


@pytest.mark.parametrize(("ref", "totals", "words"), [("A1:C7", 1, "totals"), ("A1:C6", 0, "in use")])
def test_a_table_without_room_is_refused(command, capsys, ref, totals, words):
    book = long_book()
    book.active.append(["Total", None, 12])
    book.active.add_table(Table(displayName="T", ref=ref, totalsRowCount=totals))
    book.save("in.xlsx")
    assert is_refused(command(LONG), capsys, words)
    assert command(f"{LONG} --fill empty") == 0


def test_filters_names_and_rules_that_span_the_data_grow_with_it(command):
    book = long_book()
    sheet, quoted = book.active, "'Bob''s & co'"
    sheet.auto_filter.ref = "A1:C6"
    sheet.conditional_formatting.add("C2:C6", ColorScaleRule(start_type="min", start_color="AA0000"))
    sheet.add_data_validation(DataValidation("decimal", sqref="C2:C6"))
    book.create_sheet("other")
    names = {
        "everything": (f"{quoted}!$A$1:$C$6", f"{quoted}!$A$1:$D$7"),
        "values": (f"{quoted}!$C$2:$C$6", f"{quoted}!$C$2:$C$7"),
        "some": (f"{quoted}!$C$5:$C$6",) * 2,
        "elsewhere": ("other!$A$1:$C$6",) * 2,
    }
    for name, (before, _) in names.items():
        book.defined_names[name] = DefinedName(name, attr_text=before)
    book.save("in.xlsx")
    assert command(LONG) == 0
    book = openpyxl.load_workbook("out.xlsx")
    assert {n: own.value for n, own in book.defined_names.items()} == {n: a for n, (_, a) in names.items()}
    assert book.active.auto_filter.ref == "A1:D7"
    assert [str(rule.sqref) for rule in book.active.conditional_formatting] == ["C2:C7"]
    assert [str(rule.sqref) for rule in book.active.data_validations.dataValidation] == ["C2:C7"]


def test_the_source_of_a_pivot_table_gains_rows_but_no_fields(command):
    long_book().save("in.xlsx")
    part = "xl/pivotCache/pivotCacheDefinition1.xml"
    xml = """<cacheSource><worksheetSource ref="A1:C6" sheet="Bob's &amp; co"/></cacheSource>"""
    with zipfile.ZipFile("in.xlsx", "a") as archive:
        archive.writestr(part, xml)
    assert command(LONG) == 0
    with zipfile.ZipFile("out.xlsx") as archive:
        assert archive.read(part).decode() == xml.replace("C6", "C7")


@pytest.mark.parametrize("formula", [ArrayFormula("D2:D5", "=B2:B5*2"), DataTableFormula("D2:D5", r1="B2")])
@pytest.mark.parametrize("gap", ["D2", "D4", "C4"])
def test_no_fill_goes_into_a_formula_of_several_cells(command, capsys, formula, gap):
    book = wide_book()
    book.active[gap] = None
    book.active["D2"] = formula
    save_calculated(book, b"NA" if gap == "D2" else b"1.5")
    status = command(WIDE)
    if gap == "C4":
        sheet = openpyxl.load_workbook("out.xlsx").active
        assert (sheet["D2"].value.ref, sheet[gap].value) == ("D2:D5", FILL)
    else:
        assert is_refused(status, capsys, "D2:D5")


def test_merged_gaps_are_split_but_a_merged_value_is_not(command, capsys):
    book = wide_book()
    book.active.merge_cells("B3:C3")
    book.save("in.xlsx")
    assert is_refused(command(WIDE), capsys, "merged cells B3:C3")
    book.active["B3"] = "n/a"
    book.active.merge_cells("A8:D8")
    book.save("in.xlsx")
    assert command(WIDE) == 0
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert (sheet["B3"].value, sheet["C3"].value, str(sheet.merged_cells)) == (FILL, FILL, "A8:D8")


def test_a_new_column_overwrites_no_formula_that_shows_nothing(command, capsys):
    book = long_book()
    book.active["D3"] = '=""'
    save_calculated(book, b"")
    assert is_refused(command(LONG), capsys, "overwrite D3")


@pytest.mark.parametrize("user", ["123456789012345679", "007", "=1+1"])
def test_the_labels_of_an_added_row_stay_text(command, user):
    book = long_book(("12", user))
    for (cell,) in book.active["A2:A6"]:
        cell.data_type = "s"
    book.save("in.xlsx")
    assert command(LONG) == 0
    cells = [row[0] for row in openpyxl.load_workbook("out.xlsx").active.iter_rows(min_row=5)]
    assert [(cell.value, cell.data_type) for cell in cells] == [(user, "s")] * 3


def test_a_new_workbook_keeps_every_digit(tmp_path):
    given = [123456789012345679, decimal.Decimal("123456789012345679"), decimal.Decimal("1.50"), "007", 12]
    write_table(pd.DataFrame({"id": given}), tmp_path / "a.xlsx")
    found = [cell.value for cell in openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"]]
    assert found == ["id", "123456789012345679", "123456789012345679", 1.5, "007", 12]
    with pytest.raises(ValueError, match="cut the text"):
        write_table(pd.DataFrame({"note": ["x" * 40_000]}), tmp_path / "a.xlsx")
