"""NetCDF, HDF5 and MATLAB v7.3 files, and folders of matrices."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray

from tests.io.test_wide import dense
from torchcp import read
from torchcp.io import ReadError

RANDOM = np.random.default_rng(0)
ARRAY = np.where(RANDOM.random((5, 4, 3)) < 0.2, np.nan, RANDOM.uniform(0, 9, (5, 4, 3)).round(2))
DAYS = pd.date_range("2024-01-01", periods=5)
PACKED = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32767}


def dataset(*names):
    variables = {name: (("time", "lat", "lon"), ARRAY + n, {"units": "K"}) for n, name in enumerate(names)}
    return xarray.Dataset(variables, {"time": DAYS, "lat": [40, 30, 20, 10.5]}, {"title": "made up"})


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize("encoding", [{"_FillValue": -999.0}, PACKED])
def test_netcdf_keeps_fill_values_and_coordinates(command, engine, encoding):
    dataset("air").to_netcdf("in.nc", engine=engine, encoding={"air": encoding})
    data = read("in.nc")
    np.testing.assert_allclose(dense(data), ARRAY)
    assert (data.labels.names, data.labels["lat"].tolist()) == (("time", "lat", "lon"), [40, 30, 20, 10.5])
    assert (pd.DatetimeIndex(data.labels["time"]) == DAYS).all()

    assert command("in.nc -o out.nc --interval 0.9") == 0
    result = xarray.load_dataset("out.nc", engine=engine)
    xarray.testing.assert_allclose(result[["air"]], dataset("air").fillna(7.25))
    assert (result.attrs["title"], result["air"].attrs["units"]) == ("made up", "K")
    assert result["air"].encoding["_FillValue"] == encoding["_FillValue"]
    np.testing.assert_array_equal(result["air_filled"], np.isnan(ARRAY))
    np.testing.assert_array_equal(result["air_low"], np.where(np.isnan(ARRAY), 6.25, np.nan))


def test_several_variables_are_named_and_become_a_last_mode(command):
    dataset("air", "sea").to_netcdf("in.nc", engine="h5netcdf")
    with pytest.raises(ReadError, match=r"\['air', 'sea'\].*value="):
        read("in.nc")
    np.testing.assert_array_equal(dense(read("in.nc", value=["sea", "air"]))[..., 0], ARRAY + 1)
    assert command("in.nc -o out.nc --value air --value sea") == 0
    result = xarray.load_dataset("out.nc", engine="h5netcdf")
    xarray.testing.assert_equal(result[["air", "sea"]], dataset("air", "sea").fillna(7.25))


def test_hdf5_comes_back_as_a_filled_copy(command):
    with h5py.File("in.h5", "w") as file:
        file["run/signal"], file["nm"] = np.nan_to_num(ARRAY, nan=-1), [400, 500, 600]
        file["run/signal"].attrs["_FillValue"] = -1
        file["nm"].make_scale()
        file["run/signal"].dims[2].attach_scale(file["nm"])
    data = read("in.h5")
    np.testing.assert_array_equal(dense(data), ARRAY)
    assert data.labels["nm"].tolist() == [400, 500, 600]
    assert command("in.h5 -o out.h5") == 0
    with h5py.File("out.h5") as file:
        np.testing.assert_array_equal(file["run/signal"], np.nan_to_num(ARRAY, nan=7.25))
        assert file["nm"][1] == 500


@pytest.mark.parametrize("suffix", ["nc", "h5"])
def test_other_arrays_can_be_written_so(command, suffix):
    np.save("in.npy", ARRAY)
    assert command(f"in.npy -o out.{suffix}") == 0
    np.testing.assert_array_equal(dense(read(f"out.{suffix}", value="value")), np.nan_to_num(ARRAY, nan=7.25))


def test_matlab_7_3_is_transposed_back(tmp_path):
    path, sparse = tmp_path / "x.mat", scipy.sparse.csc_array(np.nan_to_num(ARRAY[..., 0]))
    with h5py.File(path, "w", userblock_size=512) as file:
        file["X"], file["S/data"], file["S/ir"], file["S/jc"] = (
            ARRAY.T,
            sparse.data,
            sparse.indices,
            sparse.indptr,
        )
        file["S"].attrs["MATLAB_sparse"] = 5
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    np.testing.assert_array_equal(dense(read(path, value="X")), ARRAY)
    np.testing.assert_array_equal(dense(read(path, value="S")), ARRAY[..., 0])


@pytest.mark.parametrize("suffix", ["nc", "h5"])
def test_huge_linked_and_damaged_files_are_refused(tmp_path, suffix):
    path = tmp_path / f"x.{suffix}"
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (10**6, 10**6), "f4", chunks=(10, 10))
    with pytest.raises(ReadError, match=r"limit|memory"):
        read(path)
    with h5py.File(path, "w") as file:
        file["x"] = h5py.ExternalLink(tmp_path / "other.h5", "x")
    with pytest.raises(ReadError, match="another file"):
        read(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ReadError, match="damaged"):
        read(path)


@pytest.mark.parametrize(
    ("options", "title"),
    [
        ({}, ""),
        ({"sep": ";", "decimal": ",", "index_label": "nm"}, "Scan 1\n\n"),
        ({"sep": "\t"}, "# lamp on\n"),
    ],
)
def test_a_folder_of_matrices_is_stacked_in_natural_order(tmp_path, options, title):
    for number, matrix in zip([1, 2, 10, 11, 100], ARRAY):
        frame = pd.DataFrame(matrix, [300, 302, 304, 306], [250.5, 260.5, 270.5])
        (tmp_path / f"s{number}.csv").write_text(title + frame.to_csv(**options))
    (tmp_path / "README.txt").write_text("Five samples")
    data = read(tmp_path)
    np.testing.assert_array_equal(dense(data), ARRAY)
    assert [labels.tolist()[2] for labels in data.labels] == ["s10", 304, 270.5]


def test_a_list_of_bare_matrices_keeps_its_order(command, capsys):
    np.savetxt("b.txt", ARRAY[0])
    np.save("a.npy", ARRAY[1])
    np.savetxt("c.txt", ARRAY[2, :3])
    assert command("b.txt a.npy -o out.npy") == 0
    np.testing.assert_array_equal(np.load("out.npy"), np.nan_to_num(ARRAY[:2], nan=7.25))
    assert command("b.txt c.txt -o bad.npy") == 1
    assert "shape (3, 3)" in capsys.readouterr().err
    assert not Path("bad.npy").exists()


def test_a_short_row_under_an_empty_corner_is_read_with_gaps(saved, tmp_path):
    saved(",1,2,3\n5\n6,1,2,\n7,3,4,\n")
    np.testing.assert_array_equal(dense(read(tmp_path))[0, 1:], [[1, 2, np.nan], [3, 4, np.nan]])


@pytest.mark.parametrize("header", ["nm,250,255,260", "nm,250,,260", "0,250,255,260"])
def test_separating_rows_and_a_lost_title_leave_the_row_labels_out_of_the_data(saved, tmp_path, header):
    saved(f"{header}\n300,1,2,3\n,,,\n302,4,,6\n304,7,8,9\n")
    data = read(tmp_path)
    np.testing.assert_array_equal(dense(data), [[[1, 2, 3], [4, np.nan, 6], [7, 8, 9]]])
    assert data.labels["row"].tolist() == [300, 302, 304]
