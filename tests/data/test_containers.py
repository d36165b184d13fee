import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
import scipy.sparse
import torch
import xarray

from torchcp import DataWarning, Observations
from torchcp._tables.unpack import unpack
from torchcp.data import _containers

GAPPY = np.array([[0.1, np.nan, -0.0], [np.nan, 5.0, np.nan]])
FILLED = np.array([[0.1, 1.0, -0.0], [10.0, 5.0, 12.0]])


def predict(indices):
    return (10 * indices[:, 0] + indices[:, 1]).double()


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", ">f8"])
@pytest.mark.parametrize("order", "CF")
def test_an_array_keeps_its_dtype_and_its_known_bits(dtype, order):
    x = GAPPY.astype(dtype, order)
    filled = unpack(x).fill(predict)
    assert filled.dtype == x.dtype
    assert filled.tobytes() == FILLED.astype(dtype).tobytes()
    assert np.isnan(x).sum() == 3


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_a_tensor_comes_back_as_a_tensor(dtype):
    x = torch.from_numpy(GAPPY).to(dtype).requires_grad_()
    assert torch.equal(unpack(x).fill(predict), torch.from_numpy(FILLED).to(dtype))
    assert x.isnan().sum() == 3


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.uint64])
def test_masked_integers_are_rounded_and_clipped(dtype):
    limits = np.iinfo(dtype)
    x = np.ma.array([[limits.max, 7], [7, 7]], mask=[[0, 1], [1, 1]], dtype=dtype)
    filled = unpack(x).fill(lambda _: torch.tensor([2.6, -1e30, 1e30], device="cpu"))
    assert isinstance(filled, np.ma.MaskedArray)
    assert filled.dtype == dtype
    assert filled.ravel().tolist()[:3] == [limits.max, 3, limits.min]
    assert filled[1, 1] == pytest.approx(limits.max, rel=1e-15)
    assert x.mask.sum() == 3


def test_a_data_array_keeps_its_coordinates():
    x = xarray.DataArray(GAPPY, {"site": ["p", "q"]}, ("site", "hour"), name="flow", attrs={"unit": "l"})
    gaps = unpack(x)
    assert (gaps.mode("hour"), gaps.data.labels["site"].tolist()) == (1, ["p", "q"])
    xarray.testing.assert_identical(gaps.fill(predict), x.copy(data=FILLED))


@pytest.mark.parametrize("dtype", ["float32", "Float64", "Int64", object])
def test_a_long_frame_keeps_its_rows_and_columns(dtype):
    frame = pd.DataFrame(
        {"a": ["y", "x", "y"], "v": [None, 3, 4], "b": [9, 5, 5], "note": "n"}, index=[7, 7, 2]
    )
    frame = frame.astype({"v": dtype})
    filled = unpack(frame, modes=["a", "b"], value="v").fill(predict)
    pd.testing.assert_frame_equal(filled, frame.assign(v=[11, 3, 4]).astype({"v": dtype}))
    assert frame["v"].isna().sum() == 1


def test_series_and_lists():
    series = pd.DataFrame(GAPPY).stack(future_stack=True).rename("flow")
    pd.testing.assert_series_equal(unpack(series).fill(predict), series.fillna(0) * 0 + FILLED.ravel())
    assert unpack([[1, None], [2, 3]]).fill(predict).tolist() == [[1, 1], [2, 3]]


def test_predictions_are_asked_for_in_chunks(monkeypatch):
    monkeypatch.setattr(_containers, "CHUNK", 2)
    sizes = []
    filled = unpack(GAPPY).fill(lambda indices: sizes.append(len(indices)) or predict(indices))
    assert max(sizes) <= 2
    np.testing.assert_array_equal(filled, FILLED)


@pytest.mark.parametrize("x", ["data.csv", scipy.sparse.eye(2), np.full((2, 2), "a"), xarray.Dataset()])
def test_other_kinds_are_refused(x):
    with pytest.raises(TypeError):
        unpack(x)


WIDE = pd.DataFrame(
    {
        "time": pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-04", "2024-01-05"]).tz_localize("UTC"),
        "a": np.float32([1.5, np.nan, 2.5, 3.5]),
        "b": pd.array([None, 4, 2, 9], "Int16"),
        "note": ["x", None, "y", "z"],
    }
)
FRAMES = {
    "arrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "sparse": lambda frame: frame.astype({"a": pd.SparseDtype("float32")}),
    "table": lambda frame: pa.table(frame).replace_schema_metadata(None),
    "polars": lambda frame: polars.from_pandas(frame).cast({"note": polars.Enum(list("zyx"))}),
}


@pytest.mark.parametrize("fill", ["empty", "absent"])
@pytest.mark.parametrize("kind", FRAMES)
def test_other_frames_come_back_in_their_own_type(kind, fill):
    frame = FRAMES[kind](WIDE)
    filled = unpack(frame, fill=fill, value=["a", "b"]).fill(
        lambda indices: torch.full((len(indices),), 7.25)
    )
    whole = WIDE.set_index("time").asfreq("D").reset_index() if fill == "absent" else WIDE
    assert type(filled) is type(frame)
    assert filled.equals(FRAMES[kind](whole.fillna({"a": 7.25, "b": 7})))
    assert frame.equals(FRAMES[kind](WIDE))
    assert Observations.from_frame(frame).values.tolist() == [1.5, 4, 2.5, 2, 3.5, 9]


def test_a_series_of_polars():
    assert unpack(polars.Series("v", [3.0, None])).fill(predict).equals(polars.Series("v", [3.0, 10.0]))


def test_added_rows_round_no_ids_and_no_fill_is_a_code():
    frame = pd.DataFrame(
        {"a": list("xxy"), "b": [1, 2, 1], "v": pd.array([0, 3, 4], "Int8"), "id": 2**60 + 1}
    )
    filled = unpack(frame, modes=["a", "b"], value="v", missing=0, fill="absent").fill(predict)
    assert (filled["v"].tolist(), filled["id"].tolist()) == ([1, 3, 4, 11], [2**60 + 1] * 3 + [pd.NA])


@pytest.mark.parametrize(
    ("dtype", "encoding", "attrs", "fills"),
    [
        ("f8", {"dtype": "i1", "scale_factor": 0.05, "_FillValue": 127}, {}, [1, 6.3, 6.3]),
        (
            "f4",
            {"dtype": "i1", "scale_factor": np.float32(0.04), "_FillValue": -1, "_Unsigned": "true"},
            {},
            [1, 10, 10.16],
        ),
        ("f8", {"dtype": "i2", "_FillValue": 10}, {"valid_range": np.int16([0, 11])}, [1, 11, 11]),
    ],
)
def test_a_filled_data_array_survives_its_encoding(tmp_path, dtype, encoding, attrs, fills):
    x = xarray.DataArray(GAPPY.astype(dtype), name="t", attrs=attrs)
    x.encoding = encoding
    with pytest.warns(DataWarning, match="fills of 't' were clipped"):
        filled = unpack(x).fill(predict)
    filled.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for array in (filled, xarray.load_dataarray(tmp_path / "a.nc", engine="h5netcdf")):
        np.testing.assert_allclose(array.to_numpy()[np.isnan(GAPPY)], fills, rtol=1e-6)
