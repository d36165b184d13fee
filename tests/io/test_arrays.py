import io
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torchcp import read
from torchcp.io import ReadError

X = np.arange(24.0).reshape(2, 3, 4)
X[1, 2, 0] = np.nan
WRITERS = {
    "x.npy": lambda path: np.save(path, np.asfortranarray(X.astype(">f8"))),
    "x.npz": lambda path: np.savez_compressed(path, X=X, mask=X > 0, hours=np.arange(4)),
    "x.mat": lambda path: scipy.io.savemat(path, {"X": X, "rank": 3, "note": "text"}),
    "tensor.mat": lambda path: scipy.io.savemat(path, {"X": {"data": X, "size": X.shape}}),
    "sptensor.mat": lambda path: scipy.io.savemat(
        path, {"X": {"subs": np.argwhere(X >= 0) + 1.0, "vals": X[X >= 0], "size": X.shape}}
    ),
    "entries.npz": lambda path: np.savez(path, indices=np.argwhere(X >= 0), values=X[X >= 0], shape=X.shape),
}


@pytest.mark.parametrize("name", WRITERS)
def test_array_files(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    np.testing.assert_array_equal(read(path, value="X" if name == "x.npz" else None).to_dense().numpy(), X)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ReadError, match="cut short"):
        read(path)


@pytest.mark.parametrize(
    ("dtype", "code", "result"), [("u2", 0, torch.float64), ("f4", -9.99, torch.float32)]
)
def test_a_missing_code(tmp_path, dtype, code, result):
    np.save(tmp_path / "x.npy", np.array([[code, 1], [2, code]], dtype))
    data = read(tmp_path / "x.npy", missing=code)
    assert (data.values.tolist(), data.values.dtype) == ([1, 2], result)


def test_sparse_matrices(tmp_path):
    matrix = scipy.sparse.csr_array(np.array([[0, 1.5, 0], [2, 0, 0]]))
    scipy.sparse.save_npz(tmp_path / "s.npz", matrix)
    scipy.io.savemat(tmp_path / "s.mat", {"S": matrix})
    scipy.io.mmwrite(tmp_path / "s.mtx", matrix)
    for name in ("s.npz", "s.mat", "s.mtx"):
        data = read(tmp_path / name)
        assert len(data) == 2
        np.testing.assert_array_equal(data.to_dense().nan_to_num().numpy(), matrix.toarray())


def test_several_arrays_need_a_name(tmp_path):
    np.savez(tmp_path / "x.npz", a=X, b=X + 1)
    assert read(tmp_path / "x.npz", value="b").values[0] == 1
    for value, message in [(None, r"\['a', 'b'\].*value="), ("c", "no array 'c'")]:
        with pytest.raises(ReadError, match=message):
            read(tmp_path / "x.npz", value=value)


def test_a_mask_beside_an_array_is_not_passed_over(tmp_path):
    np.savez(tmp_path / "x.npz", x=X, mask=X > 5)
    with pytest.raises(ReadError, match="value="):
        read(tmp_path / "x.npz")


@pytest.mark.parametrize("array", [np.ones(3), np.ones((2, 2), complex), np.array([[{}]]), np.array([["a"]])])
def test_arrays_that_are_no_tensors(tmp_path, array):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(ReadError):
        read(tmp_path / "x.npy")


def test_a_header_that_promises_terabytes_allocates_nothing(saved, tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
    )
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    market = saved("%%MatrixMarket matrix coordinate real general\n9 9 999999999999\n1 1 1\n", "x.mtx")
    for path in (saved(header.getvalue(), "x.npy"), tmp_path / "x.npz", market):
        with pytest.raises(ReadError, match=r"cut short|promises more"):
            read(path)


def test_matrix_market_values_are_not_cut_at_a_comma(saved):
    with pytest.raises(ReadError, match="line 3: '1 2 0,5'"):
        read(saved("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 0,5\n", "x.mtx"))
