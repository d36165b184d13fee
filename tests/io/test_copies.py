"""A filled file is its input with the gaps patched, as read by each format's own library."""

import csv
import datetime
import decimal
import io
import itertools
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from openpyxl.chart import LineChart, Reference
from openpyxl.styles import Font

from tests.io.test_wide import dense
from torchcp import CP, read, save
from torchcp.cli import main
from torchcp.io import ReadWarning

FILL, SHAPE = 7.25, (6, 5)  # the fill is that of the fixture `command`
TYPES = ["i1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"]


def noise(random, dtype, shape=SHAPE):
    """Random bits, for arrays that are only to be carried along."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer(random.bytes(size), dtype).reshape(shape)


def gaps_in(random, shape=SHAPE):
    gaps = random.random(shape) < 0.2
    gaps.flat[:2] = False, True
    return gaps


def netcdf_content(group):
    """Everything in a group as stored, by path."""
    group.set_auto_maskandscale(False)
    found = {
        group.path: repr(
            [group.__dict__, [(n, len(d), d.isunlimited()) for n, d in group.dimensions.items()]]
        )
    }
    for name, v in group.variables.items():
        found[f"{group.path}/{name}"] = (
            repr([v.dtype, v.dimensions, v.__dict__, v.filters()]),
            v[...].tobytes(),
        )
    return found | {
        key: item for inner in group.groups.values() for key, item in netcdf_content(inner).items()
    }


@pytest.mark.parametrize("seed", range(20))
def test_netcdf(command, seed):
    random = np.random.default_rng(seed)
    kind = ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF4_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"][
        seed % 5
    ]
    types, gaps = TYPES if kind in ("NETCDF4", "NETCDF3_64BIT_DATA") else TYPES[:5], gaps_in(random)
    dtype, step, name = (
        random.choice(types),
        random.choice([1, 0.5, 0.25]),
        "a/t" if kind == "NETCDF4" else "t",
    )
    with netCDF4.Dataset("in.nc", "w", format=kind) as file:
        file.title = "made up"
        file.createDimension("y", random.choice([SHAPE[0], None]))
        file.createDimension("x", SHAPE[1])
        for n in range(seed % 4):
            dims = [(), ("y",), ("x",), ("y", "x")][random.integers(4)]
            other = file.createVariable(f"v{n}", random.choice(types), dims)
            other[...] = noise(random, other.dtype, [SHAPE["yx".index(dim)] for dim in dims])
            other.scale_factor = 3.0
        code = 120 if dtype[1] == "1" or random.random() < 0.5 else None
        target = file.createVariable(name, dtype, ("y", "x"), fill_value=code, zlib=True)
        target.setncatts({"units": "K"} | ({} if step == 1 else {"scale_factor": step, "add_offset": -2.0}))
        target[...] = known = np.ma.array(random.integers(0, 20, SHAPE), float, mask=gaps)
    np.testing.assert_array_equal(dense(read("in.nc", value="t")), known.filled(np.nan))

    assert command("in.nc -o out.nc --value t --interval") == 0
    with netCDF4.Dataset("in.nc") as old, netCDF4.Dataset("out.nc", "a") as new:
        assert new.file_format == kind
        values = new[name][...]
        assert not np.ma.is_masked(values)
        np.testing.assert_allclose(values[gaps], FILL, atol=0 if dtype[0] == "f" else step / 2)
        np.testing.assert_array_equal(new[f"{name}_filled"][...], gaps)
        assert new[f"{name}_low"].dimensions == ("y", "x")
        before, after = netcdf_content(old), netcdf_content(new)
        key = f"{old[name].group().path}/t"
        assert before.pop(key)[0] == after[key][0]
        assert before == {key: after[key] for key in before}
        np.testing.assert_array_equal(new[name][...][~gaps], old[name][...][~gaps])


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_records_that_were_never_written_and_names_of_stations(command, kind):
    with netCDF4.Dataset("in.nc", "w", format=kind) as file:
        for dim, size in {"time": None, "site": 2, "letter": 4}.items():
            file.createDimension(dim, size)
        file.createVariable("time", "i4", ("time",))[:] = [0, 1, 2]
        file["time"].units = "days since 2024-01-01"
        file.createVariable("site", "S1", ("site", "letter"))[:] = (
            np.array([b"Oslo", b"Ulm"]).view("S1").reshape(2, 4)
        )
        file.createVariable("t", "i2", ("time", "site"))[:2] = [[1, 2], [3, 4]]
    data = read("in.nc")
    assert (data.labels["site"].tolist(), str(data.labels["time"][2])[:10]) == (["Oslo", "Ulm"], "2024-01-03")
    assert command("in.nc -o out.nc") == 0
    with netCDF4.Dataset("out.nc") as file:
        assert file["t"][:].tolist() == [[1, 2], [3, 4], [7, 7]]


@pytest.mark.parametrize(
    ("stored", "attributes", "fill", "clipped"),
    [
        (np.uint8([[1, 2], [3, 120]]), {"valid_range": np.uint8([0, 5])}, 5, True),
        (np.float32([[9, 9], [9, -1]]), {"valid_min": np.float32(8.5)}, 8.5, True),
        (
            np.int8([[1, 2], [-9, -1]]),
            {"_Unsigned": "true", "missing_value": np.int8(-1), "scale_factor": 0.01},
            2.54,
            True,
        ),
        (np.int16([[1, 2], [3, 7]]), {"missing_value": np.int16([7, 8])}, 9, False),
        (np.int16([[1, 2], [3, -32767]]), {"scale_factor": -1e-4}, 3.2768, True),
    ],
)
def test_a_fill_survives_the_encoding(command, capsys, stored, attributes, fill, clipped):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("x", 2), file.createDimension("y", 2)
        file.createVariable("t", stored.dtype, ("y", "x"))[...] = stored
        file["t"].setncatts(attributes)
    assert command("in.nc -o out.nc") == 0
    assert ("1 of the 1 fills of 't' were clipped" in capsys.readouterr().err) == clipped
    with netCDF4.Dataset("out.nc") as file:
        assert file["t"][1, 1] == pytest.approx(fill)
    assert len(read("out.nc", value="t")) == 4


@pytest.mark.parametrize("seed", range(10))
def test_hdf5(command, seed):
    random = np.random.default_rng(seed)
    dtype, gaps = "<>"[seed % 2] + TYPES[seed], gaps_in(random)
    stored, others = (
        np.where(gaps, 99, random.integers(0, 20, SHAPE)),
        {t: noise(random, t) for t in TYPES[seed:]},
    )
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("a/t", data=stored, dtype=dtype, fillvalue=99, compression="gzip")
        file["a/t"].attrs["add_offset"], file["link"] = 0.25, h5py.SoftLink("/a")
        file.create_group("more").update(others)
    assert command("in.h5 -o out.h5 --value a/t") == 0
    with h5py.File("out.h5") as file:
        new = file["link/t"]
        assert (new.dtype, new.compression, dict(new.attrs)) == (dtype, "gzip", {"add_offset": 0.25})
        np.testing.assert_array_equal(new, np.where(gaps, 7, stored))
        assert all(file["more"][name][...].tobytes() == other.tobytes() for name, other in others.items())


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat"])
@pytest.mark.parametrize("seed", range(10))
def test_numpy_and_matlab(command, suffix, seed):
    random = np.random.default_rng(seed)
    gaps, dtype = gaps_in(random), TYPES[seed]
    x = np.where(gaps, 99, random.integers(0, 20, SHAPE)).astype(dtype)
    x.flat[0] = 2**62 + 1 if dtype in ("i8", "u8") else 1
    arrays = {"x": x} if suffix == "npy" else {"x": x, "filled": noise(random, "i8"), "note": np.array(["é"])}
    if suffix == "mat":
        scipy.io.savemat("in.mat", arrays, do_compression=seed % 2)
    else:
        np.save("in", x) if suffix == "npy" else [np.savez, np.savez_compressed][seed % 2]("in", **arrays)
    assert command(f"in.{suffix} -o out.{suffix} --value x --missing 99") == 0
    source = io.BytesIO(Path(f"out.{suffix}").read_bytes())
    new = scipy.io.loadmat(source) if suffix == "mat" else np.load(source)
    x[gaps] = FILL
    for name, array in arrays.items():
        np.testing.assert_array_equal(new if suffix == "npy" else new[name], array, strict=True)


def test_a_matlab_struct_keeps_its_fields_and_any_name_becomes_valid(command):
    scipy.io.savemat("in.mat", {"X": {"data": [[1, np.nan], [2, 3]], "unit": "K"}})
    assert command("in.mat -o out.mat") == 0
    new = scipy.io.loadmat("out.mat", simplify_cells=True)["X"]
    assert (new["data"].tolist(), new["unit"]) == ([[1, FILL], [2, 3]], "K")
    with h5py.File("in.h5", "w") as file:
        file["_a/t"] = [[1, np.nan], [2, 3]]
    assert command("in.h5 -o out.mat") == 0
    assert [name for name, *_ in scipy.io.whosmat("out.mat")] == ["x_a_t", "filled"]


ARROW_VALUES = [pa.float64(), pa.float32(), pa.int8(), pa.uint64(), pa.decimal128(38, 20), pa.string()]


@pytest.mark.parametrize("seed", range(12))
def test_parquet(command, seed):
    random, count = np.random.default_rng(seed), 12
    kind, gaps = ARROW_VALUES[seed % 6], gaps_in(random, count)
    values = pa.array(random.integers(0, 20, count).astype(float), mask=gaps).cast(kind)
    others = {
        "id": pa.array(noise(random, "i8", [count]), mask=gaps[::-1].copy()),
        "kind": pa.array(["x", None, "=y"] * 4).dictionary_encode(),
        "seen": pa.array(noise(random, "i8", [count]) // 4, pa.timestamp("ns", "Asia/Tokyo")),
        "tags": pa.array([["a", "b"], None, []] * 4),
        "place": pa.array([{"x": 1.5, "name": "n"}] * count),
        "price": pa.array([decimal.Decimal("1.10")] * count),
        "raw": pa.array([random.bytes(3) for _ in range(count)]),
    }
    days = [datetime.date(2024, 1, 1 + n // 3) for n in range(count)]
    columns = {"day": days, "site": ["p", "q", "r"] * 4, "v": values}
    old = pa.table(columns | {name: others[name] for name in random.permutation(list(others))[:5]})
    absent = seed >= 6
    pq.write_table(
        old[: count - absent].replace_schema_metadata({"by": "me"}), "in.parquet", compression="zstd"
    )
    assert command(f"in.parquet -o out.parquet --modes day,site --value v {'--fill absent' * absent}") == 0
    old, new = pq.read_table("in.parquet"), pq.read_table("out.parquet")
    assert new.drop(["filled"]).schema.equals(old.schema, check_metadata=True)
    assert new.drop(["v", "filled"])[: len(old)].to_pylist() == old.drop(["v"]).to_pylist()
    assert (new["day"].to_pylist(), new["site"].to_pylist()) == (days, columns["site"])
    gaps[-1] |= absent
    fill = 7 if pa.types.is_integer(kind) else FILL
    assert list(map(float, new["v"].to_pylist())) == [
        fill if g else float(v) for g, v in zip(gaps, values.to_pylist())
    ]
    assert pq.read_metadata("out.parquet").row_group(0).column(0).compression == "ZSTD"


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=4, tz="UTC"),
        pd.period_range("2024-01", periods=4, freq="M", name="month"),
        pd.RangeIndex(1, 5, name="step"),
        pd.Index([9, 3, 5, 1]),
        pd.Index(list("wxyz")),
    ],
)
def test_parquet_keeps_the_index_of_pandas(command, index):
    frame = pd.DataFrame({"a": [1.5, np.nan, 2.5, 0.1], "b": [np.nan, 1.1, 7.7, 3.2]}, index)
    frame.to_parquet("in.parquet")
    assert read("in.parquet").labels[-1].tolist() == ["a", "b"]
    assert command("in.parquet -o out.parquet") == 0
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), frame.fillna(FILL), check_freq=False)


def cells_of(book):
    return {
        (sheet.title, cell.coordinate): (cell.value, cell.data_type, cell.number_format, cell.font.b)
        for sheet in book
        for row in sheet.iter_rows()
        for cell in row
    }


@pytest.mark.parametrize("seed", range(6))
def test_excel(command, seed):
    random, book = np.random.default_rng(seed), openpyxl.Workbook()
    sheet, gaps = book.active, gaps_in(random, (8, 2))
    others = [True, "a\nb & <c>", "007", datetime.time(8, 30), "=B4*2", None]
    for row in (["Roof"], [], ["day", "a", "b", "more"]):
        sheet.append(row)
    for day, lost in enumerate(gaps, 1):
        values = [random.choice([None, "#DIV/0!", "-"]) if gap else random.normal() for gap in lost]
        sheet.append([datetime.datetime(2024, 1, day), *values, others[seed]])
    sheet.append(["Total", "=SUM(B4:B11)", "=SUM(C4:C11)"])
    for (cell,) in sheet["C3:C11"]:
        cell.number_format, cell.font = "0.0", Font(b=True)
    (chart := LineChart()).add_data(Reference(sheet, 2, 4, 2, 11))
    book.create_sheet("chart").add_chart(chart)
    book["chart"]["A1"] = "=Sheet!B12"
    book.save("in.xlsx")

    assert command("in.xlsx -o out.xlsx") == 0
    expected = cells_of(openpyxl.load_workbook("in.xlsx"))
    for row, column in np.argwhere(gaps):
        key = "Sheet", f"{'BC'[column]}{row + 4}"
        expected[key] = (FILL, "n", *expected[key][2:])
    assert cells_of(openpyxl.load_workbook("out.xlsx")) == expected
    with zipfile.ZipFile("in.xlsx") as old, zipfile.ZipFile("out.xlsx") as new:
        changed = [name for name in old.namelist() if old.read(name) != new.read(name)]
    assert set(changed) <= {"xl/worksheets/sheet1.xml", "xl/workbook.xml"}


def test_formulas_keep_their_results_and_a_shared_one_outlives_its_first_cell(command):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1.5, 101], [2.5, 102], [None, 103]):
        book.active.append(row)
    book.save(source := io.BytesIO())
    formulas = {
        b' t="n"><v>101</v>': b' t="e"><f t="shared" ref="B2:B3" si="0">1/(A2-1.5)</f><v>#DIV/0!</v>',
        b"<v>102</v>": b'<f t="shared" si="0"/><v>1</v>',
    }
    with zipfile.ZipFile(source) as old, zipfile.ZipFile("in.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name)
            for plain, formula in formulas.items():
                text = text.replace(plain, formula)
            new.writestr(name, text)
    assert command("in.xlsx -o out.xlsx") == 0
    for results, third in [(False, "=1/(A3-1.5)"), (True, 1)]:
        sheet = openpyxl.load_workbook("out.xlsx", data_only=results).active
        assert [cell.value for cell in sheet["B"]] == ["b", FILL, third, 103]


@pytest.mark.parametrize(("formula", "order"), [(None, [1, 2, 3, 4, 5]), ("=Sheet!B4", [1, 2, 4, 5, 3])])
def test_an_added_row_moves_no_cell_that_a_formula_may_name(command, formula, order):
    book = openpyxl.Workbook()
    for row in (["day", "a"], *([datetime.datetime(2024, 1, day), day + 0.5] for day in (1, 2, 4, 5))):
        book.active.append(row)
    book.create_sheet()["A1"] = formula
    book.save("in.xlsx")
    assert command("in.xlsx -o out.xlsx") == 0
    rows = list(openpyxl.load_workbook("out.xlsx").active.values)[1:]
    assert rows == [(datetime.datetime(2024, 1, day), FILL if day == 3 else day + 0.5) for day in order]


@pytest.mark.parametrize("seed", range(16))
def test_text(command, seed):
    random = np.random.default_rng(seed)
    (suffix, delimiter), gaps = [("csv", ","), ("tsv", "\t")][seed % 2], gaps_in(random, (8, 2))
    notes = ["007", 'say "hi"', "two\nlines", "a, b", "", "é", "1234567890123456789"]
    rows = [["Roof, north"], [], ["day", "a", "b", "note"], ["", "m", "kg", ""]]
    for day, lost in enumerate(gaps, 1):
        numbers = [
            random.choice(["{:.3f}", "({:.1f})", "{:.2e}", "{:.1f}*"]).format(random.random()) for _ in lost
        ]
        values = np.where(lost, random.choice(["", "NA", "---"]), numbers).tolist()
        rows.append([f"2024-01-{day:02}", *values, str(random.choice(notes))])
    rows += [[], ["Total", "9", "9", ""], ["Source: made up"]]
    encoding = random.choice(["utf-8", "utf-8-sig", "utf-16"])
    dialect = {"delimiter": delimiter, "lineterminator": str(random.choice(["\n", "\r\n"]))}

    def written(rows):
        csv.writer(text := io.StringIO(), **dialect).writerows(rows)
        return text.getvalue().encode(encoding)

    Path(f"in.{suffix}").write_bytes(written(rows))
    assert command(f"in.{suffix} -o out.{suffix}" + " --encoding utf-16" * (encoding == "utf-16")) == 0
    for row, column in np.argwhere(gaps):
        rows[4 + row][1 + column] = str(FILL)
    assert Path(f"out.{suffix}").read_bytes() == written(rows)


def test_aligned_text_stays_aligned(command):
    lines = ["Northfield", "yyyy  mm   tmax    sun", "           degC  hours"]
    lines += ["2020   1    5.1    ---", "2020   2    6.2*  50.5", "2020   3    ---   81.0  Provisional, late"]
    Path("in.txt").write_text("\n".join(lines))
    assert command("in.txt -o out.txt") == command("in.txt -o out.csv") == 0
    assert Path("out.txt").read_text() == "\n".join(lines).replace(" ---", "7.25")
    assert pd.read_csv("out.csv").iloc[2].tolist() == [2020, 3, FILL, 81, "Provisional, late"]


def test_a_copy_of_a_long_table_gains_marks_and_rows_but_no_formula(command):
    Path("in.csv").write_text('# made up\r\nwho,"what\r\nfor",v\r\n=a,"x",1\r\n=a,y,\r\nb,x,-2.50')
    assert command("in.csv -o out.csv --fill absent") == 0
    expected = [
        "# made up",
        'who,"what\r\nfor",v,filled',
        '\'=a,"x",1,False',
        "'=a,y,7.25,True",
        "b,x,-2.50,False",
        "b,y,7.25,True",
        "",
    ]
    assert Path("out.csv").read_bytes().decode() == "\r\n".join(expected)


def test_a_valid_range_that_hides_most_values_is_pointed_out(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t"] = np.int16([[5, 500], [600, 700]])
        file["t"].attrs.update(scale_factor=0.01, valid_range=np.int16([0, 100]))
    with pytest.warns(ReadWarning, match="outside their valid range"):
        assert len(read(tmp_path / "a.h5")) == 1


def test_predictions_are_added_to_a_copy_of_the_queries(tmp_path):
    save(CP.from_factors([[[1.0], [2.0]], [[3.0]]]), model := tmp_path / "model")
    pq.write_table(
        old := pa.table({"a": [1, 0], "b": [0, 0], "id": [None, 2**60 + 1]}), tmp_path / "in.parquet"
    )
    assert main(["apply", str(model), str(tmp_path / "in.parquet"), "-o", str(tmp_path / "out.parquet")]) == 0
    assert pq.read_table(tmp_path / "out.parquet").to_pydict() == old.to_pydict() | {"prediction": [6, 3]}


def test_a_filled_netcdf_file_is_copied_without_holding_its_other_variables(command):
    peaks = []
    for kind, count in itertools.product(["NETCDF4", "NETCDF3_CLASSIC"], [1, 10]):
        with netCDF4.Dataset("in.nc", "w", format=kind) as file:
            file.createDimension("x", 2), file.createDimension("cell", 50_000)
            file.createVariable("t", "f4", ("x", "x"))[0] = [1, 2]
            for n in range(count):
                file.createVariable(f"v{n}", "f8", ("cell",))[:] = n
        tracemalloc.start()
        assert command("in.nc -o out.nc --value t") == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 400_000 and peaks[3] < peaks[2] + 400_000


def test_a_workbook_keeps_its_types_in_another_format(command):
    days = pd.date_range("2024-01-01", periods=3)
    frame = pd.DataFrame(
        {"day": days, "a": [1.5, None, 2.5], "ok": [True, False, True], "note": ["'=x", "007", "y"]}
    )
    frame.replace("y", " y ").to_excel("in.xlsx", index=False)
    assert command("in.xlsx -o out.parquet") == 0
    assert pq.read_table("out.parquet").to_pydict() == frame.fillna(FILL).to_dict("list")
