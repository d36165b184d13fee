"""A binary file is patched without harm to what it holds, or the copy is refused with the reason."""

import json
import subprocess
import sys
from pathlib import Path

import duckdb
import h5py
import netCDF4
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.io.test_wide import dense
from torchcp import read
from torchcp.cli import main
from torchcp.io import ReadError

FILL = 7.25  # of the fixture `command`
RANDOM = np.random.default_rng(0)
VALUES, GAPS = RANDOM.uniform(10, 40, (30, 21)), RANDOM.random((30, 21)) < 0.1


def grid(path="in.nc", rows=30, **options):
    file = netCDF4.Dataset(path, "w", **options)
    file.createDimension("y", rows), file.createDimension("x", 21)
    return file


def stored(path, name="t"):
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return file[name][...]


@pytest.mark.parametrize("rows", [30, None])
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_a_classic_file_that_is_cut_short_is_refused(tmp_path, kind, rows):
    with grid(path := tmp_path / "a.nc", rows, format=kind) as file:
        file.createVariable("t", "f4", ("y", "x"))[...] = VALUES
    whole = path.read_bytes()
    for size in [*range(0, 200, 7), len(whole) // 2, len(whole) - 1]:
        path.write_bytes(whole[:size])
        with pytest.raises(ReadError, match="cut short"):
            read(path)


def test_a_large_classic_file_is_read_only_if_it_is_whole(tmp_path):
    with grid(path := tmp_path / "a.nc", format="NETCDF3_CLASSIC") as file:
        file.createVariable("t", "f4", ("y", "x"))[...] = VALUES
        file.createDimension("cell", 300_000)
        file.createVariable("other", "f4", ("cell",))[...] = 0
    assert len(read(path)) == VALUES.size
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(ReadError, match="cut short"):
        read(path)


@pytest.mark.parametrize("count", [65, 91, 182])
def test_a_classic_file_may_be_nearly_all_header(tmp_path, count):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.setncatts({f"a{n}": "x" * (n % 50) for n in range(count)})
        file.createDimension("y", 2)
        file.createVariable("t", "f4", ("y", "y"))[...] = 1
    assert len(read(tmp_path / "a.nc")) == 4


def test_a_variable_may_end_before_its_last_dimension(command):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("site", 2), file.createDimension("time", None)
        file.createVariable("site", str, ("site",))[:] = np.array(["Oslo", "Ulm"], object)
        file.createVariable("time", "i4", ("time",))[:] = [0, 1, 2]
        file.createVariable("t", "f4", ("site", "time"))[:, :2] = [[1, 2], [3, 4]]
    assert read("in.nc").labels["site"].tolist() == ["Oslo", "Ulm"]
    assert command("in.nc -o out.nc") == 0
    assert stored("out.nc").tolist() == [[1, 2, FILL], [3, 4, FILL]]


def test_a_file_that_the_caller_holds_open_is_read_again_and_again(tmp_path):
    with grid(path := tmp_path / "a.nc") as file:
        file.createVariable("y", str, ("y",))[:] = np.arange(30).astype(str).astype(object)
        file.createVariable("t", "f4", ("y", "x"))[...] = VALUES
    with netCDF4.Dataset(path) as held:
        for _ in range(3):
            assert read(path).labels["y"].tolist() == held["y"][:].tolist()


def test_hdf5_that_netcdf_cannot_write_is_patched_all_the_same(command):
    with h5py.File("in.nc", "w", track_order=False) as file:
        file["t"] = np.where(GAPS, np.nan, VALUES)
    assert command("in.nc -o out.nc") == 0
    np.testing.assert_array_equal(stored("out.nc"), np.where(GAPS, FILL, VALUES))
    np.testing.assert_array_equal(stored("out.nc", "t_filled"), GAPS)


@pytest.mark.parametrize("suffix", ["nc", "h5"])
@pytest.mark.parametrize("codec", ["zstd", "bzip2"])
def test_a_codec_of_netcdf_is_read_and_kept(command, suffix, codec):
    with grid(f"in.{suffix}") as file:
        file.createVariable("t", "f8", ("y", "x"), compression=codec)[...] = np.ma.array(VALUES, mask=GAPS)
    assert command(f"in.{suffix} -o out.{suffix}") == 0
    np.testing.assert_array_equal(stored(f"out.{suffix}"), np.where(GAPS, FILL, VALUES))
    with netCDF4.Dataset(f"out.{suffix}") as file:
        assert file["t"].filters()[codec]


def test_a_filter_that_is_not_installed_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("t", (4, 4), "f4", compression=300, allow_unknown_filter=True)
    with pytest.raises(ReadError, match="filter 300, which is not installed"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize("mode", ["BitGroom", "GranularBitRound", "decimals"])
def test_known_values_are_not_quantized_again(command, mode):
    with grid() as file:
        options = {} if mode == "decimals" else {"significant_digits": 3, "quantize_mode": mode}
        variable = file.createVariable("t", "f4", ("y", "x"), **options)
        for column in range(21):
            variable[:, column] = np.ma.array(VALUES, mask=GAPS)[:, column]
        variable.setncatts({} if options else {"least_significant_digit": 1})
    assert command("in.nc -o out.nc") == 0
    np.testing.assert_array_equal(stored("out.nc")[~GAPS], stored("in.nc")[~GAPS])
    np.testing.assert_allclose(stored("out.nc")[GAPS], FILL, atol=0.01)


@pytest.mark.parametrize(("dtype", "digits", "lossy"), [("f8", 1, True), ("i4", 5, True), ("i4", 0, False)])
def test_a_filter_that_would_change_values_is_refused(command, capsys, dtype, digits, lossy):
    with h5py.File("in.h5", "w") as file:
        data = np.where(GAPS, -999, VALUES)
        before = file.create_dataset("t", dtype=dtype, data=data, scaleoffset=digits, fillvalue=-999)[...]
    assert command("in.h5 -o out.h5") == lossy
    assert ("lossy" in capsys.readouterr().err) == lossy != Path("out.h5").exists()
    if not lossy:
        np.testing.assert_array_equal(dense(read("out.h5", value="t")), np.where(GAPS, 7, before))


@pytest.mark.parametrize("form", ["enumeration", "flags", "hdf5"])
def test_a_class_is_filled_with_a_class_and_not_with_the_one_between(tmp_path, form):
    cover = np.where(np.random.default_rng(0).random(GAPS.shape) < 0.5, 10, 90).astype("u1")
    cover[0], classes = 50, {"water": 10, "forest": 50, "city": 90}
    given, path = np.where(GAPS, 255, cover), tmp_path / ("in.h5" if form == "hdf5" else "in.nc")
    if form == "hdf5":
        with h5py.File(path, "w") as file:
            dtype = h5py.enum_dtype(classes | {"none": 255})
            file.create_dataset("t", data=given, dtype=dtype).attrs["_FillValue"] = 255
    else:
        with grid(path) as file:
            kind = file.createEnumType("u1", "cover", classes) if form == "enumeration" else "u1"
            variable = file.createVariable("t", kind, ("y", "x"), fill_value=255)
            variable.setncatts({"flag_values": np.uint8([10, 50, 90])} if form == "flags" else {})
            for cell in map(tuple, np.argwhere(~GAPS)):
                variable[cell] = cover[cell]
    output = path.with_stem("out")
    assert main(["complete", str(path), "-o", str(output), "--effort", "quick", "-q"]) == 0
    filled = dense(read(output, value="t"))
    np.testing.assert_array_equal(filled[~GAPS], cover[~GAPS])
    assert set(filled[GAPS]) <= {10, 50, 90} and np.mean(filled[GAPS] == 50) < 0.2


def test_a_fill_that_is_no_member_is_refused_and_a_gap_may_stay(command, capsys):
    for member, status in [(9, 1), (7, 0)]:
        with grid() as file:
            kind = file.createEnumType("u1", "cover", {"water": 1, "city": member})
            file.createVariable("t", kind, ("y", "x"), fill_value=255)[2:] = np.ones((28, 21), "u1")
        np.save("where.npy", np.tile(np.arange(30)[:, None] == 1, 21))
        assert command("in.nc -o out.nc --where where.npy") == status
    assert "only certain numbers" in capsys.readouterr().err
    assert stored("out.nc")[:3, 0].tolist() == [255, 7, 1]


def test_other_types_of_the_user_are_carried_along_and_never_chosen(command):
    with grid() as file:
        file.createVariable("t", "f8", ("y", "x"))[...] = np.ma.array(VALUES, mask=GAPS)
        pair = file.createCompoundType(np.dtype([("a", "f4"), ("b", "i4")]), "pair")
        file.createVariable("pairs", pair, ("y", "x"))[0, 0] = np.array((1.5, 2), pair.dtype)
        file.createVariable("lists", file.createVLType("i4", "list"), ("y", "x"))[0, 0] = np.int32([1, 2])
    assert command("in.nc -o out.nc") == 0
    assert stored("out.nc", "pairs")[0, 0].item() == (1.5, 2)
    assert stored("out.nc", "lists")[0, 0].tolist() == [1, 2]


ROWS = "select n // 2 as a, n % 2 as b, nullif(n, 3) + 0.5::double as v, {} from range(6) as rows(n)"
LONG = "in.parquet -o out.parquet --modes a,b --value v"


@pytest.mark.parametrize(
    ("columns", "kept"),
    [
        ("'10:00:00+00'::timetz as x", True),
        ("'10:00'::time as x, uuid() as u, '{}'::json as j, 1.5::decimal(5, 2) as d, [now()] as l", True),
        ("interval 3 day as x", False),
        ("{'span': interval 3 day} as x", False),
        ("'10:00:00+00'::timetz as z, '10:00'::time as x", False),
    ],
)
def test_duckdb_finds_its_types_again_or_the_column_is_named(command, capsys, columns, kept):
    duckdb.sql(f"copy ({ROWS.format(columns)}) to 'in.parquet'")
    assert command(LONG) == (not kept)
    if kept:
        old = duckdb.sql("select * exclude (v) from 'in.parquet'")
        new = duckdb.sql("select * exclude (v, filled) from 'out.parquet'")
        assert new.types == old.types and len(old.except_(new)) == 0
    else:
        assert "column 'x" in capsys.readouterr().err and not Path("out.parquet").exists()


def test_each_column_keeps_its_codec_and_spark_sees_the_new_ones(command):
    table = pa.table({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "v": [1.5, None, 2.5, 3.5], "tags": [[1]] * 4})
    spark = "org.apache.spark.sql.parquet.row.metadata"
    fields = [{"name": name, "type": "made up"} for name in table.column_names]
    codecs = {"a": "ZSTD", "b": "NONE", "v": "GZIP", "tags.list.item": "LZ4"}
    with pq.ParquetWriter(
        "in.parquet", table.schema, compression=codecs, use_compliant_nested_type=False
    ) as new:
        new.write_table(table)
        keys = {
            spark: json.dumps({"type": "struct", "fields": fields}),
            "parquet.avro.schema": "{}",
            "by": "me",
        }
        new.add_key_value_metadata(keys)
    assert command(f"{LONG} --interval") == 0
    old, new = (pq.read_metadata(name) for name in ("in.parquet", "out.parquet"))
    assert all(
        new.row_group(0).column(n).compression == old.row_group(0).column(n).compression for n in range(4)
    )
    found = json.loads(new.metadata[spark.encode()])["fields"]
    assert found[:4] == fields
    assert {f["name"]: f["type"] for f in found[4:]} == {
        "filled": "boolean",
        "low": "double",
        "high": "double",
    }
    assert new.metadata[b"by"] == b"me" and b"parquet.avro.schema" not in new.metadata


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_is_an_error_that_harms_no_file(tmp_path):
    script = Path(__file__).with_name("fill_the_disk.py")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
