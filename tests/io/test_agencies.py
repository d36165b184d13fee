"""Tables as agencies and spreadsheets write them give one result, from a file and from a frame."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.io.test_wide import dense
from torchcp import DataWarning, Observations, read
from torchcp._tables.unpack import unpack
from torchcp.io import ReadError, ReadWarning

VALUES = np.array([[1.5, -20.25], [np.nan, 3.5], [1200.5, np.nan], [4.75, 5.5], [0.25, 9.0], [6.5, 7.25]])
PLAIN = pd.DataFrame(VALUES, [f"2024-01-0{day}" for day in range(1, 7)], ["a", "b"]).to_csv(
    index_label="day", na_rep="NA"
)
HEADER, BODY = PLAIN.split("\n", 1)
CELLS = {
    **{
        gap: PLAIN.replace("NA", gap)
        for gap in ("----", "\N{EM DASH}", "..", ":", "#DIV/0!", "#WERT!", "####")
    },
    **{mark: PLAIN.replace("4.75", f"4.75{mark}") for mark in ("*", "#", " p", "E", " (e)", "[1]", "†")},
    "brackets": PLAIN.replace("-20.25", "(20.25)").replace("1200.5", '"1,200.5"'),
    "trailing minus": PLAIN.replace("-20.25", "20.25-"),
    "total": PLAIN + "Total,1213.5,5\n",
    "totals and notes": PLAIN + "Grand total:,1213.5,5\nMax,1200.5,9\n,,\nSource: made up,,\n* estimated,,\n",
    "flagged gap": PLAIN.replace("NA", ": c"),
    "total first": f"{HEADER}\nTotal,1213.5,5\n{BODY}",
    "subtotal": PLAIN.replace("2024-01-04", "Total week 1,1202,-16.75\n2024-01-04"),
}
ABOVE = {
    "long note": "Levels, flows, and other readings, made up\n" + PLAIN,
    "note of the same width": "Source: a roof, north, east\n" + PLAIN,
    "table above": "latitude,longitude,height,zone\n52.5,13.4,38,GMT\n\n" + PLAIN,
    "pairs": "Station,Northfield\nHeight,40\nOwner,Us\nSince,1990\n" + PLAIN,
    "units": f"{HEADER}\nUTC,m3/s,1e-3\n{BODY}",
    "one unit": f"{HEADER}\n,,%\n{BODY}",
    "logger": f"TOA5,roof,1234\n{HEADER}\nTS,Deg C,1/s\n,Avg,Smp\n{BODY}",
    "properties": f"{HEADER}\nCode,AB,CD\nUnit,m,\nReleased,28-06-2024,19-06-2024\nNotes,,\n{BODY}",
    "long preamble": "# made up, at length\n" * 300 + PLAIN,
    "widths": f"# made up\n{HEADER}\n20d,14n,14n\n{BODY}",
    "spaces": "Readings of Northfield\nmade up\n" + f"{HEADER}\nm kg\n{BODY}Site closed\n".replace(",", "  "),
}


@pytest.mark.parametrize("name", CELLS | ABOVE)
def test_a_file_gives_the_plain_result(saved, name):
    data = read(saved((CELLS | ABOVE)[name]))
    np.testing.assert_array_equal(dense(data), VALUES)
    assert (data.labels.names, data.labels[1].tolist()) == (("day", "column"), ["a", "b"])


@pytest.mark.parametrize("name", CELLS)
def test_so_does_its_frame(name):
    frame = pd.read_csv(io.StringIO(CELLS[name]))
    for data in (Observations.from_frame(frame), unpack(frame).data):
        np.testing.assert_array_equal(dense(data), VALUES)


@pytest.mark.parametrize(
    ("text", "known"),
    [
        ("a,b,v\nx,p,1\ny,p,2\nx,q,3\nTotal,,6\n", 3),
        ("a,b,v\nx,p,1\ny,p,2\nx,q,3\nTotal,Total,6\n", 3),
        ("a,b,v\nx,1,1\ny,1,2\nx,2,3\nTotal,4,6\n", 3),
        ("sex,year,v\nmale,1,1\nTotal,1,3\nmale,2,2\nTotal,2,4\n", 4),
        ("user,film,v\nann,1,1\nann,2,3\nbob,1,2\nMean,2,4\n", 4),
        ("user,film,v\nann,Up,1\nbob,Up,3\nTotal,Heat,2\n", 3),
        ("User,Rating,Item,year\nann,1,x,2001\nbob,3,y,2002\nbob,,x,2001\n", 2),
    ],
)
def test_a_long_table_is_one_tensor_from_every_source(saved, tmp_path, text, known):
    frame = pd.read_csv(path := saved(text))
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    expected = read(path)
    assert len(expected) == known
    others = (
        read(tmp_path / "a.parquet"),
        read(tmp_path / "a.xlsx"),
        Observations.from_frame(frame),
        unpack(frame).data,
    )
    for data in others:
        np.testing.assert_array_equal(dense(data), dense(expected))
        assert data.labels == expected.labels


def test_grouped_digits_go_by_the_decimal_mark_of_other_columns(saved):
    text = 'name,a,b\nx,"1,200",1.5\ny,"(2,400)",\nz,,2.5\n'
    np.testing.assert_array_equal(dense(read(saved(text))), [[1200, 1.5], [-2400, np.nan], [np.nan, 2.5]])
    with pytest.raises(ReadError, match="ambiguous"):
        read(saved(text.replace(".5", "")))


def test_a_faulty_first_row_is_not_taken_for_the_header_or_its_units(saved):
    for top in ("x,1,bad\n", "x,1,\nx,2,bad\n", "x,1,4\nx,y,bad\n"):
        with pytest.raises(ReadError, match="'bad' is not a number"):
            read(saved("a,b,v\n" + top + "".join(f"y,{n},1\n" for n in range(5))))


@pytest.mark.parametrize("twin", ["st. paul", "St Paul"])
def test_keys_that_differ_by_case_or_a_full_stop_are_shown(saved, twin):
    table = pd.read_csv(io.StringIO(PLAIN))
    frame = pd.concat([table.assign(site="St. Paul"), table.assign(site=twin)])
    with pytest.warns(ReadWarning, match=f"'St. Paul', '{twin}'"):
        read(saved(frame.to_csv(index=False)))
    with pytest.warns(DataWarning, match=f"'St. Paul', '{twin}'"):
        unpack(frame)


@pytest.mark.parametrize("empty", "ab")
def test_an_empty_sensor_is_left_empty_with_a_warning(command, capsys, empty):
    frame = pd.read_csv(io.StringIO(PLAIN)).assign(**{empty: np.nan})
    frame.to_csv("in.csv", index=False)
    assert command("in.csv -o out.csv") == 0
    assert f"column '{empty}' has no values" in capsys.readouterr().err
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), frame.fillna(7.25).assign(**{empty: np.nan}))
